//! Routers on the in-memory network, with real signatures and time that the test moves.

mod bounds;
mod delivery;
mod faults;

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use hammerhead_protocol::{ChainId, Identity, Timestamp};
use parking_lot::Mutex;

use super::limits::millis;
use super::{Router, RouterConfig, frame};
use crate::{
    Contact, Guests, Inbox, Lane, Link, MemoryNetwork, MemoryTransport, NetworkKey, Route,
    Topology, Transport, TransportError, WireVersion,
};

/// What a relay makes of a frame that it should pass on.
type Mischief = fn(Bytes) -> Vec<Bytes>;

const HONEST: Mischief = |frame| vec![frame];
const DROPS_ALL: Mischief = |_| Vec::new();
/// Probes, scouts and their answers are shorter than this.
const LONG: usize = 1000;

#[derive(Default)]
struct Log {
    frames: Vec<(Identity, Bytes)>,
    links: Vec<(Identity, Link)>,
    forgers: Vec<Identity>,
    /// Whom the node has sent what.
    sent: Vec<(Identity, Bytes)>,
    /// On whose account it has queued frames among those that it relays.
    accounts: Vec<Identity>,
    topology: Topology,
}

struct Probe {
    inner: MemoryTransport,
    wire: WireVersion,
    mischief: Mutex<Mischief>,
    log: Mutex<Log>,
}

impl Inbox for Probe {
    fn frame(&self, from: Identity, frame: Bytes) {
        self.log.lock().frames.push((from, frame));
    }

    fn link(&self, peer: Identity, link: Link) {
        self.log.lock().links.push((peer, link));
    }

    fn forgery(&self, from: Identity, _: &str) {
        self.log.lock().forgers.push(from);
    }
}

impl Transport for Probe {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        self.inner.open(inbox)
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        self.log.lock().topology = topology.clone();
        self.inner.connect(topology)
    }

    fn broadcast(&self, frame: Bytes) {
        self.inner.broadcast(frame);
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        self.log.lock().sent.push((to, frame.clone()));
        self.inner.send(to, lane, frame);
    }

    fn forward(&self, to: Identity, account: Identity, lane: Lane, frame: Bytes) {
        self.log.lock().accounts.push(account);
        let mischief = *self.mischief.lock();
        mischief(frame).into_iter().for_each(|frame| self.send(to, lane, frame));
    }

    fn wire_version(&self, _: &Identity) -> Option<WireVersion> {
        Some(self.wire)
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        self.inner.close()
    }
}

fn key(node: u8) -> NetworkKey {
    NetworkKey::from_seed(&[node; 32])
}

fn id(node: u8) -> Identity {
    key(node).identity()
}

fn contact(node: u8) -> Contact {
    Contact { identity: id(node), addresses: Vec::new() }
}

fn address(node: u8) -> String {
    format!("/ip4/192.0.2.{node}/tcp/1")
}

struct Node {
    router: Router,
    probe: Arc<Probe>,
}

impl Node {
    fn start(
        network: &MemoryNetwork,
        node: u8,
        started: u64,
        wire: WireVersion,
        topology: Topology,
    ) -> Self {
        let (inner, mischief) = (network.transport(id(node)), Mutex::new(HONEST));
        let probe = Arc::new(Probe { inner, wire, mischief, log: Mutex::default() });
        let config = RouterConfig {
            identity: id(node),
            key: Some(Arc::new(key(node))),
            chain: ChainId([1; 32]),
            started: Timestamp(started),
            advertised: if topology.is_private { Vec::new() } else { vec![address(node)] },
        };
        let router = Router::new(probe.clone(), config);
        router.open(probe.clone()).unwrap();
        router.connect(topology).unwrap();
        Self { router, probe }
    }
}

/// Nodes below `validators` are validators, and the others relays.
struct Net {
    network: MemoryNetwork,
    validators: u8,
    links: Vec<(u8, u8)>,
    nodes: Vec<Node>,
}

impl Net {
    fn new(validators: u8, links: impl IntoIterator<Item = (u8, u8)>) -> Self {
        let (network, links) = (MemoryNetwork::default(), Vec::from_iter(links));
        let last = links.iter().map(|(one, other)| *one.max(other)).max().unwrap();
        let mut net = Self { network, validators, links, nodes: Vec::new() };
        net.nodes = (0..=last).map(|node| net.start(node, 1000)).collect();
        net.wait(1000);
        net
    }

    fn ring(count: u8) -> Self {
        Self::new(count, (0..count).map(|node| (node, (node + 1) % count)))
    }

    fn start(&self, node: u8, started: u64) -> Node {
        let both_ways = self.links.iter().flat_map(|(one, other)| [(*one, *other), (*other, *one)]);
        let peers =
            Vec::from_iter(both_ways.filter(|link| link.0 == node).map(|link| contact(link.1)));
        let validators =
            Vec::from_iter((0..self.validators).filter(|each| *each != node).map(contact));
        let distant = validators
            .iter()
            .filter(|each| !peers.contains(each))
            .map(|each| each.identity)
            .collect();
        let topology =
            Topology { validators, peers, distant, is_private: true, ..Topology::default() };
        Node::start(&self.network, node, started, WireVersion::V2, topology)
    }

    fn node(&self, node: u8) -> &Node {
        &self.nodes[usize::from(node)]
    }

    fn log(&self, node: u8) -> parking_lot::MutexGuard<'_, Log> {
        self.node(node).probe.log.lock()
    }

    fn wait(&self, milliseconds: u64) {
        (0..millis(milliseconds))
            .for_each(|_| self.nodes.iter().for_each(|node| node.router.tick()));
    }

    /// Sends a long frame, and counts how often it arrives.
    fn deliveries(&self, from: u8, to: u8) -> usize {
        self.log(to).frames.clear();
        let frame = Bytes::from(vec![from; LONG]);
        self.node(from).router.send(id(to), Lane::Bulk, frame.clone());
        let frames = std::mem::take(&mut self.log(to).frames);
        assert!(frames.iter().all(|arrived| *arrived == (id(from), frame.clone())), "a forgery");
        frames.len()
    }

    /// Keeps sending for a while, and then counts as `deliveries` does.
    fn deliveries_after(&self, seconds: u64, from: u8, to: u8) -> usize {
        for _ in 0..2 * seconds {
            self.deliveries(from, to);
            self.wait(500);
        }
        self.deliveries(from, to)
    }

    fn links(&self, of: u8, to: u8) -> Vec<Link> {
        let log = self.log(of);
        log.links.iter().filter(|(peer, _)| *peer == id(to)).map(|(_, link)| link.clone()).collect()
    }

    fn route(&self, from: u8, to: u8) -> Option<Route> {
        self.node(from).router.routes().remove(&id(to))
    }
}

fn among(validators: &[u8]) -> Topology {
    let validators = validators.iter().copied().map(contact).collect();
    Topology { validators, guests: Guests::any(1), ..Topology::default() }
}
