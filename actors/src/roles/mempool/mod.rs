//! The Mempool holds this node's clients' transactions from their acceptance until they have
//! executed. It seals them into batches, sees that those get ordered, and answers the clients.
//!
//! The rules are in [`MempoolState`]. This actor only carries out their effects.

mod intake;
mod outbox;
mod pool;
mod rhythm;
mod state;
#[cfg(test)]
mod tests;

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_protocol::{Batch, BatchRef};
use tokio::time::Instant;

pub(crate) use self::intake::Intake;
pub use self::pool::{Mempool, Submission};
use self::rhythm::Rhythm;
use self::state::{Effect, MempoolState};
use crate::NodeContext;
use crate::base::carry_over::Borrowed;
use crate::messages::wire::MAX_ITEMS;
use crate::messages::{
    Accepted, AwaitingOrder, BatchAdopted, BatchExecuted, BatchSealed, Busy, ClientReply,
    Committed, Destination, Executed, Payload, PayloadWanted, PeerMessage, Sealed,
};

const TICK: Duration = Duration::from_millis(50);

/// An own batch that has expired, with its content unless that is damaged.
#[derive(Message)]
#[rtype(result = "()")]
struct ExpiredLoaded(BatchRef, Option<Batch>);

/// An own batch that has expired, and the one that has taken its place on disk.
#[derive(Message)]
#[rtype(result = "()")]
struct SuccessorStored(BatchRef, Batch);

pub(crate) struct MempoolActor {
    node: NodeContext,
    state: MempoolState,
}

impl MempoolActor {
    pub(crate) fn new(node: &NodeContext, intake: Borrowed<Intake>) -> Self {
        let (limits, validates) = (node.committee().parameters(), node.validator().is_some());
        let sealer = node.clone();
        let join = Box::new(move |parts: &[Batch]| sealer.own_batches().seal(parts));
        let mut state =
            MempoolState::new(limits.clone(), validates, (intake, join), node.position().last);
        state.rhythm = node.carries().then(|| Rhythm::new(node.committee().stakes().count()));
        state.resume(&node.own_batches().recover(), node.client_budget());
        Self { node: node.clone(), state }
    }

    /// Tells the state of an event, and carries out what follows.
    fn act(&mut self, context: &mut Context<Self>, event: impl FnOnce(&mut MempoolState, Instant)) {
        event(&mut self.state, Instant::now());
        for effect in self.state.take_effects() {
            self.carry_out(effect, context);
        }
    }

    fn carry_out(&self, effect: Effect, context: &mut Context<Self>) {
        let node = &self.node;
        match effect {
            Effect::Accept(batch, clients) => {
                let stored = move || clients.iter().for_each(ClientReply::stored);
                node.own_batches().accept(&batch, stored);
                node.send(BatchSealed::new(batch));
            }
            Effect::Broadcast(batch) => {
                node.transmit(Destination::Everyone, PeerMessage::Batch(batch.bytes().clone()));
            }
            Effect::Offer(batches) => {
                for some in batches.chunks(MAX_ITEMS) {
                    node.transmit(Destination::NextInTurn, PeerMessage::Adopt(some.to_vec()));
                }
            }
            Effect::Ordered(batch, commit) => node.own_batches().ordered(batch, commit),
            Effect::Executed(batch) => node.own_batches().executed(batch),
            Effect::Expired(name) => {
                let address = context.address();
                node.own_batches()
                    .load(name, move |batch| address.do_send(ExpiredLoaded(name, batch)));
            }
            Effect::Payload(round, batches) => node.send(Payload(round, batches)),
            Effect::Busy(busy) => node.send(Busy(busy)),
            Effect::SetSealTimer(delay) => {
                context.run_later(delay, |mempool, context| {
                    mempool.act(context, MempoolState::on_seal_timer)
                });
            }
        }
    }
}

impl Actor for MempoolActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        // Batches that were on record make the node busy from the start.
        self.act(context, |_, _| ());
        context.run_interval(TICK, |mempool, context| mempool.act(context, MempoolState::on_tick));
    }
}

impl Handler<ExpiredLoaded> for MempoolActor {
    type Result = ();

    fn handle(&mut self, ExpiredLoaded(name, batch): ExpiredLoaded, context: &mut Context<Self>) {
        let Some(expired) = batch else {
            self.node.own_batches().lose(name);
            return self.act(context, |state, _| state.on_lost(name));
        };
        let address = context.address();
        let stored = move |successor| address.do_send(SuccessorStored(name, successor));
        let successor = self.node.own_batches().seal_again(&expired, stored);
        self.state.on_sealed_again(&name, successor.reference());
    }
}

impl Handler<SuccessorStored> for MempoolActor {
    type Result = ();

    fn handle(&mut self, stored: SuccessorStored, context: &mut Context<Self>) {
        let SuccessorStored(expired, successor) = stored;
        self.node.send(BatchSealed::new(successor.clone()));
        self.act(context, |state, now| state.on_successor_stored(&expired, successor, now));
    }
}

/// Passes each of these messages to the state.
macro_rules! events {
    ($($message:ident $fields:tt => |$state:ident, $now:pat_param| $event:expr;)*) => {$(
        impl Handler<$message> for MempoolActor {
            type Result = ();

            fn handle(&mut self, $message $fields: $message, context: &mut Context<Self>) {
                self.act(context, |$state, $now| $event);
            }
        }
    )*};
}

events! {
    Accepted(submitted) => |state, now| state.on_accepted(submitted, now);
    BatchAdopted { batch, permit } => |state, now| state.on_adopted(batch, permit, now);
    AwaitingOrder { any } => |state, now| state.on_awaiting_order(any, now);
    PayloadWanted(round) => |state, now| state.on_payload_wanted(round, now);
    Committed(commit) => |state, now| state.on_commit(&commit, now);
    BatchExecuted(batch, outcomes) => |state, _| state.on_executed(batch, &outcomes);
    // A commit's own batches are told of after it, so only those of the one before are all known.
    Executed { commit, .. } => |state, _| state.on_applied(commit.index - 1);
    Sealed(checkpoint) => |state, _| state.on_checkpoint(&checkpoint);
}
