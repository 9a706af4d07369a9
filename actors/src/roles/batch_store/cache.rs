//! The recent batches of all validators: which are stored, which still wait to be ordered, and the
//! content of as many as fit, so that executing them needs no read.

use foldhash::HashMap;
use hammerhead_protocol::{Batch, BatchRef, Round};

use crate::base::budget::{Budget, Permit, footprint};

const CACHE_BYTES: usize = 96 << 20;
/// An entry outlives the floor by this much, for an author that proposes its batch again.
const SPARE_ROUNDS: u64 = 64;
const SWEEP_ROUNDS: u64 = 16;

#[derive(Default)]
struct Entry {
    /// The latest round in which it mattered.
    round: Round,
    stored: bool,
    /// How many it holds, once it is stored.
    transactions: u32,
    certified: bool,
    ordered: bool,
    executed: bool,
    awaits_order: bool,
    cached: Option<(Batch, Permit)>,
    /// Counts against its sender until it is ordered.
    charge: Option<Permit>,
}

pub(super) struct Cache {
    /// Its order differs from run to run, so nothing may depend on it.
    entries: HashMap<BatchRef, Entry>,
    room: Budget,
    awaiting_order: usize,
    top: Round,
    swept: Round,
}

impl Cache {
    pub(super) fn new(top: Round) -> Self {
        let room = Budget::new(CACHE_BYTES);
        Self { entries: HashMap::default(), room, awaiting_order: 0, top, swept: Round(0) }
    }

    pub(super) fn any_awaits_order(&self) -> bool {
        self.awaiting_order > 0
    }

    pub(super) fn contains(&self, batch: &BatchRef) -> bool {
        self.entries.contains_key(batch)
    }

    pub(super) fn is_stored(&self, batch: &BatchRef) -> bool {
        self.entries.get(batch).is_some_and(|entry| entry.stored)
    }

    /// How many transactions the stored ones of `batches` hold.
    pub(super) fn transactions(&self, batches: &[BatchRef]) -> usize {
        let entries = batches.iter().filter_map(|batch| self.entries.get(batch));
        entries.map(|entry| entry.transactions as usize).sum()
    }

    pub(super) fn is_certified(&self, batch: &BatchRef) -> bool {
        self.entries.get(batch).is_some_and(|entry| entry.certified)
    }

    pub(super) fn is_ordered(&self, batch: &BatchRef) -> bool {
        self.entries.get(batch).is_some_and(|entry| entry.ordered)
    }

    pub(super) fn is_executed(&self, batch: &BatchRef) -> bool {
        self.entries.get(batch).is_some_and(|entry| entry.executed)
    }

    /// A replay tells of batches that are long forgotten, and those stay so.
    pub(super) fn executed(&mut self, batch: &BatchRef) {
        self.entries.get_mut(batch).into_iter().for_each(|entry| entry.executed = true);
    }

    /// Notes a batch that has been queued for the store.
    pub(super) fn put(&mut self, batch: &Batch, charge: Option<Permit>) {
        let cached = self.room.try_take(footprint(batch)).map(|permit| (batch.clone(), permit));
        self.update(batch.reference(), |entry| {
            // An ordered batch that comes for the first time is late. One that comes again is a
            // client's retry, which must not wait for an idle network. With a label of its own, a
            // retry is another batch.
            entry.awaits_order |= !entry.ordered || entry.stored && batch.label().is_none();
            entry.charge = charge.filter(|_| entry.awaits_order).or(entry.charge.take());
            entry.cached = cached.or(entry.cached.take());
            (entry.stored, entry.transactions) = (true, batch.ids().len() as u32);
        });
    }

    pub(super) fn cached(&self, batch: &BatchRef) -> Option<Batch> {
        self.entries.get(batch)?.cached.as_ref().map(|(batch, _)| batch.clone())
    }

