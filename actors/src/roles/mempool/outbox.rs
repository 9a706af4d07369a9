//! The batches that this node must get ordered.
//!
//! One whose header falls to the floor is proposed again. Rounds can be so fast that all of a slow
//! validator's headers fall, so it is then also offered to the others for adoption, one after
//! another, until it is seen ordered.
//!
//! A labelled batch can be ordered and then passed over. So it stays here until it has executed or
//! has expired, and is proposed again after each commit that passes it over.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use hammerhead_protocol::{Batch, BatchRef, CommitIndex, Parameters, Round};
use tokio::time::Instant;

use crate::base::budget::Permit;

/// How long the first adopter has before the next is asked. Each further one has twice as long.
const FIRST_OFFER_PAUSE: Duration = Duration::from_secs(1);
const MAX_OFFER_PAUSE: Duration = Duration::from_secs(8);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Duty {
    /// It holds this node's clients' transactions, and is on record until it has executed.
    Own,
    /// It is a peer's, and is tried once. That peer keeps asking.
    Adopted,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    Waiting,
    Proposed(Round),
    Ordered(CommitIndex),
    /// Its successor is being made.
    Expired,
}

pub(super) struct Entry {
    duty: Duty,
    stage: Stage,
    transactions: usize,
    expiry: Option<CommitIndex>,
    /// A commit has named it without executing it. That can be a faulty validator's doing, again
    /// and again, so it is offered to others from then on, even while it is ordered.
    was_passed_over: bool,
    /// When to ask somebody else next, and the pause after that.
    offer: Option<(Instant, Duration)>,
    pub(super) permit: Option<Arc<Permit>>,
}

impl Entry {
    pub(super) fn new(duty: Duty, transactions: usize, expiry: Option<CommitIndex>) -> Self {
        let (stage, was_passed_over) = (Stage::Waiting, false);
        Self { duty, stage, transactions, expiry, was_passed_over, offer: None, permit: None }
    }

    pub(super) fn of(batch: &Batch, duty: Duty, permit: Option<Arc<Permit>>) -> Self {
        Self { permit, ..Self::new(duty, batch.ids().len(), batch.label().map(|it| it.expiry)) }
    }

    pub(super) fn proposed_in(self, round: Option<Round>) -> Self {
        Self { stage: round.map_or(Stage::Waiting, Stage::Proposed), ..self }
    }

    fn awaits_order(&self) -> bool {
        matches!(self.stage, Stage::Waiting | Stage::Proposed(_))
    }

    fn is_on_offer(&self) -> bool {
        self.awaits_order() || self.was_passed_over && self.stage != Stage::Expired
    }

