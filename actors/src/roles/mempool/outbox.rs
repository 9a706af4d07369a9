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
    /// The order in which to propose. Own batches go first, or a peer that keeps asking for
    /// adoptions could delay this node's clients. Both may name batches that no longer need it.
    own: VecDeque<BatchRef>,
    adopted: VecDeque<BatchRef>,
    /// Whether the last header left adopted batches waiting and named none of them.
    adopted_are_starved: bool,
    last_proposal: Round,
}

impl Outbox {
    pub(super) fn new(last_proposal: Round) -> Self {
        let (entries, own, adopted) = Default::default();
        Self { entries, own, adopted, adopted_are_starved: false, last_proposal }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// The size of the own batches that no header of this validator names.
    pub(super) fn unproposed_bytes(&self) -> usize {
        let unproposed = self
            .entries
            .iter()
            .filter(|(_, entry)| entry.duty == Duty::Own && entry.proposed_in.is_none());
        unproposed.map(|(batch, _)| batch.bytes as usize).sum()
    }

    pub(super) fn add(
        &mut self,
        batch: BatchRef,
        duty: Duty,
        proposed_in: Option<Round>,
        permit: Option<Arc<Permit>>,
    ) {
        let known = self.entries.get(&batch).map(|entry| entry.duty);
        let new = Entry { duty, proposed_in, offer: None, _permit: permit };
        let entry = self.entries.entry(batch).or_insert(new);
        match (duty, known) {
            (Duty::Own, None | Some(Duty::Adopted)) => {
                entry.duty = duty;
                self.own.push_back(batch);
            }
            (Duty::Adopted, None) => self.adopted.push_back(batch),
            _ => {}
        }
    }

    /// Takes a batch that has been ordered, and says whether it was on record.
    pub(super) fn remove(&mut self, batch: &BatchRef) -> bool {
        self.entries.remove(batch).is_some_and(|entry| entry.duty == Duty::Own)
    }

    /// The batches for the header of `round`: own ones first, and of each kind the oldest. If those
    /// fill every header, each second one starts with a single adopted batch, so that nobody starves.
    pub(super) fn propose(&mut self, round: Round, limits: &Parameters) -> Vec<BatchRef> {
        self.last_proposal = round;
        let (mut payload, mut room) = (Vec::new(), limits.max_header_bytes);
        let mut take = |queue: &mut VecDeque<BatchRef>, until: usize| {
            let before = payload.len();
            while payload.len() < until
                && let Some(batch) = queue.pop_front_if(|next| next.bytes as usize <= room)
            {
                if let Some(entry) =
                    self.entries.get_mut(&batch).filter(|entry| entry.proposed_in.is_none())
                {
                    entry.proposed_in = Some(round);
                    room -= batch.bytes as usize;
                    payload.push(batch);
                }
            }
            payload.len() - before
        };
        let mut adopted = take(&mut self.adopted, self.adopted_are_starved.into());
        take(&mut self.own, Parameters::MAX_BATCHES_PER_HEADER);
        adopted += take(&mut self.adopted, Parameters::MAX_BATCHES_PER_HEADER);
        self.adopted_are_starved = adopted == 0 && !self.adopted.is_empty();
        payload
    }

    pub(super) fn raise_floor(&mut self, floor: Round, now: Instant) {
        self.entries.retain(|batch, entry| {
            let fell = entry.proposed_in.take_if(|round| *round <= floor).is_some();
            if fell && entry.duty == Duty::Own {
                entry.start_offering(now);
                self.own.push_front(*batch);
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
        for queue in [&mut self.own, &mut self.adopted] {
            queue.retain(|batch| self.entries.contains_key(batch));
        }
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
    fn own_batches_go_before_older_adopted_ones_which_still_do_not_starve() {
        let (mut outbox, limits) = (Outbox::new(Round(0)), Parameters::default());
        let bytes = limits.max_header_bytes as u32 / 2;
        for number in 1..=7 {
            let duty = if number <= 2 { Duty::Adopted } else { Duty::Own };
            outbox.add(BatchRef { digest: BatchDigest([number; 32]), bytes }, duty, None, None);
        }
        let numbers =
            |batches: Vec<BatchRef>| Vec::from_iter(batches.iter().map(|each| each.digest.0[0]));
        let headers = [1, 2, 3, 4].map(|round| numbers(outbox.propose(Round(round), &limits)));
        assert_eq!(headers, [vec![3, 4], vec![1, 5], vec![6, 7], vec![2]]);
    }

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
