//! Faults beneath a node's router: links that pass nothing, and relays that misbehave.
//!
//! The router sees these as it would on a real network, and has to find its own way round them.

use std::sync::Arc;

use futures::future::BoxFuture;
use hammerhead_actors::Bytes;
use hammerhead_net::{Inbox, Lane, Link, Topology, Transport, TransportError, WireVersion};
use hammerhead_protocol::{CertifiedCheckpoint, Identity, Transaction, ValidatorId};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::runtime::Handle;

use super::{Armed, Kind};

/// The transport of node `me`, under those of a run's `faults` that strike there. `nodes` lists
/// everybody's identity, by number.
pub(crate) fn tamper<'a>(
    transport: Arc<dyn Transport>,
    me: ValidatorId,
    nodes: Vec<Identity>,
    faults: impl Iterator<Item = &'a Armed>,
) -> Arc<dyn Transport> {
    let (mut cuts, mut relaying) = (Vec::new(), Vec::new());
    for armed in faults {
        match armed.fault.kind {
            Kind::Partition | Kind::Cut => cuts.push(armed.clone()),
            Kind::DropRelayed | Kind::CorruptRelayed | Kind::Loss(_) | Kind::Slow(_) => {
                relaying.extend(armed.fault.validators.contains(&me).then(|| armed.clone()));
            }
            _ => {}
        }
    }
    if cuts.is_empty() && relaying.is_empty() {
        return transport;
    }
    let seed = relaying.iter().fold(u64::from(me.0), |seed, armed| seed ^ armed.seed);
    let random = Mutex::new(ChaCha8Rng::seed_from_u64(seed));
    let cuts = Arc::new(Cuts { me, nodes, faults: cuts });
    Arc::new(Tampered { transport, cuts, relaying, random, runtime: Handle::current() })
}

struct Cuts {
    me: ValidatorId,
    nodes: Vec<Identity>,
    faults: Vec<Armed>,
}

/// Loses what comes over a link that is cut. The other end does the same.
struct Severed(Arc<dyn Inbox>, Arc<Cuts>);

impl Inbox for Severed {
    fn frame(&self, from: Identity, frame: Bytes) {
        let Cuts { me, nodes, faults } = &*self.1;
        let sender =
            || nodes.iter().position(|node| *node == from).map(|number| ValidatorId(number as u16));
        let mut active = faults.iter().filter(|armed| armed.switch.is_on());
        if !active.any(|armed| sender().is_some_and(|sender| armed.fault.separates(*me, sender))) {
            self.0.frame(from, frame);
        }
    }

    fn link(&self, peer: Identity, link: Link) {
        self.0.link(peer, link);
    }

    fn unreachable(&self, peer: Identity, cause: String) {
        self.0.unreachable(peer, cause);
    }

    fn submit(&self, transaction: Transaction) -> BoxFuture<'static, bool> {
        self.0.submit(transaction)
    }
}

struct Tampered {
    transport: Arc<dyn Transport>,
    cuts: Arc<Cuts>,
    relaying: Vec<Armed>,
    random: Mutex<ChaCha8Rng>,
    runtime: Handle,
}

impl Transport for Tampered {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        self.transport.open(Arc::new(Severed(inbox, self.cuts.clone())))
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        self.transport.connect(topology)
    }

    fn broadcast(&self, frame: Bytes) {
        self.transport.broadcast(frame);
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        self.transport.send(to, lane, frame);
    }

    /// `slow` and `loss` strike a node's own messages further up, on the edges of its actors.
    fn forward(&self, to: Identity, origin: Identity, lane: Lane, mut frame: Bytes) {
        let mut late = None;
        for armed in self.relaying.iter().filter(|armed| armed.switch.is_on()) {
            let random = &mut *self.random.lock();
            match armed.fault.kind {
                Kind::DropRelayed => return,
                Kind::Loss(rate) if random.random_bool(rate) => return,
                Kind::Slow(delay) => late = Some(late.unwrap_or_default() + delay),
                Kind::CorruptRelayed => {
                    let mut altered = frame.to_vec();
                    altered[random.random_range(0..frame.len())] ^= 1 << random.random_range(0..8);
                    frame = altered.into();
                }
                _ => {}
            }
        }
        let Some(delay) = late else { return self.transport.forward(to, origin, lane, frame) };
        let transport = Arc::downgrade(&self.transport);
        self.runtime.spawn(async move {
            tokio::time::sleep(delay).await;
            transport.upgrade().inspect(|transport| transport.forward(to, origin, lane, frame));
        });
    }

    fn publish(&self, checkpoint: &CertifiedCheckpoint) {
        self.transport.publish(checkpoint);
    }

    fn wire_version(&self, peer: &Identity) -> Option<WireVersion> {
        self.transport.wire_version(peer)
    }

    fn max_frame_bytes(&self) -> Option<usize> {
        self.transport.max_frame_bytes()
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        self.transport.close()
    }
}
