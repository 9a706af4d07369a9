//! Routers on the in-memory network, with real signatures and time that the test moves.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use hammerhead_protocol::{ChainId, Identity, Timestamp};
use parking_lot::Mutex;

use super::limits::{RECEIPTS_PER_SECOND, millis};
use super::{Router, RouterConfig, frame};
use crate::{
    Contact, Guests, Inbox, Lane, Link, MemoryNetwork, MemoryTransport, NetworkKey, Route,
    Topology, Transport, TransportError, WireVersion,
};

/// What a relay makes of a frame that it should pass on.
type Mischief = fn(Bytes) -> Vec<Bytes>;

const HONEST: Mischief = |frame| vec![frame];
/// Probes and receipts are shorter than this.
const LONG: usize = 1000;

#[derive(Default)]
struct Log {
    frames: Vec<(Identity, Bytes)>,
    links: Vec<(Identity, Link)>,
    forgers: Vec<Identity>,
    /// Whom the node has sent what.
    sent: Vec<(Identity, Bytes)>,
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

    fn forward(&self, to: Identity, _: Identity, lane: Lane, frame: Bytes) {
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

#[test]
fn a_broadcast_reaches_every_validator_and_relay_and_crosses_no_link_twice() {
    let sentries = (0..4).map(|node| (node, node + 4));
    let between = (4..8).flat_map(|one| (one + 1..8).map(move |other| (one, other)));
    for net in [Net::ring(7), Net::new(4, sentries.chain(between))] {
        let (count, frame) = (net.nodes.len() as u8, Bytes::from(vec![7; LONG]));
        net.node(0).router.broadcast(frame.clone());
        for node in 1..count {
            assert_eq!(net.log(node).frames, [(id(0), frame.clone())], "node {node}");
            assert_eq!(net.links(0, node), [Link::Up]);
        }
        let sent = |node| net.log(node).sent.iter().filter(|(_, sent)| sent.len() >= LONG).count();
        assert_eq!((0..count).map(sent).sum::<usize>(), usize::from(count) - 1);
    }
}

#[test]
fn a_full_mesh_sends_frames_bare_and_signs_nothing_once_it_has_started() {
    let net = Net::new(4, (0..4).flat_map(|one| (one + 1..4).map(move |other| (one, other))));
    net.log(0).sent.clear();
    assert_eq!(net.deliveries_after(10, 0, 1), 1);
    let is_heartbeat = |sent| matches!(frame::parse(sent), Some((frame::Head::Heartbeat(_), _)));
    assert!(net.log(0).sent.iter().all(|(_, sent)| sent.len() == LONG || is_heartbeat(sent)));
}

#[test]
fn a_relay_that_drops_all_or_only_the_long_frames_is_routed_round() {
    let cunning: Mischief = |frame| Vec::from_iter((frame.len() < LONG).then_some(frame));
    for mischief in [|_| Vec::new(), cunning] {
        let net = Net::ring(6);
        assert_eq!(net.route(0, 2), Some(Route::Relayed { via: vec![id(1)] }));
        *net.node(1).probe.mischief.lock() = mischief;
        assert_eq!([net.deliveries(0, 2), net.deliveries_after(5, 0, 2)], [0, 1]);
        assert_eq!(net.route(0, 2), Some(Route::Relayed { via: [5, 4, 3].map(id).into() }));
    }
}

#[test]
fn the_one_honest_route_is_found_among_several_that_drop() {
    // Three layers of two relays, each linked to both of the next layer.
    let layers = [[0, 0], [2, 3], [4, 5], [6, 7], [1, 1]];
    let across =
        |pair: &[[u8; 2]]| [(0, 0), (0, 1), (1, 0), (1, 1)].map(|(a, b)| (pair[0][a], pair[1][b]));
    let links = std::collections::BTreeSet::from_iter(layers.windows(2).flat_map(across));
    for bad in [[2, 4, 6], [3, 4, 7], [3, 5, 7], [2, 5, 6]] {
        let net = Net::new(2, links.clone());
        bad.iter().for_each(|node| *net.node(*node).probe.mischief.lock() = |_| Vec::new());
        assert!((0..60).any(|_| net.deliveries_after(3, 0, 1) == 1), "{bad:?}");
        assert_eq!(net.deliveries_after(10, 0, 1), 1);
    }
}

#[test]
fn what_a_relay_alters_is_never_delivered_and_only_the_relay_is_blamed() {
    let net = Net::ring(7);
    *net.node(1).probe.mischief.lock() = |frame| {
        let mut altered = frame.to_vec();
        altered[frame.len() - 65] ^= 1;
        vec![altered.into()]
    };
    assert_eq!([net.deliveries(0, 3), net.deliveries_after(3, 0, 3)], [0, 1]);
    assert!(net.log(2).forgers.contains(&id(1)));
    assert!((0..7).all(|node| net.log(node).forgers.iter().all(|forger| *forger == id(1))));
}

#[test]
fn a_relay_cannot_repeat_a_frame_even_after_its_origin_has_restarted() {
    let mut net = Net::new(3, [(0, 1), (1, 2)]);
    *net.node(1).probe.mischief.lock() = |frame| vec![frame; 3];
    assert_eq!(net.deliveries(0, 2), 1);
    let (_, old) = net.log(1).sent.last().cloned().unwrap();

    // Its clock has gone back, so its first announcement looks older than its last.
    drop(net.node(0).router.close());
    net.nodes[0] = net.start(0, 5);
    assert_eq!(net.deliveries_after(3, 0, 2), 1);
    assert_eq!(net.links(2, 0).last(), Some(&Link::Up));
    net.node(1).probe.send(id(2), Lane::Bulk, old);
    assert_eq!(net.log(2).frames, []);
}

#[test]
fn a_peer_is_down_once_it_does_not_answer_whatever_the_map_says() {
    let net = Net::new(3, [(0, 1), (1, 2)]);
    *net.node(1).probe.mischief.lock() = |_| Vec::new();
    net.wait(3500);
    assert_eq!((net.links(0, 2), net.route(0, 2)), (vec![Link::Up, Link::Down], None));
    *net.node(1).probe.mischief.lock() = HONEST;
    net.wait(500);
    assert_eq!(net.links(0, 2), [Link::Up, Link::Down, Link::Up]);
}

#[test]
fn the_second_sentry_takes_over_without_the_link_going_down() {
    for dying in [2, 3] {
        let net = Net::new(2, [(0, 2), (0, 3), (1, 2), (1, 3)]);
        drop(net.node(dying).router.close());
        net.wait(200);
        assert_eq!([net.deliveries(0, 1), net.deliveries(1, 0)], [1, 1]);
        assert_eq!(net.links(0, 1), [Link::Up]);
    }
}

#[test]
fn a_relay_that_withdraws_its_link_does_not_win_the_route_back_at_once() {
    let mut net = Net::ring(5);
    drop(net.node(1).router.close());
    net.wait(500);
    net.nodes[1] = net.start(1, 2000);
    for (seconds, relays) in [(5, vec![4, 3]), (20, vec![1])] {
        net.wait(1000 * seconds);
        let via = relays.into_iter().map(id).collect();
        assert_eq!(net.route(0, 2), Some(Route::Relayed { via }));
    }
}

#[test]
fn a_flood_of_probes_is_not_answered_in_kind() {
    let net = Net::new(2, [(0, 1)]);
    let notary = frame::Notary { key: Arc::new(key(0)), chain: ChainId([1; 32]) };
    net.log(1).sent.clear();
    for number in 1000..1100 {
        let probe = frame::Envelope {
            origin: id(0),
            incarnation: frame::Incarnation(1000),
            lane: Lane::Urgent,
            number,
            hops: super::tree::Tree::of(&[(&id(1)).into()]).hops,
            content: frame::Content::Probe { calling: false },
        };
        net.node(0).probe.send(
            id(1),
            Lane::Urgent,
            notary.write(&frame::Head::Envelope(probe), b""),
        );
    }
    assert_eq!(net.log(1).sent.len() as u64, RECEIPTS_PER_SECOND);
}

fn among(validators: &[u8]) -> Topology {
    let validators = validators.iter().copied().map(contact).collect();
    Topology { validators, guests: Guests::any(1), ..Topology::default() }
}

#[test]
fn a_peer_of_the_first_release_is_sent_nothing_new() {
    let network = MemoryNetwork::default();
    let nodes = [(0, 1), (1, 0)]
        .map(|(node, other)| Node::start(&network, node, 1, WireVersion::V1, among(&[other])));
    (0..millis(6000)).for_each(|_| nodes.iter().for_each(|node| node.router.tick()));
    nodes[0].router.send(id(1), Lane::Urgent, "bare".into());
    assert_eq!(nodes[0].probe.log.lock().sent, [(id(1), "bare".into())]);
}

#[test]
fn a_guest_learns_signed_addresses_from_one_validator() {
    let network = MemoryNetwork::default();
    let following = Topology { upstreams: vec![contact(0), contact(1)], ..Topology::default() };
    let hidden = Topology { guests: Guests::default(), ..among(&[0]) };
    let nodes = [(0, among(&[1])), (1, hidden), (2, following)]
        .map(|(node, topology)| Node::start(&network, node, 1, WireVersion::V2, topology));
    (0..millis(6000)).for_each(|_| nodes.iter().for_each(|node| node.router.tick()));
    assert_eq!(nodes[2].router.connections(), 1);
    assert_eq!(nodes[2].probe.log.lock().topology.upstreams[1].addresses, [address(1)]);
}
