//! The votes for peers' headers, where votes go to everyone.
//!
//! All of this is a shortcut. Whatever is dropped here, the author's certificate still comes, one
//! message delay later.

use std::collections::BTreeMap;

use hammerhead_protocol::crypto::Signature;
use hammerhead_protocol::{
    Header, Round, Stake, Stakes, ValidatorId, ValidatorSet, VertexId, Vote,
};

use super::verification::Quorum;

/// Votes count in rounds this near to the highest certificate. Each voter has one for each place,
/// so that bounds the memory.
const NEAR_ROUNDS: u64 = 3;
/// How long an author counts as secretive.
const SUSPICION_ROUNDS: u64 = 256;

/// Every node may pass on the same certificate, and authors can be made to look secretive. So a node
/// passes on only this many in a round, and only small ones. Peers fetch the rest.
const MAX_PASSED_ON: usize = 4;
const MAX_BATCHES_PASSED_ON: usize = 32;

#[derive(Default)]
struct Poll {
    /// The first from its author.
    header: Option<Header>,
    /// Whose vote has come, for whichever header.
    heard: ValidatorSet,
    /// The votes that came before the header.
    early: Vec<(ValidatorId, Vote)>,
    votes: Vec<(ValidatorId, Signature)>,
    stake: Stake,
}

impl Poll {
    fn count(&mut self, voter: ValidatorId, vote: &Vote, stakes: &Stakes) {
        match &self.header {
            None => self.early.push((voter, *vote)),
            Some(header) if header.digest() == vote.digest => {
                self.votes.push((voter, vote.signature));
                self.stake = self.stake + stakes.of(voter);
            }
            // The voter may be honest, and the author have equivocated.
            Some(_) => {}
        }
    }
}

/// One round's polls.
struct Station {
    /// By author. `None` once it has had a quorum.
    polls: Vec<Option<Poll>>,
    certified: ValidatorSet,
}

pub(super) struct Polls {
    me: Option<ValidatorId>,
    stakes: Stakes,
    top: Round,
    rounds: BTreeMap<Round, Station>,
    /// Those who have sent a bad vote. They are not heard again in this epoch, so each can waste
    /// pairings only once.
    barred: ValidatorSet,
    /// The authors that were certified without a quorum of votes in the open, and when last.
    secretive: BTreeMap<ValidatorId, Round>,
    /// How many of their certificates have been passed on since `top` last rose.
    passed_on: usize,
    quorums: Vec<Quorum>,
}

impl Polls {
    pub(super) fn new(me: Option<ValidatorId>, stakes: Stakes) -> Self {
        let (top, rounds, barred, secretive, quorums) = Default::default();
        Self { me, stakes, top, rounds, barred, secretive, passed_on: 0, quorums }
    }

    /// Takes a header from its author, whose signature is the first vote.
    pub(super) fn open(&mut self, header: &Header, signature: Signature) {
        let (vertex, digest) = (header.id(), header.digest());
        self.update(vertex, |poll, stakes| {
            if poll.header.is_none() {
                poll.header = Some(header.clone());
                for (voter, vote) in std::mem::take(&mut poll.early) {
                    poll.count(voter, &vote, stakes);
                }
            }
        });
        self.count(header.author, &Vote { vertex, digest, signature });
    }

    pub(super) fn count(&mut self, voter: ValidatorId, vote: &Vote) {
        if !self.barred.contains(voter) {
            self.update(vote.vertex, |poll, stakes| {
                if poll.heard.insert(voter) {
                    poll.count(voter, vote, stakes);
                }
            });
        }
    }

    /// Changes the poll at `vertex`, if one may be open there, and ends it once it has a quorum.
    fn update(&mut self, vertex: VertexId, change: impl FnOnce(&mut Poll, &Stakes)) {
        let near = self.top - NEAR_ROUNDS..=self.top + NEAR_ROUNDS;
        if !near.contains(&vertex.round) || Some(vertex.author) == self.me {
            return;
        }
        let station = self.rounds.entry(vertex.round).or_insert_with(|| Station {
            polls: (0..self.stakes.count()).map(|_| Some(Poll::default())).collect(),
            certified: ValidatorSet::default(),
        });
        let Some(place) = station.polls.get_mut(vertex.author.index()) else { return };
        let Some(poll) = place else { return };
        change(poll, &self.stakes);
        if poll.stake >= self.stakes.quorum()
            && let Some(Poll { header: Some(header), votes, .. }) = place.take()
        {
            self.quorums.push(Quorum::new(header, votes));
        }
    }

    /// The headers that have gained a quorum since the last call.
    pub(super) fn take_quorums(&mut self) -> Vec<Quorum> {
        std::mem::take(&mut self.quorums)
    }

    pub(super) fn certified(&mut self, vertex: VertexId) {
        if let Some(station) = self.rounds.get_mut(&vertex.round)
            && Some(vertex.author) != self.me
        {
            station.certified.insert(vertex.author);
        }
        if vertex.round > self.top {
            (self.top, self.passed_on) = (vertex.round, 0);
        }
        for (round, station) in self.rounds.extract_if(..self.top - NEAR_ROUNDS, |_, _| true) {
            let is_open = |author: &ValidatorId| station.polls[author.index()].is_some();
            let authors = station.certified.iter().filter(is_open).collect();
            // With more than can be faulty, too few validators were sending their votes to everyone.
            if self.stakes.sum(&authors) <= self.stakes.faulty() {
                self.secretive.extend(authors.iter().map(|author| (author, round)));
            }
        }
    }

