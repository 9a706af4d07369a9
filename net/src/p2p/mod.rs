//! The [`Transport`] of real networks: libp2p over TCP and QUIC.
//!
//! The swarm only makes and ends connections. A frame goes from the caller's thread into a queue
//! of the peer's, and from there to the socket within that connection's task.

mod address;
mod behaviour;
mod buffered;
mod diagnosis;
mod dialer;
mod driver;
mod gossip;
mod handshake;
mod key;
mod lanes;
mod limits;
mod links;
mod negotiation;
mod outbox;
mod peer;
mod public;
mod resolver;
mod scope;
mod security;
mod session;
mod sockets;
mod tls;
mod visit;

use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use hammerhead_protocol::{CertifiedCheckpoint, ChainId, Identity};
use slog::Logger;

pub use self::address::check_address;
use self::driver::Running;
pub use self::key::{NetworkKey, peer_id};
pub use self::public::{checkpoints_topic, transactions_topic};
use crate::{Inbox, Lane, Topology, Transport, TransportError, WireVersion};

/// What a [`Libp2pTransport`] needs to start.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Libp2pConfig {
    /// Proves this node's identity.
    pub key: NetworkKey,
    /// Peers on any other chain are refused.
    pub chain: ChainId,
    /// Where to listen, in the forms of [`check_address`]. With none, the node only dials.
    pub listen: Vec<String>,
    /// Larger frames are neither sent nor taken. All nodes of a chain must agree on it.
    pub max_frame_bytes: usize,
    /// Takes debug records only.
    pub logger: Logger,
}

impl Libp2pConfig {
    /// A configuration that logs nothing.
    pub fn new(
        key: NetworkKey,
        chain: ChainId,
        listen: Vec<String>,
        max_frame_bytes: usize,
    ) -> Self {
        let logger = Logger::root(slog::Discard, slog::o!());
        Self { key, chain, listen, max_frame_bytes, logger }
    }
}

/// Carries frames over libp2p, on threads of its own. Dropping it closes it.
pub struct Libp2pTransport {
    config: Libp2pConfig,
    running: OnceLock<Running>,
}

impl Libp2pTransport {
    /// A transport that does nothing until it is opened.
    pub fn new(config: Libp2pConfig) -> Self {
        Self { config, running: OnceLock::new() }
    }

    /// The running transport, if it may carry `frame`.
    fn carrier(&self, frame: &Bytes) -> Option<&Running> {
        if frame.len() > self.config.max_frame_bytes {
            slog::debug!(self.config.logger, "frame too large to send"; "bytes" => frame.len());
            return None;
        }
        self.running.get()
    }
}

impl Transport for Libp2pTransport {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        let reopened = || TransportError("the transport has been opened before".into());
        if self.running.get().is_some() {
            return Err(reopened());
        }
        self.running.set(Running::start(self.config.clone(), inbox)?).map_err(|_| reopened())
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        let running = self.running.get().filter(|running| !running.is_stopped());
        running.ok_or_else(|| TransportError("the transport is not open".into()))?.connect(topology)
    }

    fn broadcast(&self, frame: Bytes) {
        if let Some(running) = self.carrier(&frame) {
            running.links().broadcast(&frame);
        }
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        if let Some(running) = self.carrier(&frame) {
            running.links().send(&to, lane, frame);
        }
    }

    fn forward(&self, to: Identity, origin: Identity, lane: Lane, frame: Bytes) {
        if let Some(running) = self.carrier(&frame) {
            running.links().forward(&to, origin, lane, frame);
        }
    }

    fn publish(&self, checkpoint: &CertifiedCheckpoint) {
        if let Some(running) = self.running.get().filter(|running| running.links().has_visitors())
            && let Ok(json) = serde_json::to_vec(checkpoint)
        {
            running.publish(json);
        }
    }

    fn wire_version(&self, peer: &Identity) -> Option<WireVersion> {
        self.running.get()?.links().wire_version(peer)
    }

    fn max_frame_bytes(&self) -> Option<usize> {
        Some(self.config.max_frame_bytes)
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        self.running.get().map_or_else(|| futures::future::ready(()).boxed(), Running::stop)
    }
}

/// What all the tasks of one open transport share.
struct Local {
    config: Libp2pConfig,
    identity: Identity,
    incarnation: handshake::Incarnation,
    links: links::Links,
}
