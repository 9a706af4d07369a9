//! The edges that decide what history is kept, and when the committee changes.

use std::sync::Arc;

use actix::Message;
use hammerhead_protocol::{Checkpoint, CommitIndex, Committee, Epoch};

use super::Reply;

messages! {
    /// Checkpointer → History: a quorum has signed a checkpoint that this node agrees with.
    #[non_exhaustive]
    pub struct Attested {
        /// The checkpoint.
        pub checkpoint: Checkpoint,
    }

    /// Gossip → History: a peer is asking for chunks, so the snapshots should be kept a while.
    #[derive(Default)]
    #[non_exhaustive]
    pub struct Downloading;

    /// BatchStore → History: batches were stored and never ordered. They count as history, or a
    /// faulty peer could fill the disk with them before anything is pruned.
    #[non_exhaustive]
    pub struct Wasted {
        /// Their size.
        pub bytes: u64,
    }

    /// History → BatchStore: the start of history has moved, and what lies before it can be
    /// [deleted](crate::handles::Batches::find_garbage). If no actor receives this, nothing is
    /// pruned.
    #[non_exhaustive]
    pub struct Prunable {
        /// The oldest commit that is kept.
        pub oldest: CommitIndex,
    }

    /// Operator → Syncer: endorse this committee, or none.
    #[non_exhaustive]
    pub struct Stage {
        /// The epoch that the request was made in.
        pub epoch: Epoch,
        /// The committee to come after it.
        pub next: Option<Arc<Committee>>,
        /// Takes `true` once that is on disk, or `false` if the epoch is another by now.
        pub reply: Reply<bool>,
    }
}

impl Attested {
    /// The news of `checkpoint`.
    pub fn new(checkpoint: Checkpoint) -> Self {
        Self { checkpoint }
    }
}

impl Wasted {
    /// The news of that many `bytes`.
    pub fn new(bytes: u64) -> Self {
        Self { bytes }
    }
}
