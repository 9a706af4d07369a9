//! The Scheduler runs the leader policy, and stores each commit together with the policy's state
//! so that a restart finds the two in step.

use actix::{Actor, Context, Handler};
use hammerhead_protocol::Election;

use crate::messages::{Committed, Ordered, Scheduled};
use crate::{Event, NodeContext};

pub(crate) struct Scheduler {
    node: NodeContext,
    election: Election,
}

impl Scheduler {
    pub(crate) fn new(node: &NodeContext, election: Election) -> Self {
        Self { node: node.clone(), election }
    }
}

impl Actor for Scheduler {
    type Context = Context<Self>;

    fn started(&mut self, _: &mut Context<Self>) {
        self.node.send(Scheduled(self.election.schedule().clone()));
    }
}

impl Handler<Ordered> for Scheduler {
    type Result = ();

    fn handle(&mut self, Ordered(commit): Ordered, _: &mut Context<Self>) {
        let before = self.election.schedule().clone();
        let swap = self.election.on_commit(&commit);
        let after = self.election.schedule();
        let swapped =
            swap.is_some() || before.demoted != after.demoted || before.benched != after.benched;
        self.node.store_commit(&commit, swap, self.election.save());
        self.node.send(Committed(commit));
        self.node.send(Scheduled(after.clone()));
        if swapped {
            self.node.emit(Event::Swapped(after.clone()));
        }
    }
}
