//! A running node, and the handle to it.

mod abilities;
mod assembly;
pub(crate) mod builder;
mod cast;
mod commit_parts;
mod fresh_reads;
mod history;
mod needs;
mod receipts;
mod reconfigure;
mod relaying;
mod resume;
pub(crate) mod runner;
mod transition;
mod turns;
mod wiring;

use std::sync::Arc;

use bytes::Bytes;
use futures::{Stream, stream};
use hammerhead_protocol::{
    Batch, BatchError, CommitIndex, Committee, Nonce, Schedule, Transaction, TransactionId,
};
use tokio::sync::broadcast::error::RecvError;
use tokio::sync::watch;

#[cfg(feature = "rocksdb")]
pub(crate) use self::assembly::check_place;
pub use self::builder::NodeBuilder;
pub(crate) use self::commit_parts::{CommitCursor, CommitPart};
use self::fresh_reads::Barriers;
pub use self::history::{CommitRecord, OrderedCommit, OrderedTransaction};
#[cfg(feature = "http")]
pub(crate) use self::receipts::Proof;
use self::turns::Turns;
use crate::base::budget::Budget;
use crate::base::budget::footprint;
use crate::base::halt::Halt;
use crate::journal::Records;
use crate::messages::request::Answered;
use crate::messages::{Lookup, Query, Reply};
use crate::roles::monitor::Board;
use crate::runtime::context::Core;
use crate::runtime::submissions::Request;
use crate::store::StoreError;
use crate::{
    ClientId, Edge, Event, NodeContext, NodeError, Outcome, RequestError, Status, Stopped, Ticket,
};

/// How many queries and lookups may wait for the application, and how many more for a barrier.
const MAX_QUESTIONS: usize = 4096;
/// How many clients' reads of history may wait for the store.
const MAX_READS: usize = 64;
/// How many queries the application is given at a time. Execution waits behind them, and their
/// answers are not counted until they are made.
const QUERIES_AT_ONCE: usize = 32;
/// The same for clients' reads of history. It leaves one of the store's two readers to the node.
const READS_AT_ONCE: usize = 1;
/// How much all streams together keep of the commits that they are in the middle of.
const MAX_OPEN_COMMIT_BYTES: usize = 64 << 20;

/// Stops the node when dropped.
struct Lifeline(Halt);

impl Drop for Lifeline {
    fn drop(&mut self) {
        self.0.stop();
    }
}

/// The handle to a running node. Clones share it, and dropping the last one stops the node.
#[derive(Clone)]
pub struct Node {
    core: Arc<Core>,
    current: watch::Receiver<NodeContext>,
    pub(crate) board: Board,
    client: Option<ClientId>,
    questions: Budget,
    fresh_reads: Budget,
    barriers: Arc<Barriers>,
    reads: Budget,
    query_turns: Arc<Turns>,
    read_turns: Arc<Turns>,
    /// The half of `pending_bytes` that stock libp2p peers may use, all together.
    published: Budget,
    open_commits: Budget,
    _lifeline: Option<Arc<Lifeline>>,
}

impl Node {
    fn new(current: watch::Receiver<NodeContext>, board: Board) -> Self {
        let core = current.borrow().0.core.clone();
        let _lifeline = Some(Arc::new(Lifeline(core.halt().clone())));
        let (questions, reads) = (Budget::new(MAX_QUESTIONS), Budget::new(MAX_READS));
        Self {
            published: core.client_budget.part(core.tuning.pending_bytes / 2),
            core,
            current,
            board,
            client: None,
            questions,
            fresh_reads: Budget::new(MAX_QUESTIONS),
            barriers: Arc::default(),
            reads,
            query_turns: Arc::new(Turns::new(QUERIES_AT_ONCE)),
            read_turns: Arc::new(Turns::new(READS_AT_ONCE)),
            open_commits: Budget::new(MAX_OPEN_COMMIT_BYTES),
            _lifeline,
        }
    }

    /// A handle that does not keep the node running.
    fn detached(&self) -> Self {
        Self { _lifeline: None, ..self.clone() }
    }

