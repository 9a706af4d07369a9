//! Nodes that record what their transport hands them.

use std::collections::BTreeSet;
use std::net::{TcpListener, UdpSocket};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hammerhead_net::{
    Contact, Guests, Inbox, Lane, Libp2pConfig, Libp2pTransport, Link, MemoryNetwork, NetworkKey,
    Topology, Transport,
};
use hammerhead_protocol::{ChainId, Identity};
use parking_lot::{Condvar, Mutex};

pub(crate) const CHAIN: ChainId = ChainId([7; 32]);
pub(crate) const MAX_FRAME_BYTES: usize = 1 << 20;
pub(crate) const PATIENCE: Duration = Duration::from_secs(90);

/// A port that is free for TCP and UDP, and that no other test of this process has had.
pub(crate) fn free_port() -> u16 {
    static TAKEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    loop {
        let listener = TcpListener::bind("127.0.0.1:0").expect("loopback has a free port");
        let address = listener.local_addr().expect("the listener is bound");
        if TAKEN.lock().insert(address.port()) && UdpSocket::bind(address).is_ok() {
            return address.port();
        }
    }
}

pub(crate) fn tcp(port: u16) -> String {
    format!("/ip4/127.0.0.1/tcp/{port}")
}

pub(crate) fn quic(port: u16) -> String {
    format!("/ip4/127.0.0.1/udp/{port}/quic-v1")
}

pub(crate) fn key(seed: u8) -> NetworkKey {
    NetworkKey::from_seed(&[seed; 32])
}

pub(crate) fn config(seed: u8, listen: &[&str]) -> Libp2pConfig {
    let listen = listen.iter().map(ToString::to_string).collect();
    Libp2pConfig::new(key(seed), CHAIN, listen, MAX_FRAME_BYTES)
}

pub(crate) fn contact(seed: u8, addresses: &[&str]) -> Contact {
    let addresses = addresses.iter().map(ToString::to_string).collect();
    Contact { identity: key(seed).identity(), addresses }
}

/// A frame that differs from those with other numbers all along its length.
pub(crate) fn numbered(number: usize, length: usize) -> Bytes {
    (number as u32).to_be_bytes().repeat(length / 4).into()
}

pub(crate) enum Medium {
    Memory(MemoryNetwork),
    Tcp,
    Quic,
}

impl Medium {
    pub(crate) fn node(&self, seed: u8) -> Node {
        match self {
            Self::Memory(network) => {
                let contact = contact(seed, &[]);
                Node::with(Box::new(network.transport(contact.identity)), contact)
            }
            Self::Tcp => Node::open(config(seed, &[&tcp(free_port())])),
            Self::Quic => Node::open(config(seed, &[&quic(free_port())])),
        }
    }

    /// Validators that are all linked to each other.
    pub(crate) fn committee<const N: usize>(&self) -> [Node; N] {
        let nodes: [Node; N] = std::array::from_fn(|seed| self.node(seed as u8));
        let others = |node: &Node| {
            nodes.iter().filter(|other| other.identity() != node.identity()).collect::<Vec<_>>()
        };
        nodes.iter().for_each(|node| node.join(&others(node), Guests::default()));
        for node in &nodes {
            others(node).into_iter().for_each(|other| node.expect_links(other, &[Link::Up]));
        }
        nodes
    }
}

#[derive(Default)]
struct Log {
    frames: Vec<(Identity, Bytes)>,
    links: Vec<(Identity, Link)>,
    failed_dials: Vec<(Identity, String)>,
}

#[derive(Default)]
pub(crate) struct Recorder {
    log: Mutex<Log>,
    grown: Condvar,
}

impl Inbox for Recorder {
    fn frame(&self, from: Identity, frame: Bytes) {
        self.log.lock().frames.push((from, frame));
        self.grown.notify_all();
    }

    fn link(&self, peer: Identity, link: Link) {
        self.log.lock().links.push((peer, link));
        self.grown.notify_all();
    }

    fn unreachable(&self, peer: Identity, cause: String) {
        self.log.lock().failed_dials.push((peer, cause));
        self.grown.notify_all();
    }
}

fn of<T: Clone>(peer: Identity, entries: &[(Identity, T)]) -> Vec<T> {
    entries.iter().filter(|(from, _)| *from == peer).map(|(_, entry)| entry.clone()).collect()
}

