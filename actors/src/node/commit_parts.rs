//! Reading a commit with its transactions, a bounded part at a time.

use hammerhead_protocol::{CommitIndex, Parameters};

use super::history::if_kept;
use crate::journal::{Records, StoredCommit};
use crate::store::StoreError;
use crate::{Node, OrderedCommit, OrderedTransaction, RequestError};

/// A place in the order of executed transactions.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct CommitCursor {
    index: CommitIndex,
    /// How many of the commit's batches lie wholly before it.
    batches: usize,
    /// How many transactions of the next batch lie before it.
    in_batch: usize,
    /// How many of the transactions before it in the commit executed. The others were duplicates.
    executed: usize,
}

impl CommitCursor {
    pub(crate) fn start_of(index: CommitIndex) -> Self {
        Self { index: index.max(CommitIndex(1)), batches: 0, in_batch: 0, executed: 0 }
    }

    #[cfg(feature = "http")]
    pub(crate) fn is_at_start(self) -> bool {
        self == Self::start_of(self.index)
    }
}

/// A commit with some of its transactions.
pub(crate) struct CommitPart {
    pub(crate) commit: OrderedCommit,
    /// Where the next part starts: in the same commit, or at the start of the following one.
    pub(crate) next: CommitCursor,
}

impl Node {
    /// The transactions from `cursor` on, once their commit has been applied.
    ///
    /// The part keeps `bytes` of batches alive, or one batch if that is larger. Its results come
    /// to `bytes` as well, and the one that passes that.
    pub(crate) async fn commit_part(
        &self,
        cursor: CommitCursor,
        bytes: usize,
    ) -> Result<CommitPart, RequestError> {
        let (index, mut pursued) = (cursor.index, Vec::new());
        self.wait_for(|status| status.commit_index >= index).await?;
        loop {
            let committee = self.committee();
            let read = move |records: Records| {
                let limits = committee.parameters();
                let found =
                    if_kept(index, records, |records| read_part(cursor, bytes, records, limits));
                Ok(found.map_err(|error| (error, records.losses(index, Some(limits)))))
            };
            let (error, lost) = match self.core.journal.ask(read).await? {
                Ok(found) => return Ok(found?),
                Err((error, lost)) => (error, lost.unwrap_or_default()),
            };
            if !error.is_damage() {
                slog::warn!(self.core.logger, "a stream of commits ends early: {error}");
                return Err(RequestError::Unreadable(error));
            }
            // A mended certificate can bring damaged batches to light, so this may take two turns.
            if lost.iter().all(|each| pursued.contains(each)) {
                self.context().report_damage(&error, []);
                return Err(RequestError::Unreadable(error));
            }
            self.context().report_damage(&error, lost.iter().copied());
            self.core.halt().unless_stopped(self.core.journal.losses().settled(&lost)).await?;
            pursued.extend(lost);
        }
    }
}

fn read_part(
    from: CommitCursor,
    bytes: usize,
    records: Records,
    parameters: &Parameters,
) -> Result<CommitPart, StoreError> {
    let index = from.index;
    let StoredCommit { summary, swap } = records.stored_commit(index)?;
    let commit = records.commit(summary)?;
    let mut execution = records.execution(index)?.starting_at(from.executed);
    let (mut transactions, mut next) = (Vec::new(), CommitCursor::start_of(index + 1));
    let (mut batch_bytes, mut result_bytes) = (0_usize, 0_usize);
    'batches: for (number, name) in commit.batches().enumerate().skip(from.batches) {
        let skipped = if number == from.batches { from.in_batch } else { 0 };
        let at = |in_batch, taken: usize| CommitCursor {
            index,
            batches: number,
            in_batch,
            executed: from.executed + taken,
        };
        if from.executed + transactions.len() == execution.total() {
            break;
        } else if batch_bytes > 0 && batch_bytes.saturating_add(name.bytes as usize) > bytes {
            next = at(0, transactions.len());
            break;
        }
        batch_bytes += name.bytes as usize;
        let missing = || {
            StoreError::damaged(format_args!("batch {} of commit {index} is missing", name.digest))
        };
        let batch = records.batch(name, parameters)?.ok_or_else(missing)?;
        let listed = batch.ids().iter().zip(batch.transactions()).enumerate();
        for (place, (id, transaction)) in listed.skip(skipped) {
            if result_bytes > bytes {
                next = at(place, transactions.len());
                break 'batches;
            }
            if let Some(result) = execution.next_if_eq(id)? {
                let payload = transaction.payload;
                result_bytes += size_of::<OrderedTransaction>()
                    + result.as_ref().map_or(0, |bytes| bytes.len());
                transactions.push(OrderedTransaction { id: *id, payload, result });
            }
        }
    }
    Ok(CommitPart { commit: OrderedCommit { commit: commit.summary, swap, transactions }, next })
}
