//! Where a commit is cut into the parts that the Executor is given.

use hammerhead_protocol::Batch;

use crate::apps::blocks::{FULL_BLOCK_BYTES, FULL_BLOCK_TRANSACTIONS};
use crate::base::accounts::Account;

/// A commit goes to the Executor in parts of about this size.
const PART_BYTES: usize = 4 << 20;
/// Each batch of a part has its own allowance for results, so their number is limited too.
const PART_BATCHES: usize = 8;

/// The batches of the next part.
#[derive(Default)]
pub(super) struct NextPart {
    /// Whether each part is a [block](crate::apps::blocks), and so must be the same on every node.
    is_block: bool,
    batches: Vec<Batch>,
    /// What each is charged to, where batches have labels.
    accounts: Vec<Account>,
    bytes: usize,
    transactions: usize,
}

impl NextPart {
    pub(super) fn new(is_block: bool) -> Self {
        Self { is_block, ..Self::default() }
    }

    pub(super) fn push(&mut self, batch: Batch, account: Option<Account>) {
        self.bytes += batch.bytes().len();
        self.transactions += batch.ids().len();
        self.batches.push(batch);
        self.accounts.extend(account);
    }

    pub(super) fn is_full(&self) -> bool {
        if self.is_block {
            self.bytes >= FULL_BLOCK_BYTES || self.transactions >= FULL_BLOCK_TRANSACTIONS
        } else {
            self.bytes >= PART_BYTES || self.batches.len() >= PART_BATCHES
        }
    }

    /// The batches to give out now. A block waits for more until it is full or its commit `ends`,
    /// since how many are loaded at any moment differs from node to node.
    pub(super) fn take(&mut self, ends: bool) -> (Vec<Batch>, Vec<Account>) {
        if self.is_block && !ends && !self.is_full() {
            return Default::default();
        }
        let Self { batches, accounts, .. } = std::mem::replace(self, Self::new(self.is_block));
        (batches, accounts)
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{Nonce, Parameters, Transaction};

    use super::*;

    /// The sizes of the parts of `count` times `batch`, where loading stalls after every `run`.
    fn cut(is_block: bool, batch: &Batch, count: usize, run: usize) -> Vec<usize> {
        let (mut part, mut sizes) = (NextPart::new(is_block), Vec::new());
        for number in 1..=count {
            part.push(batch.clone(), None);
            if part.is_full() || number % run == 0 || number == count {
                sizes.push(part.take(number == count).0.len());
            }
        }
        sizes.into_iter().filter(|size| *size > 0).collect()
    }

    #[test]
    fn blocks_are_cut_at_the_same_places_however_batches_arrive() {
        let of = |count, bytes| {
            let each = Transaction::new(Nonce([0; 16]), vec![0; bytes]);
            Batch::of(&vec![each; count], &Parameters::default()).unwrap()
        };
        let (large, crowded) = (of(1, 1 << 20), of(1 << 12, 0));
        for run in [1, 3, 100] {
            assert_eq!(cut(true, &large, 40, run), [16, 16, 8]);
            assert_eq!(cut(true, &crowded, 17, run), [16, 1]);
        }
        assert_eq!(cut(false, &large, 7, 3), [3, 3, 1]);
    }
}
