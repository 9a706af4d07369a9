//! Gossip is a node's one way to its peers. It routes messages, limits what each peer can cost,
//! fetches what is missing, and answers fetches from the store.

mod catch_up;
mod fetcher;
mod fetching;
mod hashing;
mod history_server;
mod inbox;
mod mender;
mod peers;
mod receive;
mod server;
mod sources;
mod stopwatch;
mod strangers;

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message, SpawnHandle};
use hammerhead_net::{Link, WireVersion};
use hammerhead_protocol::{Identity, Round, ValidatorSet};
use tokio::time::Instant;

use self::catch_up::CatchUp;
use self::fetcher::Fetcher;
use self::history_server::Question;
pub(crate) use self::inbox::Gate;
use self::mender::Mender;
use self::peers::Peers;
use self::server::{Request, Server};
use self::stopwatch::Stopwatch;
use self::strangers::Turns;
use crate::base::pace::Pace;
use crate::base::vertex_set::VertexSet;
use crate::messages::{
    Certified, Committed, Destination, Downloading, Forged, Incoming, LinkChanged, NetworkRound,
    Outgoing, PeerMessage, Standing, VertexAdded,
};
use crate::{Event, NodeContext};

const CATCH_UP_TICK: Duration = Duration::from_millis(50);
const STANDING_TICK: Duration = Duration::from_millis(200);
/// A DAG that has not grown for this long may lack a lost certificate.
const STALLED: Duration = Duration::from_millis(600);
/// How often peers are told where this node stands while all is well.
const STANDING_INTERVAL: Duration = Duration::from_secs(5);
/// The frames in answer to all relayed peers together. Relays take only so many envelopes a second
/// from this node, and would drop its votes along with the excess.
const RELAYED_ANSWER_FRAMES_PER_SECOND: u32 = 3_000;

/// A peer's request has been answered, and the next may follow after this pause.
#[derive(Message)]
#[rtype(result = "()")]
struct Served(Identity, Duration);

/// The answer to a relayed peer, which is sent once the rate for all such answers allows it.
#[derive(Message)]
#[rtype(result = "()")]
struct RelayedAnswer {
    peer: Identity,
    messages: Vec<PeerMessage>,
    pause: Duration,
}

fn send_answer(node: &NodeContext, peer: Identity, messages: Vec<PeerMessage>) {
    messages.into_iter().for_each(|message| node.transmit(Destination::Peer(peer), message));
}

pub(crate) struct Gossip {
    node: NodeContext,
    peers: Peers,
    fetcher: Fetcher,
    /// When the fetcher is next woken.
    fetch_alarm: Option<(Instant, SpawnHandle)>,
    /// The earliest that it may be.
    next_fetch: Instant,
    stopwatch: Stopwatch,
    quorum_round_trip: Option<Duration>,
    /// What `top` was when a peer last sent its votes to everyone.
    shared_votes: Option<Round>,
    catch_up: CatchUp,
    mender: Mender,
    server: Server,
    strangers: Turns<Request>,
    relayed_answers: Pace,
    held: VertexSet,
    /// The places of the certificates that have been passed to the Certifier.
    verifying: VertexSet,
    top: Round,
    top_since: Instant,
    /// When peers were last told this node's standing.
    told_at: Instant,
    links_changed: bool,
    /// History hears of this once a tick, so that no peer can fill its mailbox.
    chunks_asked: bool,
}

impl Gossip {
    pub(crate) fn new(node: &NodeContext) -> Self {
        Self {
            node: node.clone(),
            peers: Peers::new(node.committee(), node.topology()),
            fetcher: Fetcher::default(),
            fetch_alarm: None,
            next_fetch: Instant::now(),
            stopwatch: Stopwatch::new(node.validator(), node.committee().stakes().count()),
            quorum_round_trip: None,
            shared_votes: None,
            catch_up: CatchUp::new(node.committee().stakes().count()),
            mender: Mender::new(node),
            server: Server::default(),
            strangers: Turns::new(),
            relayed_answers: Pace::per_second(RELAYED_ANSWER_FRAMES_PER_SECOND),
            held: node.stored_vertices(),
            verifying: VertexSet::default(),
            top: node.floor(node.recovered().position),
            top_since: Instant::now(),
            told_at: Instant::now(),
            links_changed: false,
            chunks_asked: false,
        }
    }

