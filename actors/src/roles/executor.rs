//! The Executor runs the application: it checks clients' transactions, executes what History gives
//! it, and answers queries. It is on a thread apart, and nothing in consensus waits for it.

use actix::{Actor, Context, Handler};
use hammerhead_protocol::Batch;

use crate::messages::{Accepted, Execute, Lookup, Query, Submitted, TakeSnapshot};
use crate::{NodeContext, StateMachine};

pub(crate) struct Executor {
    node: NodeContext,
    machine: StateMachine,
    /// These wait while a commit is half done, so that clients never see such a state. Their
    /// permits bound them.
    submissions: Vec<Submitted>,
    queries: Vec<Query>,
}

impl Executor {
    pub(crate) fn new(node: &NodeContext) -> Self {
        let (submissions, queries) = Default::default();
        Self { node: node.clone(), machine: node.state_machine(), submissions, queries }
    }

    /// The first transaction of `batch` that the application refuses, and why. A retry passes: the
    /// state that it would be checked against already holds its effect.
    fn refusal(&self, batch: &Batch) -> Option<(usize, String)> {
        if self.node.committee().rules().has_read_barriers()
            && let Some(position) = batch.read_barriers().position(|is_barrier| is_barrier)
        {
            return Some((position, "that nonce is reserved for read barriers".into()));
        }
        batch.payloads().zip(batch.ids()).enumerate().find_map(|(position, (payload, id))| {
            let reason = self.machine.application().check(payload).err()?;
            self.machine.commit_of(id).is_none().then_some((position, reason))
        })
    }

    fn check(&self, submitted: Submitted) {
        if submitted.is_barrier {
            return self.node.send(Accepted(submitted));
        }
        // An observer could not get it ordered again: nobody adopts a batch that was just ordered.
        if let Some(outcomes) = self.machine.earlier_outcomes(&submitted.batch) {
            return submitted.reply.executed(&outcomes);
        }
        match self.refusal(&submitted.batch) {
            Some((position, reason)) => submitted.reply.rejected(position, reason),
            None => self.node.send(Accepted(submitted)),
        }
    }

    fn serve_clients(&mut self) {
        if self.machine.is_between_commits() {
            std::mem::take(&mut self.submissions).into_iter().for_each(|each| self.check(each));
            for Query(path, reply) in self.queries.drain(..).filter(|query| query.1.is_awaited()) {
                let answer = self.machine.application().query(&path);
                reply.send_as_of(answer, self.machine.reflected_commit());
            }
        }
    }
}

impl Actor for Executor {
    type Context = Context<Self>;
}

impl Handler<Execute> for Executor {
    type Result = ();

    fn handle(&mut self, part: Execute, _: &mut Context<Self>) {
        let slice = self.machine.begin(part);
        let (payloads, mut results) = (slice.payloads(), slice.results());
        if !payloads.is_empty() {
            self.machine.application_mut().execute_slice(&payloads, slice.commit(), &mut results);
        }
        match self.machine.finish(slice, results) {
            Ok(applied) => self.node.send(applied),
            Err(error) => return self.node.fail(error),
        }
        self.serve_clients();
    }
}

impl Handler<TakeSnapshot> for Executor {
    type Result = ();

    fn handle(&mut self, request: TakeSnapshot, _: &mut Context<Self>) {
        self.node.send(self.machine.snapshot(&request));
    }
}

impl Handler<Submitted> for Executor {
    type Result = ();

    fn handle(&mut self, submitted: Submitted, _: &mut Context<Self>) {
        self.submissions.push(submitted);
        self.serve_clients();
    }
}

impl Handler<Query> for Executor {
    type Result = ();

    fn handle(&mut self, query: Query, _: &mut Context<Self>) {
        self.queries.push(query);
        self.serve_clients();
    }
}

impl Handler<Lookup> for Executor {
    type Result = ();

    fn handle(&mut self, Lookup(id, reply): Lookup, _: &mut Context<Self>) {
        reply.send(self.machine.commit_of(&id));
    }
}