    pub(super) fn start_offering(&mut self, now: Instant) {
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

    pub(super) fn any_awaits_order(&self) -> bool {
        self.entries.values().any(Entry::awaits_order)
    }

    /// Whether it holds at least `count` own batches.
    pub(super) fn has_own(&self, count: usize) -> bool {
        let own = self.entries.values().filter(|entry| entry.duty == Duty::Own);
        self.entries.len() >= count && own.count() >= count
    }

    /// The size of the own batches that no header of this validator names.
    pub(super) fn unproposed_bytes(&self) -> usize {
        let unproposed = self
            .entries
            .iter()
            .filter(|(_, entry)| entry.duty == Duty::Own && entry.stage == Stage::Waiting);
        unproposed.map(|(batch, _)| batch.bytes as usize).sum()
    }

    pub(super) fn add(&mut self, batch: BatchRef, new: Entry) {
        let (duty, known) = (new.duty, self.entries.get(&batch).map(|entry| entry.duty));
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

    pub(super) fn remove(&mut self, batch: &BatchRef) -> Option<Entry> {
        self.entries.remove(batch)
    }

    /// Notes that `commit` names `batch`, and says whether that is this node's own.
    pub(super) fn ordered(&mut self, batch: &BatchRef, commit: CommitIndex) -> bool {
        let Some(entry) = self.entries.get_mut(batch) else { return false };
        let is_own = entry.duty == Duty::Own;
        match entry.stage {
            _ if entry.expiry.is_none() => drop(self.entries.remove(batch)),
            // Whoever has named it may have had no room for it, so this node's turn still comes.
            Stage::Waiting if !is_own => {}
            _ if !is_own => drop(self.entries.remove(batch)),
            Stage::Waiting | Stage::Proposed(_) => entry.stage = Stage::Ordered(commit),
            Stage::Ordered(_) | Stage::Expired => {}
        }
        is_own
    }

    /// Every batch that executed up to `commit` has been removed. Those that were passed over wait
    /// again, and the answer is the own ones that can no longer execute.
    pub(super) fn applied(&mut self, commit: CommitIndex) -> Vec<BatchRef> {
        let mut expired = Vec::new();
        for (batch, entry) in self.entries.iter_mut().filter(|(_, entry)| entry.duty == Duty::Own) {
            match entry.stage {
                Stage::Expired => {}
                _ if entry.expiry.is_some_and(|expiry| expiry <= commit) => {
                    entry.stage = Stage::Expired;
                    expired.push(*batch);
                }
                Stage::Ordered(ordered) if ordered <= commit => {
                    (entry.stage, entry.was_passed_over) = (Stage::Waiting, true);
                    self.own.push_front(*batch);
                }
                _ => {}
            }
        }
        expired
    }

    /// The batches for the header of `round`: own ones first, and of each kind the oldest. If those
    /// fill every header, each second one starts with a single adopted batch, so that nobody starves.
    pub(super) fn propose(&mut self, round: Round, limits: &Parameters) -> Vec<BatchRef> {
        self.last_proposal = round;
        let mut payload = Vec::new();
        let (mut bytes, mut transactions) =
            (limits.max_header_bytes, limits.max_header_transactions());
        let mut take = |queue: &mut VecDeque<BatchRef>, until: usize| {
            let before = payload.len();
            while payload.len() < until
                && let Some(&batch) = queue.front()
            {
                let entry = self.entries.get_mut(&batch);
                if let Some(entry) = entry.filter(|entry| entry.stage == Stage::Waiting) {
                    if batch.bytes as usize > bytes || entry.transactions > transactions {
                        break;
                    }
                    entry.stage = Stage::Proposed(round);
                    bytes -= batch.bytes as usize;
                    transactions -= entry.transactions;
                    payload.push(batch);
                }
                queue.pop_front();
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
            let fell = matches!(entry.stage, Stage::Proposed(round) if round <= floor);
            if fell && entry.duty == Duty::Own {
                entry.stage = Stage::Waiting;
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
        self.entries.retain(|batch, entry| match (entry.is_on_offer(), &mut entry.offer) {
            (true, Some((at, pause))) if *at <= now => {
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

    fn name(number: u8, bytes: u32) -> BatchRef {
        BatchRef { digest: BatchDigest([number; 32]), bytes }
    }

    #[test]
    fn own_batches_go_before_older_adopted_ones_which_still_do_not_starve() {
        let limits = Parameters::newest();
        let halves = [(limits.max_header_bytes / 2, 1), (9, limits.max_header_transactions() / 2)];
        for (bytes, transactions) in halves {
            let mut outbox = Outbox::new(Round(0));
            for number in 1..=7 {
                let duty = if number <= 2 { Duty::Adopted } else { Duty::Own };
                outbox.add(name(number, bytes as u32), Entry::new(duty, transactions, None));
            }
            let numbers = |batches: Vec<BatchRef>| {
                Vec::from_iter(batches.iter().map(|each| each.digest.0[0]))
            };
            let headers = [1, 2, 3, 4].map(|round| numbers(outbox.propose(Round(round), &limits)));
            assert_eq!(headers, [vec![3, 4], vec![1, 5], vec![6, 7], vec![2]]);
        }
    }

    #[test]
    fn an_own_batch_that_falls_is_proposed_again_and_offered_until_ordered() {
        let [own, adopted] = [1, 2].map(|number| name(number, 9));
        let (mut outbox, limits, now) =
            (Outbox::new(Round(0)), Parameters::default(), Instant::now());
        outbox.add(own, Entry::new(Duty::Own, 1, None));
        outbox.add(adopted, Entry::new(Duty::Adopted, 1, None));
        assert_eq!(outbox.propose(Round(5), &limits), [own, adopted]);
        outbox.raise_floor(Round(4), now);
        assert_eq!((outbox.propose(Round(6), &limits), outbox.offers(now)), (vec![], vec![]));

        outbox.raise_floor(Round(5), now);
        assert_eq!(outbox.propose(Round(7), &limits), [own]);
        assert_eq!([outbox.offers(now), outbox.offers(now)], [vec![own], vec![]]);
        assert_eq!(outbox.offers(now + FIRST_OFFER_PAUSE), [own]);
        assert!(outbox.ordered(&own, CommitIndex(1)) && !outbox.has_own(1));
    }

    #[test]
    fn a_labelled_batch_that_is_passed_over_is_proposed_again_until_it_expires() {
        let (mut outbox, limits, own) = (Outbox::new(Round(0)), Parameters::newest(), name(1, 9));
        outbox.add(own, Entry::new(Duty::Own, 1, Some(CommitIndex(9))));
        outbox.ordered(&own, CommitIndex(3));
        assert_eq!(outbox.applied(CommitIndex(2)), []);
        assert!(!outbox.any_awaits_order() && outbox.propose(Round(1), &limits).is_empty());
        assert_eq!(outbox.applied(CommitIndex(3)), []);
        assert_eq!(outbox.propose(Round(2), &limits), [own]);

        outbox.ordered(&own, CommitIndex(9));
        assert_eq!(outbox.applied(CommitIndex(8)), [], "it may yet execute in commit 9");
        assert_eq!([9, 10].map(|commit| outbox.applied(CommitIndex(commit))), [vec![own], vec![]]);
        assert_eq!(outbox.propose(Round(3), &limits), []);
    }
}
