//! Who is linked and who may be, and telling the inbox when that changes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use hammerhead_protocol::{Identity, Transaction};
use libp2p::swarm::ConnectionId;
use parking_lot::{ReentrantMutex, RwLock};
use tokio::sync::watch;

use super::handshake::{Incarnation, Objection};
use super::limits::MAX_REMEMBERED_REFUSALS;
use super::peer::{Connection, Peer, Role};
use crate::{Guests, Inbox, Lane, Link, Topology, WireVersion};

/// Which side picks among the connections between two nodes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Choice {
    Ours,
    Theirs,
}

#[derive(Default)]
struct State {
    contacts: HashMap<Identity, Role>,
    /// `None` before the first topology and after closing.
    guests: Option<Guests>,
    oldest_wire: WireVersion,
    peers: BTreeMap<Identity, Arc<Peer>>,
    /// When each contact's last link ended.
    endings: HashMap<Identity, (Incarnation, Instant)>,
    refusals: HashMap<Identity, String>,
    /// Dropping a sender ends that visit, and its receiver is dropped when the visitor leaves.
    visitors: BTreeMap<Identity, (ConnectionId, oneshot::Sender<()>)>,
}

impl State {
    /// Whether another connection carries the link, or did after this one was opened. The peer's
    /// welcome may then be older than its reason for hanging up.
    fn is_redundant(&self, connection: &Connection, incarnation: Incarnation) -> bool {
        let remote = &connection.remote;
        let ending = self.endings.get(remote);
        self.peers.get(remote).is_some_and(|present| present.incarnation == incarnation)
            || ending.is_some_and(|(former, at)| *former == incarnation && connection.opened < *at)
    }

    fn admit(&self, remote: &Identity) -> Result<Role, Objection> {
        match self.contacts.get(remote).filter(|_| self.guests.is_some()) {
            Some(role) => Ok(*role),
            None => self.admit_guest(remote),
        }
    }

    fn visitors(&self) -> impl Iterator<Item = &Identity> {
        self.visitors
            .iter()
            .filter(|(_, (_, seat))| !seat.is_canceled())
            .map(|(visitor, _)| visitor)
    }

    /// Observers and visitors share the guests' places.
    fn admit_guest(&self, remote: &Identity) -> Result<Role, Objection> {
        let guests = self.guests.as_ref().ok_or(Objection::NotNow)?;
        let observers = self.peers.keys().filter(|other| !self.contacts.contains_key(other));
        let others = observers.chain(self.visitors()).filter(|other| *other != remote);
        if guests.admit(remote, others.count()) {
            Ok(Role::Guest)
        } else if guests.admit(remote, 0) {
            Err(Objection::NoRoom)
        } else {
            Err(Objection::Stranger)
        }
    }
}

/// The one connection that carries each peer's link.
pub(super) struct Links {
    inbox: Arc<dyn Inbox>,
    state: RwLock<State>,
    /// Held from a change until the inbox has heard of it, so that reports keep their order.
    /// `state` is free by then, and so the inbox may call the transport.
    reporting: ReentrantMutex<()>,
    changed: watch::Sender<()>,
}

impl Links {
    pub(super) fn new(inbox: Arc<dyn Inbox>) -> Self {
        let (state, reporting, changed) = Default::default();
        Self { inbox, state, reporting, changed }
    }

    fn change<T>(&self, change: impl FnOnce(&mut State, &mut Vec<(Identity, Link)>) -> T) -> T {
        let _reporting = self.reporting.lock();
        let mut reports = Vec::new();
        let outcome = change(&mut self.state.write(), &mut reports);
        if !reports.is_empty() {
            self.changed.send_replace(());
        }
        reports.into_iter().for_each(|(peer, link)| self.inbox.link(peer, link));
        outcome
    }

    /// Gives every peer its new role, and drops those that have none.
    pub(super) fn set_topology(&self, topology: Topology) {
        self.change(|state, reports| {
            let upstreams = topology.upstreams.iter().map(|node| (node.identity, Role::Upstream));
            let validators =
                topology.validators.iter().map(|node| (node.identity, Role::Validator));
            state.contacts = upstreams.chain(validators).collect();
            state.endings.retain(|remote, _| state.contacts.contains_key(remote));
            (state.guests, state.oldest_wire) = (Some(topology.guests), topology.oldest_wire);
            let visitors = std::mem::take(&mut state.visitors);
            for (remote, peer) in std::mem::take(&mut state.peers) {
                let speaks_enough = peer.incarnation.wire_version() >= state.oldest_wire;
                match state.admit(&remote).ok().filter(|_| speaks_enough) {
                    // A former contact that wants to be a guest has to dial for itself.
                    Some(role) if role != Role::Guest || !peer.connection.dialled => {
                        peer.set_role(role);
                        state.peers.insert(remote, peer);
                    }
                    _ => {
                        peer.dismiss();
                        reports.push((remote, Link::Down));
                    }
                }
            }
            for (remote, visit) in visitors {
                if state.admit_guest(&remote).is_ok() {
                    state.visitors.insert(remote, visit);
                }
            }
        });
    }

