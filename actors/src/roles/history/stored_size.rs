//! How much the store has grown, which decides when history is pruned.

use foldhash::HashMap;
use hammerhead_protocol::{BatchRef, Commit, CommitIndex, Label};

/// About what the store holds for a vertex, and for each batch that one names.
const VERTEX_BYTES: u64 = 240;
const NAMING_BYTES: u64 = 200;
/// What a labelled batch takes beside that: its label, and the note that it executed.
pub(super) const LABELLED_BYTES: u64 = Label::BYTES as u64 + 40;
/// Between this many batches and twice as many are remembered.
const GENERATION: usize = 1 << 15;

/// The store holds a batch once however often it is named. If each naming counted, a faulty
/// validator could have all history pruned by naming one batch again and again.
#[derive(Default)]
pub(super) struct StoredSize {
    /// The recent batches, each with the commit that it counted towards.
    newer: HashMap<BatchRef, CommitIndex>,
    older: HashMap<BatchRef, CommitIndex>,
    /// A batch that outlives its commit's pruning counts again.
    pub(super) pruned: CommitIndex,
}

impl StoredSize {
    /// What `commit` adds to the store, beside the record of its execution.
    pub(super) fn of(&mut self, commit: &Commit) -> u64 {
        let batches: u64 = commit.batches().map(|batch| self.of_batch(batch, commit.index)).sum();
        commit.vertices.len() as u64 * VERTEX_BYTES + batches
    }

    fn of_batch(&mut self, batch: BatchRef, commit: CommitIndex) -> u64 {
        let counted = self.newer.get(&batch).or_else(|| self.older.get(&batch));
        if counted.is_some_and(|counted| *counted > self.pruned) {
            return NAMING_BYTES;
        }
        if self.newer.len() >= GENERATION {
            self.older = std::mem::take(&mut self.newer);
        }
        self.newer.insert(batch, commit);
        NAMING_BYTES + u64::from(batch.bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{batch, commits};

    #[test]
    fn a_batch_counts_once_for_as_long_as_the_commit_that_it_counted_towards_is_kept() {
        let twice = [batch(1), batch(1)];
        let (mut size, history) = (StoredSize::default(), commits(&[&twice, &twice, &twice]));
        let (named, content) = (VERTEX_BYTES + 2 * NAMING_BYTES, batch(1).bytes().len() as u64);
        assert_eq!([size.of(&history[0]), size.of(&history[1])], [named + content, named]);
        size.pruned = CommitIndex(1);
        assert_eq!(size.of(&history[2]), named + content);
    }
}
