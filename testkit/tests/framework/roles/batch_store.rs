//! A BatchStore without a cache or budgets, which reads every batch back to execute it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hammerhead_actors::actix::{AsyncContext, Context, Handler, Message};
use hammerhead_actors::handles::Garbage;
use hammerhead_actors::messages::*;
use hammerhead_actors::protocol::{Batch, BatchRef, Certificate, Header, VertexId};
use hammerhead_actors::{Component, NodeContext};

struct Swept(Garbage);

impl Message for Swept {
    type Result = ();
}

pub(super) struct Pantry {
    node: NodeContext,
    /// All that it has stored since it started, none of which it ever deletes.
    stored: BTreeSet<BatchRef>,
    unchecked: BTreeMap<VertexId, Header>,
    to_load: BTreeMap<BatchRef, Certificate>,
    is_pruning: bool,
}

pub(super) fn component() -> Component<Pantry> {
    let make = |node: &NodeContext| {
        let (stored, unchecked, to_load) = Default::default();
        Pantry { node: node.clone(), stored, unchecked, to_load, is_pruning: false }
    };
    let store = Component::new(make).handles::<BatchSealed>().handles::<BatchReceived>();
    store
        .handles::<CheckHeader>()
        .handles::<LoadBatches>()
        .handles::<BatchLoaded>()
        .handles::<Prunable>()
}

impl Pantry {
    fn start(&mut self, context: &mut Context<Self>) {
        context.run_interval(Duration::from_millis(100), |this, _| {
            for header in this.unchecked.values() {
                this.want(&header.batches, header, None);
            }
            for (batch, vertex) in &this.to_load {
                this.want(&[*batch], vertex.header(), Some(vertex.clone()));
            }
        });
    }

    fn want(&self, batches: &[BatchRef], header: &Header, named_by: Option<Certificate>) {
        let items = batches.iter().copied().map(Item::Batch).collect();
        let first = self.node.committee().members()[header.author.index()].identity;
        self.node.send(Wanted { items, first, named_by });
    }

    fn note(&mut self, batch: Batch) {
        self.stored.insert(batch.reference());
        self.confirm();
        if self.to_load.remove(&batch.reference()).is_some() {
            self.node.send(BatchLoaded(batch));
        }
    }

    fn confirm(&mut self) {
        let is_held =
            |header: &Header| header.batches.iter().all(|each| self.stored.contains(each));
        for (id, header) in self.unchecked.extract_if(.., |_, header| is_held(header)) {
            self.node.send(BatchesHeld(id, header.digest()));
        }
    }

    fn prune(&mut self, context: &Context<Self>) {
        if !std::mem::replace(&mut self.is_pruning, true) {
            let address = context.address();
            self.node.batches().find_garbage(move |garbage| address.do_send(Swept(garbage)));
        }
    }
}

impl Handler<Prunable> for Pantry {
    type Result = ();

    fn handle(&mut self, _: Prunable, context: &mut Context<Self>) {
        self.prune(context);
    }
}

actor!(Pantry, started: Pantry::start, {
    BatchSealed => |this, sealed| this.note(sealed.batch);
    BatchReceived => |this, BatchReceived { batch, .. }| {
        this.node.batches().put(&batch);
        this.node.send(Found(batch.reference()));
        this.note(batch);
    };
    CheckHeader => |this, CheckHeader(header)| {
        this.unchecked.insert(header.id(), header);
        this.confirm();
    };
    LoadBatches => |this, LoadBatches(wanted)| {
        for NamedBatch { batch, vertex } in wanted {
            this.to_load.insert(batch, vertex);
            let node = this.node.clone();
            this.node.read(move |records| {
                let found = records.batch(batch, node.committee().parameters())?;
                found.into_iter().for_each(|batch| node.send(BatchLoaded(batch)));
                Ok(())
            });
        }
    };
    BatchLoaded => |this, BatchLoaded(batch)| drop(this.to_load.remove(&batch.reference()));
    Swept => |this, Swept(garbage)| {
        let named = |batch: &BatchRef| {
            this.node.vertices().recovered().iter().any(|vertex| vertex.batches.contains(batch))
        };
        this.node.batches().delete(garbage, |batch| this.stored.contains(batch) || named(batch));
        this.is_pruning = false;
    };
});
