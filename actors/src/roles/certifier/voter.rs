//! The Certifier's rules for signing: what to vote for, what to propose, and when to stay silent.
//! An observer has no voter.

use std::collections::BTreeMap;

use hammerhead_protocol::crypto::Signature;
use hammerhead_protocol::{
    Certificate, Header, HeaderDigest, Round, Stakes, Timestamp, ValidatorId, ValidatorSet,
    VertexId, Vote,
};
use tokio::time::Instant;

use super::ballots::{Ballots, Held, Verdict};
use super::recall::{Memory, Recall, Testimony};
use super::tallies::Tallies;
use crate::messages::{PeerMessage, Recollection};

/// What the Certifier must save, sign or send, in this order.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Effect {
    /// Record a vote, sync it, sign it, and answer with [`Voter::on_signed`].
    Vote(VertexId, HeaderDigest),
    /// The same for an own header.
    Propose(Header),
    RaiseFence(Round),
    /// Verify what a peer remembers, and answer with [`Voter::on_testimony`].
    Verify(ValidatorId, Recollection),
    Tell(ValidatorSet, PeerMessage),
    Broadcast(PeerMessage),
    Seen(Header),
    Check(Header),
    MayPropose(Round),
    Equivocation(VertexId),
    Amnesia(Round),
}

/// What the store held at the start.
#[derive(Default)]
pub(super) struct OnRecord<'a> {
    pub(super) fence: Round,
    pub(super) floor: Round,
    pub(super) headers: &'a [Header],
    pub(super) votes: &'a [(VertexId, HeaderDigest)],
    pub(super) certificates: &'a [Certificate],
}

pub(super) struct Voter {
    me: ValidatorId,
    stakes: Stakes,
    ballots: Ballots,
    /// The digests of own headers above the fence, which are on record.
    proposed: BTreeMap<Round, HeaderDigest>,
    pub(super) tallies: Tallies,
    memory: Memory,
    recall: Recall,
    may_sign: bool,
    effects: Vec<Effect>,
}

impl Voter {
    pub(super) fn new(
        me: ValidatorId,
        stakes: Stakes,
        record: OnRecord,
        started: Timestamp,
        now: Instant,
    ) -> Self {
        let mut voter = Self {
            me,
            memory: Memory::new(stakes.count()),
            stakes,
            ballots: Ballots::new(record.fence, record.votes.iter().copied()),
            proposed: record.headers.iter().map(|own| (own.round, own.digest())).collect(),
            tallies: Tallies::default(),
            recall: Recall::new(me, started),
            may_sign: false,
            effects: Vec::new(),
        };
        record.headers.iter().for_each(|header| voter.tallies.open(header.clone(), now));
        record.certificates.iter().for_each(|certificate| voter.certified(certificate));
        voter.raise_fence(record.floor);
        voter.conclude_recall();
        voter
    }

    /// What has followed from the events so far.
    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub(super) fn on_message(&mut self, from: ValidatorId, message: PeerMessage) {
        match message {
            PeerMessage::Header(header, signature) => self.on_header(header, signature),
            PeerMessage::Vote(vote) if vote.vertex.author == self.me => {
                self.memory.note_vote(from, vote);
                self.tallies.count(from, &vote);
            }
            PeerMessage::Recall(started) => {
                self.tell(from.into(), PeerMessage::Recollection(self.memory.of(from, started)));
            }
            PeerMessage::Recollection(told) if self.recall.hear(from, &told) => {
                self.effects.push(Effect::Verify(from, told));
            }
            _ => {}
        }
    }

    fn on_header(&mut self, header: Header, signature: Signature) {
        let (vertex, digest) = (header.id(), header.digest());
        self.memory.note_vote(header.author, Vote { vertex, digest, signature });
        match self.ballots.see(vertex, digest) {
            Verdict::First => {
                self.effects.extend([Effect::Seen(header.clone()), Effect::Check(header)]);
            }
            Verdict::Recheck => self.effects.push(Effect::Check(header)),
            Verdict::Sign => self.effects.push(Effect::Vote(vertex, digest)),
            Verdict::Resend(vote) => self.tell(header.author.into(), PeerMessage::Vote(vote)),
            Verdict::Equivocation => self.effects.push(Effect::Equivocation(vertex)),
            Verdict::Ignore => {}
        }
    }

