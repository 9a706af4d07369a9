//! The Certifier holds the signing key. It votes for peers' headers, turns the votes for its own
//! into certificates, and verifies everybody else's.
//!
//! Pairings run on the workers, in batches that grow by themselves when the workers are busy.

mod ballots;
mod recall;
mod tallies;
mod verification;
mod voter;

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_net::Link;
use hammerhead_protocol::crypto::SignError;
use hammerhead_protocol::{
    Certificate, Identity, Round, ValidatorId, ValidatorSet, Verified, Vote,
};
use tokio::time::Instant;

use self::ballots::Held;
use self::recall::Testimony;
use self::verification::{Backlog, Finding};
use self::voter::{Effect, OnRecord, Voter};
use crate::base::environment::Work;
use crate::messages::{
    BatchesHeld, CertificateReceived, Certified, CheckHeader, Committed, Destination,
    FromValidator, HeaderSeen, LinkChanged, LinksHeld, MayPropose, PeerMessage, Propose,
    Recollection, VerifyingTook,
};
use crate::runtime::handles::WouldEquivocate;
use crate::{Event, NodeContext};

const TICK: Duration = Duration::from_millis(200);

#[derive(Message)]
#[rtype(result = "()")]
struct Signed(Vote);

#[derive(Message)]
#[rtype(result = "()")]
struct Testified(Testimony);

#[derive(Message)]
#[rtype(result = "()")]
struct Findings {
    findings: Vec<Finding>,
    asked: Instant,
}

pub(crate) struct Certifier {
    node: NodeContext,
    voter: Option<Voter>,
    backlog: Backlog,
    running_jobs: usize,
}

impl Certifier {
    pub(crate) fn new(node: &NodeContext) -> Self {
        let may_sign = node.signer().is_some() && !node.recovered().has_signed_later;
        let voter = node.validator().filter(|_| may_sign).map(|me| {
            let record = OnRecord {
                fence: node.promises().fence(),
                floor: node.floor(node.position()),
                headers: node.promises().recovered_headers(),
                votes: node.promises().recovered_votes(),
                certificates: node.vertices().recovered(),
            };
            let stakes = node.committee().stakes().clone();
            Voter::new(me, stakes, record, node.clock().now(), Instant::now())
        });
        Self {
            node: node.clone(),
            voter,
            backlog: Backlog::new(node.stored_vertices()),
            running_jobs: 0,
        }
    }

    /// Tells the voter of an event, carries out what follows, and verifies whatever is ready.
    fn with_voter(&mut self, context: &Context<Self>, act: impl FnOnce(&mut Voter)) {
        self.voter.as_mut().map(act);
        for effect in self.voter.as_mut().map(Voter::take_effects).unwrap_or_default() {
            if let Err(refused) = self.carry_out(effect, context) {
                return self.node.fail(refused);
            }
        }
        self.start_verifying(context);
    }

    fn carry_out(&self, effect: Effect, context: &Context<Self>) -> Result<(), WouldEquivocate> {
        let node = &self.node;
        let signed = || {
            let address = context.address();
            move |vote| address.do_send(Signed(vote))
        };
        match effect {
            Effect::Vote(vertex, digest) => node.promises().vote(vertex, digest, signed())?,
            Effect::Propose(header) => node.promises().propose(&header, signed())?,
            Effect::RaiseFence(round) => node.promises().raise_fence(round),
            Effect::Verify(witness, told) => self.verify_recollection(witness, told, context),
            Effect::Tell(validators, message) => {
                for peer in validators.iter().map(|validator| node.identity_of(validator)) {
                    node.transmit(Destination::Peer(peer), message.clone());
                }
            }
            Effect::Broadcast(message) => node.transmit(Destination::Everyone, message),
            Effect::Seen(header) => node.send(HeaderSeen(header)),
            Effect::Check(header) => node.send(CheckHeader(header)),
            Effect::MayPropose(round) => node.send(MayPropose(round)),
            Effect::Equivocation(vertex) => node.emit(Event::Equivocation(vertex)),
            Effect::Amnesia(fence) => node.emit(Event::Amnesia(fence)),
        }
        Ok(())
    }

    fn verify_recollection(
        &self,
        witness: ValidatorId,
        told: Recollection,
        context: &Context<Self>,
    ) {
        let Some(me) = self.node.validator() else { return };
        let (node, address) = (self.node.clone(), context.address());
        self.node.offload(Work::Verify(told.votes.len() + told.certificates.len()), move || {
            let testimony = Testimony::verify(witness, told, me, node.committee(), node.scheme());
            address.do_send(Testified(testimony));
        });
    }