    /// A handle that submits in the name of `client`, which a [`Mempool`](crate::Mempool) is told.
    pub fn for_client(&self, client: ClientId) -> Self {
        Self { client: Some(client), ..self.clone() }
    }

    /// What the current actors see.
    pub(crate) fn context(&self) -> NodeContext {
        self.current.borrow().clone()
    }

    /// The current committee.
    pub fn committee(&self) -> Arc<Committee> {
        self.current.borrow().shared_committee()
    }

    /// Submits `payload` under a random nonce, and waits until it has executed here.
    pub async fn submit(&self, payload: impl Into<Bytes>) -> Result<Outcome, RequestError> {
        self.execute(Transaction::new(random_nonce(), payload)).await
    }

    /// Submits a transaction, and waits until it has executed here. Submitting it again, to any
    /// node, gives the same outcome without executing it twice.
    pub async fn execute(&self, transaction: Transaction) -> Result<Outcome, RequestError> {
        let batch = Batch::of(&[transaction], self.committee().parameters())?;
        self.outcome_of(self.submit_batch(batch)?).await
    }

    /// Waits until the one transaction of `ticket` has executed.
    pub(crate) async fn outcome_of(&self, mut ticket: Ticket) -> Result<Outcome, RequestError> {
        let outcomes = ticket.executed().await?;
        let mut outcome = outcomes.first().cloned().ok_or(Stopped)?;
        if self.core.keeps_status {
            // Whoever has an outcome must find its commit in the status and in the history.
            let shown = self.wait_for(|status| status.commit_index >= outcome.commit);
            let (Ok(_) | Err(Stopped)) = shown.await;
        }
        if outcome.result.is_none() {
            outcome.result = self.result_of(outcome.id, outcome.commit).await?;
        }
        Ok(outcome)
    }

    /// Submits a transaction, and waits only until it is on this node's disk.
    pub async fn enqueue(&self, transaction: Transaction) -> Result<TransactionId, RequestError> {
        let batch = Batch::of(&[transaction], self.committee().parameters())?;
        let id = batch.ids()[0];
        self.admit(batch, true, 0)?.stored().await.map(|()| id)
    }

    /// Submits many transactions at once, all or none.
    pub fn submit_batch(&self, batch: Batch) -> Result<Ticket, RequestError> {
        self.admit(batch, false, 0)
    }

    /// Submits `batch` if it fits in `pending_bytes` and `overdraft` more.
    pub(crate) fn admit(
        &self,
        batch: Batch,
        urgent: bool,
        overdraft: usize,
    ) -> Result<Ticket, RequestError> {
        self.admit_within(&self.core.client_budget, batch, urgent, overdraft)
    }

    fn admit_within(
        &self,
        budget: &Budget,
        batch: Batch,
        urgent: bool,
        overdraft: usize,
    ) -> Result<Ticket, RequestError> {
        if batch.label().is_some() {
            return Err(BatchError::Labelled.into());
        }
        // A batch made under other limits would be refused by every peer, for ever. Limits never
        // fall, so it also fits every later epoch.
        batch.check(self.accepting()?.parameters())?;
        let permit = budget.try_overdraw(footprint(&batch), overdraft).ok_or(RequestError::Full)?;
        let latency = self.board.metrics.submission_latency.clone();
        let (ticket, submission) = Ticket::new(permit, latency, self.core.halt().clone());
        self.core.submissions.submit(Request {
            batch,
            client: self.client.clone(),
            urgent,
            is_barrier: false,
            submission,
        });
        Ok(ticket)
    }

    /// The current committee, unless this node can get nothing ordered any longer.
    fn accepting(&self) -> Result<Arc<Committee>, RequestError> {
        let context = self.current.borrow();
        if context.0.has_left_for_good {
            return Err(RequestError::Retired);
        }
        Ok(context.shared_committee())
    }

    /// The application's answer to `path`, from this node's state. After a restart it waits until
    /// the node has [`replayed`](Self::replayed), and so do the other questions.
    pub async fn query(&self, path: impl Into<String>) -> Result<Option<Bytes>, RequestError> {
        Ok(self.query_as_of(path).await?.0)
    }

