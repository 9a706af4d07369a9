//! The part of the Certifier that signs. An observer has none.
//!
//! Every signature is made in [`Voter::sign`], after its record is synced.

use std::collections::BTreeMap;

use actix::Addr;
use hammerhead_protocol::crypto::Signature;
use hammerhead_protocol::{
    Certificate, Header, HeaderDigest, Round, ValidatorId, ValidatorSet, VertexId, Vote,
};
use tokio::time::Instant;

use super::ballots::{Ballots, Held, Verdict};
use super::recall::{Memory, Recall, Testimony};
use super::tallies::Tallies;
use super::{Certifier, Signed, Testified};
use crate::base::environment::Work;
use crate::journal::changes;
use crate::messages::{
    CheckHeader, Destination, HeaderSeen, MayPropose, PeerMessage, Recollection,
};
use crate::store::Change;
use crate::{Event, NodeContext};

pub(super) struct Voter {
    node: NodeContext,
    address: Addr<Certifier>,
    me: ValidatorId,
    ballots: Ballots,
    /// The digests of own headers above the fence, which are on record.
    proposed: BTreeMap<Round, HeaderDigest>,
    pub(super) tallies: Tallies,
    memory: Memory,
    recall: Recall,
    may_sign: bool,
}

impl Voter {
    pub(super) fn new(node: &NodeContext, address: Addr<Certifier>) -> Option<Self> {
        let (me, recovered) = (node.signer().and(node.validator())?, node.recovered());
        let mut voter = Self {
            node: node.clone(),
            address,
            me,
            ballots: Ballots::new(recovered.fence, recovered.votes.iter().copied()),
            proposed: recovered.own_headers.iter().map(|own| (own.round, own.digest())).collect(),
            tallies: Tallies::default(),
            memory: Memory::new(node.committee().stakes().count()),
            recall: Recall::new(me, node.clock().now()),
            may_sign: false,
        };
        for header in &recovered.own_headers {
            voter.tallies.open(header.clone(), Instant::now());
        }
        recovered.certificates.iter().for_each(|certificate| voter.certified(certificate));
        voter.raise_fence(recovered.position.floor(node.committee().parameters().gc_depth));
        voter.conclude_recall();
        Some(voter)
    }

    pub(super) fn on_message(&mut self, from: ValidatorId, message: PeerMessage) {
        match message {
            PeerMessage::Header(header, signature) => self.on_header(header, signature),
            PeerMessage::Vote(vote) if vote.vertex.author == self.me => {
                self.memory.note_vote(from, vote);
                self.tallies.count(from, &vote);
            }
            PeerMessage::Recall(started) => {
                self.tell(from.into(), &PeerMessage::Recollection(self.memory.of(from, started)));
            }
            PeerMessage::Recollection(told) => self.on_recollection(from, told),
            _ => {}
        }
    }

    fn on_header(&mut self, header: Header, signature: Signature) {
        let (vertex, digest) = (header.id(), header.digest());
        self.memory.note_vote(header.author, Vote { vertex, digest, signature });
        match self.ballots.see(vertex, digest) {
            Verdict::First => {
                self.node.send(HeaderSeen(header.clone()));
                self.node.send(CheckHeader(header));
            }
            Verdict::Recheck => self.node.send(CheckHeader(header)),
            Verdict::Sign => self.sign(vertex, digest, None),
            Verdict::Resend(vote) => self.tell(header.author.into(), &PeerMessage::Vote(vote)),
            Verdict::Equivocation => self.node.emit(Event::Equivocation(vertex)),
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
            let record = changes::vote(self.node.committee().epoch(), vertex, digest);
            self.sign(vertex, digest, Some(record));
        }
    }

    pub(super) fn propose(&mut self, header: Header) {
        if self.may_sign && header.author == self.me && header.round > self.last_closed_round() {
            self.proposed.insert(header.round, header.digest());
            self.sign(header.id(), header.digest(), Some(changes::own_header(&header)));
            self.tallies.open(header, Instant::now());
        }
    }

    /// The highest round in which no new header may be signed.
    fn last_closed_round(&self) -> Round {
        self.proposed.last_key_value().map_or(self.ballots.fence(), |(round, _)| *round)
    }

