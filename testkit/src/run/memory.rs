//! The invariant `bounded-memory`: what a validator holds while it executes a commit does not grow
//! with that commit, whose size a faulty validator chooses.
//!
//! Simulated validators share one heap, so it is weighed on the edges. An outcome is held from when
//! the Executor reports it until History gives it out.

use std::sync::Arc;

use hammerhead_actors::actix::{Actor, Context, Handler};
use hammerhead_actors::messages::{Applied, BatchExecuted, Executed};
use hammerhead_actors::{Component, NodeBuilder};
use hammerhead_protocol::ValidatorId;
use parking_lot::Mutex;

use super::audit::Auditor;

/// What may be left of a commit's earlier parts when the next has been applied.
const MAX_HELD_BYTES: usize = 64 << 20;

struct Scales {
    me: ValidatorId,
    held_bytes: usize,
    auditor: Arc<Mutex<Auditor>>,
}

pub(super) fn attach(
    node: NodeBuilder,
    me: ValidatorId,
    auditor: Arc<Mutex<Auditor>>,
) -> NodeBuilder {
    let scales = Component::new(move |_| Scales { me, held_bytes: 0, auditor: auditor.clone() });
    node.attach(scales.handles::<Applied>().handles::<BatchExecuted>().handles::<Executed>())
}

fn weight(BatchExecuted(_, outcomes): &BatchExecuted) -> usize {
    let results = outcomes.iter().filter_map(|outcome| outcome.result.as_ref());
    size_of_val(&**outcomes) + results.map(|result| result.len()).sum::<usize>()
}

impl Actor for Scales {
    type Context = Context<Self>;
}

impl Handler<Applied> for Scales {
    type Result = ();

    fn handle(&mut self, applied: Applied, _: &mut Context<Self>) {
        let Self { me, held_bytes, .. } = *self;
        if held_bytes > MAX_HELD_BYTES {
            let detail =
                format!("validator {me} holds {held_bytes} bytes of one commit's outcomes");
            self.auditor.lock().violate("bounded-memory", detail);
        }
        self.held_bytes += applied.batches.iter().map(weight).sum::<usize>();
    }
}

impl Handler<BatchExecuted> for Scales {
    type Result = ();

    fn handle(&mut self, batch: BatchExecuted, _: &mut Context<Self>) {
        self.held_bytes = self.held_bytes.saturating_sub(weight(&batch));
    }
}

impl Handler<Executed> for Scales {
    type Result = ();

    fn handle(&mut self, _: Executed, _: &mut Context<Self>) {
        self.held_bytes = 0;
    }
}
