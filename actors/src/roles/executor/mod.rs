//! The Executor owns the application: it checks clients' transactions, applies commits, and
//! answers queries. It also draws up checkpoints and takes snapshots. It has a thread of its own,
//! and nothing in consensus waits for it.

mod archive;
mod chronicle;
mod dedup;
mod feed;
mod machine;
mod resume;

use std::sync::Arc;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_protocol::Commit;
use tokio::time::Instant;

pub(crate) use self::archive::{Attested, Downloading};
use self::feed::{Feed, Step};
pub(crate) use self::machine::Machine;
pub(crate) use self::resume::NotInstalled;
use crate::NodeContext;
use crate::base::carry_over::Borrowed;
use crate::messages::transition::Succeed;
use crate::messages::{
    Accepted, BatchLoaded, Committed, LoadBatches, Lookup, Query, Sealed, Submitted,
};

#[derive(Message)]
#[rtype(result = "()")]
struct FromStore(Vec<Arc<Commit>>);

/// Sent to itself between commits, so that clients are served during a long replay.
#[derive(Message)]
#[rtype(result = "()")]
struct Continue;

/// Batcher → Executor: batches of this many bytes were stored and never ordered. They count as
/// history, or a faulty peer could fill the disk with them before anything is pruned.
#[derive(Clone, Message)]
#[rtype(result = "()")]
pub(crate) struct Wasted(pub(crate) u64);

pub(crate) struct Executor {
    node: NodeContext,
    machine: Borrowed<Machine>,
    feed: Feed,
    continuing: bool,
    /// Queries that came during a commit. Their permits bound them.
    queries: Vec<Query>,
}

impl Executor {
    pub(crate) fn new(node: &NodeContext, mut machine: Borrowed<Machine>) -> Self {
        machine.known_ending.clone_from(&node.recovered().ending);
        machine.archive.validates = node.validator().is_some();
        let feed = Feed::new(machine.applied().index, node.recovered().position.index);
        Self { node: node.clone(), machine, feed, continuing: false, queries: Vec::new() }
    }

    /// Goes on until a batch is missing or a commit ends.
    fn advance(&mut self, context: &Context<Self>) {
        self.read_ahead(context);
        while !self.continuing
            && !self.machine.has_ended()
            && !self.node.is_retiring()
            && let Some(step) = self.feed.next()
        {
            match step {
                Step::Begin(commit) => {
                    if let Err(error) = self.machine.begin(commit) {
                        return self.node.fail(error);
                    }
                }
                Step::Batch(batch) => self.machine.execute(&batch),
                Step::End => {
                    self.end_commit();
                    self.continuing = true;
                    context.address().do_send(Continue);
                }
            }
            self.read_ahead(context);
        }
    }

    fn read_ahead(&mut self, context: &Context<Self>) {
        let batches = self.feed.batches_to_load();
        if !batches.is_empty() {
            self.node.send(LoadBatches(batches));
        }
        if let Some(range) = self.feed.start_reading() {
            let address = context.address();
            self.node.journal().read(move |records| {
                let read =
                    |index| records.commit(records.stored_commit(index)?.summary).map(Arc::new);
                let commits = range.start().through(*range.end()).map(read);
                address.do_send(FromStore(commits.collect::<Result<_, _>>()?));
                Ok(())
            });
        }
    }

    fn end_commit(&mut self) {
        let Some(applied) = self.machine.end() else { return };
        self.node.journal().write(applied.changes);
        self.node.send(applied.executed);
        applied.batches.into_iter().for_each(|batch| self.node.send(batch));
        if let Some((checkpoint, prunable)) = applied.sealed {
            self.node.send(Sealed(checkpoint));
            self.node.send(prunable);
        }
        if let Some(cause) = applied.refused_committee {
            slog::warn!(self.node.logger(), "ignored the application's next committee: {cause}");
        }
        self.answer_queries();
    }

    fn answer_queries(&mut self) {
        for Query(path, reply) in self.queries.drain(..) {
            reply.send(self.machine.application().query(&path));
        }
    }
}

impl Actor for Executor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.advance(context);
    }
}

impl Handler<Committed> for Executor {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, context: &mut Context<Self>) {
        self.feed.committed(&commit);
        self.advance(context);
    }
}

impl Handler<FromStore> for Executor {
    type Result = ();

    fn handle(&mut self, FromStore(commits): FromStore, context: &mut Context<Self>) {
        self.feed.finish_reading(&commits);
        self.advance(context);
    }
}

impl Handler<BatchLoaded> for Executor {
    type Result = ();

    fn handle(&mut self, BatchLoaded(batch): BatchLoaded, context: &mut Context<Self>) {
        self.feed.loaded(batch);
        self.advance(context);
    }
}

impl Handler<Continue> for Executor {
    type Result = ();

    fn handle(&mut self, _: Continue, context: &mut Context<Self>) {
        self.continuing = false;
        self.advance(context);
    }
}

impl Handler<Submitted> for Executor {
    type Result = ();

    fn handle(&mut self, submitted: Submitted, _: &mut Context<Self>) {
        // An observer could not get it ordered again: nobody adopts a batch that was just ordered.
        if let Some(outcomes) = self.machine.earlier_outcomes(&submitted.batch) {
            return submitted.reply.executed(&outcomes);
        }
        match self.machine.refusal(&submitted.batch) {
            Some((position, reason)) => submitted.reply.rejected(position, reason),
            None => self.node.send(Accepted(submitted)),
        }
    }
}

impl Handler<Query> for Executor {
    type Result = ();

    fn handle(&mut self, query: Query, _: &mut Context<Self>) {
        self.queries.push(query);
        if self.machine.is_between_commits() {
            self.answer_queries();
        }
    }
}

/// It is the Executor that ends its epoch's actors: they must not wait for a slow application.
impl Handler<Succeed> for Executor {
    type Result = ();

    fn handle(&mut self, succeed: Succeed, _: &mut Context<Self>) {
        if let Some(transition) = succeed.take_if_due(self.machine.applied().index) {
            self.node.retire(transition);
        }
    }
}

impl Handler<Wasted> for Executor {
    type Result = ();

    fn handle(&mut self, Wasted(bytes): Wasted, _: &mut Context<Self>) {
        self.machine.history_bytes += bytes;
    }
}

impl Handler<Attested> for Executor {
    type Result = ();

    fn handle(&mut self, Attested(checkpoint): Attested, _: &mut Context<Self>) {
        self.machine.archive.attest(&checkpoint);
    }
}

impl Handler<Downloading> for Executor {
    type Result = ();

    fn handle(&mut self, _: Downloading, _: &mut Context<Self>) {
        self.machine.archive.downloaded_at = Some(Instant::now());
    }
}

impl Handler<Lookup> for Executor {
    type Result = ();

    fn handle(&mut self, Lookup(id, reply): Lookup, _: &mut Context<Self>) {
        reply.send(self.machine.commit_of(&id));
    }
}
