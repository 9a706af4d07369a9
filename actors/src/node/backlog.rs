//! Lets the standard actors take the messages that count towards their backlog.

use actix::{Context, Handler};

use crate::roles::batcher::Batcher;
use crate::roles::certifier::Certifier;
use crate::roles::checkpointer::Checkpointer;
use crate::roles::committer::Committer;
use crate::roles::dag_builder::DagBuilder;
use crate::roles::executor::Executor;
use crate::roles::gossip::Gossip;
use crate::roles::monitor::Monitor;
use crate::roles::scheduler::Scheduler;
use crate::roles::syncer::Syncer;
use crate::runtime::backlog::Queued;

macro_rules! handle_queued {
    ($($actor:ty),*) => {$(
        impl<M> Handler<Queued<Self, M>> for $actor {
            type Result = ();

            fn handle(&mut self, queued: Queued<Self, M>, context: &mut Context<Self>) {
                queued.deliver(self, context)
            }
        }
    )*};
}

handle_queued!(
    Gossip,
    Certifier,
    DagBuilder,
    Committer,
    Scheduler,
    Executor,
    Batcher,
    Checkpointer,
    Syncer,
    Monitor
);
