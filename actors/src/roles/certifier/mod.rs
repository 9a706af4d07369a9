//! The Certifier holds the signing key. It votes for peers' headers, turns quorums of votes into
//! certificates, and verifies those that it is sent.
//!
//! Pairings run on the workers, in batches that grow by themselves when the workers are busy.

mod backlog;
mod ballots;
mod gathering;
mod polls;
mod recall;
mod sharing;
mod tallies;
mod verification;
mod verifying;
mod voter;

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_net::Link;
use hammerhead_protocol::{ValidatorId, Vote};
use tokio::time::Instant;

use self::backlog::Backlog;
use self::ballots::Held;
use self::gathering::Gathering;
use self::polls::Polls;
use self::recall::Testimony;
use self::sharing::Sharing;
use self::verifying::Jobs;
use self::voter::{Effect, OnRecord, Voter};
use crate::base::environment::Work;
use crate::messages::wire::MAX_ITEMS;
use crate::messages::{
    BatchesHeld, CertificateReceived, CheckHeader, Committed, Destination, FromValidator,
    HeaderSeen, LinkChanged, LinksHeld, MayPropose, PeerMessage, Propose, Recollection, RoundTrips,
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

pub(crate) struct Certifier {
    node: NodeContext,
    voter: Option<Voter>,
    sharing: Sharing,
    polls: Polls,
    backlog: Backlog,
    gathering: Gathering,
    jobs: Jobs,
    alarm: Option<Instant>,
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
        let stakes = node.committee().stakes();
        let commits_early = voter.is_some() && node.committee().parameters().pipelined;
        Self {
            node: node.clone(),
            voter,
            sharing: Sharing::new(node.tuning().votes_to, stakes.count(), Instant::now()),
            polls: Polls::new(node.validator(), stakes.clone()),
            backlog: Backlog::new(node.stored_vertices()),
            gathering: Gathering::new(stakes.clone(), commits_early),
            jobs: Jobs::default(),
            alarm: None,
        }
    }

    /// Tells the voter of an event, carries out what follows, and whatever else is due.
    fn with_voter(&mut self, context: &mut Context<Self>, act: impl FnOnce(&mut Voter)) {
        self.voter.as_mut().map(act);
        for effect in self.voter.as_mut().map(Voter::take_effects).unwrap_or_default() {
            if let Err(refused) = self.carry_out(effect, context) {
                return self.node.fail(refused);
            }
        }
        self.advance(context);
    }

    /// Sends the votes and starts the verifications that are due, and sets the alarm for the next.
    fn advance(&mut self, context: &mut Context<Self>) {
        let now = Instant::now();
        for votes in self.sharing.take_bundle(now).chunks(MAX_ITEMS) {
            self.node.transmit(Destination::Everyone, PeerMessage::Votes(votes.into()));
        }
        let next_job = self.start_verifying(context, now);
        if let Some(due) = next_job.into_iter().chain(self.sharing.due()).min()
            && self.alarm.is_none_or(|alarm| due < alarm)
        {
            self.alarm = Some(due);
            context.run_later(due - now, move |certifier, context| {
                certifier.alarm.take_if(|alarm| *alarm == due);
                certifier.advance(context);
            });
        }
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
    LinksHeld(vertex, digest) => |voter| voter.on_held(vertex, digest, Held::Links);
    BatchesHeld(vertex, digest) => |voter| voter.on_held(vertex, digest, Held::Batches);
    Propose(header) => |voter| voter.propose(header, Instant::now());
    Testified(testimony) => |voter| voter.on_testimony(testimony);
}

impl Handler<FromValidator> for Certifier {
    type Result = ();

    fn handle(&mut self, received: FromValidator, context: &mut Context<Self>) {
        let FromValidator { from, message } = received;
        match &message {
            PeerMessage::Header(header, signature) => {
                self.gathering.reach(header.round, Instant::now());
                if self.sharing.is_counting() {
                    self.polls.open(header, *signature);
                }
            }
            PeerMessage::Votes(votes) if self.sharing.is_counting() => {
                votes.iter().for_each(|vote| self.polls.count(from, vote));
            }
            _ => {}
        }
        self.with_voter(context, |voter| voter.on_message(from, message));
    }
}

impl Handler<Signed> for Certifier {
    type Result = ();

    fn handle(&mut self, Signed(vote): Signed, context: &mut Context<Self>) {
        // The vote for an own header travels with that header.
        if let Some(me) = self.node.validator().filter(|me| *me != vote.vertex.author)
            && self.sharing.is_counting()
        {
            self.polls.count(me, &vote);
            self.sharing.push(vote);
        }
        self.with_voter(context, |voter| voter.on_signed(vote));
    }
}

impl Handler<CertificateReceived> for Certifier {
    type Result = ();

    fn handle(&mut self, received: CertificateReceived, context: &mut Context<Self>) {
        if !self.backlog.verified.contains(received.certificate.id()) {
            self.gathering.offer(received.certificate.id(), self.patience(), Instant::now());
            self.backlog.push(received.from, received.certificate);
            self.advance(context);
        }
    }
}

impl Handler<RoundTrips> for Certifier {
    type Result = ();

    fn handle(&mut self, measured: RoundTrips, _: &mut Context<Self>) {
        self.sharing.measure(&measured, self.jobs.usual_time(), Instant::now());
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
        self.gathering.raise_floor(floor);
        self.with_voter(context, |voter| voter.raise_fence(floor));
    }
}
