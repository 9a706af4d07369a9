//! One linked peer: its role and the frames that wait for it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bytes::Bytes;
use hammerhead_protocol::Identity;
use libp2p::swarm::ConnectionId;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::handshake::Incarnation;
use super::limits::{
    BROADCAST_QUEUE_BYTES, BULK_QUEUE_BYTES, GUEST_BULK_QUEUE_BYTES, GUEST_URGENT_QUEUE_BYTES,
    URGENT_QUEUE_BYTES,
};
use super::outbox::Outbox;
use crate::Lane;

/// What the topology makes of a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Validator,
    Upstream,
    Guest,
}

/// A connection whose other end has proved its identity.
#[derive(Debug, Clone, Copy)]
pub(super) struct Connection {
    pub(super) id: ConnectionId,
    pub(super) remote: Identity,
    /// Whether this node dialled it.
    pub(super) dialled: bool,
    pub(super) opened: Instant,
}

/// A peer, for as long as one connection carries its link.
pub(super) struct Peer {
    pub(super) connection: Connection,
    pub(super) incarnation: Incarnation,
    pub(super) broadcasts: Outbox,
    urgent: Outbox,
    bulk: Outbox,
    /// `None` once dismissed.
    role: Mutex<Option<Role>>,
    dismissal: Notify,
    heard: AtomicBool,
}

impl Peer {
    pub(super) fn new(connection: Connection, incarnation: Incarnation, role: Role) -> Self {
        Self {
            connection,
            incarnation,
            broadcasts: Outbox::default(),
            urgent: Outbox::default(),
            bulk: Outbox::default(),
            role: Mutex::new(Some(role)),
            dismissal: Notify::new(),
            heard: AtomicBool::new(true),
        }
    }

    pub(super) fn role(&self) -> Option<Role> {
        *self.role.lock()
    }

    pub(super) fn set_role(&self, role: Role) {
        *self.role.lock() = Some(role);
    }

    /// Tells the connection to end.
    pub(super) fn dismiss(&self) {
        *self.role.lock() = None;
        self.dismissal.notify_one();
    }

    pub(super) async fn dismissed(&self) {
        self.dismissal.notified().await;
    }

    /// Notes a sign of life.
    pub(super) fn hear(&self) {
        self.heard.store(true, Ordering::Relaxed);
    }

    /// Whether there was a sign of life since the last call.
    pub(super) fn take_heard(&self) -> bool {
        self.heard.swap(false, Ordering::Relaxed)
    }

    pub(super) fn outbox(&self, lane: Lane) -> &Outbox {
        match lane {
            Lane::Urgent => &self.urgent,
            Lane::Bulk => &self.bulk,
        }
    }

    fn budget(&self, lane: Lane) -> usize {
        match (lane, self.role() == Some(Role::Guest)) {
            (Lane::Urgent, false) => URGENT_QUEUE_BYTES,
            (Lane::Bulk, false) => BULK_QUEUE_BYTES,
            (Lane::Urgent, true) => GUEST_URGENT_QUEUE_BYTES,
            (Lane::Bulk, true) => GUEST_BULK_QUEUE_BYTES,
        }
    }

    pub(super) fn send(&self, lane: Lane, frame: Bytes) {
        self.outbox(lane).push(frame, self.budget(lane));
    }

    pub(super) fn forward(&self, origin: Identity, lane: Lane, frame: Bytes) {
        self.outbox(lane).push_relayed(origin, frame, self.budget(lane));
    }

    pub(super) fn broadcast(&self, frame: &Bytes) {
        if self.role() == Some(Role::Validator) {
            self.broadcasts.push(frame.clone(), BROADCAST_QUEUE_BYTES);
        }
    }
}
