//! The gate between the transport and the actors. Each peer has a budget of bytes not yet handled
//! and a rate, and whatever exceeds them is dropped before it reaches a mailbox.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use hammerhead_net::{Inbox, Link};
use hammerhead_protocol::Identity;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::base::budget::Budget;
use crate::base::pace::Pace;
use crate::messages::wire::is_bulk;
use crate::messages::{Incoming, LinkChanged};
use crate::runtime::metrics::Metrics;
use crate::{Event, NodeContext, Outlet};

/// A frame counts as one unit, and one more for each this many bytes, which the consensus thread
/// decodes item by item.
const UNIT_BYTES: usize = 1 << 10;
/// The same for a batch or a chunk.
const BULK_UNIT_BYTES: usize = 16 << 10;
/// What a frame takes up beside its bytes.
const FRAME_OVERHEAD_BYTES: usize = 256;

#[derive(Clone, Copy)]
struct Limits {
    unhandled_bytes: usize,
    units_per_second: u32,
}

const CONTACT: Limits = Limits { unhandled_bytes: 48 << 20, units_per_second: 20_000 };
const GUEST: Limits = Limits { unhandled_bytes: 8 << 20, units_per_second: 2_000 };

struct Allowance {
    unhandled: Budget,
    pace: Pace,
}

impl Allowance {
    fn new(limits: Limits) -> Self {
        Self {
            unhandled: Budget::new(limits.unhandled_bytes),
            pace: Pace::per_second(limits.units_per_second),
        }
    }

    fn admit(&mut self, frame: &[u8], now: Instant) -> bool {
        let unit_bytes = if is_bulk(frame) { BULK_UNIT_BYTES } else { UNIT_BYTES };
        self.pace.admit(1 + frame.len() / unit_bytes, now)
    }
}

/// The actors of the current epoch.
struct Behind {
    contacts: BTreeSet<Identity>,
    incoming: Outlet<Incoming>,
    links: Outlet<LinkChanged>,
    events: Outlet<Event>,
}

#[derive(Default)]
struct State {
    behind: Option<Behind>,
    allowances: HashMap<Identity, Allowance>,
    connected: BTreeSet<Identity>,
}

/// It lasts as long as the transport, whose connections outlive an epoch's actors.
pub(crate) struct Gate {
    state: Mutex<State>,
    metrics: Arc<Metrics>,
}

impl Gate {
    pub(crate) fn new(metrics: Arc<Metrics>) -> Self {
        Self { state: Mutex::default(), metrics }
    }

    /// Delivers to the actors of `node` from now on, and tells them who is connected.
    pub(crate) fn attach(&self, node: &NodeContext) {
        let contacts = node.topology().contacts().map(|contact| contact.identity).collect();
        let mut state = self.state.lock();
        state
            .connected
            .iter()
            .for_each(|peer| node.send(LinkChanged { peer: *peer, link: Link::Up }));
        state.allowances.clear();
        state.behind = Some(Behind {
            contacts,
            incoming: node.outlet(),
            links: node.outlet(),
            events: node.outlet(),
        });
    }
}

impl Inbox for Gate {
    fn frame(&self, from: Identity, frame: Bytes) {
        self.metrics.received_bytes.inc_by(frame.len() as u64);
        let State { behind: Some(behind), allowances, .. } = &mut *self.state.lock() else {
            return;
        };
        let allowance = allowances.entry(from).or_insert_with(|| {
            Allowance::new(if behind.contacts.contains(&from) { CONTACT } else { GUEST })
        });
        let permit = allowance.unhandled.try_take(frame.len() + FRAME_OVERHEAD_BYTES);
        match permit.filter(|_| allowance.admit(&frame, Instant::now())) {
            Some(permit) => {
                behind.incoming.send(Incoming { from, frame, permit: Some(Arc::new(permit)) })
            }
            None => drop(self.metrics.dropped_frames.inc()),
        }
    }

    fn forgery(&self, from: Identity, cause: &str) {
        if let Some(behind) = &self.state.lock().behind {
            behind.events.send(Event::BadMessage(from, cause.into()));
        }
    }

    fn unreachable(&self, peer: Identity, cause: String) {
        if let Some(behind) = &self.state.lock().behind {
            behind.events.send(Event::Unreachable(peer, cause));
        }
    }

    fn link(&self, peer: Identity, link: Link) {
        let State { behind: Some(behind), allowances, connected } = &mut *self.state.lock() else {
            return;
        };
        if link == Link::Up {
            connected.insert(peer);
        } else if link == Link::Down {
            connected.remove(&peer);
            if !behind.contacts.contains(&peer) {
                allowances.remove(&peer);
            }
        }
        behind.links.send(LinkChanged { peer, link });
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::Epoch;

    use super::*;
    use crate::messages::PeerMessage;

    #[test]
    fn bytes_that_must_be_decoded_count_for_more_than_those_of_a_batch() {
        let batch = PeerMessage::Batch(vec![0; 100 << 10].into()).encode(Epoch(0));
        let admitted = [&batch[..], &batch[1..]].map(|frame| {
            let (mut allowance, now) = (Allowance::new(GUEST), Instant::now());
            (0..1000).filter(|_| allowance.admit(frame, now)).count()
        });
        assert_eq!(admitted, [2000_usize.div_ceil(7), 2000_usize.div_ceil(101)]);
    }
}
