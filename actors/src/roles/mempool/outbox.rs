//! The batches that this node must get ordered.
//!
//! One whose header falls to the floor is proposed again. Rounds can be so fast that all of a slow
//! validator's headers fall, so it is then also offered to the others for adoption, one after
//! another, until it is seen ordered.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hammerhead_protocol::{BatchRef, Parameters, Round};
use tokio::time::Instant;

use crate::base::budget::Permit;

/// How long the first adopter has before the next is asked. Each further one has twice as long.
const FIRST_OFFER_PAUSE: Duration = Duration::from_secs(1);
const MAX_OFFER_PAUSE: Duration = Duration::from_secs(8);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Duty {
    /// It holds this node's clients' transactions, and is on record until it is ordered.
    Own,
    /// It is a peer's, and is tried once. That peer keeps asking.
    Adopted,
}

struct Entry {
    duty: Duty,
    proposed_in: Option<Round>,
    /// When to ask somebody else next, and the pause after that.
    offer: Option<(Instant, Duration)>,
    _permit: Option<Arc<Permit>>,
}

impl Entry {
    fn start_offering(&mut self, now: Instant) {
        self.offer.get_or_insert((now, FIRST_OFFER_PAUSE));
    }
}

pub(super) struct Outbox {
    entries: BTreeMap<BatchRef, Entry>,
    /// The order in which to propose. It may name batches that no longer need it.
    queue: VecDeque<BatchRef>,
    last_proposal: Round,
}

impl Outbox {
    pub(super) fn new(last_proposal: Round) -> Self {
        Self { entries: BTreeMap::new(), queue: VecDeque::new(), last_proposal }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The size of the batches that no header of this validator names.
    pub(super) fn unproposed_bytes(&self) -> usize {
        let unproposed = self.entries.iter().filter(|(_, entry)| entry.proposed_in.is_none());
        unproposed.map(|(batch, _)| batch.bytes as usize).sum()
    }

    pub(super) fn add(
        &mut self,
        batch: BatchRef,
        duty: Duty,
        proposed_in: Option<Round>,
        permit: Option<Arc<Permit>>,
    ) {
        let entry = self.entries.entry(batch).or_insert_with(|| {
            self.queue.push_back(batch);
            Entry { duty, proposed_in, offer: None, _permit: permit }
        });
        if duty == Duty::Own {
            entry.duty = duty;
        }
    }

    /// Takes a batch that has been ordered, and says whether it was on record.
    pub(super) fn remove(&mut self, batch: &BatchRef) -> bool {
        self.entries.remove(batch).is_some_and(|entry| entry.duty == Duty::Own)
    }

    /// The batches for the header of `round`, oldest first.
    pub(super) fn propose(&mut self, round: Round, limits: &Parameters) -> Vec<BatchRef> {
        self.last_proposal = round;
        let (mut payload, mut room) = (Vec::new(), limits.max_header_bytes);
        while payload.len() < Parameters::MAX_BATCHES_PER_HEADER
            && let Some(batch) = self.queue.pop_front_if(|next| next.bytes as usize <= room)
        {
            if let Some(entry) =
                self.entries.get_mut(&batch).filter(|entry| entry.proposed_in.is_none())
            {
                entry.proposed_in = Some(round);
                room -= batch.bytes as usize;
                payload.push(batch);
            }
        }
        payload
    }

    pub(super) fn raise_floor(&mut self, floor: Round, now: Instant) {
        self.entries.retain(|batch, entry| {
            let fell = entry.proposed_in.take_if(|round| *round <= floor).is_some();
            if fell && entry.duty == Duty::Own {
                entry.start_offering(now);
                self.queue.push_front(*batch);
            }
            !fell || entry.duty == Duty::Own
        });
        if self.last_proposal < floor {
            self.offer_all(now);
        }
    }

    /// For a node that does not propose: an observer, or a validator that cannot keep up.
    pub(super) fn offer_all(&mut self, now: Instant) {
        self.entries.values_mut().for_each(|entry| entry.start_offering(now));
        self.queue.retain(|batch| self.entries.contains_key(batch));
    }

    /// The batches to ask somebody else to propose now.
    pub(super) fn offers(&mut self, now: Instant) -> Vec<BatchRef> {
        let mut due = Vec::new();
        self.entries.retain(|batch, entry| match &mut entry.offer {
            Some((at, pause)) if *at <= now => {
                (*at, *pause) = (now + *pause, (*pause * 2).min(MAX_OFFER_PAUSE));
                due.push(*batch);
                entry.duty == Duty::Own
            }
            _ => true,
        });
        due
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::BatchDigest;

    use super::*;

    #[test]
    fn an_own_batch_that_falls_is_proposed_again_and_offered_until_ordered() {
        let [own, adopted] =
            [1, 2].map(|byte| BatchRef { digest: BatchDigest([byte; 32]), bytes: 9 });
        let (mut outbox, limits, now) =
            (Outbox::new(Round(0)), Parameters::default(), Instant::now());
        outbox.add(own, Duty::Own, None, None);
        outbox.add(adopted, Duty::Adopted, None, None);
        assert_eq!(outbox.propose(Round(5), &limits), [own, adopted]);
        outbox.raise_floor(Round(4), now);
        assert_eq!((outbox.propose(Round(6), &limits), outbox.offers(now)), (vec![], vec![]));

        outbox.raise_floor(Round(5), now);
        assert_eq!(outbox.propose(Round(7), &limits), [own]);
        assert_eq!([outbox.offers(now), outbox.offers(now)], [vec![own], vec![]]);
        assert_eq!(outbox.offers(now + FIRST_OFFER_PAUSE), [own]);
        assert!(outbox.remove(&own) && outbox.is_empty());
    }
}
