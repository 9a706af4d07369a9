//! Relaying: a [`Transport`] that reaches every validator, on top of one that reaches only some.
//!
//! Each node signs an *announcement* of its links, and all announcements together are the *map*.
//! A frame for a distant node goes into an *envelope* that names its whole route and that its
//! origin signs. A broadcast's route is a tree, so it crosses no link twice. Between neighbours
//! frames pass bare, and a full mesh pays for heartbeats alone.
//!
//! - **A relay can forge nothing.** Every node on the route checks the origin's signature before it
//!   delivers the frame or passes it on. So the inbox may rely on a relayed frame's sender just as
//!   on a direct one's.
//! - **Only the deliverer is blamed.** An honest node passes on only what it has checked, so a bad
//!   signature is the fault of the neighbour that brought it.
//! - **No envelope is taken twice** between two starts of a node. They are numbered, or a relay
//!   could use up their origin's allowance at the recipient.
//! - **A relay that drops frames is routed round**, as `circuit.rs` explains.
//! - **No link is assumed to be fast.** Probes, repeats and timeouts follow measured round trips.
//!
//! A distant peer is reported [`Link::Up`] for as long as it answers this node's own probes.

mod circuit;
mod frame;
mod gauge;
mod limits;
mod map;
mod meter;
mod neighbour;
mod repeats;
mod search;
mod state;
#[cfg(test)]
mod tests;
mod tree;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock, Weak};

use bytes::Bytes;
use futures::future::BoxFuture;
use hammerhead_protocol::{CertifiedCheckpoint, ChainId, Identity, Timestamp, Transaction};
use parking_lot::Mutex;

use self::frame::{Head, Notary};
pub use self::limits::{MAX_ADDRESSES, MAX_ENVELOPE_BYTES, TICK};
use self::state::{Effect, Reports, Screening, State};
use crate::{
    Inbox, Lane, Link, NetworkSigner, Route, Topology, Transport, TransportError, WireVersion,
};

/// What a [`Router`] needs to know of its node.
pub struct RouterConfig {
    /// Who the node is.
    pub identity: Identity,
    /// Signs for it. Without a key it reaches its neighbours only, and relays nothing.
    pub key: Option<Arc<dyn NetworkSigner>>,
    /// Signatures hold on this chain only.
    pub chain: ChainId,
    /// Tells this start of the node from earlier ones.
    pub started: Timestamp,
    /// Where it tells the network that it can be dialled.
    pub advertised: Vec<String>,
}

/// Carries frames through other nodes where there is no link. It has to be [ticked](Self::tick).
pub struct Router(Arc<Shared>);

struct Shared {
    transport: Arc<dyn Transport>,
    inbox: OnceLock<Arc<dyn Inbox>>,
    notary: Option<Notary>,
    /// Never held during a call to the transport, which may deliver to another router at once.
    state: Mutex<State>,
    /// Held from working out the transport's topology until the transport has it.
    connecting: Mutex<()>,
    relayed_bytes: AtomicU64,
}

impl Router {
    /// A router on top of `transport`, which must not be open yet.
    pub fn new(transport: Arc<dyn Transport>, config: RouterConfig) -> Self {
        let RouterConfig { identity, key, chain, started, advertised } = config;
        Self(Arc::new(Shared {
            transport,
            inbox: OnceLock::new(),
            notary: key.map(|key| Notary { key, chain }),
            state: Mutex::new(State::new(identity, started.0, advertised)),
            connecting: Mutex::new(()),
            relayed_bytes: AtomicU64::new(0),
        }))
    }

    /// Lets one [`TICK`] pass.
    pub fn tick(&self) {
        if let Some(notary) = &self.0.notary {
            self.0.step(|state, reports| state.tick(notary, reports));
        }
    }

    /// How many nodes the transport is connected to.
    pub fn connections(&self) -> usize {
        self.0.state.lock().connections()
    }

    /// How much it has passed on for others.
    pub fn relayed_bytes(&self) -> u64 {
        self.0.relayed_bytes.load(Ordering::Relaxed)
    }

    /// Whether `peer` has no stake, is none of this node's own peers, and is not connected to it.
    /// Anybody can invent such nodes, so all of them together deserve no more than one observer.
    pub fn is_stranger(&self, peer: &Identity) -> bool {
        let state = self.0.state.lock();
        state.is_stranger(peer) && !state.is_neighbour(peer)
    }

    /// Whether frames for `peer` go into envelopes, which relays count against this node's rate.
    pub fn is_relayed(&self, peer: &Identity) -> bool {
        self.0.state.lock().is_relayed(peer)
    }

    /// The peers that have been heard from lately, and by which way.
    pub fn routes(&self) -> BTreeMap<Identity, Route> {
        self.0.state.lock().routes()
    }
}

impl Shared {
    /// Reports links before it lets go of the state, so that the reports keep their order.
    fn step(&self, decide: impl FnOnce(&mut State, &mut Reports) -> Vec<Effect>) {
        let (mut state, mut reports) = (self.state.lock(), Reports::new());
        let effects = decide(&mut state, &mut reports);
        if let Some(inbox) = self.inbox.get() {
            reports.into_iter().for_each(|(peer, link)| inbox.link(peer, link));
        }
        drop(state);
        effects.into_iter().for_each(|effect| self.carry_out(effect));
    }

