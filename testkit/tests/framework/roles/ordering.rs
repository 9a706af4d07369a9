//! A Committer without the early commit, and a Scheduler that tells nobody of its swaps.

use std::sync::Arc;

use hammerhead_actors::actix::Context;
use hammerhead_actors::messages::*;
use hammerhead_actors::protocol::{Election, Orderer, Schedule};
use hammerhead_actors::{Component, NodeContext};

pub(super) struct Patient {
    node: NodeContext,
    orderer: Orderer,
    schedule: Option<Arc<Schedule>>,
    asked: bool,
}

/// It does not receive `Settle` yet.
pub(super) fn half_a_committer() -> Component<Patient> {
    let make = |node: &NodeContext| Patient {
        node: node.clone(),
        orderer: node.orderer(),
        schedule: None,
        asked: false,
    };
    Component::new(make).handles::<VertexAdded>().handles::<Scheduled>()
}

impl Patient {
    fn decide(&mut self) {
        let last = self.orderer.position().index;
        let Some(schedule) = self.schedule.as_ref().filter(|each| each.commit == last) else {
            return;
        };
        if let Some(commit) = self.orderer.next_commit(schedule) {
            self.node.send(Ordered(Arc::new(commit)));
        } else if std::mem::take(&mut self.asked) {
            self.node.send(Settled(last));
        }
    }
}

actor!(Patient {
    VertexAdded => |this, VertexAdded(vertex)| { this.orderer.insert(vertex); this.decide() };
    Scheduled => |this, Scheduled(schedule)| { this.schedule = Some(schedule); this.decide() };
    Settle => |this, _| { this.asked = true; this.decide() };
});

pub(super) struct Quiet(NodeContext, Election);

pub(super) fn scheduler() -> Component<Quiet> {
    Component::new(|node| Quiet(node.clone(), node.election().unwrap())).handles::<Ordered>()
}

impl Quiet {
    fn start(&mut self, _: &mut Context<Self>) {
        self.0.send(Scheduled(self.1.schedule().clone()));
    }
}

actor!(Quiet, started: Quiet::start, {
    Ordered => |this, Ordered(commit)| {
        let swap = this.1.on_commit(&commit);
        this.0.store_commit(&commit, swap, this.1.save());
        this.0.send(Committed(commit));
        this.0.send(Scheduled(this.1.schedule().clone()));
    };
});