pub(crate) struct Node {
    pub(crate) transport: Box<dyn Transport>,
    pub(crate) contact: Contact,
    recorder: Arc<Recorder>,
}

impl Node {
    pub(crate) fn open(config: Libp2pConfig) -> Self {
        let contact = Contact { identity: config.key.identity(), addresses: config.listen.clone() };
        Self::with(Box::new(Libp2pTransport::new(config)), contact)
    }

    fn with(transport: Box<dyn Transport>, contact: Contact) -> Self {
        let recorder = Arc::new(Recorder::default());
        transport.open(recorder.clone()).expect("the transport opens");
        Self { transport, contact, recorder }
    }

    pub(crate) fn identity(&self) -> Identity {
        self.contact.identity
    }

    pub(crate) fn join(&self, validators: &[&Node], guests: Guests) {
        self.join_at(validators.iter().map(|node| node.contact.clone()).collect(), guests);
    }

    pub(crate) fn join_at(&self, validators: Vec<Contact>, guests: Guests) {
        let mut topology = Topology::default();
        (topology.validators, topology.guests) = (validators, guests);
        self.transport.connect(topology).expect("the topology is sound");
    }

    pub(crate) fn follow(&self, upstream: &Node) {
        let mut topology = Topology::default();
        topology.upstreams = vec![upstream.contact.clone()];
        self.transport.connect(topology).expect("the topology is sound");
    }

    pub(crate) fn close(&self) {
        futures::executor::block_on(self.transport.close());
    }

    #[track_caller]
    fn wait<T>(&self, found: impl Fn(&Log) -> Option<T>) -> T {
        let deadline = Instant::now() + PATIENCE;
        let mut log = self.recorder.log.lock();
        loop {
            if let Some(found) = found(&log) {
                return found;
            }
            let timed_out = self.recorder.grown.wait_until(&mut log, deadline).timed_out();
            assert!(!timed_out, "gave up with {} frames and {:?}", log.frames.len(), log.links);
        }
    }

    /// All frames from `peer`, once they satisfy `enough`.
    #[track_caller]
    pub(crate) fn frames(&self, peer: &Node, enough: impl Fn(&[Bytes]) -> bool) -> Vec<Bytes> {
        self.wait(|log| Some(of(peer.identity(), &log.frames)).filter(|frames| enough(frames)))
    }

    #[track_caller]
    pub(crate) fn expect_frames(&self, peer: &Node, expected: &[Bytes]) {
        let frames = self.frames(peer, |frames| frames.len() >= expected.len());
        assert!(frames == expected, "{} frames, not the {} sent", frames.len(), expected.len());
    }

    /// All link changes of `peer`, once they satisfy `enough`.
    #[track_caller]
    pub(crate) fn links(&self, peer: Identity, enough: impl Fn(&[Link]) -> bool) -> Vec<Link> {
        self.wait(|log| Some(of(peer, &log.links)).filter(|links| enough(links)))
    }

    #[track_caller]
    pub(crate) fn expect_links(&self, peer: &Node, expected: &[Link]) {
        assert_eq!(self.links(peer.identity(), |links| links.len() >= expected.len()), expected);
    }

    #[track_caller]
    pub(crate) fn expect_up(&self, peer: &Node) {
        self.links(peer.identity(), |links| links.last() == Some(&Link::Up));
    }

    /// Why `peer` could not be dialled, once that has been reported.
    #[track_caller]
    pub(crate) fn failed_dial(&self, peer: &Node) -> String {
        self.wait(|log| of(peer.identity(), &log.failed_dials).pop())
    }

    #[track_caller]
    pub(crate) fn expect_refusal(&self, peer: Identity, cause: &str) {
        let names = |link: &Link| matches!(link, Link::Refused(reason) if reason.contains(cause));
        self.links(peer, |links| links.iter().any(names));
    }
}

/// Checks that a broadcast and a frame on each lane pass both ways.
#[track_caller]
pub(crate) fn expect_traffic(one: &Node, other: &Node) {
    for (from, to) in [(one, other), (other, one)] {
        let before = to.frames(from, |_| true).len();
        let sent = ["broadcast", "urgent", "bulk"].map(Bytes::from);
        from.transport.broadcast(sent[0].clone());
        from.transport.send(to.identity(), Lane::Urgent, sent[1].clone());
        from.transport.send(to.identity(), Lane::Bulk, sent[2].clone());
        to.frames(from, |frames| sent.iter().all(|frame| frames[before..].contains(frame)));
    }
}
