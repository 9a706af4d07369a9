//! The names of the standard actors.

/// One of the standard actors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// Routes messages to and from peers, and fetches what is missing.
    Gossip,
    /// Votes, aggregates votes, and verifies certificates.
    Certifier,
    /// Grows the DAG and proposes.
    DagBuilder,
    /// Runs the commit rule.
    Committer,
    /// Runs the leader policy, and stores commits.
    Scheduler,
    /// Runs the application, and passes over duplicates.
    Executor,
    /// The [`Mempool`](Self::Mempool) and the [`BatchStore`](Self::BatchStore) together.
    Batcher,
    /// Signs checkpoints, and gathers their certificates.
    Checkpointer,
    /// Follows changes of committee, and downloads snapshots.
    Syncer,
    /// Keeps the status, the events and the log.
    Monitor,
    /// Holds this node's clients' transactions, seals them into batches, and gets those ordered.
    Mempool,
    /// Stores, loads and deletes everyone's batches.
    BatchStore,
    /// Feeds the Executor and records what it did. It decides where checkpoints and snapshots
    /// fall, what is pruned, and where an epoch ends.
    History,
}

impl Role {
    /// The name that this role shares with another, or else its own.
    pub(crate) fn group(self) -> Self {
        match self {
            Self::Mempool | Self::BatchStore => Self::Batcher,
            role => role,
        }
    }
}
