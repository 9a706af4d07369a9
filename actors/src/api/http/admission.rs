//! Sharing `pending_bytes` among the clients that submit.

use std::time::Duration;

use bytes::Bytes;
use hammerhead_protocol::{Batch, BatchError};

use super::Api;
use super::error::Answer;
use super::guard::Caller;
use super::limits::{self, PENDING_RESERVE_PART};
use super::shares::{Line, Shares};
use crate::base::budget::footprint;
use crate::{Health, RequestError, Ticket};

/// What a submission of one transaction costs beyond its payload, as near as is known unparsed.
const OVERHEAD_BYTES: usize = 1024 + 64;

/// How transactions arrive, and what their client waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Submission {
    /// One transaction, until it has executed.
    Awaited,
    /// One transaction, until it is on disk.
    Enqueued,
    /// Many transactions.
    Bulk,
}

/// The reserve comes on top, so that a client that is alone has all of `pending_bytes`.
pub(super) fn pending_shares(pending_bytes: usize) -> Shares<Caller> {
    let reserve = pending_bytes / PENDING_RESERVE_PART;
    Shares::new(pending_bytes.saturating_add(reserve), reserve)
}

impl Api {
    fn line_for(&self, submission: Submission) -> Line {
        match self.node.status().health {
            Health::Healthy | Health::Executing(..) if submission == Submission::Bulk => {
                limits::BATCH_LINE
            }
            Health::Healthy | Health::Executing(..) => limits::TRANSACTION_LINE,
            // No room will come soon, and the client had better try another node.
            _ => Line { length: 0, patience: Duration::ZERO },
        }
    }

    /// Whether a body of `bytes` would be refused now. Asking first saves reading it.
    pub(super) fn is_full(&self, caller: &Caller, bytes: usize, submission: Submission) -> bool {
        self.pending.would_refuse(caller, bytes + OVERHEAD_BYTES, self.line_for(submission))
    }

    /// Submits the batch that `parse` makes of `body`, once the caller's share has room for it.
    /// Parsing hashes, which is most of what a refusal could cost, so it comes last.
    pub(super) async fn admit(
        &self,
        caller: &Caller,
        submission: Submission,
        body: Bytes,
        parse: impl FnOnce(Bytes) -> Result<Batch, BatchError>,
    ) -> Answer<Ticket> {
        let share =
            self.pending.take(caller, body.len() + OVERHEAD_BYTES, self.line_for(submission));
        let mut share = share.await.ok_or(RequestError::Full)?;
        let overdraft = self.pending.usable_reserve();
        let batch = parse(body).map_err(RequestError::from)?;
        share.grow_to(footprint(&batch));
        let node = self.node_for(caller);
        let ticket = node.admit(batch, submission == Submission::Enqueued, overdraft)?;
        // The transactions stay the client's until they have executed, even if it leaves.
        let released = ticket.released();
        tokio::task::spawn_local(async move {
            released.await;
            drop(share);
        });
        Ok(ticket)
    }
}
