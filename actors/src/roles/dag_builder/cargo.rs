//! Which of the other validators' batches a leader carries in its anchor.
//!
//! A batch that is carried is ordered with the anchor itself, a round or two before its author's
//! own vertex would be. The author names it all the same, so leaving one out only delays it.
//!
//! Voters must hold what the anchor names, and an author can give a batch to the leader alone. So a
//! leader watches how long its anchors take to be certified. When one is late, it carries less, and
//! for a while nothing of the authors whose batches had to be fetched.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use foldhash::HashMap;
use hammerhead_protocol::{
    BatchRef, Certificate, Parameters, Round, Stakes, Transaction, ValidatorId, ValidatorSet,
};
use tokio::time::Instant;

use crate::messages::Carriable;

/// A batch is carried within this many rounds, far fewer than the BatchStore is sure to keep it.
const ROUNDS_WAITED: u64 = 8;
const MAX_WAITING_PER_AUTHOR: usize = 64;
/// How many bytes an anchor may carry: at first, at the least and at the most.
const FIRST_LOAD: usize = 256 << 10;
const LEAST_LOAD: usize = 4 << 10;
const MOST_LOAD: usize = 4 << 20;
/// An anchor is late if it takes half as long again as this validator's other headers, and this.
const MARGIN: Duration = Duration::from_millis(5);
const TIMED_HEADERS: usize = 8;
/// An author is left out of this many anchors, and of four times as many for each further offence.
const FIRST_BAN: u64 = 4;
const LONGEST_BAN: u64 = 1024;

struct Waiting {
    offer: Carriable,
    since: Round,
}

/// One of this validator's headers, until it is certified.
struct Voyage {
    began: Instant,
    carried: BTreeMap<BatchRef, ValidatorId>,
    /// For each author, the validators that have asked for one of its batches.
    askers: BTreeMap<ValidatorId, ValidatorSet>,
}

#[derive(Clone, Copy, Default)]
struct Author {
    waiting: usize,
    /// It is carried again once this validator has made this many anchors.
    banned_until: u64,
    last_ban: u64,
}

pub(super) struct Cargo {
    me: ValidatorId,
    stakes: Stakes,
    /// By order of arrival.
    waiting: BTreeMap<u64, Waiting>,
    /// The place of each of those. Its order differs from run to run.
    places: HashMap<BatchRef, u64>,
    arrivals: u64,
    authors: Vec<Author>,
    voyages: BTreeMap<Round, Voyage>,
    /// How long the latest headers that carried nothing took to be certified.
    usual: VecDeque<Duration>,
    anchors: u64,
    load: usize,
    top: Round,
}

impl Cargo {
    pub(super) fn new(me: ValidatorId, stakes: Stakes) -> Self {
        let (waiting, places, voyages, usual) = Default::default();
        Self {
            me,
            authors: vec![Author::default(); stakes.count()],
            stakes,
            waiting,
            places,
            arrivals: 0,
            voyages,
            usual,
            anchors: 0,
            load: FIRST_LOAD,
            top: Round(0),
        }
    }

    pub(super) fn offered(&mut self, offer: Carriable) {
        let Some(author) = self.authors.get_mut(offer.author.index()) else { return };
        if author.waiting < MAX_WAITING_PER_AUTHOR && !self.places.contains_key(&offer.batch) {
            (author.waiting, self.arrivals) = (author.waiting + 1, self.arrivals + 1);
            self.places.insert(offer.batch, self.arrivals);
            self.waiting.insert(self.arrivals, Waiting { offer, since: self.top });
        }
    }

    /// What a vertex names will be in the next anchor's history, and needs no carrying.
    pub(super) fn vertex_added(&mut self, vertex: &Certificate, now: Instant) {
        vertex.batches.iter().for_each(|batch| self.remove(batch));
        if vertex.author == self.me
            && let Some(voyage) = self.voyages.remove(&vertex.round)
        {
            self.judge(voyage, now);
        }
        self.top = self.top.max(vertex.round);
        while let Some((_, oldest)) = self.waiting.first_key_value()
            && oldest.since + ROUNDS_WAITED < self.top
        {
            self.remove(&{ oldest.offer.batch });
        }
        while let Some(lost) = self.voyages.first_entry()
            && *lost.key() + ROUNDS_WAITED < self.top
        {
            let voyage = lost.remove();
            self.judge(voyage, now);
        }
    }

