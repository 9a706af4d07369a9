//! Simulated links: the in-memory network, with time between a send and its delivery.

use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};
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

use super::bulk::{Backlog, Slice};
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
/// A bulk frame holds up other frames for this long at a time, or for as long as one packet takes.
const SLICE: Duration = Duration::from_millis(5);
const PACKET_BYTES: usize = 1500;

/// A frame on its way.
struct Parcel {
    sender: Identity,
    receiver: Arc<Receiver>,
    frame: Bytes,
}

type BulkLane = Mutex<Backlog<Parcel>>;

struct Traffic {
    /// The lane of the frame that is being sent, which the in-memory network does not pass on.
    lane: Lane,
    /// Each sender's bulk lane, while it is busy. It belongs to the job that sends its next slice.
    bulk: Vec<Weak<BulkLane>>,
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
            lane: Lane::Urgent,
            bulk: (0..count).map(|_| Weak::new()).collect(),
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

    fn on_the_wire(&self, bytes: usize) -> Duration {
        Duration::from_secs_f64(bytes as f64 * 8e-6 / self.network.mbit_per_second)
    }

    /// How much a bulk lane may send in one turn, if it has to wait this long for it.
    fn slice_bytes(&self, wait: Duration) -> usize {
        let bytes = wait.max(SLICE).as_secs_f64() * self.network.mbit_per_second / 8e-6;
        PACKET_BYTES.max(bytes as usize)
    }

    fn dispatch(self: &Arc<Self>, parcel: Parcel) {
        let (from, to, bytes) =
            (self.places[&parcel.sender], parcel.receiver.place, parcel.frame.len());
        let traffic = self.traffic.lock();
        let (is_bulk, busy) = (traffic.lane == Lane::Bulk, traffic.bulk[from].upgrade());
        drop(traffic);
        match busy {
            Some(lane) if is_bulk => lane.lock().push(to, bytes, parcel),
            None if is_bulk && bytes > self.slice_bytes(Duration::ZERO) => {
                let lane = Arc::new(Mutex::new(Backlog::new()));
                lane.lock().push(to, bytes, parcel);
                self.traffic.lock().bulk[from] = Arc::downgrade(&lane);
                self.clone().send_slices(from, lane);
            }
            _ => self.send_rest(parcel, bytes),
        }
    }

    /// Gives a bulk lane its turn. While other frames queue too, it gets half of the link.
    fn send_slices(self: Arc<Self>, from: usize, lane: Arc<BulkLane>) {
        let now = self.timeline.now();
        let wait = self.traffic.lock().sender_free_at[from].saturating_sub(now);
        let mut allowance = self.slice_bytes(wait);
        while allowance > 0 {
            let Some(Slice { bytes, completes }) = lane.lock().next(allowance) else { return };
            allowance -= bytes;
            if let Some(parcel) = completes {
                self.send_rest(parcel, bytes);
            } else {
                let free_at = &mut self.traffic.lock().sender_free_at[from];
                *free_at = now.max(*free_at) + self.on_the_wire(bytes);
            }
        }
        let sent = Tick(self.traffic.lock().sender_free_at[from].as_millis() as u64);
        self.timeline.clone().add(sent, Box::new(move || self.send_slices(from, lane)));
    }

    /// Sends the last `bytes` of a frame, and has it delivered.
    fn send_rest(&self, Parcel { sender, receiver, frame }: Parcel, bytes: usize) {
        let (from, to) = (self.places[&sender], receiver.place);
        let Some(at) = self.route(from, to, bytes) else { return };
        let deliver = move || {
            if receiver.power.is_on() {
                receiver.fabric.record(from, to, at, &frame);
                receiver.inbox.frame(sender, frame);
            }
        };
        self.timeline.add(at, Box::new(deliver));
    }

    /// When a frame arrives, if it does.
    fn route(&self, from: usize, to: usize, bytes: usize) -> Option<Tick> {
        let (timeline, network, traffic) =
            (&self.timeline, &self.network, &mut *self.traffic.lock());
        let (now, free_at) = (timeline.now(), &mut traffic.sender_free_at[from]);
        if *free_at > now + self.on_the_wire(QUEUE_BYTES_PER_PEER * self.places.len()) {
            return None;
        }
        *free_at = now.max(*free_at) + self.on_the_wire(bytes + OVERHEAD_BYTES);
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
            self.fabric.traffic.lock().lane = lane;
            self.inner.send(to, lane, frame);
            self.fabric.traffic.lock().lane = Lane::Urgent;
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
        self.0.fabric.dispatch(Parcel { sender, receiver: self.0.clone(), frame });
    }

    fn link(&self, peer: Identity, link: Link) {
        let (fabric, inbox) = (&self.0.fabric, self.0.inbox.clone());
        let (from, to) = (fabric.places[&peer], self.0.place);
        let lanes = [from, to].map(|sender| fabric.traffic.lock().bulk[sender].upgrade());
        for (lane, receiver) in lanes.into_iter().zip([to, from]) {
            lane.into_iter().for_each(|lane| lane.lock().forget(receiver));
        }
        let noticed = fabric.timeline.tick_of(fabric.timeline.now() + fabric.delay(from, to, 0.5));
        let last = &mut fabric.traffic.lock().last_arrival[from][to];
        *last = noticed.max(*last);
        fabric.timeline.add(*last, Box::new(move || inbox.link(peer, link)));
    }
}