    fn publish_round_trips(&mut self) {
        let (committee, now) = (self.node.committee(), Instant::now());
        let mut round_trips = self.stopwatch.read(committee.stakes(), now);
        round_trips.is_any_relayed = self.node.is_any_validator_relayed();
        self.fetcher.refresh(&round_trips, committee, now);
        self.quorum_round_trip = round_trips.quorum;
        self.node.send(round_trips);
    }

    fn fetch_rounds(&mut self) {
        let now = Instant::now();
        self.mender.poll(self.peers.sources().map(|(identity, _)| identity), now);
        for (peer, first, last) in self.catch_up.poll(self.top, &mut self.peers, now) {
            self.node.transmit(Destination::Peer(peer), PeerMessage::FetchRounds(first, last));
        }
    }

    fn standing(&self) -> Standing {
        let me: ValidatorSet = self.node.validator().into_iter().collect();
        let unreachable = self.node.committee().stakes().everyone() - self.peers.reachable() - me;
        Standing { top: self.top, authors: self.held.authors(self.top), unreachable }
    }

    fn compare_standing(&mut self) {
        self.peers.ripen();
        // A validator that believed one upstream could be silenced by it.
        let vouched = self.peers.network_round(self.node.committee().stakes());
        let followed = self.peers.upstream_round().filter(|_| self.node.validator().is_none());
        self.node.send(NetworkRound(followed.unwrap_or(vouched)));
        let now = Instant::now();
        let stalled = now >= self.top_since + STALLED;
        let interval = if stalled { STALLED / 2 } else { STANDING_INTERVAL };
        if std::mem::take(&mut self.links_changed) || now >= self.told_at + interval {
            self.told_at = now;
            let standing = self.standing();
            for (peer, _) in self.peers.connected() {
                self.node.transmit(Destination::Peer(peer), PeerMessage::Standing(standing));
            }
        }
    }

    fn on_request(&mut self, peer: Identity, request: Request, context: &Context<Self>) {
        self.chunks_asked |= matches!(request, Request::History(Question::Chunks(_)));
        if let Some(request) = self.server.admit(peer, request, &self.peers) {
            self.serve(peer, request, context);
        }
    }

    fn serve(&mut self, peer: Identity, request: Request, context: &Context<Self>) {
        if !self.node.is_stranger(&peer) {
            self.answer(peer, request, context);
        } else if let Some(request) = self.strangers.ask(peer, request) {
            self.answer(peer, request, context);
        }
    }

    fn answer(&self, peer: Identity, request: Request, context: &Context<Self>) {
        let (node, address) = (self.node.clone(), context.address());
        let is_relayed = node.is_relayed(&peer);
        self.node.read(move |records| {
            // What a peer asks for must never stop this node. It gets no answer, and asks another.
            let (messages, pause) = server::answer(request, records, &node)
                .inspect_err(|error| node.report_damage(error, []))
                .unwrap_or_default();
            if is_relayed {
                address.do_send(RelayedAnswer { peer, messages, pause });
            } else {
                send_answer(&node, peer, messages);
                address.do_send(Served(peer, pause));
            }
            Ok(())
        });
    }

    fn serve_next(&mut self, peer: Identity, context: &Context<Self>) {
        if let Some((stranger, request)) = self.strangers.after(&peer) {
            self.answer(stranger, request, context);
        }
        if let Some(request) = self.server.next(&peer) {
            self.serve(peer, request, context);
        }
    }
}

impl Actor for Gossip {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(CATCH_UP_TICK, |gossip, _| gossip.fetch_rounds());
        context.run_interval(STANDING_TICK, |gossip, _| {
            gossip.compare_standing();
            gossip.publish_round_trips();
            if std::mem::take(&mut gossip.chunks_asked) {
                gossip.node.send(Downloading);
            }
        });
    }
}

impl Handler<Incoming> for Gossip {
    type Result = ();

    fn handle(&mut self, incoming: Incoming, context: &mut Context<Self>) {
        let from = incoming.from;
        if let Err(cause) = self.receive(incoming, context) {
            self.node.emit(Event::BadMessage(from, cause));
        }
    }
}

