//! A Mempool that makes a batch of each submission, and names it in the next header. It does not
//! propose again what is ordered and passed over, but waits for that to expire.

use std::collections::BTreeMap;

use hammerhead_actors::actix::{Context, Message};
use hammerhead_actors::messages::*;
use hammerhead_actors::protocol::{Batch, BatchRef, CommitIndex, Round};
use hammerhead_actors::{Component, NodeContext};

#[derive(Clone)]
struct Expired(Batch);

impl Message for Expired {
    type Result = ();
}

/// A batch that has been sealed again, and is on disk.
#[derive(Clone)]
struct Successor(Batch);

impl Message for Successor {
    type Result = ();
}

pub(super) struct Eager {
    node: NodeContext,
    /// Each with the round of the header that names it.
    unordered: BTreeMap<BatchRef, Option<Round>>,
    expiries: BTreeMap<BatchRef, CommitIndex>,
    clients: BTreeMap<BatchRef, Vec<ClientReply>>,
}

pub(super) fn component() -> Component<Eager> {
    let make = |node: &NodeContext| {
        let own = node.own_batches().recover().into_iter().filter(|own| !own.is_ordered);
        let expiries = own.clone().filter_map(|own| Some((own.batch, own.expiry?))).collect();
        let unordered = own.map(|own| (own.batch, own.proposed_in)).collect();
        Eager { node: node.clone(), unordered, expiries, clients: BTreeMap::new() }
    };
    let mempool = Component::new(make).handles::<Accepted>().handles::<PayloadWanted>();
    let mempool = mempool.handles::<Executed>().handles::<Expired>().handles::<Successor>();
    mempool.handles::<Committed>().handles::<BatchExecuted>().handles::<AwaitingOrder>()
}

impl Eager {
    fn start(&mut self, _: &mut Context<Self>) {
        self.node.send(Busy(!self.unordered.is_empty()));
    }

    fn announce(&mut self, batch: Batch) {
        self.unordered.insert(batch.reference(), None);
        self.expiries.extend(batch.label().map(|label| (batch.reference(), label.expiry)));
        self.node.transmit(Destination::Everyone, PeerMessage::Batch(batch.bytes().clone()));
        self.node.send(BatchSealed::new(batch));
    }
}

actor!(Eager, started: Eager::start, {
    Accepted => |this, Accepted(Submitted { batch, reply, .. })| {
        let batch = this.node.own_batches().seal(&[batch]);
        this.clients.entry(batch.reference()).or_default().push(reply.clone());
        this.node.own_batches().accept(&batch, move || reply.stored());
        this.announce(batch);
    };
    Executed => |this, Executed { commit, .. }| {
        for (batch, _) in this.expiries.extract_if(.., |_, expiry| *expiry < commit.index) {
            let node = this.node.clone();
            this.unordered.remove(&batch);
            this.node.own_batches().load(batch, move |batch| node.send(Expired(batch.unwrap())));
        }
    };
    Expired => |this, Expired(old)| {
        let node = this.node.clone();
        let new = this.node.own_batches().seal_again(&old, move |new| node.send(Successor(new)));
        let clients = this.clients.remove(&old.reference()).unwrap_or_default();
        this.clients.insert(new.reference(), clients);
    };
    Successor => |this, Successor(batch)| this.announce(batch);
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
        this.expiries.remove(&batch);
        for client in this.clients.remove(&batch).unwrap_or_default() {
            client.executed(&outcomes);
        }
    };
    AwaitingOrder => |this, awaiting| this.node.send(Busy(awaiting.any));
});