    /// Whether `author` has lately gathered its votes so that no one else could. It can then choose
    /// who has its vertices, and make the others fetch them.
    fn is_secretive(&self, author: ValidatorId) -> bool {
        self.secretive.get(&author).is_some_and(|round| *round + SUSPICION_ROUNDS >= self.top)
    }

    /// Whether to send everyone the certificate of `header`, which its author has sent this node.
    pub(super) fn may_pass_on(&mut self, header: &Header) -> bool {
        let may = self.is_secretive(header.author)
            && self.passed_on < MAX_PASSED_ON
            && header.batches.len() <= MAX_BATCHES_PASSED_ON;
        self.passed_on += usize::from(may);
        may
    }

    /// Goes on without the votes of `forgers`.
    pub(super) fn bar(&mut self, forgers: ValidatorSet) {
        self.barred |= forgers;
        for poll in self.rounds.values_mut().flat_map(|station| &mut station.polls).flatten() {
            poll.early.retain(|(voter, _)| !forgers.contains(*voter));
            poll.votes.retain(|(voter, _)| !forgers.contains(*voter));
            poll.stake = poll.votes.iter().map(|(voter, _)| self.stakes.of(*voter)).sum();
        }
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::HeaderDigest;

    use super::*;
    use crate::fixtures::{committee, header, place};

    const SIGNATURE: Signature = Signature([7; 48]);

    fn polls() -> Polls {
        Polls::new(Some(ValidatorId(0)), committee(4).stakes().clone())
    }

    /// The signers of the quorums that `voters` complete.
    fn vote(polls: &mut Polls, header: &Header, voters: &[u16]) -> Vec<Vec<u16>> {
        let vote = Vote { vertex: header.id(), digest: header.digest(), signature: SIGNATURE };
        voters.iter().for_each(|voter| polls.count(ValidatorId(*voter), &vote));
        let signers = |quorum: &Quorum| quorum.signers.iter().map(|signer| signer.0).collect();
        polls.take_quorums().iter().map(signers).collect()
    }

    #[test]
    fn votes_count_once_each_whether_they_come_before_the_header_or_after() {
        let (mut polls, header) = (polls(), Header::from(header(1, 1, &[])));
        assert!(vote(&mut polls, &header, &[2, 2]).is_empty());
        polls.open(&header, SIGNATURE);
        assert!(vote(&mut polls, &header, &[1, 2]).is_empty());
        assert_eq!(vote(&mut polls, &header, &[3, 0]), [[1, 2, 3]]);
    }

    #[test]
    fn a_vote_for_the_authors_other_header_is_in_no_aggregate() {
        let (mut polls, first) = (polls(), Header::from(header(1, 1, &[])));
        let twin = first.edited(|fields| fields.time.0 += 1);
        vote(&mut polls, &twin, &[2]);
        polls.open(&first, SIGNATURE);
        polls.open(&twin, SIGNATURE);
        assert!(vote(&mut polls, &twin, &[3]).is_empty());
        assert!(vote(&mut polls, &first, &[0]).is_empty());
    }

    #[test]
    fn a_forgers_votes_are_dropped_and_no_more_are_taken() {
        let (mut polls, header) = (polls(), Header::from(header(1, 1, &[])));
        polls.open(&header, SIGNATURE);
        vote(&mut polls, &header, &[2]);
        polls.bar(ValidatorId(2).into());
        assert!(vote(&mut polls, &header, &[3, 2]).is_empty());
        assert_eq!(vote(&mut polls, &header, &[0]), [[0, 1, 3]]);
    }

    #[test]
    fn an_author_is_secretive_if_it_alone_was_certified_without_a_quorum_in_the_open() {
        for (in_the_open, secretive) in [(1..4, vec![]), (1..3, vec![3]), (1..2, vec![])] {
            let mut polls = polls();
            for author in in_the_open {
                let header = Header::from(header(1, author, &[]));
                polls.open(&header, SIGNATURE);
                vote(&mut polls, &header, &[0, 1, 2]);
            }
            (0..4).for_each(|author| polls.certified(place(1, author)));
            polls.certified(place(2 + NEAR_ROUNDS, 1));
            let found = (0..4).filter(|author| polls.is_secretive(ValidatorId(*author)));
            assert_eq!(Vec::from_iter(found), secretive);
        }
    }

    #[test]
    fn only_a_few_small_certificates_are_passed_on_in_a_round() {
        let (mut polls, mut large) = (polls(), header(1, 1, &[]));
        polls.secretive.insert(large.author, Round(1));
        let small = Header::from(large.clone());
        large.batches = vec![crate::fixtures::batch(1).reference(); MAX_BATCHES_PASSED_ON + 1];
        assert!(!polls.may_pass_on(&large.into()));
        for round in [1, 2] {
            polls.certified(place(round, 2));
            assert_eq!((0..100).filter(|_| polls.may_pass_on(&small)).count(), MAX_PASSED_ON);
        }
    }

    #[test]
    fn votes_for_headers_that_never_come_take_bounded_memory() {
        let mut polls = polls();
        for top in [10, 50] {
            polls.certified(place(top, 1));
            for (round, author, byte) in (0..30_000).map(|at| (at % 101, at % 7, at % 251)) {
                let (vertex, digest) =
                    (place(round, author as u16), HeaderDigest([byte as u8; 32]));
                polls.count(ValidatorId(3), &Vote { vertex, digest, signature: SIGNATURE });
            }
            let kept = polls
                .rounds
                .values()
                .flat_map(|station| &station.polls)
                .flatten()
                .map(|poll| poll.early.len());
            assert_eq!(kept.sum::<usize>() as u64, (2 * NEAR_ROUNDS + 1) * 3);
        }
    }
}