    /// Gives a stock libp2p peer a guest's place, which it holds until either end of the channel
    /// is dropped. It gets one connection, since gossipsub greets a peer on its first only.
    pub(super) fn seat_visitor(&self, connection: &Connection) -> Option<oneshot::Receiver<()>> {
        let (remote, mut state) = (connection.remote, self.state.write());
        state.visitors.retain(|_, (_, seat)| !seat.is_canceled());
        let reason = match state.admit_guest(&remote) {
            Ok(_) if state.visitors.contains_key(&remote) => return None,
            Ok(_) => {
                let (seat, dismissed) = oneshot::channel();
                state.visitors.insert(remote, (connection.id, seat));
                return Some(dismissed);
            }
            Err(Objection::NotNow) => return None,
            Err(Objection::Stranger) => {
                "the peer is a libp2p client that `[observers]` does not admit"
            }
            Err(Objection::NoRoom) => "this node has reached its limit of observers",
        };
        drop(state);
        self.refuse(remote, reason.into());
        None
    }

    pub(super) fn has_visitors(&self) -> bool {
        self.state.read().visitors().next().is_some()
    }

    pub(super) fn submit(&self, transaction: Transaction) -> BoxFuture<'static, bool> {
        self.inbox.submit(transaction)
    }

    /// Drops everybody and admits nobody, without a word to the inbox.
    pub(super) fn close(&self) {
        self.change(|state, _| {
            std::mem::take(state).peers.values().for_each(|peer| peer.dismiss())
        });
    }

    pub(super) fn admit(&self, remote: &Identity) -> Result<Role, Objection> {
        self.state.read().admit(remote)
    }

    /// Makes `connection` carry its peer's link, in place of any other.
    pub(super) fn link(
        &self,
        connection: Connection,
        incarnation: Incarnation,
        choice: Choice,
    ) -> Result<Linked<'_>, Objection> {
        self.change(|state, reports| {
            let remote = connection.remote;
            let role = state.admit(&remote)?;
            if choice == Choice::Ours && state.is_redundant(&connection, incarnation) {
                return Err(Objection::NotNow);
            }
            let peer = Arc::new(Peer::new(connection, incarnation, role));
            if let Some(former) = state.peers.insert(remote, peer.clone()) {
                former.dismiss();
            }
            state.refusals.remove(&remote);
            reports.push((remote, Link::Up));
            Ok(Linked { links: self, peer })
        })
    }

    /// Reports a refusal, unless it is the same as the last or another connection works.
    pub(super) fn refuse(&self, remote: Identity, reason: String) {
        self.change(|state, reports| {
            let known = state.refusals.get(&remote) == Some(&reason);
            if known || state.guests.is_none() || state.peers.contains_key(&remote) {
                return;
            }
            if state.refusals.len() >= MAX_REMEMBERED_REFUSALS {
                state.refusals.clear();
            }
            state.refusals.insert(remote, reason.clone());
            reports.push((remote, Link::Refused(reason)));
        });
    }

    /// Why `remote` was last refused, if it has not been linked since.
    pub(super) fn refusal(&self, remote: &Identity) -> Option<String> {
        self.state.read().refusals.get(remote).cloned()
    }

    /// Reports why a contact could not be dialled, unless it has been linked or dropped meanwhile.
    pub(super) fn report_unreachable(&self, remote: Identity, cause: String) {
        let _reporting = self.reporting.lock();
        if self.is_contact(&remote) && !self.is_up(&remote) {
            self.inbox.unreachable(remote, cause);
        }
    }

    pub(super) fn is_contact(&self, remote: &Identity) -> bool {
        self.state.read().contacts.contains_key(remote)
    }

    pub(super) fn is_up(&self, remote: &Identity) -> bool {
        self.state.read().peers.contains_key(remote)
    }

    pub(super) fn oldest_wire(&self) -> WireVersion {
        self.state.read().oldest_wire
    }

    pub(super) fn wire_version(&self, remote: &Identity) -> Option<WireVersion> {
        self.state.read().peers.get(remote).map(|peer| peer.incarnation.wire_version())
    }

    /// Whether `connection` carries a link or a visit.
    pub(super) fn is_carried_by(&self, connection: &Connection) -> bool {
        let state = self.state.read();
        state.peers.get(&connection.remote).is_some_and(|peer| peer.connection.id == connection.id)
            || state.visitors.get(&connection.remote).is_some_and(|(id, _)| *id == connection.id)
    }

    pub(super) async fn until_down(&self, remote: &Identity) {
        let mut changes = self.changed.subscribe();
        while self.is_up(remote) && changes.changed().await.is_ok() {}
    }

    pub(super) fn broadcast(&self, frame: &Bytes) {
        self.state.read().peers.values().for_each(|peer| peer.broadcast(frame));
    }

    pub(super) fn send(&self, to: &Identity, lane: Lane, frame: Bytes) {
        if let Some(peer) = self.state.read().peers.get(to) {
            peer.send(lane, frame);
        }
    }

    pub(super) fn forward(&self, to: &Identity, origin: Identity, lane: Lane, frame: Bytes) {
        if let Some(peer) = self.state.read().peers.get(to) {
            peer.forward(origin, lane, frame);
        }
    }

    pub(super) fn deliver(&self, from: &Peer, frame: Bytes) {
        self.inbox.frame(from.connection.remote, frame);
    }
}

/// A link that is up until this is dropped, however its connection ends.
pub(super) struct Linked<'a> {
    links: &'a Links,
    pub(super) peer: Arc<Peer>,
}

impl Drop for Linked<'_> {
    fn drop(&mut self) {
        self.links.change(|state, reports| {
            let remote = self.peer.connection.remote;
            self.peer.dismiss();
            if state.peers.get(&remote).is_some_and(|peer| Arc::ptr_eq(peer, &self.peer)) {
                state.peers.remove(&remote);
                if state.contacts.contains_key(&remote) {
                    state.endings.insert(remote, (self.peer.incarnation, Instant::now()));
                }
                reports.push((remote, Link::Down));
            }
        });
    }
}
