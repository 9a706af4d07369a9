//! Reading a commit with its transactions, a bounded part at a time.

use std::sync::Arc;

use hammerhead_protocol::{BatchRef, CommitIndex, CommitSummary, Parameters, Swap};

use super::history::if_kept;
use crate::apps::tags::TagFilter;
use crate::base::budget::Permit;
use crate::journal::executions::{Entry, Execution, Pages};
use crate::journal::{Records, StoredCommit};
use crate::store::StoreError;
use crate::{Node, OrderedCommit, OrderedTransaction, RequestError};

/// A subscriber's place in the order of executed transactions.
pub(crate) struct CommitCursor {
    index: CommitIndex,
    filter: Arc<TagFilter>,
    /// `None` at the start of the commit.
    place: Option<Place>,
    /// What the last part read, if there was room to keep it for the next.
    open: Option<(Box<OpenCommit>, Permit)>,
}

/// A place within a commit.
#[derive(Clone, Copy)]
struct Place {
    /// How many of the commit's batches lie wholly before it.
    batches: usize,
    /// How many transactions of the next batch lie before it.
    in_batch: usize,
    /// How many of the transactions before it executed. The others were passed over.
    executed: usize,
    /// How many the commit executed, up to the last that the filter admits.
    end: usize,
}

/// What each part of a commit needs from the store, beside its batches.
struct OpenCommit {
    summary: CommitSummary,
    swap: Option<Swap>,
    batches: Vec<BatchRef>,
    pages: Pages,
}

impl OpenCommit {
    fn read(index: CommitIndex, records: Records) -> Result<Self, StoreError> {
        let StoredCommit { summary, swap } = records.stored_commit(index)?;
        let commit = records.commit(summary)?;
        let batches =
            records.executed_batches(index)?.unwrap_or_else(|| commit.batches().collect());
        let pages = records.execution(index)?.suspend();
        Ok(Self { summary: commit.summary, swap, batches, pages })
    }

    fn footprint(&self) -> usize {
        size_of_val(&*self.summary.vertices) + size_of_val(&*self.batches) + self.pages.footprint()
    }
}

impl CommitCursor {
    /// The start of commit `index`.
    pub(crate) fn new(index: CommitIndex, filter: TagFilter) -> Self {
        Self { index: index.max(CommitIndex(1)), filter: Arc::new(filter), place: None, open: None }
    }

    #[cfg(feature = "http")]
    pub(crate) fn is_at_start(&self) -> bool {
        self.place.is_none()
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
    /// The part keeps `bytes` of batches alive, or one batch if that is larger. Its results
    /// and tags come to `bytes` as well, and the one that passes that.
    pub(crate) async fn commit_part(
        &self,
        cursor: CommitCursor,
        bytes: usize,
    ) -> Result<CommitPart, RequestError> {
        let CommitCursor { index, filter, mut place, mut open } = cursor;
        let mut pursued = Vec::new();
        self.wait_for(|status| status.commit_index >= index).await?;
        loop {
            let (committee, wanted, kept) = (self.committee(), filter.clone(), open.take());
            let read = move |records: Records| {
                let limits = committee.parameters();
                let found = if_kept(index, records, |records| {
                    let open = match kept {
                        Some((open, _permit)) => *open,
                        None => OpenCommit::read(index, records)?,
                    };
                    read_part(open, place, (&wanted, bytes), records, limits)
                });
                Ok(found.map_err(|error| (error, records.losses(index, Some(limits)))))
            };
            let (error, lost) = match self.read_in_turn(read).await? {
                Ok(found) => {
                    let (commit, rest) = found?;
                    return Ok(CommitPart { commit, next: self.cursor_after(index, filter, rest) });
                }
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
            // An earlier part may have gone past the batch that was missing.
            place = place.map(|place| Place { batches: 0, in_batch: 0, ..place });
        }
    }

    fn cursor_after(&self, index: CommitIndex, filter: Arc<TagFilter>, rest: Rest) -> CommitCursor {
        let Some((place, open)) = rest else {
            return CommitCursor { index: index + 1, filter, place: None, open: None };
        };
        // Streams that stall can use up this room. The others then read the commit anew each time.
        let open = self.open_commits.try_take(open.footprint()).map(|permit| (open, permit));
        CommitCursor { index, filter, place: Some(place), open }
    }
}

/// Where a commit goes on after a part, unless that was its last.
type Rest = Option<(Place, Box<OpenCommit>)>;

/// The record of execution says which transactions ran, and in which order. The batches only
/// supply their payloads, since a commit can name batches that executed in part or not at all.
fn read_part(
    OpenCommit { summary, swap, batches, pages }: OpenCommit,
    from: Option<Place>,
    (filter, bytes): (&TagFilter, usize),
    records: Records,
    parameters: &Parameters,
) -> Result<(OrderedCommit, Rest), StoreError> {
    let mut execution = pages.resume(records);
    let from = match from {
        Some(place) => place,
        None => {
            Place { batches: 0, in_batch: 0, executed: 0, end: end_of(&mut execution, filter)? }
        }
    };
    let mut execution = execution.starting_at(from.executed);
    let (mut transactions, mut next) = (Vec::new(), None);
    let (mut batch_bytes, mut result_bytes) = (0_usize, 0_usize);
    'batches: for (number, name) in batches.iter().enumerate().skip(from.batches) {
        let at = |in_batch, executed| Some(Place { batches: number, in_batch, executed, ..from });
        if execution.position() >= from.end {
            break;
        } else if batch_bytes > 0 && batch_bytes.saturating_add(name.bytes as usize) > bytes {
            next = at(0, execution.position());
            break;
        }
        let Some(batch) = records.batch(*name, parameters)? else { continue };
        batch_bytes += name.bytes as usize;
        let listed = batch.ids().iter().zip(batch.transactions()).enumerate();
        let skipped = if number == from.batches { from.in_batch } else { 0 };
        for (place, (id, transaction)) in listed.skip(skipped) {
            if result_bytes > bytes {
                next = at(place, execution.position());
                break 'batches;
            }
            let entry = execution.next_if_eq(id)?.filter(|entry| filter.admits(&entry.tags));
            if let Some(Entry { id, result, tags }) = entry {
                result_bytes += size_of::<OrderedTransaction>()
                    + result.as_ref().map_or(0, |bytes| bytes.len())
                    + tags.stored_bytes();
                let payload = transaction.payload;
                transactions.push(OrderedTransaction { id, payload, result, tags });
            }
        }
    }
    if next.is_none() && execution.position() < from.end {
        let index = summary.index;
        return Err(StoreError::damaged(format_args!("a batch of commit {index} is missing")));
    }
    let commit = OrderedCommit { commit: summary.clone(), swap: swap.clone(), transactions };
    let pages = execution.suspend();
    Ok((commit, next.map(|next| (next, Box::new(OpenCommit { summary, swap, batches, pages })))))
}

/// How many transactions there are up to the last that `filter` admits. No batch is read beyond
/// that one, so a commit of no interest costs none.
fn end_of(execution: &mut Execution, filter: &TagFilter) -> Result<usize, StoreError> {
    if filter.admits_all() {
        return Ok(execution.total());
    }
    execution.zip(1..).try_fold(0, |end, (entry, count)| {
        Ok(if filter.admits(&entry?.tags) { count } else { end })
    })
}
