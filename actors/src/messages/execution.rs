//! The edges between History and the Executor.
//!
//! History sends one request at a time, and waits for its answer. So it knows whether a commit has
//! ended the epoch before it gives out the next, and the Executor never sees a void commit.
//! A [`StateMachine`](crate::StateMachine) makes the answers.

use std::collections::BTreeSet;
use std::sync::Arc;

use actix::Message;
use hammerhead_protocol::{Batch, ChunkDigest, CommitIndex, Member, Parameters, StateDigest};
use parking_lot::Mutex;

use super::BatchExecuted;
use super::snapshot::Chunks;
use crate::apps::blocks::ExtraBlocks;
use crate::base::accounts::{Account, Roster};
use crate::{CommitInfo, SnapshotStream, Tags};

messages! {
    /// History → Executor: the next commit, or the next part of one that is too large to hold at
    /// once. After a restart, the commits since the newest snapshot come again.
    #[non_exhaustive]
    pub struct Execute {
        /// The commit.
        pub commit: CommitInfo,
        /// Its batches that are to execute, in order and with their duplicate transactions.
        pub batches: Vec<Batch>,
        /// Whether this is the commit's first part.
        pub begins: bool,
        /// Whether this is its last.
        pub ends: bool,
        /// No restart will ask for this commit or an earlier one to be taken back.
        pub(crate) settled: CommitIndex,
        /// There if the batches have labels.
        pub(crate) charges: Option<Charges>,
    }

    /// Executor → History: answers [`Execute`].
    #[non_exhaustive]
    pub struct Applied {
        /// What became of each transaction, batch by batch.
        pub batches: Vec<BatchExecuted>,
        /// For each of those transactions in turn, whether it executed and was no duplicate.
        pub is_fresh: Vec<bool>,
        /// The tags of those that executed, up to the last that has any.
        pub(crate) tags: Vec<Tags>,
        /// There if the part ended its commit.
        pub(crate) end: Option<AfterCommit>,
    }

    /// History → Executor: save the state as it is after the last commit.
    #[non_exhaustive]
    pub struct TakeSnapshot {
        /// That commit.
        pub commit: CommitIndex,
        /// The chunks that earlier snapshots hold, and that need not be encoded again.
        pub(crate) stored: Arc<BTreeSet<ChunkDigest>>,
    }

    /// Executor → History: answers [`TakeSnapshot`].
    #[non_exhaustive]
    pub struct SnapshotTaken {
        /// Empty if the application could not resume from a snapshot. History takes it out.
        pub(crate) saved: Arc<Mutex<Option<SavedState>>>,
    }
}

impl Execute {
    /// The whole of a commit.
    pub fn new(commit: CommitInfo, batches: Vec<Batch>) -> Self {
        Self { commit, batches, begins: true, ends: true, settled: CommitIndex(0), charges: None }
    }
}

/// Whose shares of the deduplication window the batches of one part use up.
#[derive(Debug, Clone)]
pub(crate) struct Charges {
    pub(crate) roster: Arc<Roster>,
    /// One for each batch.
    pub(crate) accounts: Vec<Account>,
}

/// The chunks of a snapshot by which duplicates are recognised.
#[derive(Debug)]
pub(crate) struct SavedDedup {
    pub(crate) window: Vec<ChunkDigest>,
    pub(crate) reserve: Vec<ChunkDigest>,
}

/// What the application says after a commit.
#[derive(Debug, Clone)]
pub(crate) struct AfterCommit {
    /// Whether its state is the one after this commit. With a database of its own it can be ahead.
    pub(crate) in_step: bool,
    pub(crate) state: Option<StateDigest>,
    pub(crate) next_committee: Option<Vec<Member>>,
    pub(crate) next_parameters: Option<Box<Parameters>>,
    /// The last commit that its own database will never need again, if it keeps one.
    pub(crate) last_applied: Option<CommitIndex>,
    /// Whether a snapshot falls on this commit, if that is for the application to say.
    pub(crate) has_snapshot: Option<bool>,
}

/// The Executor's share of a snapshot.
#[derive(Debug)]
pub(crate) struct SavedState {
    pub(crate) dedup: SavedDedup,
    /// Those of its chunks that may not be stored yet.
    pub(crate) chunks: Chunks,
    /// The application's snapshot, if it gives one.
    pub(crate) state: Option<SnapshotStream>,
    pub(crate) extra_blocks: ExtraBlocks,
}
