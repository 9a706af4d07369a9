//! Stopping a node. Any failure stops all of it: a half-dead validator is worse than a dead one.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use hammerhead_net::TransportError;
use hammerhead_protocol::crypto::SignError;
use hammerhead_protocol::{CommitIndex, Epoch, PolicyError};
use tokio::sync::watch;

use crate::base::environment::{Work, Workers};
use crate::store::StoreError;

/// Why a node could not start, or had to stop.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// Its files or its builder's settings are wrong.
    #[error("{0}")]
    Setup(String),
    /// The machine refused it something, such as a port or a thread.
    #[error("{0}")]
    System(String),
    /// The store failed.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The transport could not start.
    #[error(transparent)]
    Transport(#[from] TransportError),
    /// The signer failed.
    #[error(transparent)]
    Sign(#[from] SignError),
    /// It came to another result than a quorum did, at this commit.
    #[error("this node disagrees with the committee at commit {0}: {1}")]
    Diverged(CommitIndex, String),
    /// Part of it panicked or stopped.
    #[error("{0}")]
    Crashed(String),
    /// The parameters of this epoch need a newer program or application. The node has applied
    /// none of the epoch's commits with the wrong rules, and goes on once it is upgraded.
    #[error("upgrade this node for epoch {0}: {1}")]
    Outdated(Epoch, String),
}

impl From<PolicyError> for NodeError {
    fn from(error: PolicyError) -> Self {
        Self::Setup(error.0)
    }
}

impl NodeError {
    /// Stops the node with this error from within an [`Application`](crate::Application), whose
    /// methods cannot fail. It unwinds as a panic does, but prints nothing.
    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    /// Runs `action`, and turns a panic in it into an error that names `part`.
    pub(crate) fn catch<T>(part: &str, action: impl FnOnce() -> T) -> Result<T, Self> {
        catch_unwind(AssertUnwindSafe(action)).map_err(|panic| Self::panicked(part, &*panic))
    }

    pub(crate) fn panicked(part: &str, panic: &(dyn Any + Send)) -> Self {
        if let Some(raised) = panic.downcast_ref::<Self>() {
            return raised.clone();
        }
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
        Self::Crashed(format!("{part} panicked: {text}"))
    }
}

/// The node has stopped. [`Node::stopped`](crate::Node::stopped) says why.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the node has stopped")]
pub struct Stopped;

#[derive(Debug, Default)]
struct State {
    stopping: bool,
    error: Option<NodeError>,
    finished: bool,
}

/// The switch that all parts of a node share.
#[derive(Debug, Clone, Default)]
pub(crate) struct Halt(watch::Sender<State>);

impl Halt {
    pub(crate) fn stop(&self) {
        self.0.send_modify(|state| state.stopping = true);
    }

    /// Only the first failure is kept: later ones follow from it.
    pub(crate) fn fail(&self, error: NodeError) {
        self.0.send_modify(|state| {
            state.stopping = true;
            state.error.get_or_insert(error);
        });
    }

    pub(crate) fn finish(&self) {
        self.0.send_modify(|state| (state.stopping, state.finished) = (true, true));
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.0.borrow().stopping
    }

    pub(crate) async fn stopping(&self) {
        // This holds the sender, so the wait cannot fail.
        self.0.subscribe().wait_for(|state| state.stopping).await.ok();
    }

    pub(crate) async fn finished(&self) -> Result<(), NodeError> {
        self.0.subscribe().wait_for(|state| state.finished).await.ok();
        self.error().map_or(Ok(()), Err)
    }

    pub(crate) fn error(&self) -> Option<NodeError> {
        self.0.borrow().error.clone()
    }

    pub(crate) async fn unless_stopped<T>(
        &self,
        future: impl Future<Output = T>,
    ) -> Result<T, Stopped> {
        tokio::select! {
            biased;
            value = future => Ok(value),
            () = self.stopping() => Err(Stopped),
        }
    }
}

/// Workers whose panics stop the node.
#[derive(Clone)]
pub(crate) struct Offload {
    workers: Arc<dyn Workers>,
    halt: Halt,
}

impl Offload {
    pub(crate) fn new(workers: Arc<dyn Workers>) -> Self {
        Self { workers, halt: Halt::default() }
    }

    pub(crate) fn halt(&self) -> &Halt {
        &self.halt
    }

    pub(crate) fn cores(&self) -> usize {
        self.workers.cores().get()
    }

    pub(crate) fn run(&self, work: Work, job: impl FnOnce() + Send + 'static) {
        let halt = self.halt.clone();
        let guarded =
            move || NodeError::catch("a worker", job).unwrap_or_else(|error| halt.fail(error));
        self.workers.run(work, Box::new(guarded));
    }
}
