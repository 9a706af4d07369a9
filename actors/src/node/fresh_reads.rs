//! Reads that reflect every transaction that any node had confirmed before they began.
//!
//! The node has a *read barrier* ordered: an empty transaction that nothing executes. The barrier is
//! made after the read began, so no commit that existed by then can hold it. Once the node has
//! applied the barrier's commit, it has therefore applied all of those. That takes no trust in any
//! one peer, and works on an observer too.

use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use hammerhead_protocol::{Batch, CommitIndex, Transaction};
use tokio::sync::Mutex;

use crate::base::budget::footprint;
use crate::runtime::submissions::Request;
use crate::{Node, RequestError, Ticket, random_nonce};

/// A node's barriers, numbered from 1. One is under way at a time, and all the reads that begin
/// meanwhile share the next.
#[derive(Default)]
pub(super) struct Barriers {
    made: AtomicU64,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    applied: u64,
    /// It is kept here, so that a reader that gives up leaves it to the next.
    under_way: Option<Ticket>,
}

impl Node {
    /// Like [`query_as_of`](Self::query_as_of), but linearizable: the answer reflects every
    /// transaction that any honest node had confirmed before this call.
    ///
    /// It takes as long as a transaction does, or twice that, and waits while there is no quorum.
    /// Concurrent calls share the work. It needs protocol 2.
    pub async fn query_fresh(
        &self,
        path: impl Into<String>,
    ) -> Result<(Option<Bytes>, CommitIndex), RequestError> {
        self.pass_barrier().await?;
        self.query_as_of(path).await
    }

    async fn pass_barrier(&self) -> Result<(), RequestError> {
        let _place = self.fresh_reads.try_take(1).ok_or(RequestError::Full)?;
        let needed = self.barriers.made.load(Ordering::SeqCst) + 1;
        let mut progress = self.barriers.progress.lock().await;
        while progress.applied < needed {
            let ticket = match &mut progress.under_way {
                Some(ticket) => ticket,
                none => none.insert(self.submit_barrier()?),
            };
            let outcome = ticket.executed().await;
            progress.under_way = None;
            outcome?;
            progress.applied = self.barriers.made.load(Ordering::SeqCst);
        }
        Ok(())
    }

    fn submit_barrier(&self) -> Result<Ticket, RequestError> {
        let committee = self.accepting()?;
        if !committee.rules().has_read_barriers() {
            return Err(RequestError::NoFreshReads);
        }
        // It is counted before it is made, so a read that finds the old count began before it.
        self.barriers.made.fetch_add(1, Ordering::SeqCst);
        let barrier = [Transaction::read_barrier(random_nonce())];
        let batch = Batch::of(&barrier, committee.parameters())?;
        // There is only one at a time, so it may pass a budget that writers have filled.
        let permit = self.core.client_budget.take(footprint(&batch));
        let (ticket, submission) =
            Ticket::new(permit, Default::default(), self.core.halt().clone());
        let request = Request { batch, client: None, urgent: false, is_barrier: true, submission };
        self.core.submissions.submit(request);
        Ok(ticket)
    }
}
