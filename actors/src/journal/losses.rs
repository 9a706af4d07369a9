//! The records that the store has lost and that peers can supply.
//!
//! Each of them proves itself, by its hash or by a quorum's signature, so it can come from anyone.
//! Whoever misses one reports it here, and Gossip fetches it and stores it again.

use std::collections::BTreeSet;
use std::fmt;

use hammerhead_protocol::{BatchRef, ChunkDigest, CommitIndex, Epoch, Parameters, VertexId};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::Records;
use crate::store::StoreError;

/// The most losses that are pursued at a time. Others are reported again when they are next met.
pub(crate) const MAX_LOSSES: usize = 4096;

/// A record that should be in the store, and is damaged or missing.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Lost {
    Certificate(Epoch, VertexId),
    Batch(BatchRef),
    Chunk(ChunkDigest),
}

impl fmt::Display for Lost {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Certificate(epoch, id) => write!(out, "the certificate of {id} in epoch {epoch}"),
            Self::Batch(batch) => write!(out, "batch {}", batch.digest),
            Self::Chunk(digest) => write!(out, "chunk {digest} of a snapshot"),
        }
    }
}

/// The losses that are being pursued.
#[derive(Default)]
pub(crate) struct Losses(watch::Sender<BTreeSet<Lost>>);

impl Losses {
    pub(crate) fn report(&self, lost: impl IntoIterator<Item = Lost>) {
        self.0.send_modify(|all| all.extend(lost.into_iter().take(MAX_LOSSES - all.len())));
    }

    /// The first `limit` of them.
    pub(crate) fn first(&self, limit: usize) -> Vec<Lost> {
        self.0.borrow().iter().take(limit).copied().collect()
    }

    /// Ends the pursuit of `lost`, whose replacement is queued for the store or is not to be had.
    pub(crate) fn settle(&self, lost: &Lost) {
        self.0.send_if_modified(|all| all.remove(lost));
    }

    /// Waits until none of `lost` is pursued any longer.
    pub(crate) async fn settled(&self, lost: &[Lost]) {
        let mut all = self.0.subscribe();
        // This holds the sender, so the wait cannot fail.
        all.wait_for(|all| !lost.iter().any(|each| all.contains(each))).await.ok();
    }
}

/// `read`, with damage turned into absence.
pub(crate) fn unless_damaged<T>(
    read: Result<Option<T>, StoreError>,
) -> Result<Option<T>, StoreError> {
    read.or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })
}

impl Records<'_> {
    /// The certificates of a kept commit that cannot be read. With `limits`, also the batches that
    /// it executed, which must all have been stored.
    pub(crate) fn losses(
        self,
        index: CommitIndex,
        limits: Option<&Parameters>,
    ) -> Result<Vec<Lost>, StoreError> {
        let (commit, mut lost) = (self.stored_commit(index)?.summary, Vec::new());
        let mut named = Vec::new();
        for id in &commit.vertices {
            let Some(vertex) = unless_damaged(self.certificate(commit.epoch, *id))? else {
                lost.push(Lost::Certificate(commit.epoch, *id));
                continue;
            };
            named.extend(&vertex.batches);
        }
        let Some(limits) = limits else { return Ok(lost) };
        for batch in self.executed_batches(index)?.unwrap_or(named) {
            if unless_damaged(self.batch(batch, limits))?.is_none() {
                lost.push(Lost::Batch(batch));
            }
        }
        Ok(lost)
    }
}
