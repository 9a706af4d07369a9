//! Simulated links: the in-memory network, with time between a send and its delivery.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::Arc;
use std::time::Duration;

use foldhash::fast::FixedState;
use futures::future::BoxFuture;
use hammerhead_actors::Bytes;
use hammerhead_actors::config::Graph;
use hammerhead_net::{
    Inbox, Lane, Link, MemoryNetwork, MemoryTransport, Topology, Transport, TransportError,
};
use hammerhead_protocol::Identity;
use parking_lot::Mutex;

use super::power::Power;
use super::timeline::{Tick, Timeline};
use crate::Network;

/// What TCP, IP, TLS and gossipsub add to a frame, roughly.
const OVERHEAD_BYTES: usize = 120;
/// What a sender queues for each peer before it drops frames, as the real transport does.
const QUEUE_BYTES_PER_PEER: usize = 40 << 20;
/// A reordered frame comes up to this many of its delays late, and at least the second.
const REORDER: (f64, Duration) = (3.0, Duration::from_millis(20));
const DIGEST_BUFFER_BYTES: usize = 16 << 10;

struct Traffic {
    /// When each sender has sent all that it has queued.
    sender_free_at: Vec<Duration>,
    /// For each sender and receiver, when the last frame arrives. Links keep their order.
    last_arrival: Vec<Vec<Tick>>,
    /// Hashing in large pieces is several times faster.
    unhashed: Vec<u8>,
    digest: blake3::Hasher,
}

pub(super) struct Fabric {
    timeline: Arc<Timeline>,
    network: Network,
    graph: Graph,
    memory: MemoryNetwork,
    places: HashMap<Identity, usize, FixedState>,
    traffic: Mutex<Traffic>,
}

impl Fabric {
    pub(super) fn new(
        timeline: Arc<Timeline>,
        network: Network,
        nodes: &[Identity],
        graph: Graph,
    ) -> Arc<Self> {
        let count = nodes.len();
        let traffic = Mutex::new(Traffic {
            sender_free_at: vec![Duration::ZERO; count],
            last_arrival: vec![vec![Tick::default(); count]; count],
            unhashed: Vec::new(),
            digest: blake3::Hasher::new(),
        });
        let places = nodes.iter().copied().zip(0..).collect();
        Arc::new(Self {
            timeline,
            network,
            graph,
            memory: MemoryNetwork::default(),
            places,
            traffic,
        })
    }

    pub(super) fn transport(self: &Arc<Self>, identity: Identity, power: Power) -> Cable {
        let place = self.places[&identity];
        Cable { fabric: self.clone(), inner: self.memory.transport(identity), place, power }
    }

    /// Covers every frame delivered so far, with its ends and its time.
    pub(super) fn digest(&self) -> String {
        let Traffic { digest, unhashed, .. } = &mut *self.traffic.lock();
        digest.update(&std::mem::take(unhashed)).finalize().to_string()
    }

    /// A sentry is in its validator's region.
    fn delay(&self, from: usize, to: usize, luck: f64) -> Duration {
        self.network.delay(self.graph.home(from), self.graph.home(to), luck)
    }

    /// When a frame arrives, if it does.
    fn route(&self, from: usize, to: usize, bytes: usize) -> Option<Tick> {
        let (timeline, network, traffic) =
            (&self.timeline, &self.network, &mut *self.traffic.lock());
        let on_the_wire =
            |bytes: usize| Duration::from_secs_f64(bytes as f64 * 8e-6 / network.mbit_per_second);
        let (now, free_at) = (timeline.now(), &mut traffic.sender_free_at[from]);
        if *free_at > now + on_the_wire(QUEUE_BYTES_PER_PEER * self.places.len()) {
            return None;
        }
        *free_at = now.max(*free_at) + on_the_wire(bytes + OVERHEAD_BYTES);
        let happens = |share: f64| share > 0.0 && timeline.luck() <= share;
        if happens(network.loss) {
            return None;
        }
        let delay = self.delay(from, to, timeline.luck());
        if happens(network.reorder) {
            let extra = delay.mul_f64(REORDER.0).max(REORDER.1).mul_f64(timeline.luck());
            return Some(
                timeline.tick_of(*free_at + delay + extra).max(traffic.last_arrival[from][to]),
            );
        }
        let last = &mut traffic.last_arrival[from][to];
        *last = timeline.tick_of(*free_at + delay).max(*last);
        Some(*last)
    }

    fn record(&self, from: usize, to: usize, at: Tick, frame: &[u8]) {
        let Traffic { digest, unhashed, .. } = &mut *self.traffic.lock();
        // Nobody forges a run, so a quick hash may stand for the frame.
        let frame = FixedState::default().hash_one(frame);
        unhashed.extend([at.0, from as u64, to as u64, frame].map(u64::to_le_bytes).as_flattened());
        if unhashed.len() >= DIGEST_BUFFER_BYTES {
            digest.update(unhashed);
            unhashed.clear();
        }
    }
}

/// One node's transport.
pub(super) struct Cable {
    fabric: Arc<Fabric>,
    inner: MemoryTransport,
    place: usize,
    power: Power,
}

impl Transport for Cable {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        let (fabric, place, power) = (self.fabric.clone(), self.place, self.power.clone());
        self.inner.open(Arc::new(Delayed(Arc::new(Receiver { fabric, inbox, place, power }))))
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        self.inner.connect(topology)
    }

    fn broadcast(&self, frame: Bytes) {
        if self.power.step() {
            self.inner.broadcast(frame);
        }
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        if self.power.step() {
            self.inner.send(to, lane, frame);
        }
    }

    fn wire_version(&self, peer: &Identity) -> Option<hammerhead_net::WireVersion> {
        self.inner.wire_version(peer)
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        self.inner.close()
    }
}

struct Receiver {
    fabric: Arc<Fabric>,
    inbox: Arc<dyn Inbox>,
    place: usize,
    power: Power,
}

/// Takes what the in-memory network delivers at once, and puts it on the timeline.
struct Delayed(Arc<Receiver>);

impl Inbox for Delayed {
    fn frame(&self, sender: Identity, frame: Bytes) {
        let (fabric, receiver) = (&self.0.fabric, self.0.clone());
        let (from, to) = (fabric.places[&sender], receiver.place);
        let Some(at) = fabric.route(from, to, frame.len()) else { return };
        let deliver = move || {
            if receiver.power.is_on() {
                receiver.fabric.record(from, to, at, &frame);
                receiver.inbox.frame(sender, frame);
            }
        };
        fabric.timeline.add(at, Box::new(deliver));
    }

    fn link(&self, peer: Identity, link: Link) {
        let (fabric, inbox) = (&self.0.fabric, self.0.inbox.clone());
        let (from, to) = (fabric.places[&peer], self.0.place);
        let noticed = fabric.timeline.tick_of(fabric.timeline.now() + fabric.delay(from, to, 0.5));
        let last = &mut fabric.traffic.lock().last_arrival[from][to];
        *last = noticed.max(*last);
        fabric.timeline.add(*last, Box::new(move || inbox.link(peer, link)));
    }
}
