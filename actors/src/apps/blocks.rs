//! What the node must know about an application that executes whole blocks, as one behind ABCI does.
//!
//! Such an application takes each slice as a block, and numbers its blocks by height. A commit is
//! one block if it fits. But a commit has no useful bound, and a faulty validator could make one
//! that no application survives. So a larger one becomes several blocks, which every node must cut
//! at the same places, and heights then run ahead of commit indexes.

use std::num::NonZeroU64;

use hammerhead_protocol::CommitIndex;
use serde::{Deserialize, Serialize};

/// A block ends with the batch that brings it to this many bytes…
pub(crate) const FULL_BLOCK_BYTES: usize = 16 << 20;
/// …or to this many transactions. Nodes that cut elsewhere would disagree, so neither may change.
pub(crate) const FULL_BLOCK_TRANSACTIONS: usize = 1 << 16;

/// The number of a block. For any other application it is the index of a commit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Height(pub(crate) u64);

/// How many blocks there have been beyond one for each commit.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct ExtraBlocks(pub(crate) u64);

impl ExtraBlocks {
    pub(crate) fn is_zero(&self) -> bool {
        self.0 == 0
    }

    pub(crate) fn height_of(self, commit: CommitIndex) -> Height {
        Height(commit.0.saturating_add(self.0))
    }

    pub(crate) fn commit_at(self, height: Height) -> CommitIndex {
        CommitIndex(height.0.saturating_sub(self.0))
    }
}

/// The terms of an application that executes whole blocks. Its
/// [`last_applied`](crate::Application::last_applied) is a height.
#[derive(Debug, Clone, Copy)]
pub struct Blocks {
    /// If set, snapshots fall on the heights that are multiples of this.
    pub(crate) snapshot_interval: Option<NonZeroU64>,
    /// It will never need the blocks up to here again.
    pub(crate) released: Height,
}
