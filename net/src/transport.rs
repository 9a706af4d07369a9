//! What a node asks of the network.

use std::mem::take;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use hammerhead_protocol::{CertifiedCheckpoint, Identity, Transaction};
use serde::{Deserialize, Serialize};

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
    /// Whether the node takes no transactions from them.
    pub read_only: bool,
}

impl Guests {
    /// Anyone, up to `limit` at once.
    pub fn any(limit: usize) -> Self {
        Self { limit, ..Self::default() }
    }

    /// These and nobody else.
    pub fn only(invited: impl IntoIterator<Item = Identity>) -> Self {
        let invited = Vec::from_iter(invited);
        Self { limit: invited.len(), only: Some(invited), ..Self::default() }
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
    /// The validators that it exchanges messages with. Broadcasts go to these and are taken from
    /// these only.
    pub validators: Vec<Contact>,
    /// The nodes that an observer follows.
    pub upstreams: Vec<Contact>,
    /// Who else may connect.
    pub guests: Guests,
    /// Peers that speak nothing as new as this are refused, by a transport that can tell.
    pub oldest_wire: WireVersion,
    /// The nodes that its operator has named, at addresses that outrank all others. A node settles
    /// this and the next two fields itself, so a transport always finds them empty.
    pub peers: Vec<Contact>,
    /// The validators that it never connects to, and reaches through other nodes.
    pub distant: Vec<Identity>,
    /// Whether it keeps out the members of earlier and later committees, too.
    pub is_private: bool,
    /// Those of the contacts' addresses that rest on nothing but a contact's own word. A transport
    /// should not let them lead it to hosts that neither the operator nor the committee has named.
    pub advertised: Vec<Contact>,
}

impl Topology {
    /// The validators, then the upstreams.
    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.validators.iter().chain(&self.upstreams)
    }

    /// The connections alone, as a transport is given them.
    pub(crate) fn direct(&self) -> Self {
        let mut direct = self.clone();
        let (peers, distant) = (take(&mut direct.peers), take(&mut direct.distant));
        direct.is_private = false;
        direct.validators.retain(|validator| !distant.contains(&validator.identity));
        for peer in peers {
            let mut contacts = direct.validators.iter_mut().chain(&mut direct.upstreams);
            match contacts.find(|contact| contact.identity == peer.identity) {
                Some(known) => *known = peer,
                None => direct.upstreams.push(peer),
            }
        }
        direct
    }
}

/// Which queue a direct frame waits in.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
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

/// How a node reaches another.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Route {
    /// It is the node itself.
    Own,
    /// Over a connection between the two.
    Direct,
    /// Through other nodes.
    #[non_exhaustive]
    Relayed {
        /// The relays, starting with the nearest.
        via: Vec<Identity>,
    },
    /// Nothing has come from it lately.
    Unreachable,
}

/// Signs and checks what travels through relays. [`NetworkKey`](crate::NetworkKey) is the real
/// thing, and a simulator has a cheaper one. The same key signs a node's batches, whose digests cover
/// the signature, so nobody else may be able to turn one valid signature into another.
pub trait NetworkSigner: Send + Sync + 'static {
    /// Signs as this node's [`Identity`].
    fn sign(&self, digest: &[u8; 32]) -> [u8; 64];

    /// Whether `signer` has made `signature`.
    fn verify(&self, signer: &Identity, digest: &[u8; 32], signature: &[u8; 64]) -> bool;
}

/// Where a transport hands over what arrives. No method blocks.
pub trait Inbox: Send + Sync + 'static {
    /// A frame, broadcast or direct, that is proved to be from `from`.
    fn frame(&self, from: Identity, frame: Bytes);

    /// The connection to `peer` has changed.
    fn link(&self, peer: Identity, link: Link);

    /// A contact that is down could not be dialled. `cause` is for the node's operator.
    fn unreachable(&self, _peer: Identity, _cause: String) {}

    /// `from` has handed over a relayed message that no honest node would pass on.
    fn forgery(&self, _from: Identity, _cause: &str) {}

    /// A guest has published `transaction`. The future says whether the node has accepted it.
    fn submit(&self, _transaction: Transaction) -> BoxFuture<'static, bool> {
        Box::pin(std::future::ready(false))
    }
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

    /// Sends `frame` to each connected validator.
    fn broadcast(&self, frame: Bytes);

    /// Sends `frame` to one connected peer.
    fn send(&self, to: Identity, lane: Lane, frame: Bytes);

    /// Like [`send`](Self::send), for a frame that this node relays for `origin`. A transport with
    /// queues should keep one origin from crowding out the others.
    fn forward(&self, to: Identity, _origin: Identity, lane: Lane, frame: Bytes) {
        self.send(to, lane, frame);
    }

    /// Tells guests that are no nodes of a new checkpoint, if the transport has such guests.
    fn publish(&self, _checkpoint: &CertifiedCheckpoint) {}

    /// The version that was agreed with `peer`, from before its link is reported up until it is
    /// down. A transport that does not negotiate one gives `None`, and nothing is relayed over it.
    fn wire_version(&self, _peer: &Identity) -> Option<WireVersion> {
        None
    }

    /// The largest frame that it carries, if it can tell. A node will not enter an epoch whose
    /// parameters need more, and a review objects to a rise of the limits unless it can tell.
    fn max_frame_bytes(&self) -> Option<usize> {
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

    fn forward(&self, to: Identity, origin: Identity, lane: Lane, frame: Bytes) {
        (**self).forward(to, origin, lane, frame);
    }

    fn publish(&self, checkpoint: &CertifiedCheckpoint) {
        (**self).publish(checkpoint);
    }

    fn wire_version(&self, peer: &Identity) -> Option<WireVersion> {
        (**self).wire_version(peer)
    }

    fn max_frame_bytes(&self) -> Option<usize> {
        (**self).max_frame_bytes()
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        (**self).close()
    }
}
