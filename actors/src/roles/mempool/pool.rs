//! The user's say in which transactions a node takes, and which go first.

use std::collections::VecDeque;

use hammerhead_protocol::Batch;

use crate::ClientId;
use crate::base::budget::Permit;
use crate::messages::{ClientReply, Submitted};

/// Holds the transactions that this node's clients have submitted and the application has
/// [accepted](crate::Application::check), until they are sealed into batches. Give one to
/// [`NodeBuilder::mempool`](crate::NodeBuilder::mempool). The default is first come, first served.
///
/// The node selects no more than its next header can name. So under load the rest wait here, and
/// your order decides who goes first. They are on disk only once selected.
///
/// It runs on the consensus thread and must not block. It is local to its node, so it need not be
/// deterministic, and it cannot keep other validators from ordering what it would refuse.
pub trait Mempool: Send + 'static {
    /// Keeps `submission`, or [rejects](Submission::reject) it. Dropping one, now or later, tells
    /// its client that the node is full.
    fn admit(&mut self, submission: Submission);

    /// Gives up the submission to be sealed next, or `None` if none should be sealed now.
    fn select(&mut self) -> Option<Submission>;

    /// Called once for each submission that was selected, when it has executed. It is also called
    /// for one that the node loses track of by skipping to a snapshot, and then admits again.
    fn finished(&mut self, _client: Option<&ClientId>, _transactions: &Batch) {}
}

/// The transactions of one request, which are sealed together or not at all.
#[derive(Debug)]
pub struct Submission {
    pub(super) submitted: Submitted,
    pub(super) on_drop: TurnAway,
    /// Counts the bytes that wait in the pool, however the submission leaves it.
    pub(super) _waiting: Permit,
}

impl Submission {
    /// The transactions.
    pub fn transactions(&self) -> &Batch {
        &self.submitted.batch
    }

    /// Who submitted them, if the node knows.
    pub fn client(&self) -> Option<&ClientId> {
        self.submitted.client.as_ref()
    }

    /// Refuses all of them because of the one at `position`. The client is given `reason`.
    pub fn reject(self, position: usize, reason: impl Into<String>) {
        self.into_submitted().reply.rejected(position, reason.into());
    }

    pub(super) fn into_submitted(mut self) -> Submitted {
        self.on_drop.0 = None;
        self.submitted
    }
}

/// Answers a client whose submission is dropped.
#[derive(Debug)]
pub(super) struct TurnAway(pub(super) Option<ClientReply>);

impl Drop for TurnAway {
    fn drop(&mut self) {
        if let Some(client) = &self.0 {
            client.full();
        }
    }
}

#[derive(Default)]
pub(super) struct FirstCome(VecDeque<Submission>);

impl Mempool for FirstCome {
    fn admit(&mut self, submission: Submission) {
        self.0.push_back(submission);
    }

    fn select(&mut self) -> Option<Submission> {
        self.0.pop_front()
    }
}