impl Handler<Outgoing> for Gossip {
    type Result = ();

    fn handle(&mut self, Outgoing { to, message }: Outgoing, _: &mut Context<Self>) {
        if let PeerMessage::Header(header, _) = &message {
            self.stopwatch.header_sent(header.round, Instant::now());
        }
        let (transport, frame) =
            (self.node.transport(), message.encode(self.node.committee().epoch()));
        let (sent, bytes) = (&self.node.metrics().sent_bytes, frame.len() as u64);
        // A peer of the first release would count these as bad messages.
        let needs_care = matches!(message, PeerMessage::Votes(_))
            && self.node.topology().oldest_wire < WireVersion::V2;
        let send = |peer: Identity| {
            if !needs_care || self.node.wire_version(&peer) >= WireVersion::V2 {
                sent.inc_by(bytes);
                transport.send(peer, message.lane(), frame.clone());
            }
        };
        match to {
            Destination::Everyone if needs_care => {
                self.peers.reachable().iter().for_each(|each| send(self.node.identity_of(each)));
            }
            Destination::Everyone => {
                sent.inc_by(bytes * self.peers.reachable().len() as u64);
                transport.broadcast(frame);
            }
            Destination::Peer(peer) => send(peer),
            Destination::NextInTurn => self.peers.next_in_turn().into_iter().for_each(send),
        }
    }
}

impl Handler<LinkChanged> for Gossip {
    type Result = ();

    fn handle(&mut self, LinkChanged { peer, link }: LinkChanged, _: &mut Context<Self>) {
        if link == Link::Up {
            self.peers.connect(peer);
            self.node.transmit(Destination::Peer(peer), PeerMessage::Standing(self.standing()));
            self.links_changed = true;
        } else if link == Link::Down {
            self.peers.disconnect(&peer);
            self.server.forget(&peer);
            self.links_changed = true;
        }
    }
}

impl Handler<Certified> for Gossip {
    type Result = ();

    fn handle(&mut self, Certified(vertex): Certified, context: &mut Context<Self>) {
        self.held.insert(vertex.id());
        self.fetch_from_signers(&vertex, context);
        for peer in self.peers.wanting(vertex.author) {
            let message = PeerMessage::Certificates(vec![vertex.clone().into_inner()]);
            self.node.transmit(Destination::Peer(peer), message);
        }
    }
}

impl Handler<VertexAdded> for Gossip {
    type Result = ();

    fn handle(&mut self, VertexAdded(vertex): VertexAdded, _: &mut Context<Self>) {
        if vertex.round > self.top {
            (self.top, self.top_since) = (vertex.round, Instant::now());
        }
    }
}

impl Handler<Committed> for Gossip {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, _: &mut Context<Self>) {
        let horizon = self.node.horizon(commit.position());
        self.held.raise_horizon(horizon);
        self.verifying.raise_horizon(horizon);
    }
}

impl Handler<Forged> for Gossip {
    type Result = ();

    fn handle(&mut self, Forged(peer): Forged, _: &mut Context<Self>) {
        // Its forgeries must not go on delaying the fetches of the real certificates.
        self.verifying = VertexSet::default();
        if let Some(peer) = self.peers.get_mut(&peer) {
            peer.mute(Instant::now());
        }
    }
}

impl Handler<RelayedAnswer> for Gossip {
    type Result = ();

    fn handle(&mut self, answer: RelayedAnswer, context: &mut Context<Self>) {
        let (RelayedAnswer { peer, messages, pause }, now) = (answer, Instant::now());
        let delay = self.relayed_answers.delay(now);
        // An answer that waits is charged at once, so that later ones line up behind it.
        self.relayed_answers.charge(messages.len(), now);
        let send = move |gossip: &mut Self, context: &mut Context<Self>| {
            send_answer(&gossip.node, peer, messages);
            context.address().do_send(Served(peer, pause));
        };
        if let Some(delay) = delay {
            context.run_later(delay, send);
        } else {
            send(self, context);
        }
    }
}

impl Handler<Served> for Gossip {
    type Result = ();

    fn handle(&mut self, Served(peer, pause): Served, context: &mut Context<Self>) {
        context.run_later(pause, move |gossip, context| gossip.serve_next(peer, context));
    }
}
