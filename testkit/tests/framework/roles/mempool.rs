//! A Mempool that makes a batch of each submission, and names it in the next header.

use std::collections::BTreeMap;

use hammerhead_actors::actix::Context;
use hammerhead_actors::messages::*;
use hammerhead_actors::protocol::{BatchRef, Round};
use hammerhead_actors::{Component, NodeContext};

pub(super) struct Eager {
    node: NodeContext,
    /// Each with the round of the header that names it.
    unordered: BTreeMap<BatchRef, Option<Round>>,
    clients: BTreeMap<BatchRef, Vec<ClientReply>>,
}

pub(super) fn component() -> Component<Eager> {
    let make = |node: &NodeContext| {
        let own = node.own_batches().recover().into_iter().filter(|own| !own.is_ordered);
        let unordered = own.map(|own| (own.batch, own.proposed_in)).collect();
        Eager { node: node.clone(), unordered, clients: BTreeMap::new() }
    };
    let mempool = Component::new(make).handles::<Accepted>().handles::<PayloadWanted>();
    mempool.handles::<Committed>().handles::<BatchExecuted>().handles::<AwaitingOrder>()
}

impl Eager {
    fn start(&mut self, _: &mut Context<Self>) {
        self.node.send(Busy(!self.unordered.is_empty()));
    }
}

actor!(Eager, started: Eager::start, {
    Accepted => |this, Accepted(Submitted { batch, reply, .. })| {
        this.unordered.insert(batch.reference(), None);
        this.clients.entry(batch.reference()).or_default().push(reply.clone());
        this.node.own_batches().accept(&batch, move || reply.stored());
        this.node.transmit(Destination::Everyone, PeerMessage::Batch(batch.bytes().clone()));
        this.node.send(BatchSealed::new(batch));
    };
    PayloadWanted => |this, PayloadWanted(round)| {
        let next = this.unordered.iter_mut().find(|(_, named_in)| named_in.is_none());
        let payload = next.map(|(batch, named_in)| {
            *named_in = Some(round);
            *batch
        });
        this.node.send(Payload(round, payload.into_iter().collect()));
    };
    Committed => |this, Committed(commit)| {
        for batch in commit.batches().filter(|batch| this.unordered.remove(batch).is_some()) {
            this.node.own_batches().ordered(batch, commit.index);
        }
        let floor = commit.position().floor(this.node.committee().parameters().gc_depth);
        for named_in in this.unordered.values_mut() {
            named_in.take_if(|round| *round <= floor);
        }
    };
    BatchExecuted => |this, BatchExecuted(batch, outcomes)| {
        this.node.own_batches().executed(batch);
        for client in this.clients.remove(&batch).unwrap_or_default() {
            client.executed(&outcomes);
        }
    };
    AwaitingOrder => |this, awaiting| this.node.send(Busy(awaiting.any));
});
