//! Hashing the batches that peers send: one at a time for each peer, at a fixed rate.
//!
//! A batch has no name until each of its transactions is hashed, so even one that nobody wants
//! costs that much. Signatures share the workers with this, and must not queue behind a flood.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use actix::{AsyncContext, Context, Handler, Message};
use bytes::Bytes;
use hammerhead_protocol::{Batch, BatchError, Identity, Transaction};
use tokio::time::Instant;

use super::Gossip;
use super::peers::Kind;
use crate::Event;
use crate::base::budget::Permit;
use crate::base::environment::Work;
use crate::base::pace::Pace;
use crate::messages::BatchReceived;

/// Hashing this little costs less than waking a worker.
const INLINE_BYTES: usize = 16 << 10;
const CONTACT_TRANSACTIONS_PER_SECOND: u32 = 2_000_000;
const GUEST_TRANSACTIONS_PER_SECOND: u32 = 200_000;

/// The bytes of a batch, which count against their sender until the permit is dropped.
#[derive(Debug)]
pub(super) struct Arrival {
    pub(super) bytes: Bytes,
    pub(super) permit: Option<Arc<Permit>>,
}

#[derive(Debug)]
enum Step {
    Hash(Arrival),
    Pause(Duration),
}

/// One peer's batches that wait to be hashed.
#[derive(Debug)]
pub(super) struct Unhashed {
    waiting: VecDeque<Arrival>,
    /// Whether a step is under way.
    is_busy: bool,
    pace: Pace,
}

impl Unhashed {
    pub(super) fn new(sender: Kind) -> Self {
        let pace = Pace::per_second(match sender {
            Kind::Validator(_) | Kind::Upstream => CONTACT_TRANSACTIONS_PER_SECOND,
            Kind::Guest => GUEST_TRANSACTIONS_PER_SECOND,
        });
        Self { waiting: VecDeque::new(), is_busy: false, pace }
    }

    fn begin_step(&mut self, now: Instant) -> Option<Step> {
        if self.is_busy || self.waiting.is_empty() {
            return None;
        }
        self.is_busy = true;
        self.pace.delay(now).map(Step::Pause).or_else(|| self.waiting.pop_front().map(Step::Hash))
    }

    fn end_step(&mut self, transactions: usize, now: Instant) {
        self.is_busy = false;
        self.pace.charge(transactions, now);
    }
}

#[derive(Message)]
#[rtype(result = "()")]
struct Hashed {
    from: Identity,
    arrival: Arrival,
    parsed: Result<Batch, BatchError>,
}

impl Gossip {
    pub(super) fn on_batch(
        &mut self,
        from: Identity,
        arrival: Arrival,
        context: &mut Context<Self>,
    ) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.unhashed.waiting.push_back(arrival);
            self.hash_waiting(from, context);
        }
    }

    fn hash_waiting(&mut self, from: Identity, context: &mut Context<Self>) {
        while let Some(peer) = self.peers.get_mut(&from)
            && let Some(step) = peer.unhashed.begin_step(Instant::now())
        {
            match step {
                Step::Hash(arrival) => self.hash(from, arrival, context),
                Step::Pause(pause) => {
                    context.run_later(pause, move |gossip, context| {
                        gossip.end_step(&from, 0);
                        gossip.hash_waiting(from, context);
                    });
                }
            }
        }
    }

    fn hash(&mut self, from: Identity, arrival: Arrival, context: &Context<Self>) {
        let (node, size) = (self.node.clone(), arrival.bytes.len());
        let parse = move || {
            let parsed = node.memo().parse(arrival.bytes.clone(), node.committee().parameters());
            Hashed { from, arrival, parsed }
        };
        if size <= INLINE_BYTES {
            self.on_hashed(parse());
        } else {
            let address = context.address();
            self.node.offload(Work::Hash(size), move || address.do_send(parse()));
        }
    }

    fn on_hashed(&mut self, Hashed { from, arrival, parsed }: Hashed) {
        // A malformed batch may have been hashed up to its last byte.
        let most = arrival.bytes.len() / Transaction::OVERHEAD_BYTES;
        self.end_step(&from, parsed.as_ref().map_or(most, |batch| batch.ids().len()));
        match parsed {
            Ok(batch) if self.mender.hear_batch(&batch) || self.node.journal().is_congested() => {}
            Ok(batch) => self.node.send(BatchReceived { from, batch, _permit: arrival.permit }),
            // The sender's epoch may have other limits than this one.
            Err(_) if self.peers.get(&from).is_some_and(|peer| peer.in_later_epoch) => {}
            Err(error) => self.node.emit(Event::BadMessage(from, error.to_string())),
        }
    }

    fn end_step(&mut self, from: &Identity, transactions: usize) {
        if let Some(peer) = self.peers.get_mut(from) {
            peer.unhashed.end_step(transactions, Instant::now());
        }
    }
}

impl Handler<Hashed> for Gossip {
    type Result = ();

    fn handle(&mut self, hashed: Hashed, context: &mut Context<Self>) {
        let from = hashed.from;
        self.on_hashed(hashed);
        self.hash_waiting(from, context);
    }
}