    /// Validator `by` has asked this one for `batches`.
    pub(super) fn asked(&mut self, by: ValidatorId, batches: &[BatchRef]) {
        for voyage in self.voyages.values_mut() {
            for author in batches.iter().filter_map(|batch| voyage.carried.get(batch)) {
                voyage.askers.entry(*author).or_default().insert(by);
            }
        }
    }

    /// Notes this validator's header of `round`. If it `leads`, this adds to its `payload`.
    pub(super) fn load(
        &mut self,
        (round, leads): (Round, bool),
        payload: &mut Vec<BatchRef>,
        limits: &Parameters,
        now: Instant,
    ) {
        let mut voyage = Voyage { began: now, carried: BTreeMap::new(), askers: BTreeMap::new() };
        if leads {
            for Carriable { batch, author, .. } in self.choose(payload, limits) {
                self.remove(&batch);
                payload.push(batch);
                voyage.carried.insert(batch, author);
            }
            self.anchors += 1;
        }
        self.voyages.insert(round, voyage);
    }

    /// Every author's oldest batch, then every author's second, and so on, as far as they fit.
    fn choose(&self, own: &[BatchRef], limits: &Parameters) -> Vec<Carriable> {
        let mut turns = vec![0; self.authors.len()];
        let is_welcome = |offer: &&Carriable| {
            self.authors[offer.author.index()].banned_until <= self.anchors
                && !own.contains(&offer.batch)
        };
        let in_turn = |offer: &Carriable| {
            turns[offer.author.index()] += 1;
            (turns[offer.author.index()], offer.clone())
        };
        let offers = self.waiting.values().map(|waiting| &waiting.offer).filter(is_welcome);
        let mut offers = Vec::from_iter(offers.map(in_turn));
        offers.sort_by_key(|(turn, _)| *turn);

        // Own batches count as the most transactions that their size allows. A validator with
        // megabytes of its own to order is busy enough to carry nothing.
        let own_bytes: usize = own.iter().map(|batch| batch.bytes as usize).sum();
        let own_transactions = own_bytes / Transaction::OVERHEAD_BYTES;
        let mut bytes = self.load.min(limits.max_header_bytes.saturating_sub(own_bytes));
        let mut transactions = limits.max_header_transactions().saturating_sub(own_transactions);
        let fits = |offer: &Carriable| {
            let left = bytes.checked_sub(offer.batch.bytes as usize);
            let left = left.zip(transactions.checked_sub(offer.transactions));
            left.inspect(|left| (bytes, transactions) = *left).is_some()
        };
        let room = Parameters::MAX_BATCHES_PER_HEADER.saturating_sub(own.len());
        offers.into_iter().map(|(_, offer)| offer).filter(fits).take(room).collect()
    }

    fn remove(&mut self, batch: &BatchRef) {
        let place = self.places.remove(batch);
        if let Some(Waiting { offer, .. }) = place.and_then(|place| self.waiting.remove(&place)) {
            self.authors[offer.author.index()].waiting -= 1;
        }
    }

