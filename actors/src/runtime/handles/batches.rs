//! Storing batches, and deleting the history that has been pruned.

use hammerhead_protocol::{Batch, BatchRef};

use crate::NodeContext;
use crate::journal::changes;
use crate::journal::garbage::{self, Cursors, Sweep};
use crate::store::Change;

/// Records that are no longer needed, found and not yet deleted.
pub struct Garbage(Sweep, Option<Cursors>);

/// Everyone's batches in the store. [`Records`](super::Records) reads them.
#[derive(Clone, Copy)]
pub struct Batches<'a>(pub(super) &'a NodeContext);

impl Batches<'_> {
    /// Queues `batch` for the store. Do this before you tell another actor that it is held: the
    /// sync before the next signature then covers it.
    pub fn put(self, batch: &Batch) {
        self.0.journal().write(self.record(batch));
    }

    /// The changes that store `batch`, such that it is pruned even if it is never ordered.
    pub(super) fn record(self, batch: &Batch) -> [Change; 2] {
        [changes::batch(batch), self.look_again_later(batch.reference())]
    }

    fn look_again_later(self, batch: BatchRef) -> Change {
        garbage::stray(*self.0.0.handles.next_commit.lock(), batch)
    }

    /// Looks for records from before the start of history, and calls `found` on another thread.
    /// Do this after [`Prunable`](crate::messages::Prunable), one search at a time.
    pub fn find_garbage(self, found: impl FnOnce(Garbage) + Send + 'static) {
        let mut cursors = std::mem::take(&mut *self.0.0.handles.cursors.lock());
        let committee = self.0.shared_committee();
        self.0.read(move |records| {
            let sweep = records.sweep(records.pruned()?, &committee, &mut cursors)?;
            found(Garbage(sweep, Some(cursors)));
            Ok(())
        });
    }

    /// The same for those of `batches` that no stored commit names. Do this for batches whose
    /// headers have all fallen to the floor, since those can never be ordered.
    pub fn find_strays(self, batches: Vec<BatchRef>, found: impl FnOnce(Garbage) + Send + 'static) {
        self.0
            .read(move |records| records.strays(batches).map(|sweep| found(Garbage(sweep, None))));
    }

    /// Deletes `garbage`, and says whether there may be more to find.
    ///
    /// It keeps this node's [own](super::OwnBatches) batches and those that are `in_use`, which
    /// must include every batch that a header above the floor names, and every batch that has been
    /// ordered since the search began.
    pub fn delete(self, garbage: Garbage, in_use: impl Fn(&BatchRef) -> bool) -> bool {
        let Garbage(Sweep { deletions, batches, more }, cursors) = garbage;
        if let Some(cursors) = cursors {
            *self.0.0.handles.cursors.lock() = cursors;
        }
        let (mut kept, mut unused): (Vec<_>, Vec<_>) = batches.into_iter().partition(in_use);
        let own = self.0.0.handles.own_batches.lock();
        kept.extend(unused.extract_if(.., |batch| own.contains(batch)));
        let kept: Vec<_> = kept.into_iter().map(|batch| self.look_again_later(batch)).collect();
        let unused = unused.iter().flat_map(garbage::forget_batch);
        self.0.journal().write(unused.chain(deletions).chain(kept));
        more
    }
}