    pub(super) fn on_held(&mut self, vertex: VertexId, digest: HeaderDigest, held: Held) {
        self.ballots.note(vertex, digest, held);
        self.vote(vertex);
    }

    fn vote(&mut self, vertex: VertexId) {
        if self.may_sign
            && let Some(digest) = self.ballots.cast(vertex)
        {
            self.effects.push(Effect::Vote(vertex, digest));
        }
    }

    pub(super) fn propose(&mut self, header: Header, now: Instant) {
        if self.may_sign && header.author == self.me && header.round > self.last_closed_round() {
            self.proposed.insert(header.round, header.digest());
            self.effects.push(Effect::Propose(header.clone()));
            self.tallies.open(header, now);
        }
    }

    /// The highest round in which no new header may be signed.
    fn last_closed_round(&self) -> Round {
        self.proposed.last_key_value().map_or(self.ballots.fence(), |(round, _)| *round)
    }

    pub(super) fn on_signed(&mut self, vote: Vote) {
        if vote.vertex.author != self.me {
            self.ballots.signed(&vote);
            self.tell(vote.vertex.author.into(), PeerMessage::Vote(vote));
        } else if let Some(header) = self.tallies.header(vote.vertex.round).cloned() {
            self.tallies.count(self.me, &vote);
            let signed = PeerMessage::Header(header.clone(), vote.signature);
            self.effects.extend([Effect::Broadcast(signed), Effect::Seen(header)]);
        }
    }

    /// This validator's signature on the header with `digest`, if it still has it at hand.
    pub(super) fn signature(&self, vertex: VertexId, digest: HeaderDigest) -> Option<Signature> {
        self.ballots.signature(vertex, digest).or_else(|| self.tallies.signature(vertex, digest))
    }

    pub(super) fn certified(&mut self, certificate: &Certificate) {
        self.memory.note_certificate(certificate);
        if certificate.author == self.me {
            self.tallies.close(certificate.round);
        } else if self.ballots.contradict(certificate.id(), certificate.digest()) {
            self.effects.push(Effect::Equivocation(certificate.id()));
        }
    }

    /// Signs nothing at or below `round` from now on.
    pub(super) fn raise_fence(&mut self, round: Round) {
        let fence = self.ballots.fence().max(round);
        self.ballots.raise_fence(fence);
        self.proposed = self.proposed.split_off(&(fence + 1));
        self.tallies.raise_floor(fence);
        self.effects.push(Effect::RaiseFence(fence));
    }

    /// Sends again to `peers` what they have not answered: what is overdue at `now`, or all of it.
    pub(super) fn resend(&mut self, peers: ValidatorSet, now: Option<Instant>) {
        for (header, signature, answered) in self.tallies.unanswered(now) {
            self.tell(peers - answered, PeerMessage::Header(header, signature));
        }
        let unheard = self.recall.unheard(&self.stakes);
        self.tell(peers & unheard, PeerMessage::Recall(self.recall.started));
    }

    fn tell(&mut self, validators: ValidatorSet, message: PeerMessage) {
        self.effects.extend((!validators.is_empty()).then_some(Effect::Tell(validators, message)));
    }

    pub(super) fn on_testimony(&mut self, testimony: Testimony) {
        self.recall.weigh(testimony, |vertex, digest| {
            self.ballots.explains(vertex, digest)
                || vertex.author == self.me && self.proposed.get(&vertex.round) == Some(&digest)
        });
        self.conclude_recall();
    }

