//! Recognising transactions that have executed: the window, and each validator's reserve.

use hammerhead_protocol::{Batch, ChunkDigest, CommitIndex, TransactionId};

use super::reserve::{Owner, Reserve};
use super::window::Window;
use crate::base::accounts::{Account, Roster};
use crate::messages::execution::SavedDedup;
use crate::messages::snapshot::{self, Chunks, Gap, Manifest, Source};

pub(super) struct Dedup {
    window: Window,
    reserve: Reserve,
}

impl Dedup {
    pub(super) fn new(capacity: usize) -> Self {
        Self { window: Window::new(capacity), reserve: Reserve::default() }
    }

    pub(super) fn restore(
        capacity: usize,
        from: &Manifest,
        source: &impl Source,
    ) -> Result<Self, Gap> {
        Self::with_reserve(Window::restore(capacity, &from.window, source)?, &from.reserve, source)
    }

    fn with_reserve(
        window: Window,
        saved: &[ChunkDigest],
        source: &impl Source,
    ) -> Result<Self, Gap> {
        let mut reserve: Reserve = snapshot::decode_or_default(saved, source)?;
        reserve.rebuild(window.owners());
        Ok(Self { window, reserve })
    }

    /// Adds those of its chunks to `chunks` that may not be `stored`.
    pub(super) fn save(
        &mut self,
        stored: impl Fn(&ChunkDigest) -> bool,
        chunks: &mut Chunks,
    ) -> SavedDedup {
        let reserve =
            (!self.reserve.is_unused()).then(|| snapshot::add_encoded(&self.reserve, chunks));
        SavedDedup {
            window: self.window.save(stored, chunks),
            reserve: reserve.unwrap_or_default(),
        }
    }

    /// Makes ready for a commit whose window holds `capacity`, and is shared out by `roster`.
    pub(super) fn begin(&mut self, commit: CommitIndex, capacity: usize, roster: Option<&Roster>) {
        if capacity != self.window.capacity() {
            self.window.resize(capacity);
            self.reserve.rebuild(self.window.owners());
        }
        match roster {
            _ if capacity == 0 => self.reserve = Reserve::default(),
            Some(roster) => self.reserve.begin(commit, roster, capacity),
            None => {}
        }
    }

    /// The commit that executed `id`, if that is remembered.
    pub(super) fn commit_of(&self, id: &TransactionId) -> Option<CommitIndex> {
        self.window.commit_of(id).or_else(|| self.reserve.commit_of(id))
    }

    /// Takes the transactions of `batch`, and adds to `earlier` for each the commit that has
    /// executed it before, if any. A read barrier counts as a duplicate within this very commit.
    pub(super) fn sift(
        &mut self,
        batch: &Batch,
        charged: Option<(Account, &Roster)>,
        (commit, has_barriers): (CommitIndex, bool),
        earlier: &mut Vec<Option<CommitIndex>>,
    ) {
        let capacity = self.window.capacity();
        let owner = charged.filter(|_| capacity > 0).map_or(Owner::NOBODY, |(account, roster)| {
            self.reserve.owner(account, roster, capacity)
        });
        let mut barriers = has_barriers.then(|| batch.read_barriers()).into_iter().flatten();
        earlier.extend(batch.ids().iter().map(|id| match barriers.next() {
            Some(true) => Some(commit),
            _ => self.take(id, owner, commit),
        }));
    }

    fn take(&mut self, id: &TransactionId, owner: Owner, now: CommitIndex) -> Option<CommitIndex> {
        if let Some(then) = self.commit_of(id) {
            self.reserve.repeated(id, owner, then, now);
            return Some(then);
        }
        self.reserve.entered(owner);
        if let Some(oldest) = self.window.add(*id, now, owner) {
            self.reserve.left(&oldest.id, oldest.owner, oldest.commit, now);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use hammerhead_protocol::{Nonce, Parameters, Transaction, ValidatorId};

    use super::*;
    use crate::base::accounts::YOUNG_COMMITS;
    use crate::fixtures::committee;

    const WINDOW: usize = 40;
    const HONEST: u16 = 0;
    const FLOODER: u16 = 3;

    /// It is saved and restored before each commit, beside a twin that is not.
    struct Replica {
        twins: [Dedup; 2],
        roster: Roster,
        commit: CommitIndex,
    }

    impl Replica {
        fn new() -> Self {
            let (twins, roster) =
                ([WINDOW; 2].map(Dedup::new), Roster::new(committee(4).members()));
            Self { twins, roster, commit: CommitIndex(0) }
        }

        /// Applies a commit in which `by` brings these transactions, and says how many execute.
        fn bring(&mut self, by: u16, numbers: Range<u128>) -> usize {
            let mut chunks = Chunks::new();
            let saved = self.twins.each_mut().map(|each| each.save(|_| false, &mut chunks));
            assert_eq!(
                (&saved[0].window, &saved[0].reserve),
                (&saved[1].window, &saved[1].reserve)
            );
            let window = Window::restore(WINDOW, &saved[0].window, &chunks).ok().unwrap();
            self.twins[0] = Dedup::with_reserve(window, &saved[0].reserve, &chunks).ok().unwrap();

            self.commit = self.commit + 1;
            let transaction = |number: u128| Transaction::new(Nonce(number.to_le_bytes()), "");
            let batch = Batch::of(&Vec::from_iter(numbers.map(transaction)), &Parameters::newest());
            let account = Account::Own(self.roster.identity(ValidatorId(by)));
            let [one, other] = self.twins.each_mut().map(|dedup| {
                let (mut earlier, charged) = (Vec::new(), Some((account, &self.roster)));
                dedup.begin(self.commit, WINDOW, Some(&self.roster));
                dedup.sift(batch.as_ref().unwrap(), charged, (self.commit, true), &mut earlier);
                earlier
            });
            assert_eq!(one, other);
            one.iter().filter(|earlier| earlier.is_none()).count()
        }

        fn flood(&mut self, commits: u64) {
            for _ in 0..commits {
                let first = u128::from(self.commit.0 + 1) * 1000;
                assert_eq!(self.bring(FLOODER, first..first + 100), 100);
            }
        }
    }

    #[test]
    fn a_flood_leaves_each_validator_the_latest_of_its_share_and_no_more() {
        let mut replica = Replica::new();
        replica.bring(HONEST, 0..15);
        replica.flood(2 * YOUNG_COMMITS);
        assert_eq!(replica.bring(1, 5..15), 0);
        assert_eq!(replica.bring(1, 0..5), 5);
    }

    #[test]
    fn one_busy_validator_has_the_whole_window() {
        let mut replica = Replica::new();
        replica.bring(HONEST, 0..WINDOW as u128);
        (0..2 * YOUNG_COMMITS).for_each(|_| assert_eq!(replica.bring(1, 0..1), 0));
        assert_eq!(replica.bring(2, 0..WINDOW as u128), 0);
    }

    #[test]
    fn a_copy_that_is_ordered_first_cannot_be_flushed_before_the_original_or_after_it() {
        let mut replica = Replica::new();
        assert_eq!(replica.bring(FLOODER, 0..10), 10);
        replica.flood(YOUNG_COMMITS - 2);
        assert_eq!(replica.bring(HONEST, 0..5), 0);
        replica.flood(2 * YOUNG_COMMITS);
        assert_eq!(replica.bring(FLOODER, 0..5), 0);
        assert_eq!(replica.bring(FLOODER, 5..10), 5, "nobody else brought these");
    }
}