    pub(super) fn evict(&mut self, batch: &BatchRef) -> Option<Batch> {
        self.entries.get_mut(batch)?.cached.take().map(|(batch, _)| batch)
    }

    /// Notes an unordered vertex, and returns the size of the stored batches that it is the first
    /// to name.
    pub(super) fn named(&mut self, round: Round, batches: &[BatchRef]) -> usize {
        self.top = self.top.max(round);
        let mut new_bytes = 0;
        for batch in batches {
            self.update(*batch, |entry| {
                entry.awaits_order = true;
                if !std::mem::replace(&mut entry.certified, true) && entry.stored {
                    new_bytes += batch.bytes as usize;
                }
            });
        }
        new_bytes
    }

    /// Keeps listing batches that this validator is about to vote for, which shields them from
    /// pruning for as long as their header can be ordered.
    pub(super) fn vouch_for(&mut self, batches: &[BatchRef]) {
        batches.iter().for_each(|batch| self.update(*batch, |_| ()));
    }

    pub(super) fn ordered(&mut self, batch: BatchRef) {
        self.update(batch, |entry| {
            (entry.ordered, entry.awaits_order, entry.charge) = (true, false, None)
        });
    }

    fn update(&mut self, batch: BatchRef, change: impl FnOnce(&mut Entry)) {
        let entry = self.entries.entry(batch).or_default();
        self.awaiting_order -= usize::from(entry.awaits_order);
        change(entry);
        self.awaiting_order += usize::from(entry.awaits_order);
        entry.round = self.top;
    }

    /// Forgets old batches, and returns those that are stored and were not seen ordered.
    pub(super) fn raise_floor(&mut self, floor: Round) -> Vec<BatchRef> {
        if floor < self.swept + SWEEP_ROUNDS {
            return Vec::new();
        }
        self.swept = floor;
        let old = self.entries.extract_if(|_, entry| entry.round + SPARE_ROUNDS <= floor);
        let strays = old.filter(|(_, entry)| entry.stored && !entry.ordered);
        let mut strays: Vec<_> = strays.map(|(batch, _)| batch).collect();
        strays.sort_unstable();
        self.awaiting_order = self.entries.values().filter(|entry| entry.awaits_order).count();
        strays
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::batch;

    #[test]
    fn a_batch_is_charged_and_keeps_the_node_busy_until_it_is_ordered_or_old() {
        for ordered in [true, false] {
            let (mut cache, account, batch) = (Cache::new(Round(1)), Budget::new(1), batch(1));
            cache.put(&batch, account.try_take(1));
            cache.raise_floor(Round(SPARE_ROUNDS));
            assert!(cache.any_awaits_order() && account.try_take(1).is_none());
            if ordered {
                cache.ordered(batch.reference());
            } else {
                let strays = cache.raise_floor(Round(SPARE_ROUNDS + SWEEP_ROUNDS));
                assert_eq!(strays, [batch.reference()]);
            }
            assert!(!cache.any_awaits_order() && account.try_take(1).is_some());
        }
    }

    #[test]
    fn an_old_batch_that_is_voted_for_stays_listed() {
        let (mut cache, [voted, other]) = (Cache::new(Round(1)), [batch(1), batch(2)]);
        [&voted, &other].into_iter().for_each(|batch| cache.put(batch, None));
        cache.named(Round(200), &[]);
        cache.vouch_for(&[voted.reference()]);
        cache.raise_floor(Round(200));
        assert!(cache.contains(&voted.reference()) && !cache.contains(&other.reference()));
    }

    #[test]
    fn a_batch_that_comes_after_its_commit_wakes_nobody() {
        let (mut cache, batch) = (Cache::new(Round(1)), batch(1));
        cache.named(Round(1), &[batch.reference()]);
        assert!(cache.any_awaits_order() && !cache.is_stored(&batch.reference()));
        cache.ordered(batch.reference());
        cache.put(&batch, None);
        assert!(!cache.any_awaits_order() && cache.is_stored(&batch.reference()));
    }
}
