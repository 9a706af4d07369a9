//! Gossip is a node's one way to its peers. It routes messages, limits what each peer can cost,
//! fetches what is missing, and answers fetches from the store.

mod catch_up;
mod fetcher;
mod history_server;
mod inbox;
mod peers;
mod receive;
mod server;

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_net::Link;
use hammerhead_protocol::{Identity, Round, ValidatorSet};
use tokio::time::Instant;

use self::catch_up::CatchUp;
use self::fetcher::Fetcher;
use self::history_server::Question;
pub(crate) use self::inbox::Gate;
use self::peers::Peers;
use self::server::{Request, Server};
use crate::base::vertex_set::VertexSet;
use crate::messages::{
    Certified, Committed, Destination, Downloading, Forged, Found, Incoming, Item, LinkChanged,
    NetworkRound, Outgoing, PeerMessage, Standing, VertexAdded, Wanted,
};
use crate::runtime::LAG_ROUNDS;
use crate::runtime::waitlist::FETCH_GRACE;
use crate::{Event, NodeContext};

const FETCH_TICK: Duration = Duration::from_millis(50);
const STANDING_TICK: Duration = Duration::from_millis(200);
/// A DAG that has not grown for this long may lack a lost certificate.
const STALLED: Duration = Duration::from_millis(600);
/// How often peers are told where this node stands while all is well.
const STANDING_INTERVAL: Duration = Duration::from_secs(5);

/// A peer's request has been answered, and the next may follow after this pause.
#[derive(Message)]
#[rtype(result = "()")]
struct Served(Identity, Duration);

pub(crate) struct Gossip {
    node: NodeContext,
    peers: Peers,
    fetcher: Fetcher,
    catch_up: CatchUp,
    server: Server,
    held: VertexSet,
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
            catch_up: CatchUp::new(node.committee().stakes().count()),
            server: Server::default(),
            held: node.stored_vertices(),
            top: node.floor(node.recovered().position),
            top_since: Instant::now(),
            told_at: Instant::now(),
            links_changed: false,
            chunks_asked: false,
        }
    }

    fn fetch(&mut self) {
        let now = Instant::now();
        for (peer, items) in self.fetcher.poll(&mut self.peers, self.node.committee(), now) {
            self.node.transmit(Destination::Peer(peer), PeerMessage::Fetch(items));
        }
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
        if let Some(request) = self.server.admit(peer, request) {
            self.serve(peer, request, context);
        }
    }

    fn serve(&self, peer: Identity, request: Request, context: &Context<Self>) {
        let (node, address) = (self.node.clone(), context.address());
        self.node.read(move |records| {
            let (messages, pause) = server::answer(request, records, node.committee())?;
            messages
                .into_iter()
                .for_each(|message| node.transmit(Destination::Peer(peer), message));
            address.do_send(Served(peer, pause));
            Ok(())
        });
    }

    fn serve_next(&mut self, peer: Identity, context: &Context<Self>) {
        if let Some(request) = self.server.next(&peer) {
            self.serve(peer, request, context);
        }
    }
}

impl Actor for Gossip {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(FETCH_TICK, |gossip, _| gossip.fetch());
        context.run_interval(STANDING_TICK, |gossip, _| {
            gossip.compare_standing();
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
        let (transport, frame) =
            (self.node.transport(), message.encode(self.node.committee().epoch()));
        let (sent, bytes) = (&self.node.metrics().sent_bytes, frame.len() as u64);
        let peer = match to {
            Destination::Everyone => {
                sent.inc_by(bytes * self.peers.reachable().len() as u64);
                return transport.broadcast(frame);
            }
            Destination::Peer(peer) => Some(peer),
            Destination::NextInTurn => self.peers.next_in_turn(),
        };
        if let Some(peer) = peer {
            sent.inc_by(bytes);
            transport.send(peer, message.lane(), frame);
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
            self.links_changed = true;
        }
    }
}

impl Handler<Wanted> for Gossip {
    type Result = ();

    fn handle(&mut self, Wanted { items, first, named_by }: Wanted, _: &mut Context<Self>) {
        let now = Instant::now();
        let signers = named_by.as_ref().map(|vertex| vertex.signers());
        let broadcast_on_its_way = named_by.is_some_and(|vertex| {
            vertex.round + LAG_ROUNDS >= self.top && self.peers.reachable().contains(vertex.author)
        });
        for item in items {
            match item {
                Item::Vertex(id) if self.held.contains(id) => {}
                Item::Batch(_) if broadcast_on_its_way => {
                    self.fetcher.want(item, first, signers, now + FETCH_GRACE);
                }
                _ => self.fetcher.want(item, first, signers, now),
            }
        }
    }
}

impl Handler<Found> for Gossip {
    type Result = ();

    fn handle(&mut self, Found(batch): Found, _: &mut Context<Self>) {
        self.fetcher.found(&Item::Batch(batch), &mut self.peers, Instant::now());
    }
}

impl Handler<Certified> for Gossip {
    type Result = ();

    fn handle(&mut self, Certified(vertex): Certified, _: &mut Context<Self>) {
        self.held.insert(vertex.id());
        self.fetcher.found(&Item::Vertex(vertex.id()), &mut self.peers, Instant::now());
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
        self.held.raise_horizon(self.node.horizon(commit.position()));
    }
}

impl Handler<Forged> for Gossip {
    type Result = ();

    fn handle(&mut self, Forged(peer): Forged, _: &mut Context<Self>) {
        if let Some(peer) = self.peers.get_mut(&peer) {
            peer.mute(Instant::now());
        }
    }
}

impl Handler<Served> for Gossip {
    type Result = ();

    fn handle(&mut self, Served(peer, pause): Served, context: &mut Context<Self>) {
        context.run_later(pause, move |gossip, context| gossip.serve_next(peer, context));
    }
}
