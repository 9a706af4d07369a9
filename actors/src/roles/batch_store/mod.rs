//! The BatchStore keeps everyone's batches. It says when a header's batches are all stored, loads
//! those that are to execute, fetches those that are missing, and deletes pruned history.
//!
//! The rules are in [`BatchStoreState`]. This actor only carries out their effects.

mod account;
mod cache;
mod guests;
mod state;
#[cfg(test)]
mod tests;

use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_protocol::{Batch, BatchRef};
use tokio::time::Instant;

use self::state::{BatchStoreState, Effect};
use crate::messages::{
    AdoptionAsked, AwaitingOrder, BatchExecuted, BatchLoaded, BatchReceived, BatchSealed,
    BatchesHeld, CheckHeader, Committed, Found, LoadBatches, Prunable, VertexAdded, Wasted,
};
use crate::runtime::handles::Garbage;
use crate::{Event, NodeContext};

const TICK: Duration = Duration::from_millis(50);

#[derive(Message)]
#[rtype(result = "()")]
struct FromStore {
    found: Vec<Batch>,
    missing: Vec<BatchRef>,
}

#[derive(Message)]
#[rtype(result = "()")]
struct Swept(Garbage);

pub(crate) struct BatchStore {
    node: NodeContext,
    state: BatchStoreState,
    /// The start of history has moved since the last search for garbage began.
    prune_again: bool,
}

impl BatchStore {
    pub(crate) fn new(node: &NodeContext) -> Self {
        let mut state =
            BatchStoreState::new(node.shared_committee(), node.position().last, Instant::now());
        state.expects_signatures = node.0.core.authorship.can_sign;
        state.resume(node.recovered());
        Self { node: node.clone(), state, prune_again: false }
    }

    /// Tells the state of an event, and carries out what follows.
    fn act(&mut self, context: &Context<Self>, event: impl FnOnce(&mut BatchStoreState)) {
        event(&mut self.state);
        for effect in self.state.take_effects() {
            match effect {
                Effect::Store(batch) => self.node.batches().put(&batch),
                Effect::Read(batches) => self.read(batches, context),
                Effect::Want(wanted) => self.node.send(wanted),
                Effect::Found(batch) => self.node.send(Found(batch)),
                Effect::Held(vertex, digest) => self.node.send(BatchesHeld(vertex, digest)),
                Effect::Loaded(batch) => self.node.send(BatchLoaded(batch)),
                Effect::Adopted(adopted) => self.node.send(adopted),
                Effect::Carriable(offer) if self.node.carries() => self.node.send(offer),
                Effect::Carriable(_) => {}
                Effect::Overfull(id) => {
                    let cause = format!("the header of {id} names too many transactions");
                    self.node.emit(Event::BadMessage(self.node.identity_of(id.author), cause));
                }
                Effect::Strays(batches) => self.delete_strays(batches, context),
                Effect::AwaitingOrder(any) => self.node.send(AwaitingOrder::new(any)),
            }
        }
    }

    fn read(&self, batches: Vec<BatchRef>, context: &Context<Self>) {
        let (node, address) = (self.node.clone(), context.address());
        self.node.read(move |records| {
            let (mut found, mut missing) = (Vec::new(), Vec::new());
            for name in batches {
                match node.needed_batch(records, name)? {
                    Some(batch) => found.push(batch),
                    None => missing.push(name),
                }
            }
            address.do_send(FromStore { found, missing });
            Ok(())
        });
    }

    /// They still count as history: a store may free their space only along with their neighbours'.
    fn delete_strays(&self, batches: Vec<BatchRef>, context: &Context<Self>) {
        self.node.send(Wasted::new(batches.iter().map(|batch| u64::from(batch.bytes)).sum()));
        let address = context.address();
        self.node.batches().find_strays(batches, move |garbage| address.do_send(Swept(garbage)));
    }

    fn prune(&mut self, context: &Context<Self>) {
        self.prune_again = std::mem::replace(&mut self.state.is_pruning, true);
        if !self.prune_again {
            let address = context.address();
            self.node.batches().find_garbage(move |garbage| address.do_send(Swept(garbage)));
        }
    }
}

impl Actor for BatchStore {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(TICK, |store, context| {
            store.act(context, |state| state.on_tick(Instant::now()))
        });
    }
}

/// Passes each of these messages to the state.
macro_rules! events {
    ($($message:ident $fields:tt => |$state:ident| $event:expr;)*) => {$(
        impl Handler<$message> for BatchStore {
            type Result = ();

            fn handle(&mut self, $message $fields: $message, context: &mut Context<Self>) {
                self.act(context, |$state| $event);
            }
        }
    )*};
}

events! {
    BatchSealed { batch } => |state| state.on_sealed(&batch);
    BatchReceived { from, batch, .. } => |state| state.on_received(from, batch, Instant::now());
    CheckHeader(header) => |state| state.on_header(header, Instant::now());
    VertexAdded(vertex) => |state| state.on_vertex(&vertex);
    Committed(commit) => |state| state.on_commit(&commit);
    BatchExecuted(batch, _) => |state| state.on_executed(&batch);
    LoadBatches(batches) => |state| state.on_load(batches);
    FromStore { found, missing } => |state| state.on_read(&found, &missing, Instant::now());
}

impl Handler<AdoptionAsked> for BatchStore {
    type Result = ();

    fn handle(&mut self, mut asked: AdoptionAsked, context: &mut Context<Self>) {
        asked.batches.retain(|batch| !self.node.own_batches().contains(batch));
        self.act(context, |state| {
            state.on_adoption_asked(asked.from, &asked.batches, Instant::now())
        });
    }
}

impl Handler<Prunable> for BatchStore {
    type Result = ();

    fn handle(&mut self, _: Prunable, context: &mut Context<Self>) {
        self.prune(context);
    }
}

impl Handler<Swept> for BatchStore {
    type Result = ();

    fn handle(&mut self, Swept(garbage): Swept, context: &mut Context<Self>) {
        let more = self.node.batches().delete(garbage, |batch| self.state.is_in_use(batch));
        self.act(context, BatchStoreState::on_pruned);
        if more || self.prune_again {
            self.prune(context);
        }
    }
}
