//! What a node asks of the network.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use hammerhead_protocol::Identity;

use crate::WireVersion;

/// A transport that cannot start, or a topology that it cannot use.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct TransportError(pub String);

/// A node to stay connected to.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Contact {
    /// Who must answer.
    pub identity: Identity,
    /// Where to dial it, best first. With none, it has to dial us.
    pub addresses: Vec<String>,
}

/// Who may connect without being a contact: observers.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Guests {
    /// If set, nobody else is admitted.
    pub only: Option<Vec<Identity>>,
    /// How many may be connected at once.
    pub limit: usize,
}

impl Guests {
    /// Anyone, up to `limit` at once.
    pub fn any(limit: usize) -> Self {
        Self { only: None, limit }
    }

    /// These and nobody else.
    pub fn only(invited: impl IntoIterator<Item = Identity>) -> Self {
        let invited = Vec::from_iter(invited);
        Self { limit: invited.len(), only: Some(invited) }
    }

    /// Whether `identity` may connect while `present` other guests are connected.
    pub fn admit(&self, identity: &Identity, present: usize) -> bool {
        present < self.limit && self.only.as_ref().is_none_or(|only| only.contains(identity))
    }
}

/// Whom a node connects to. It never lists the node itself.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Topology {
    /// Fellow validators. Broadcasts go to these and are taken from these only.
    pub validators: Vec<Contact>,
    /// The nodes that an observer follows.
    pub upstreams: Vec<Contact>,
    /// Who else may connect.
    pub guests: Guests,
    /// Peers that speak nothing as new as this are refused, by a transport that can tell.
    pub oldest_wire: WireVersion,
}

impl Topology {
    /// The validators, then the upstreams.
    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.validators.iter().chain(&self.upstreams)
    }
}

/// Which queue a direct frame waits in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Lane {
    /// Small frames that a round waits for.
    Urgent,
    /// Large frames, which must not hold up urgent ones.
    Bulk,
}

/// A change in the connection to a peer.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Link {
    /// Frames can pass. Repeated without a `Down` if the peer has restarted.
    Up,
    /// Frames can no longer pass.
    Down,
    /// One side turned the other away, for this reason.
    Refused(String),
}

/// Where a transport hands over what arrives. Neither method blocks.
pub trait Inbox: Send + Sync + 'static {
    /// A frame, broadcast or direct, that came straight from `from`.
    fn frame(&self, from: Identity, frame: Bytes);

    /// The connection to `peer` has changed.
    fn link(&self, peer: Identity, link: Link);

    /// A contact that is down could not be dialled. `cause` is for the node's operator.
    fn unreachable(&self, _peer: Identity, _cause: String) {}
}

/// Carries frames between nodes.
///
/// A transport must prove who sent each frame: headers and votes rely on that. Otherwise it
/// promises little. It may lose, repeat and reorder frames, and it must drop them rather than
/// block or queue without bound.
pub trait Transport: Send + Sync + 'static {
    /// Starts to listen and to deliver to `inbox`. Called once, before anything else.
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError>;

    /// Connects to the contacts of `topology`, keeps them connected, and drops whoever it no
    /// longer admits.
    fn connect(&self, topology: Topology) -> Result<(), TransportError>;

    /// Sends `frame` to each connected validator. Nobody relays it.
    fn broadcast(&self, frame: Bytes);

    /// Sends `frame` to one connected peer.
    fn send(&self, to: Identity, lane: Lane, frame: Bytes);

    /// The version that was agreed with `peer`, from before its link is reported up until it is
    /// down. A transport that does not negotiate one gives `None`.
    fn wire_version(&self, _peer: &Identity) -> Option<WireVersion> {
        None
    }

    /// Drops all connections. The future ends once the ports are free.
    fn close(&self) -> BoxFuture<'static, ()>;
}

impl<T: Transport + ?Sized> Transport for Arc<T> {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        (**self).open(inbox)
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        (**self).connect(topology)
    }

    fn broadcast(&self, frame: Bytes) {
        (**self).broadcast(frame);
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        (**self).send(to, lane, frame);
    }

    fn wire_version(&self, peer: &Identity) -> Option<WireVersion> {
        (**self).wire_version(peer)
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        (**self).close()
    }
}