    fn carry_out(&self, effect: Effect) {
        match effect {
            Effect::Send(to, lane, frame) => self.transport.send(to, lane, frame),
            Effect::Broadcast(frame) => self.transport.broadcast(frame),
            Effect::Write { head, payload, lane, to, account } => {
                let Some(notary) = &self.notary else { return };
                let frame = notary.write(&head, &payload);
                to.into_iter().for_each(|to| match account {
                    None => self.transport.send(to, lane, frame.clone()),
                    Some(account) => self.transport.forward(to, account, lane, frame.clone()),
                });
            }
            Effect::Forward { to, origin, lane, frame } => {
                self.relayed_bytes.fetch_add(frame.len() as u64, Ordering::Relaxed);
                self.transport.forward(to, origin, lane, frame);
            }
            Effect::Deliver(origin, frame) => {
                self.inbox.get().into_iter().for_each(|inbox| inbox.frame(origin, frame.clone()));
            }
            // Only checked addresses have been added, so this fails only if the node is stopping.
            Effect::Redial => self.connect().unwrap_or_default(),
        }
    }

    fn connect(&self) -> Result<(), TransportError> {
        let _connecting = self.connecting.lock();
        let direct = self.state.lock().direct_topology();
        self.transport.connect(direct)
    }

    /// The error says what is wrong with the frame.
    fn receive(&self, from: Identity, frame: Bytes) -> Result<(), &'static str> {
        let Some(notary) = &self.notary else { return Ok(()) };
        let head_bytes = frame::split(&frame).map_or(0, |(head, _)| head.len());
        if !self.state.lock().admits_head(&from, head_bytes) {
            return Ok(());
        }
        let (head, payload) = frame::parse(&frame).ok_or("a relayed message is malformed")?;
        let screening = self.state.lock().screen(from, &head);
        match (screening, head) {
            (Screening::Done(effects), _) => {
                effects.into_iter().for_each(|each| self.carry_out(each))
            }
            (Screening::Verify(origin), _) if !notary.is_signed_by(&origin, &frame) => {
                return Err("a relayed message has a bad signature");
            }
            (_, Head::Announcement(announcement)) => {
                self.state.lock().on_announcement(from, announcement, frame);
            }
            (_, Head::Envelope(envelope)) => {
                self.step(|state, reports| {
                    state.on_envelope(from, (envelope, payload), &frame, reports)
                });
            }
            (_, Head::Heartbeat(_) | Head::Pull(_)) => {}
        }
        Ok(())
    }
}

/// The transport's inbox. It holds the router weakly, since the router holds the transport.
struct Intake(Weak<Shared>);

impl Inbox for Intake {
    fn frame(&self, from: Identity, frame: Bytes) {
        let Some(router) = self.0.upgrade() else { return };
        let Some(inbox) = router.inbox.get() else { return };
        router.state.lock().hear(&from);
        if !frame::is_routers(&frame) {
            inbox.frame(from, frame);
        } else if let Err(cause) = router.receive(from, frame) {
            let is_news = router.state.lock().distrust(&from);
            if is_news {
                inbox.forgery(from, cause);
            }
        }
    }

    fn unreachable(&self, peer: Identity, cause: String) {
        if let Some(inbox) = self.0.upgrade().and_then(|router| router.inbox.get().cloned()) {
            inbox.unreachable(peer, cause);
        }
    }

    fn submit(&self, transaction: Transaction) -> BoxFuture<'static, bool> {
        match self.0.upgrade().and_then(|router| router.inbox.get().cloned()) {
            Some(inbox) => inbox.submit(transaction),
            None => Box::pin(std::future::ready(false)),
        }
    }

    fn link(&self, peer: Identity, link: Link) {
        let Some(router) = self.0.upgrade() else { return };
        let understands = router.transport.wire_version(&peer) >= Some(WireVersion::V2);
        router.step(|state, reports| {
            reports.extend(state.on_link(peer, link, understands).map(|link| (peer, link)));
            Vec::new()
        });
    }
}

impl Transport for Router {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        let reopened = |_| TransportError("the transport has been opened before".into());
        self.0.inbox.set(inbox).map_err(reopened)?;
        self.0.transport.open(Arc::new(Intake(Arc::downgrade(&self.0))))
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        self.0.state.lock().set_topology(topology);
        self.0.connect()
    }

    fn broadcast(&self, frame: Bytes) {
        self.0.step(|state, _| state.broadcast(frame));
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        let effect = self.0.state.lock().send(to, lane, frame);
        effect.into_iter().for_each(|effect| self.0.carry_out(effect));
    }

    fn publish(&self, checkpoint: &CertifiedCheckpoint) {
        self.0.transport.publish(checkpoint);
    }

    /// Only a node of the second version or later can be reached through relays.
    fn wire_version(&self, peer: &Identity) -> Option<WireVersion> {
        if self.is_relayed(peer) {
            Some(WireVersion::V2)
        } else {
            self.0.transport.wire_version(peer)
        }
    }

    fn max_frame_bytes(&self) -> Option<usize> {
        self.0.transport.max_frame_bytes()
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        self.0.transport.close()
    }
}
