//! A Certifier that verifies on its own thread, and leaves it to its handle not to sign twice.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hammerhead_actors::actix::{AsyncContext, Context, Message};
use hammerhead_actors::messages::*;
use hammerhead_actors::protocol::crypto::Signature;
use hammerhead_actors::protocol::{
    Certificate, Header, HeaderDigest, Round, ValidatorId, VertexId, Vote,
};
use hammerhead_actors::{Component, NodeContext};

/// This validator's vote for its own header.
#[derive(Clone)]
struct OwnVote(Vote);

impl Message for OwnVote {
    type Result = ();
}

pub(super) struct Notary {
    node: NodeContext,
    /// The headers whose links are stored, and those whose batches are.
    held: [BTreeSet<(VertexId, HeaderDigest)>; 2],
    own: BTreeMap<Round, (Header, BTreeMap<ValidatorId, Signature>)>,
    verified: BTreeSet<VertexId>,
}

pub(super) fn component() -> Component<Notary> {
    let make = |node: &NodeContext| {
        let verified = node.vertices().recovered().iter().map(|vertex| vertex.id()).collect();
        Notary { node: node.clone(), held: Default::default(), own: BTreeMap::new(), verified }
    };
    let notary = Component::new(make).handles::<FromValidator>().handles::<CertificateReceived>();
    let notary = notary.handles::<LinksHeld>().handles::<BatchesHeld>().handles::<Propose>();
    notary.handles::<OwnVote>().handles::<Committed>()
}

impl Notary {
    fn start(&mut self, context: &mut Context<Self>) {
        let last = self.node.promises().recovered_headers().last().cloned();
        let closed = last.as_ref().map_or(self.node.promises().fence(), |header| header.round);
        self.node.send(MayPropose(closed));
        last.into_iter().for_each(|header| self.propose(header));
        context.run_interval(Duration::from_millis(200), |this, _| {
            this.own.keys().for_each(|round| this.broadcast(*round));
        });
    }

    fn propose(&mut self, header: Header) {
        let node = self.node.clone();
        if self.node.promises().propose(&header, move |vote| node.send(OwnVote(vote))).is_ok() {
            self.own.insert(header.round, (header, BTreeMap::new()));
        }
    }

    fn broadcast(&self, round: Round) {
        if let Some((header, votes)) = self.own.get(&round)
            && let Some(signature) = votes.get(&header.author)
        {
            let message = PeerMessage::Header(header.clone(), *signature);
            self.node.transmit(Destination::Everyone, message);
        }
    }

    fn note(&mut self, kind: usize, header @ (vertex, digest): (VertexId, HeaderDigest)) {
        self.held[kind].insert(header);
        if self.held.iter().all(|held| held.contains(&header)) {
            let (node, author) = (self.node.clone(), self.identity(vertex.author));
            let send = move |vote| node.transmit(author, PeerMessage::Vote(vote));
            // A second header for one place is refused, which is all that should happen to it.
            self.node.promises().vote(vertex, digest, send).ok();
        }
    }

    fn count(&mut self, voter: ValidatorId, vote: Vote) {
        let Some((header, votes)) = self.own.get_mut(&vote.vertex.round) else { return };
        votes.insert(voter, vote.signature);
        let signers = votes.keys().copied().collect();
        if self.node.committee().stakes().is_quorum(&signers) {
            let signatures: Vec<_> = votes.values().copied().collect();
            let signature = self.node.scheme().aggregate(&signatures).unwrap();
            let certificate = Certificate::new(header.clone(), signers, signature);
            self.own.remove(&vote.vertex.round);
            let message = PeerMessage::Certificates(vec![certificate.clone()]);
            self.node.transmit(Destination::Everyone, message);
            self.verify(certificate);
        }
    }

    fn verify(&mut self, certificate: Certificate) {
        if self.verified.contains(&certificate.id()) {
            return;
        }
        let (committee, scheme) = (self.node.committee(), self.node.scheme());
        for vertex in
            Certificate::verify_all(vec![certificate], committee, scheme).into_iter().flatten()
        {
            self.verified.insert(vertex.id());
            self.node.send(Certified(vertex));
        }
    }

    fn identity(&self, validator: ValidatorId) -> Destination {
        Destination::Peer(self.node.committee().members()[validator.index()].identity)
    }
}

actor!(Notary, started: Notary::start, {
    FromValidator => |this, FromValidator { from, message }| match message {
        PeerMessage::Header(header, _) => this.node.send(CheckHeader(header)),
        PeerMessage::Vote(vote) => this.count(from, vote),
        PeerMessage::Recall(started) => {
            let nothing = PeerMessage::Recollection(Recollection::empty(started));
            this.node.transmit(this.identity(from), nothing);
        }
        _ => {}
    };
    CertificateReceived => |this, received| this.verify(received.certificate);
    LinksHeld => |this, LinksHeld(vertex, digest)| this.note(0, (vertex, digest));
    BatchesHeld => |this, BatchesHeld(vertex, digest)| this.note(1, (vertex, digest));
    Propose => |this, Propose(header)| this.propose(header);
    OwnVote => |this, OwnVote(vote)| {
        this.count(vote.vertex.author, vote);
        this.broadcast(vote.vertex.round);
    };
    Committed => |this, Committed(commit)| {
        let floor = commit.position().floor(this.node.committee().parameters().gc_depth);
        this.node.promises().raise_fence(floor);
        this.own.retain(|round, _| *round > floor);
    };
});
