//! The record of this node's own batches, from their sealing until they have executed.

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_protocol::{Batch, BatchRef, CommitIndex, Round};

use crate::NodeContext;
use crate::journal::{Pending, changes};

/// A batch that this node accepted before these actors started, and that has not executed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct OwnBatch {
    /// The batch.
    pub batch: BatchRef,
    /// The round of this validator's header that names it, if one is on record.
    pub proposed_in: Option<Round>,
    /// Whether it has been ordered, and only waits to execute.
    pub is_ordered: bool,
}

/// The batches that this node has promised its clients to get ordered. None of them is pruned.
#[derive(Clone, Copy)]
pub struct OwnBatches<'a>(pub(super) &'a NodeContext);

impl OwnBatches<'_> {
    /// Queues `batch` for the store, with the note that it is still to be ordered. `stored` is
    /// called on another thread once both are on disk. A header may name the batch at once.
    pub fn accept(self, batch: &Batch, stored: impl FnOnce() + Send + 'static) {
        // The lock is held while the batch is queued, so that no deletion can land behind it.
        let mut own = self.0.0.handles.own_batches.lock();
        own.insert(batch.reference());
        let note = changes::pending(batch.reference(), None);
        self.0.journal().sync(self.0.batches().record(batch).into_iter().chain([note]), stored);
    }

    /// Notes that `commit` has ordered `batch`. The record stays, since that commit is void if the
    /// epoch turns out to have ended before it.
    pub fn ordered(self, batch: BatchRef, commit: CommitIndex) {
        if self.contains(&batch) {
            let ordered = (self.0.committee().epoch(), commit);
            self.0.journal().write([changes::pending(batch, Some(ordered))]);
        }
    }

    /// Forgets `batch`, which has executed.
    pub fn executed(self, batch: BatchRef) {
        if self.0.0.handles.own_batches.lock().remove(&batch) {
            self.0.journal().write([changes::forget_pending(batch)]);
        }
    }

    /// Whether `batch` is on record.
    pub fn contains(self, batch: &BatchRef) -> bool {
        self.0.0.handles.own_batches.lock().contains(batch)
    }

    /// Brings the record up to date after a start, and gives the batches that are left on it.
    pub fn recover(self) -> Vec<OwnBatch> {
        let recovered = self.0.recovered();
        let proposed_in: BTreeMap<_, _> = (recovered.own_headers.iter())
            .flat_map(|header| header.batches.iter().map(|batch| (*batch, header.round)))
            .collect();
        let named: BTreeSet<_> = recovered.ordered_batches().collect();
        let (last, mut left) = (recovered.position.index, Vec::new());
        for &Pending { batch, ordered } in &recovered.pending {
            let mut ordered_by = ordered.map(|(_, commit)| commit);
            // A crash can come between a commit and the note on its batches' records.
            if ordered_by.is_none() && named.contains(&batch) {
                self.ordered(batch, last);
                ordered_by = Some(last);
            }
            // After a skip to a snapshot, it has executed in history that this node never sees.
            if ordered_by.is_some_and(|commit| commit.min(last) <= recovered.executed) {
                self.executed(batch);
            } else {
                let proposed_in = proposed_in.get(&batch).copied();
                left.push(OwnBatch { batch, proposed_in, is_ordered: ordered_by.is_some() });
            }
        }
        left
    }
}
