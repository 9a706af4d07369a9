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
use hammerhead_protocol::{Certificate, Identity, Round, ValidatorSet, Verified, Vote};
use tokio::time::Instant;

use self::ballots::Held;
use self::recall::Testimony;
use self::verification::{Backlog, Finding};
use self::voter::Voter;
use crate::NodeContext;
use crate::base::environment::Work;
use crate::messages::{
    BatchesHeld, CertificateReceived, Certified, Committed, Destination, FromValidator,
    LinkChanged, LinksHeld, PeerMessage, Propose, VerifyingTook,
};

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
        Self {
            node: node.clone(),
            voter: None,
            backlog: Backlog::new(node.stored_vertices()),
            running_jobs: 0,
        }
    }

    /// Lets the voter act, then verifies whatever that or earlier messages have made ready.
    fn with_voter(&mut self, context: &Context<Self>, act: impl FnOnce(&mut Voter)) {
        self.voter.as_mut().map(act);
        self.start_verifying(context);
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
        self.voter = Voter::new(&self.node, context.address());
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
    Propose(header) => |voter| voter.propose(header);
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
        self.start_verifying(context);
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
