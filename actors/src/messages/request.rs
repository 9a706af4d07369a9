//! A client's requests on their way through the actors, and their answers.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use hammerhead_protocol::{BatchError, CommitIndex, CommitteeError, PolicyError, TransactionId};
use parking_lot::Mutex;
use tokio::sync::{oneshot, watch};
use tokio::time::Instant;

use crate::base::budget::Permit;
use crate::base::halt::{Halt, Stopped};
use crate::base::timing::Timing;
use crate::store::StoreError;

/// Why a node did not do what was asked.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RequestError {
    /// The transactions are malformed or too large.
    #[error(transparent)]
    Invalid(#[from] BatchError),
    /// The application refused a transaction, so none of the request was accepted.
    #[error("{reason}")]
    #[non_exhaustive]
    Rejected {
        /// Which one, counted from 0.
        position: usize,
        /// The application's words.
        reason: String,
    },
    /// The node holds all the work that it may. Nothing was accepted; try again soon.
    #[error("the node is full; try again soon")]
    Full,
    /// A fresh read was asked of a network that follows protocol 1.
    #[error("fresh reads need protocol 2, and this network follows protocol 1")]
    NoFreshReads,
    /// The history that was asked for is no longer kept.
    #[error(transparent)]
    Pruned(#[from] Pruned),
    /// The members and parameters that were to be staged cannot form the next committee.
    #[error(transparent)]
    Committee(#[from] CommitteeError),
    /// The node has stopped. A transaction may still execute, so retry it with the same nonce.
    #[error(transparent)]
    Stopped(#[from] Stopped),
    /// The node could not read that part of its history. Ask again later, or ask another node.
    #[error("this node cannot read that part of its history; ask another")]
    Unreadable(#[source] StoreError),
    /// The policy that was to be staged refuses its options.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// The node left the committee so long ago that it could be cut off before it has passed a
    /// transaction on. Nothing was accepted; submit to another node.
    #[error("this node has left the committee and takes no more transactions; use another")]
    Retired,
}

/// A commit is older than the history that the node keeps.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("that commit has been pruned; the oldest that this node keeps is {oldest}")]
#[non_exhaustive]
pub struct Pruned {
    /// The oldest commit that it keeps.
    pub oldest: CommitIndex,
}

/// What became of a transaction.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Outcome {
    /// The transaction.
    pub id: TransactionId,
    /// The commit that executed it. For a retry, the one that did so first.
    pub commit: CommitIndex,
    /// The application's result. A [`Ticket`] leaves it out for a retry, and a node lacks it for
    /// commits that the application's own database held before the node's store did, and beyond
    /// the [limit on results](crate::Results).
    pub result: Option<Bytes>,
}

impl Outcome {
    /// For an Executor: `id` gave `result` in `commit`.
    pub fn new(id: TransactionId, commit: CommitIndex, result: Option<Bytes>) -> Self {
        Self { id, commit, result }
    }
}

#[derive(Debug, Clone)]
enum Progress {
    Submitted,
    Stored,
    Executed(Arc<[Outcome]>),
    Rejected(RequestError),
}

impl Progress {
    fn is_final(&self) -> bool {
        matches!(self, Self::Executed(_) | Self::Rejected(_))
    }
}

/// Tells a client how far its transactions have come. They count against the node's budget until
/// the last clone is dropped.
#[derive(Clone)]
pub struct ClientReply {
    submission: Arc<Submission>,
    /// Submits the transactions again if an epoch's actors end without having answered.
    _entry: Arc<dyn Send + Sync>,
}

#[derive(Debug)]
pub(crate) struct Submission {
    /// It is dropped before `progress`, so the room is free once [`Ticket::released`] says so.
    _permit: Permit,
    progress: watch::Sender<Progress>,
    since: Instant,
    latency: Timing,
}

impl Submission {
    pub(crate) fn is_answered(&self) -> bool {
        self.progress.borrow().is_final()
    }
}

impl fmt::Debug for ClientReply {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.submission.fmt(out)
    }
}

impl ClientReply {
    pub(crate) fn new(submission: Arc<Submission>, entry: impl Send + Sync + 'static) -> Self {
        Self { submission, _entry: Arc::new(entry) }
    }

    /// They are on disk.
    pub fn stored(&self) {
        self.submission.progress.send_if_modified(|progress| {
            let first = matches!(progress, Progress::Submitted);
            if first {
                *progress = Progress::Stored;
            }
            first
        });
    }

    /// They have executed.
    pub fn executed(&self, outcomes: &[Outcome]) {
        self.submission.latency.record(self.submission.since.elapsed());
        self.submission.progress.send_replace(Progress::Executed(outcomes.into()));
    }

    /// There is no room for them. The client may try again soon.
    pub fn full(&self) {
        self.submission.progress.send_replace(Progress::Rejected(RequestError::Full));
    }

    /// The one at `position` is refused, and with it all.
    pub fn rejected(&self, position: usize, reason: String) {
        self.submission
            .progress
            .send_replace(Progress::Rejected(RequestError::Rejected { position, reason }));
    }
}

/// Follows submitted transactions. Dropping it does not withdraw them.
#[derive(Debug)]
pub struct Ticket {
    progress: watch::Receiver<Progress>,
    halt: Halt,
}

impl Ticket {
    pub(crate) fn new(permit: Permit, latency: Timing, halt: Halt) -> (Self, Arc<Submission>) {
        let (sender, progress) = watch::channel(Progress::Submitted);
        let submission =
            Submission { progress: sender, since: Instant::now(), latency, _permit: permit };
        (Self { progress, halt }, Arc::new(submission))
    }

    /// Waits until they are on this node's disk. From then on they execute whenever it can reach a
    /// quorum, whatever crashes in between.
    pub async fn stored(&mut self) -> Result<(), RequestError> {
        self.reach(|progress| !matches!(progress, Progress::Submitted)).await.map(drop)
    }

    /// Waits until they have executed on this node.
    pub async fn executed(&mut self) -> Result<Arc<[Outcome]>, RequestError> {
        match self.reach(Progress::is_final).await? {
            Progress::Executed(outcomes) => Ok(outcomes),
            _ => Err(Stopped.into()),
        }
    }

    /// Ends once they no longer count against the node's budget.
    #[cfg(feature = "http")]
    pub(crate) fn released(&self) -> impl Future<Output = ()> + use<> {
        let mut progress = self.progress.clone();
        async move { while progress.changed().await.is_ok() {} }
    }

    async fn reach(
        &mut self,
        reached: impl Fn(&Progress) -> bool,
    ) -> Result<Progress, RequestError> {
        let wait = async { self.progress.wait_for(reached).await.map(|progress| progress.clone()) };
        match self.halt.unless_stopped(wait).await?.map_err(|_| Stopped)? {
            // A mempool that goes down with its node drops all that it holds.
            Progress::Rejected(RequestError::Full) if self.halt.is_stopping() => {
                Err(Stopped.into())
            }
            Progress::Rejected(error) => Err(error),
            progress => Ok(progress),
        }
    }
}

/// Carries one answer back to a client.
#[derive(Debug, Clone)]
pub struct Reply<T>(Arc<Mutex<Option<Waiting<T>>>>);

type Waiting<T> = (oneshot::Sender<Answered<T>>, Permit);

/// An answer, with the commit that it reflects if the Executor has said so.
pub(crate) type Answered<T> = (T, Option<CommitIndex>);

impl<T> Reply<T> {
    pub(crate) fn new(permit: Permit) -> (Self, oneshot::Receiver<Answered<T>>) {
        let (sender, receiver) = oneshot::channel();
        (Self(Arc::new(Mutex::new(Some((sender, permit))))), receiver)
    }

    /// Answers. Only the first answer counts.
    pub fn send(&self, answer: T) {
        self.deliver((answer, None));
    }

    /// The same, for an answer from the state after `commit`.
    pub fn send_as_of(&self, answer: T, commit: CommitIndex) {
        self.deliver((answer, Some(commit)));
    }

    /// Whether the client still waits for an answer.
    pub(crate) fn is_awaited(&self) -> bool {
        self.0.lock().as_ref().is_some_and(|(sender, _)| !sender.is_closed())
    }

    fn deliver(&self, answer: Answered<T>) {
        if let Some((sender, _permit)) = self.0.lock().take() {
            // The client may have gone.
            drop(sender.send(answer));
        }
    }
}
