//! An Executor that checks nothing, takes its time, and notes each commit that it is given.

use std::time::Duration;

use hammerhead_actors::actix::{AsyncContext, Context, Handler};
use hammerhead_actors::messages::*;
use hammerhead_actors::{CommitInfo, Component, NodeContext, StateMachine};

use crate::support::Notes;

pub(super) struct Leisurely {
    node: NodeContext,
    machine: StateMachine,
    given: Notes<CommitInfo>,
}

pub(super) fn component(given: Notes<CommitInfo>) -> Component<Leisurely> {
    let make = move |node: &NodeContext| Leisurely {
        node: node.clone(),
        machine: node.state_machine(),
        given: given.clone(),
    };
    Component::new(make).handles::<Submitted>().handles::<Execute>().handles::<TakeSnapshot>()
}

impl Handler<Execute> for Leisurely {
    type Result = ();

    fn handle(&mut self, part: Execute, context: &mut Context<Self>) {
        self.given.push(part.commit);
        let slice = self.machine.begin(part);
        context.run_later(Duration::from_millis(1), move |this, _| {
            let mut results = slice.results();
            for payload in slice.payloads() {
                results.push(this.machine.application_mut().execute(payload, slice.commit()));
            }
            this.node.send(this.machine.finish(slice, results).unwrap());
        });
    }
}

actor!(Leisurely {
    Submitted => |this, submitted| this.node.send(Accepted(submitted));
    TakeSnapshot => |this, request| this.node.send(this.machine.snapshot(&request));
});