    fn judge(&mut self, Voyage { began, carried, askers }: Voyage, now: Instant) {
        let took = now - began;
        if carried.is_empty() {
            self.usual.push_front(took);
            return self.usual.truncate(TIMED_HEADERS);
        }
        let mut usual = Vec::from_iter(self.usual.iter().copied());
        usual.sort_unstable();
        if usual.get(usual.len() / 2).is_none_or(|median| took <= *median * 3 / 2 + MARGIN) {
            self.load = (self.load * 2).min(MOST_LOAD);
            return;
        }
        self.load = (self.load / 4).max(LEAST_LOAD);
        // Faulty validators can ask for an honest author's batches, but not with more than `f`
        // stake. Where nobody's guilt is proved in that way, all suspects are left out.
        let is_proved = |askers: &ValidatorSet| self.stakes.sum(askers) > self.stakes.faulty();
        let has_proof = askers.values().any(is_proved);
        for (author, _) in askers.iter().filter(|(_, askers)| !has_proof || is_proved(askers)) {
            let author = &mut self.authors[author.index()];
            let is_forgiven = author.banned_until + 4 * author.last_ban < self.anchors;
            let earlier = if is_forgiven { 0 } else { author.last_ban };
            author.last_ban = (4 * earlier).clamp(FIRST_BAN, LONGEST_BAN);
            author.banned_until = self.anchors + author.last_ban;
        }
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::BatchDigest;

    use super::*;
    use crate::fixtures::{certify, committee, header};

    const USUAL: Duration = Duration::from_millis(100);

    /// Validator 0 of four.
    struct Leader {
        cargo: Cargo,
        round: u64,
        made: u8,
    }

    impl Leader {
        fn new() -> Self {
            let cargo = Cargo::new(ValidatorId(0), committee(4).stakes().clone());
            let mut leader = Self { cargo, round: 0, made: 0 };
            leader.propose(false, USUAL, &[]);
            leader
        }

        fn offer(&mut self, author: u16, bytes: usize) -> BatchRef {
            self.made += 1;
            let batch = BatchRef { digest: BatchDigest([self.made; 32]), bytes: bytes as u32 };
            self.cargo.offered(Carriable::new(batch, ValidatorId(author), 1));
            batch
        }

        /// What the next header carries. It is certified after `took`, and those `asked` for.
        fn propose(
            &mut self,
            leads: bool,
            took: Duration,
            asked: &[(u16, BatchRef)],
        ) -> Vec<BatchRef> {
            self.round += 1;
            let (mut fields, now) = (header(self.round, 0, &[]), Instant::now());
            self.cargo.load((fields.round, leads), &mut fields.batches, &Parameters::newest(), now);
            asked.iter().for_each(|(by, batch)| self.cargo.asked(ValidatorId(*by), &[*batch]));
            self.cargo.vertex_added(&certify(fields.clone()), now + took);
            fields.batches
        }
    }

    #[test]
    fn only_an_anchor_carries_and_only_what_no_vertex_names() {
        let mut leader = Leader::new();
        let [named, unnamed] = [1, 2].map(|author| leader.offer(author, 100));
        let mut vertex = header(1, 1, &[]);
        vertex.batches = vec![named];
        leader.cargo.vertex_added(&certify(vertex), Instant::now());
        assert_eq!(leader.propose(false, USUAL, &[]), []);
        assert_eq!(leader.propose(true, USUAL, &[]), [unnamed]);
        assert_eq!(leader.propose(true, USUAL, &[]), []);
    }

    #[test]
    fn an_author_cannot_crowd_out_another_and_a_late_anchor_lowers_the_load() {
        let mut leader = Leader::new();
        let [first, _, other] = [1, 1, 2].map(|author| leader.offer(author, FIRST_LOAD / 2));
        assert_eq!(leader.propose(true, 2 * USUAL, &[]), [first, other]);
        assert_eq!(leader.propose(true, USUAL, &[]), []);
    }

    #[test]
    fn an_author_is_left_out_for_fetches_that_made_an_anchor_late_and_cannot_be_framed() {
        let mut leader = Leader::new();
        let [honest, _] = [1, 3].map(|author| leader.offer(author, 100));
        leader.propose(true, USUAL, &[(3, honest)]);
        let [honest, withheld] = [1, 3].map(|author| leader.offer(author, 100));
        let asked = [(3, honest), (1, withheld), (2, withheld)];
        assert_eq!(leader.propose(true, 2 * USUAL, &asked), [honest, withheld]);

        for _ in 0..FIRST_BAN {
            let [honest, _] = [1, 3].map(|author| leader.offer(author, 100));
            assert_eq!(leader.propose(true, USUAL, &[]), [honest]);
        }
        assert!(!leader.propose(true, USUAL, &[]).is_empty(), "the ban has ended");
    }
}
