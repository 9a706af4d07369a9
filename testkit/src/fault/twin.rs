//! `twin`: two unchanged nodes share one key and one transport (Bano and others, "Twins: BFT
//! Systems Made Robust").
//!
//! While the fault is on, each copy talks to one side of the honest validators, and to the same
//! copy of every other twin. While it is off, the second copy only listens and fetches.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use hammerhead_actors::messages::{FromValidator, Outgoing, PeerMessage, Recollection};
use hammerhead_actors::{Bytes, NodeBuilder, Outlet};
use hammerhead_net::{Inbox, Lane, Link, Topology, Transport, TransportError};
use hammerhead_protocol::{Committee, Identity, ValidatorId, ValidatorSet};
use parking_lot::RwLock;
use tokio::time::Instant;

use super::Kind;
use super::install::Armed;
use super::links::others;
use super::valve::Relay;

/// No CBOR starts with these bytes. Between twins, one of them names the sending copy.
const COPY_TAGS: [u8; 2] = [0xFC, 0xFD];

struct Junction {
    transport: Arc<dyn Transport>,
    committee: Arc<Committee>,
    fault: Armed,
    me: ValidatorId,
    twins: ValidatorSet,
    started: Instant,
    connected: AtomicUsize,
    inboxes: RwLock<[Option<Arc<dyn Inbox>>; 2]>,
}

impl Junction {
    /// The copy that an honest `peer` talks to.
    fn side(&self, peer: ValidatorId) -> usize {
        match self.fault.fault.kind {
            _ if !self.fault.switch.is_on() => 0,
            Kind::Twin { every: Some(every) } => {
                let period =
                    self.started.elapsed().div_duration_f64(every.max(Duration::from_millis(1)))
                        as u64;
                let draw = [self.fault.seed, period, peer.0.into()].map(u64::to_le_bytes);
                usize::from(blake3::hash(draw.as_flattened()).as_bytes()[0] % 2)
            }
            _ => {
                (self.committee.stakes().everyone() - self.twins)
                    .iter()
                    .take_while(|each| *each < peer)
                    .count()
                    % 2
            }
        }
    }

    fn send(&self, copy: usize, to: Identity, lane: Lane, frame: Bytes) {
        let Some(peer) = self.committee.validator(&to) else { return };
        let on = self.fault.switch.is_on();
        let is_fetch = || {
            let message = PeerMessage::decode(&frame, self.committee.epoch());
            matches!(message, Ok(PeerMessage::Fetch(_) | PeerMessage::FetchRounds(..)))
        };
        if on && self.twins.contains(peer) {
            self.transport.send(to, lane, [&[COPY_TAGS[copy]], &frame[..]].concat().into());
        } else if copy == self.side(peer) || !on && is_fetch() {
            self.transport.send(to, lane, frame);
        }
    }
}

/// Holds the junction weakly, since the junction's transport holds this.
struct Fork(std::sync::Weak<Junction>);

impl Inbox for Fork {
    fn frame(&self, from: Identity, frame: Bytes) {
        let Some(junction) = self.0.upgrade() else { return };
        let tagged = COPY_TAGS.iter().position(|tag| frame.first() == Some(tag));
        let peer = junction.committee.validator(&from).filter(|_| junction.fault.switch.is_on());
        let only = tagged.or(peer.map(|peer| junction.side(peer)));
        for (copy, inbox) in junction.inboxes.read().iter().enumerate() {
            if let Some(inbox) = inbox.as_ref().filter(|_| only.is_none_or(|only| only == copy)) {
                inbox.frame(from, frame.slice(usize::from(tagged.is_some())..));
            }
        }
    }

    fn link(&self, peer: Identity, link: Link) {
        if let Some(junction) = self.0.upgrade() {
            junction
                .inboxes
                .read()
                .iter()
                .flatten()
                .for_each(|inbox| inbox.link(peer, link.clone()));
        }
    }
}

struct Branch(Arc<Junction>, usize);

impl Transport for Branch {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        self.0.inboxes.write()[self.1] = Some(inbox);
        Ok(())
    }

    /// The real transport starts once both copies are there to hear of its links.
    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        match self.0.connected.fetch_add(1, Ordering::Relaxed) {
            0 => return Ok(()),
            1 => self.0.transport.open(Arc::new(Fork(Arc::downgrade(&self.0))))?,
            _ => {}
        }
        self.0.transport.connect(topology)
    }

    fn broadcast(&self, frame: Bytes) {
        let peers = self.0.committee.stakes().everyone() - self.0.me.into();
        for member in peers.iter().filter_map(|peer| self.0.committee.member(peer)) {
            self.0.send(self.1, member.identity, Lane::Bulk, frame.clone());
        }
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        self.0.send(self.1, to, lane, frame);
    }

    fn wire_version(&self, peer: &Identity) -> Option<hammerhead_net::WireVersion> {
        self.0.transport.wire_version(peer)
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        if self.1 == 0 { self.0.transport.close() } else { futures::future::ready(()).boxed() }
    }
}

/// The transports of the two copies of validator `me`.
pub(crate) fn split(
    transport: Arc<dyn Transport>,
    committee: Arc<Committee>,
    me: ValidatorId,
    fault: &Armed,
    started: Instant,
) -> [Arc<dyn Transport>; 2] {
    let (twins, fault, (connected, inboxes)) =
        (fault.fault.members(), fault.clone(), Default::default());
    let junction =
        Arc::new(Junction { transport, committee, fault, me, twins, started, connected, inboxes });
    [0, 1].map(|copy| Arc::new(Branch(junction.clone(), copy)) as Arc<dyn Transport>)
}

/// An honest node would learn of its other copy's signatures at the start, and fall silent. A twin
/// answers that question itself.
pub(super) fn forget_recall(node: NodeBuilder) -> NodeBuilder {
    node.intercept(|next: Outlet<Outgoing>, node| {
        let node = node.clone();
        Relay::new(move |outgoing: Outgoing| match outgoing.message {
            PeerMessage::Recall(started) => others(&node).iter().for_each(|from| {
                let nothing = Recollection::empty(started);
                node.send(FromValidator { from, message: PeerMessage::Recollection(nothing) });
            }),
            _ => next.send(outgoing),
        })
    })
}
