//! The order.

use hammerhead_protocol::{
    CommitDigest, CommitIndex, CommitSummary, Epoch, Swap, Timestamp, TransactionId, VertexId,
};
use serde::{Deserialize, Serialize};

use super::Data;

/// A commit that a node has applied. `T` stands for its transactions: their count, or a list.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Commit<T = usize> {
    /// See [`CommitSummary::index`].
    pub index: CommitIndex,
    /// See [`CommitSummary::epoch`].
    pub epoch: Epoch,
    /// See [`CommitSummary::anchor`].
    pub anchor: VertexId,
    /// See [`CommitSummary::skipped`].
    pub skipped: Vec<VertexId>,
    /// See [`CommitSummary::time`].
    pub time: Timestamp,
    /// See [`CommitSummary::vertices`].
    pub vertices: Vec<VertexId>,
    /// The swap, if the commit ends a `hammerhead` window.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub schedule: Option<Swap>,
    /// See [`CommitSummary::digest`].
    pub digest: CommitDigest,
    /// What it executed. Duplicates are left out.
    // A node's stream counts on this being the last field.
    pub transactions: T,
}

impl<T> Commit<T> {
    /// `commit`, with the swap that it brought and the transactions that it executed.
    pub fn new(commit: CommitSummary, schedule: Option<Swap>, transactions: T) -> Self {
        let CommitSummary { index, epoch, anchor, skipped, time, vertices, digest, .. } = commit;
        Self { index, epoch, anchor, skipped, time, vertices, schedule, digest, transactions }
    }
}

/// A transaction in the stream of commits.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ExecutedTransaction {
    /// Its id.
    pub id: TransactionId,
    /// Its payload.
    pub payload: Data,
    /// The application's result, if the node has it.
    pub result: Option<Data>,
    /// What the application tagged it with.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<Tag>,
    /// Whether the application gave more tags than the node keeps.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub tags_truncated: bool,
}

impl ExecutedTransaction {
    /// A transaction with these fields, and no tags.
    pub fn new(id: TransactionId, payload: Data, result: Option<Data>) -> Self {
        Self { id, payload, result, tags: Vec::new(), tags_truncated: false }
    }
}

/// Something that an application says about a transaction, and that subscribers can filter by.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Tag {
    /// What it is about, such as `to`.
    pub key: String,
    /// What it says, such as `ann`.
    pub value: String,
}

impl Tag {
    /// A tag with these fields.
    pub fn new(key: impl Into<String>, value: impl Into<String>) -> Self {
        Self { key: key.into(), value: value.into() }
    }
}