    fn start_verifying(&mut self, context: &Context<Self>) {
        while self.running_jobs == 0
            || self.running_jobs < self.node.cores() && self.backlog.is_long()
        {
            let stakes = self.node.committee().stakes();
            let own = self.voter.as_mut().map(|voter| voter.tallies.take_quorums(stakes));
            let (own, received) = (own.unwrap_or_default(), self.backlog.take());
            if own.is_empty() && received.is_empty() {
                return;
            }
            self.running_jobs += 1;
            let (node, address, asked) = (self.node.clone(), context.address(), Instant::now());
            self.node.offload(Work::Verify(own.len() + received.len()), move || {
                let findings = verification::verify(own, received, node.committee(), node.scheme());
                address.do_send(Findings { findings, asked });
            });
        }
    }

    fn act_on(&mut self, finding: Finding) {
        match finding {
            Finding::Own(certificate) => {
                let message = PeerMessage::Certificates(vec![Certificate::clone(&certificate)]);
                self.node.transmit(Destination::Everyone, message);
                self.accept(certificate);
            }
            Finding::Received(certificate) => {
                self.backlog.finish(certificate.id());
                self.accept(certificate);
            }
            Finding::Forged(peer, id) => {
                self.backlog.finish(id);
                self.blame(peer, format!("the certificate of {id} has a bad signature"));
            }
            Finding::BadVotes(round, forgers) => self.strike(round, forgers),
        }
    }

    fn accept(&mut self, certificate: Verified<Certificate>) {
        if let Some(voter) = &mut self.voter {
            voter.certified(&certificate);
        }
        if self.backlog.verified.insert(certificate.id()) {
            self.node.send(Certified(certificate));
        }
    }

    fn strike(&mut self, round: Round, forgers: ValidatorSet) {
        if forgers.is_empty() || self.node.validator().is_some_and(|me| forgers.contains(me)) {
            let cause = format!("this node's own header or signature of round {round} is invalid");
            return self.node.fail(SignError(cause));
        }
        for forger in forgers.iter() {
            let cause = format!("a vote in round {round} has a bad signature");
            self.blame(self.node.identity_of(forger), cause);
        }
        if let Some(voter) = &mut self.voter {
            voter.tallies.strike(round, forgers);
        }
    }

    fn blame(&mut self, peer: Identity, cause: String) {
        self.backlog.drop_all_from(&peer);
        self.node.blame(peer, cause);
    }
}

impl Actor for Certifier {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        // Taking up what was on record has effects of its own.
        self.with_voter(context, |_| ());
        let everyone = self.node.committee().stakes().everyone();
        context.run_interval(TICK, move |certifier, context| {
            certifier.with_voter(context, |voter| voter.resend(everyone, Some(Instant::now())));
        });
    }
}

/// Handles messages that only concern the voter.
macro_rules! for_the_voter {
    ($($message:ident $fields:tt => |$voter:ident| $act:expr;)*) => {$(
        impl Handler<$message> for Certifier {
            type Result = ();

            fn handle(&mut self, $message $fields: $message, context: &mut Context<Self>) {
                self.with_voter(context, |$voter| $act);
            }
        }
    )*};
}

for_the_voter! {
    FromValidator { from, message } => |voter| voter.on_message(from, message);
    LinksHeld(vertex, digest) => |voter| voter.on_held(vertex, digest, Held::Links);
    BatchesHeld(vertex, digest) => |voter| voter.on_held(vertex, digest, Held::Batches);
    Propose(header) => |voter| voter.propose(header, Instant::now());
    Signed(vote) => |voter| voter.on_signed(vote);
    Testified(testimony) => |voter| voter.on_testimony(testimony);
}

impl Handler<CertificateReceived> for Certifier {
    type Result = ();

    fn handle(&mut self, received: CertificateReceived, context: &mut Context<Self>) {
        self.backlog.push(received.from, received.certificate);
        self.start_verifying(context);
    }
}

impl Handler<Findings> for Certifier {
    type Result = ();

    fn handle(&mut self, Findings { findings, asked }: Findings, context: &mut Context<Self>) {
        self.running_jobs -= 1;
        self.node.send(VerifyingTook(asked.elapsed() / self.node.cores() as u32));
        findings.into_iter().for_each(|finding| self.act_on(finding));
        self.with_voter(context, |_| ());
    }
}

impl Handler<LinkChanged> for Certifier {
    type Result = ();

    fn handle(&mut self, LinkChanged { peer, link }: LinkChanged, context: &mut Context<Self>) {
        if let Some(peer) = self.node.committee().validator(&peer).filter(|_| link == Link::Up) {
            self.with_voter(context, |voter| voter.resend(peer.into(), None));
        }
    }
}

impl Handler<Committed> for Certifier {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, context: &mut Context<Self>) {
        self.backlog.verified.raise_horizon(self.node.horizon(commit.position()));
        let floor = self.node.floor(commit.position());
        self.with_voter(context, |voter| voter.raise_fence(floor));
    }
}
