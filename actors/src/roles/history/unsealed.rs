//! The checkpoints that are on record and may not be signed yet.
//!
//! A checkpoint names its snapshot, and execution goes on while that is written. So it waits here,
//! and those after it wait behind it, so that they are signed in order. The store lists the commits
//! whose snapshots are unfinished, and a restart takes each again when its replay gets there.

use std::collections::{BTreeSet, VecDeque};

use hammerhead_protocol::{Checkpoint, ChunkDigest, CommitIndex};

use crate::journal::{Records, checkpoints};
use crate::store::{Change, StoreError};

#[derive(Default)]
pub(super) struct Unsealed {
    waiting: VecDeque<Checkpoint>,
    /// The commits of those that lack their snapshot.
    unfinished: BTreeSet<CommitIndex>,
}

impl Unsealed {
    pub(super) fn read(records: Records) -> Result<Self, StoreError> {
        let (_, waiting) = records.uncertified()?;
        Ok(Self { waiting: waiting.into(), unfinished: records.unfinished_snapshots()? })
    }

    /// Adds the next checkpoint, and gives its records.
    pub(super) fn push(&mut self, checkpoint: Checkpoint, has_snapshot: bool) -> Vec<Change> {
        let mut changes = vec![checkpoints::uncertified(&checkpoint)];
        if has_snapshot {
            self.unfinished.insert(checkpoint.commit);
            changes.push(checkpoints::unfinished_snapshots(&self.unfinished));
        }
        self.waiting.push_back(checkpoint);
        changes
    }

    pub(super) fn lacks_snapshot(&self, commit: CommitIndex) -> bool {
        self.unfinished.contains(&commit)
    }

    pub(super) fn oldest_unfinished(&self) -> Option<CommitIndex> {
        self.unfinished.first().copied()
    }

    /// Gives the checkpoint at `commit` its snapshot, or lets it go without one.
    pub(super) fn finish(&mut self, commit: CommitIndex, root: Option<ChunkDigest>) -> Vec<Change> {
        self.unfinished.remove(&commit);
        let mut changes = vec![checkpoints::unfinished_snapshots(&self.unfinished)];
        if let Some(checkpoint) = self.waiting.iter_mut().find(|each| each.commit == commit) {
            checkpoint.snapshot = root;
            changes.push(checkpoints::uncertified(checkpoint));
        }
        changes
    }

    /// The next checkpoint, if it is complete.
    pub(super) fn pop(&mut self) -> Option<Checkpoint> {
        let is_complete = !self.lacks_snapshot(self.waiting.front()?.commit);
        is_complete.then(|| self.waiting.pop_front()).flatten()
    }

    /// Gives them all up, for a node that skips past them.
    pub(super) fn clear(&mut self) -> Vec<Change> {
        self.unfinished.clear();
        let forgotten =
            self.waiting.drain(..).map(|each| checkpoints::forget_uncertified(each.commit));
        forgotten.chain([checkpoints::unfinished_snapshots(&self.unfinished)]).collect()
    }
}
