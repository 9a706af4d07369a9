//! The Committer runs the commit rule.
//!
//! After each commit it decides nothing until the Scheduler has answered. Otherwise the timing of
//! mailboxes would pick the next leader, and validators would fork.

use std::sync::Arc;

use actix::{Actor, Context, Handler};
use hammerhead_protocol::{Orderer, Schedule};

use crate::messages::{HeaderSeen, Ordered, Scheduled, Settle, Settled, VertexAdded};
use crate::{NodeContext, Outlet};

pub(crate) struct Committer {
    orderer: Orderer,
    schedule: Option<Arc<Schedule>>,
    asked_to_settle: bool,
    ordered: Outlet<Ordered>,
    settled: Outlet<Settled>,
}

impl Committer {
    pub(crate) fn new(node: &NodeContext) -> Self {
        Self {
            orderer: node.orderer(),
            schedule: None,
            asked_to_settle: false,
            ordered: node.outlet(),
            settled: node.outlet(),
        }
    }

    fn decide(&mut self) {
        let last = self.orderer.position().index;
        let Some(schedule) = self.schedule.as_ref().filter(|schedule| schedule.commit == last)
        else {
            return;
        };
        if let Some(commit) = self.orderer.next_commit(schedule) {
            self.ordered.send(Ordered(Arc::new(commit)));
        } else if std::mem::take(&mut self.asked_to_settle) {
            self.settled.send(Settled(last));
        }
    }
}

impl Actor for Committer {
    type Context = Context<Self>;
}

impl Handler<VertexAdded> for Committer {
    type Result = ();

    fn handle(&mut self, VertexAdded(vertex): VertexAdded, _: &mut Context<Self>) {
        self.orderer.insert(vertex);
        self.decide();
    }
}

impl Handler<HeaderSeen> for Committer {
    type Result = ();

    fn handle(&mut self, HeaderSeen(header): HeaderSeen, _: &mut Context<Self>) {
        self.orderer.observe(&header);
        self.decide();
    }
}

impl Handler<Scheduled> for Committer {
    type Result = ();

    fn handle(&mut self, Scheduled(schedule): Scheduled, _: &mut Context<Self>) {
        if schedule.commit == self.orderer.position().index {
            self.schedule = Some(schedule);
            self.decide();
        }
    }
}

impl Handler<Settle> for Committer {
    type Result = ();

    fn handle(&mut self, _: Settle, _: &mut Context<Self>) {
        self.asked_to_settle = true;
        self.decide();
    }
}
