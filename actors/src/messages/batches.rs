//! The edges between the Mempool and the BatchStore, and those that let a leader carry batches.

use std::sync::Arc;

use actix::Message;
use hammerhead_protocol::{Batch, BatchRef, ValidatorId};

use crate::base::budget::Permit;

messages! {
    /// Mempool → BatchStore: a batch of this node's, which has been
    /// [queued for the store](crate::handles::OwnBatches::accept).
    #[non_exhaustive]
    pub struct BatchSealed {
        /// The batch.
        pub batch: Batch,
    }

    /// BatchStore → Mempool: a stored batch that a peer cannot get ordered, and that this node
    /// should propose once. Keep this message until then: the batch is safe from pruning, and
    /// counts against that peer's budget, until its last clone is dropped.
    #[non_exhaustive]
    pub struct BatchAdopted {
        /// The batch.
        pub batch: Batch,
        pub(crate) permit: Option<Arc<Permit>>,
    }

    /// BatchStore → Mempool: whether any validator's batch is known to wait for the order. It is
    /// sent when that changes, and in answer to each [`BatchSealed`].
    #[non_exhaustive]
    pub struct AwaitingOrder {
        /// Whether one is.
        pub any: bool,
    }

    /// BatchStore → DagBuilder: a batch that has just come from the validator that signed it, and
    /// that no vertex names yet. It is stored, so this validator's next anchor may name it.
    #[non_exhaustive]
    pub struct Carriable {
        /// The batch.
        pub batch: BatchRef,
        /// Who sealed it.
        pub author: ValidatorId,
        /// How many transactions it holds.
        pub transactions: usize,
    }

    /// Gossip → DagBuilder: a validator lacks these batches, and has asked this node for them.
    #[non_exhaustive]
    pub struct BatchesAsked {
        /// Who asks.
        pub by: ValidatorId,
        /// The batches.
        pub batches: Vec<BatchRef>,
    }
}

impl Carriable {
    /// The news of `batch`, with that many `transactions`.
    pub fn new(batch: BatchRef, author: ValidatorId, transactions: usize) -> Self {
        Self { batch, author, transactions }
    }
}

impl BatchesAsked {
    /// The news that `by` has asked for `batches`.
    pub fn new(by: ValidatorId, batches: Vec<BatchRef>) -> Self {
        Self { by, batches }
    }
}

impl BatchSealed {
    /// The news of `batch`.
    pub fn new(batch: Batch) -> Self {
        Self { batch }
    }
}

impl BatchAdopted {
    /// A batch that counts against no peer's budget.
    pub fn new(batch: Batch) -> Self {
        Self { batch, permit: None }
    }
}

impl AwaitingOrder {
    /// The news that a batch waits, or that none does.
    pub fn new(any: bool) -> Self {
        Self { any }
    }
}
