//! What transactions return, in bounded memory.

use std::collections::VecDeque;

use bytes::Bytes;

/// A result of up to this size is always kept.
pub(crate) const SMALL_RESULT_BYTES: usize = 128;
/// How much of the larger ones is kept for one batch.
const BATCH_RESULT_BYTES: usize = 8 << 20;

/// Takes the results of a [slice](crate::Application::execute_slice) of transactions, in order.
///
/// A few bytes of transactions can ask for gigabytes of results. So of those above 128 bytes, each
/// batch keeps only as many as fit 8 MiB. The other transactions execute all the same, and their
/// [`Outcome::result`](crate::Outcome::result) is `None`.
#[derive(Debug, Default)]
pub struct Results {
    kept: Vec<Option<Bytes>>,
    /// How many results there will be when each of the coming batches ends.
    batch_ends: VecDeque<usize>,
    large_bytes: usize,
}

impl Results {
    pub(crate) fn for_batches(batch_ends: VecDeque<usize>) -> Self {
        let kept = Vec::with_capacity(batch_ends.back().copied().unwrap_or(0));
        Self { kept, batch_ends, large_bytes: 0 }
    }

    /// Adds the result of the next transaction.
    pub fn push(&mut self, result: Bytes) {
        while self.batch_ends.pop_front_if(|end| *end <= self.kept.len()).is_some() {
            self.large_bytes = 0;
        }
        let charge = if result.len() > SMALL_RESULT_BYTES { result.len() } else { 0 };
        let fits = self.large_bytes + charge <= BATCH_RESULT_BYTES;
        self.large_bytes += if fits { charge } else { 0 };
        self.kept.push(fits.then_some(result));
    }
}

impl Extend<Bytes> for Results {
    fn extend<I: IntoIterator<Item = Bytes>>(&mut self, results: I) {
        results.into_iter().for_each(|result| self.push(result));
    }
}

impl IntoIterator for Results {
    type Item = Option<Bytes>;
    type IntoIter = std::vec::IntoIter<Option<Bytes>>;

    fn into_iter(self) -> Self::IntoIter {
        self.kept.into_iter()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_results_use_up_only_their_own_batch_and_small_ones_are_always_kept() {
        let (large, small) = (Bytes::from(vec![0; 3 << 20]), Bytes::from("ok"));
        let mut results = Results::for_batches([4, 4, 5].into());
        results.extend([&large, &large, &large, &small, &large].map(Bytes::clone));
        let kept: Vec<_> = results.into_iter().map(|result| result.is_some()).collect();
        assert_eq!(kept, [true, true, false, true, true]);
    }
}