    /// The same with the last commit that the answer reflects. If a replaced Executor does not name
    /// one, it is the last that had been applied before the query.
    pub async fn query_as_of(
        &self,
        path: impl Into<String>,
    ) -> Result<(Option<Bytes>, CommitIndex), RequestError> {
        self.replayed().await?;
        let (path, applied) = (path.into(), self.board.status.borrow().commit_index);
        let place = self.questions.try_take(1).ok_or(RequestError::Full)?;
        let _turn = self.query_turns.take(&self.client).await;
        drop(place);
        let (answer, commit) = self.ask(|reply| Query(path.clone(), reply)).await?;
        Ok((answer, commit.unwrap_or(applied)))
    }

    /// The commit that executed `id`, if that was within the deduplication window.
    pub async fn lookup(&self, id: TransactionId) -> Result<Option<CommitIndex>, RequestError> {
        self.replayed().await?;
        Ok(self.ask(|reply| Lookup(id, reply)).await?.0)
    }

    async fn ask<T, M: Edge>(
        &self,
        question: impl Fn(Reply<T>) -> M,
    ) -> Result<Answered<T>, RequestError> {
        let (halt, mut current) = (self.core.halt(), self.current.clone());
        loop {
            let (reply, answer) = Reply::new(self.questions.try_take(1).ok_or(RequestError::Full)?);
            let context = current.borrow_and_update().clone();
            context.send(question(reply));
            match halt.unless_stopped(answer).await? {
                Ok(answer) => return Ok(answer),
                // The next epoch's actors are asked again.
                Err(_) if context.is_retiring() => {
                    halt.unless_stopped(current.changed()).await?.map_err(|_| Stopped)?
                }
                Err(_) => return Err(Stopped.into()),
            }
        }
    }

    /// Reads the store for this handle's client. An error stops the node.
    async fn read_in_turn<T: Send + 'static>(
        &self,
        read: impl FnOnce(Records) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Stopped> {
        self.core.journal.ask_in_turn(self.read_turns.take(&self.client), read).await
    }

    /// Where the node stands.
    pub fn status(&self) -> Status {
        self.board.status.borrow().clone()
    }

    /// Waits until the node's status passes `test`.
    pub async fn wait_for(&self, test: impl Fn(&Status) -> bool) -> Result<Status, Stopped> {
        let mut status = self.board.status.subscribe();
        let passed = async { status.wait_for(test).await.map(|status| status.clone()) };
        self.core.halt().unless_stopped(passed).await?.map_err(|_| Stopped)
    }

    /// Waits until the node has applied again all that it had applied before it started, as far
    /// as its disk shows that.
    pub async fn replayed(&self) -> Result<(), Stopped> {
        let before = self.core.shown_before;
        self.wait_for(|status| !self.core.keeps_status || status.commit_index >= before).await?;
        Ok(())
    }

    /// The schedule after the last ordered commit.
    pub fn schedule(&self) -> Arc<Schedule> {
        self.board.schedule.borrow().clone()
    }

    /// What the node does from now until it stops. A reader that falls far behind gets
    /// [`Event::Missed`].
    pub fn events(&self) -> impl Stream<Item = Event> + Send + Unpin + use<> {
        let start = (self.board.events.subscribe(), self.core.halt().clone());
        Box::pin(stream::unfold(start, |(mut events, halt)| async move {
            let event = match halt.unless_stopped(events.recv()).await.ok()? {
                Ok(event) => event,
                Err(RecvError::Lagged(missed)) => Event::Missed(missed),
                Err(RecvError::Closed) => return None,
            };
            Some((event, (events, halt)))
        }))
    }

    /// Stops the node, and waits until its ports and its database are free.
    pub async fn shutdown(&self) -> Result<(), NodeError> {
        self.core.halt().stop();
        self.stopped().await
    }

    /// Waits until the node has stopped. The error is what stopped it, if it failed.
    pub async fn stopped(&self) -> Result<(), NodeError> {
        self.core.halt().finished().await
    }
}

/// A nonce that no other transaction has.
///
/// # Panics
/// If the system has no source of randomness.
pub fn random_nonce() -> Nonce {
    let mut nonce = Nonce([0; 16]);
    getrandom::fill(&mut nonce.0).expect("the system gives random bytes");
    nonce
}