    fn sign(&self, vertex: VertexId, digest: HeaderDigest, record: Option<Change>) {
        let (statement, address) =
            (Vote::statement(self.node.committee(), vertex, digest), self.address.clone());
        self.node.sync_and_sign(record, statement, move |signature| {
            address.do_send(Signed(Vote { vertex, digest, signature }));
        });
    }

    pub(super) fn on_signed(&mut self, vote: Vote) {
        if vote.vertex.author != self.me {
            self.ballots.signed(&vote);
            self.tell(vote.vertex.author.into(), &PeerMessage::Vote(vote));
        } else if let Some(header) = self.tallies.header(vote.vertex.round).cloned() {
            self.tallies.count(self.me, &vote);
            self.node.transmit(
                Destination::Everyone,
                PeerMessage::Header(header.clone(), vote.signature),
            );
            self.node.send(HeaderSeen(header));
        }
    }

    pub(super) fn certified(&mut self, certificate: &Certificate) {
        self.memory.note_certificate(certificate);
        if certificate.author == self.me {
            self.tallies.close(certificate.round);
        } else if self.ballots.contradict(certificate.id(), certificate.digest()) {
            self.node.emit(Event::Equivocation(certificate.id()));
        }
    }

    /// The fence is stored in the same write that deletes the records below it, so a crash cannot
    /// keep the one without the other.
    pub(super) fn raise_fence(&mut self, round: Round) {
        let (epoch, fence) = (self.node.committee().epoch(), self.ballots.fence().max(round));
        let votes = self.ballots.raise_fence(fence).into_iter();
        let kept = self.proposed.split_off(&(fence + 1));
        let headers = std::mem::replace(&mut self.proposed, kept).into_keys();
        self.tallies.raise_floor(fence);
        self.node.journal().write(
            (votes.map(|vertex| changes::forget_vote(epoch, vertex)))
                .chain(headers.map(|round| changes::forget_own_header(epoch, round)))
                .chain([changes::fence(epoch, fence)]),
        );
    }

    /// Sends again to `peers` what they have not answered: what is overdue at `now`, or all of it.
    pub(super) fn resend(&mut self, peers: ValidatorSet, now: Option<Instant>) {
        for (header, signature, answered) in self.tallies.unanswered(now) {
            self.tell(peers - answered, &PeerMessage::Header(header, signature));
        }
        let unheard = self.recall.unheard(self.node.committee().stakes());
        self.tell(peers & unheard, &PeerMessage::Recall(self.recall.started));
    }

    fn tell(&self, validators: ValidatorSet, message: &PeerMessage) {
        for validator in validators.iter() {
            self.node
                .transmit(Destination::Peer(self.node.identity_of(validator)), message.clone());
        }
    }

    fn on_recollection(&mut self, from: ValidatorId, told: Recollection) {
        if self.recall.hear(from, &told) {
            let (node, me, address) = (self.node.clone(), self.me, self.address.clone());
            self.node.offload(
                Work::Verify(told.votes.len() + told.certificates.len()),
                move || {
                    let testimony =
                        Testimony::verify(from, told, me, node.committee(), node.scheme());
                    address.do_send(Testified(testimony));
                },
            );
        }
    }

    pub(super) fn on_testimony(&mut self, testimony: Testimony) {
        self.recall.weigh(testimony, |vertex, digest| {
            self.ballots.explains(vertex, digest)
                || vertex.author == self.me && self.proposed.get(&vertex.round) == Some(&digest)
        });
        self.conclude_recall();
    }

    fn conclude_recall(&mut self) {
        if !self.recall.is_complete(self.node.committee().stakes()) {
            return;
        }
        if let Some(fence) = self.recall.take_fence() {
            self.raise_fence(fence);
            self.node.emit(Event::Amnesia(fence));
        }
        self.node.send(MayPropose(self.last_closed_round()));
        if !std::mem::replace(&mut self.may_sign, true) {
            let uncertified = self.proposed.keys().filter_map(|round| self.tallies.header(*round));
            uncertified.for_each(|header| self.sign(header.id(), header.digest(), None));
            self.ballots.checked().into_iter().for_each(|vertex| self.vote(vertex));
        }
    }
}
