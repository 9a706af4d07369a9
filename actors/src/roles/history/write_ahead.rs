//! Keeping the record of execution ahead of an application's own database.
//!
//! An application never executes a commit again once its database holds it. If a crash kept that
//! write and lost the node's, the commit's results would be gone, and with them the checkpoint that
//! covers them. A power cut could do that to every validator at once. So, where checkpoints cover
//! results, a commit's end is held back from such an application until its results are synced.
//! An earlier checkpoint is synced in the same way, since the state that it names is about to go.

use std::collections::BTreeMap;

use hammerhead_protocol::{CommitIndex, CommitRoot, CommitTree};

use crate::journal::Records;
use crate::journal::executions::Entry;
use crate::store::StoreError;

const MARKS_PER_READ: usize = 1024;

/// An application's own database, as the node finds it at the start.
#[derive(Clone, Copy)]
pub(crate) struct OwnDatabase {
    pub(crate) last_applied: CommitIndex,
    /// It can be taken back after a crash, so nothing needs to be written ahead of it.
    pub(crate) can_rewind: bool,
}

pub(super) struct WriteAhead {
    database: Option<OwnDatabase>,
    /// The roots of those commits of the database that no recorded checkpoint covers yet.
    recovered: BTreeMap<CommitIndex, CommitRoot>,
    has_unsynced_checkpoint: bool,
}

impl WriteAhead {
    /// For a node that replays the commits after `base`.
    pub(super) fn recover(
        database: Option<OwnDatabase>,
        base: CommitIndex,
        records: Records,
    ) -> Result<Self, StoreError> {
        let mut recovered = BTreeMap::new();
        if let Some(OwnDatabase { last_applied, .. }) = database {
            let mut covered = base;
            while let Some((mark, _)) = records.marks(covered + 1, MARKS_PER_READ)?.pop() {
                covered = mark.position.index;
            }
            for commit in (covered + 1).through(last_applied.min(records.order()?.position.index)) {
                match recorded_root(commit, records) {
                    Ok(root) => recovered.extend(root.map(|root| (commit, root))),
                    // The node then lacks these results, as if its store were an older copy.
                    Err(error) if error.is_damage() => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(Self { database, recovered, has_unsynced_checkpoint: false })
    }

    /// The root of `commit` from before the restart, if its replay will give no results.
    pub(super) fn take_root(&mut self, commit: CommitIndex) -> Option<CommitRoot> {
        self.recovered.remove(&commit)
    }

    /// Whether the application has a database that a restart could find past a commit for good.
    pub(super) fn cannot_rewind(&self) -> bool {
        self.database.is_some_and(|database| !database.can_rewind)
    }

    pub(super) fn note_checkpoint(&mut self) {
        self.has_unsynced_checkpoint = true;
    }

    /// Whether the store must be synced before the application ends `commit`.
    pub(super) fn must_sync(&self, commit: CommitIndex, has_batches: bool) -> bool {
        self.database.is_some_and(|database| !database.can_rewind && commit > database.last_applied)
            && (has_batches || self.has_unsynced_checkpoint)
    }

    pub(super) fn note_sync(&mut self) {
        self.has_unsynced_checkpoint = false;
    }
}

fn recorded_root(commit: CommitIndex, records: Records) -> Result<Option<CommitRoot>, StoreError> {
    let mut tree = CommitTree::new(commit);
    for entry in records.execution(commit)? {
        let Entry { id, result, .. } = entry?;
        tree.push_with_result(id, result.as_ref());
    }
    Ok(tree.root())
}