    fn conclude_recall(&mut self) {
        if !self.recall.is_complete(&self.stakes) {
            return;
        }
        if let Some(fence) = self.recall.take_fence() {
            self.raise_fence(fence);
            self.effects.push(Effect::Amnesia(fence));
        }
        self.effects.push(Effect::MayPropose(self.last_closed_round()));
        if !std::mem::replace(&mut self.may_sign, true) {
            let uncertified = self.proposed.keys().filter_map(|round| self.tallies.header(*round));
            self.effects.extend(uncertified.cloned().map(Effect::Propose));
            self.ballots.checked().into_iter().for_each(|vertex| self.vote(vertex));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{committee, header};

    const ME: ValidatorId = ValidatorId(0);
    const SIGNATURE: Signature = Signature([7; 48]);

    fn start(record: OnRecord) -> Voter {
        let stakes = committee(4).stakes().clone();
        let mut voter = Voter::new(ME, stakes, record, Timestamp(1), Instant::now());
        voter.take_effects();
        voter
    }

    /// Two peers, and so a quorum, say that they have seen this validator sign these.
    fn recall(voter: &mut Voter, signed: &[&Header], highest: Round) -> Vec<Effect> {
        for witness in [1, 2].map(ValidatorId) {
            let signed = signed.iter().map(|header| (header.id(), header.digest())).collect();
            voter.on_testimony(Testimony { witness, signed, highest });
        }
        voter.take_effects()
    }

    /// A peer's header comes, and passes both checks.
    fn offer(voter: &mut Voter, header: &Header) -> Vec<Effect> {
        voter.on_message(header.author, PeerMessage::Header(header.clone(), SIGNATURE));
        for held in [Held::Links, Held::Batches] {
            voter.on_held(header.id(), header.digest(), held);
        }
        let is_check = |effect: &Effect| matches!(effect, Effect::Seen(_) | Effect::Check(_));
        voter.take_effects().into_iter().filter(|effect| !is_check(effect)).collect()
    }

    fn twins(round: u64, author: u16) -> [Header; 2] {
        [&[0, 1, 2], &[1, 2, 3]].map(|parents| header(round, author, parents).into())
    }

    #[test]
    fn nothing_is_signed_until_a_quorum_has_told_what_it_remembers() {
        let (mut voter, [peers, _], [own, _]) =
            (start(OnRecord::default()), twins(2, 1), twins(2, 0));
        voter.propose(own, Instant::now());
        assert_eq!(offer(&mut voter, &peers), []);
        let vote = Effect::Vote(peers.id(), peers.digest());
        assert_eq!(recall(&mut voter, &[], Round(1)), [Effect::MayPropose(Round(0)), vote]);
    }

    #[test]
    fn one_header_gets_the_vote_however_often_it_comes_and_its_twin_none() {
        let (mut voter, [first, twin]) = (start(OnRecord::default()), twins(2, 1));
        let vote = Vote { vertex: first.id(), digest: first.digest(), signature: SIGNATURE };
        recall(&mut voter, &[], Round(0));
        assert_eq!(offer(&mut voter, &first), [Effect::Vote(vote.vertex, vote.digest)]);
        assert_eq!(offer(&mut voter, &twin), [Effect::Equivocation(vote.vertex)]);
        voter.on_signed(vote);
        let sent = || Effect::Tell(first.author.into(), PeerMessage::Vote(vote));
        assert_eq!(offer(&mut voter, &first), [sent(), sent()]);
    }

    #[test]
    fn an_own_header_leaves_once_signed_and_a_restart_signs_the_same_one() {
        let [own, twin] = twins(2, 0);
        let mut voter =
            start(OnRecord { headers: std::slice::from_ref(&own), ..Default::default() });
        let resumed = [Effect::MayPropose(Round(2)), Effect::Propose(own.clone())];
        assert_eq!(recall(&mut voter, &[&own], Round(1)), resumed);
        voter.propose(twin, Instant::now());
        assert_eq!(voter.take_effects(), []);
        voter.on_signed(Vote { vertex: own.id(), digest: own.digest(), signature: SIGNATURE });
        let signed = Effect::Broadcast(PeerMessage::Header(own.clone(), SIGNATURE));
        assert_eq!(voter.take_effects(), [signed, Effect::Seen(own)]);
    }

    #[test]
    fn a_signature_that_the_store_has_lost_silences_the_rounds_that_it_could_reach() {
        let (mut voter, [lost, _]) = (start(OnRecord::default()), twins(5, 1));
        let fenced = [Effect::RaiseFence, Effect::Amnesia, Effect::MayPropose];
        assert_eq!(recall(&mut voter, &[&lost], Round(6)), fenced.map(|effect| effect(Round(8))));
        assert_eq!(offer(&mut voter, &twins(8, 1)[0]), []);
        assert!(matches!(offer(&mut voter, &twins(9, 1)[0])[..], [Effect::Vote(..)]));
    }
}
