//! Damage that has to be dealt with before a node starts, because it cannot wait for peers.

use std::collections::BTreeSet;

use hammerhead_protocol::{ChunkDigest, CommitIndex};
use slog::Logger;

use super::checkpoints::{self, KeptSnapshot};
use super::chunks;
use super::losses::{Lost, unless_damaged};
use super::records::{Pending, Records, changes, delete};
use crate::store::{Change, Column, Durability, Store, StoreError};

/// The state's key for the losses that a repair has found, until the next start takes them up.
const TO_FETCH: &[u8] = b"to-fetch";

/// What to give up so that the node can start.
#[derive(Default)]
pub(crate) struct Triage {
    pub(crate) changes: Vec<Change>,
    /// What the operator must be told about that.
    pub(crate) notes: Vec<String>,
    /// What to fetch once it runs.
    pub(crate) to_fetch: Vec<Lost>,
}

/// How much of the snapshots to read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Depth {
    /// The list of each one's chunks, and the chunks of the one that a start would use.
    ForStart,
    Everything,
}

/// Has the next start fetch `lost`.
#[cfg(feature = "rocksdb")]
pub(crate) fn to_fetch(lost: &[Lost]) -> Change {
    super::records::put(Column::State, TO_FETCH, &lost)
}

/// Gives up what would keep the node from starting, says so, and returns what it is to fetch.
pub(crate) fn set_damage_aside(store: &dyn Store, log: &Logger) -> Result<Vec<Lost>, StoreError> {
    let Triage { changes, notes, to_fetch } = Triage::of(Records(store), Depth::ForStart)?;
    notes.iter().for_each(|note| slog::error!(log, "{note}; check the disk"));
    if !changes.is_empty() {
        store.write(changes, Durability::Synced)?;
    }
    Ok(to_fetch)
}

impl Triage {
    pub(crate) fn of(records: Records, depth: Depth) -> Result<Self, StoreError> {
        let mut triage = Self::default();
        triage.pending_batches(records)?;
        triage.snapshots(records, depth)?;
        if let Some(lost) = records.get(Column::State, TO_FETCH)? {
            triage.to_fetch = lost;
            triage.changes.push(delete(Column::State, TO_FETCH.into()));
        }
        Ok(triage)
    }

    /// No peer need hold a batch that is not ordered yet. If none did, every header that named it
    /// would go without votes, and hold up the other batches in it for ever.
    fn pending_batches(&mut self, records: Records) -> Result<(), StoreError> {
        for Pending { batch, ordered } in records.pending()? {
            if ordered.is_none() && unless_damaged(records.batch_bytes(batch))?.is_none() {
                self.changes.push(changes::forget_pending(batch));
                self.notes.push(format!(
                    "batch {} is damaged, so the {} bytes of transactions that this node accepted \
                     in it may never execute",
                    batch.digest, batch.bytes
                ));
            }
        }
        Ok(())
    }

    /// History is kept from the oldest snapshot on, so a node can replay from any that is whole.
    fn snapshots(&mut self, records: Records, depth: Depth) -> Result<(), StoreError> {
        let (mut kept, mut needed, mut orphans) = (Vec::new(), BTreeSet::new(), Vec::new());
        let listed = records.snapshots()?;
        for snapshot in listed.iter().rev() {
            let (chunks, is_whole) =
                examine(records, snapshot, depth == Depth::Everything || kept.is_empty())?;
            if is_whole {
                kept.insert(0, *snapshot);
                needed.extend(chunks);
            } else {
                orphans.extend(chunks);
                let commit = snapshot.commit;
                self.notes.push(format!(
                    "the snapshot at commit {commit} is damaged, so the node does without it"
                ));
            }
        }
        if kept.len() == listed.len() {
            return Ok(());
        }
        if kept.is_empty() && records.pruned()?.position.index > CommitIndex(0) {
            return Err(StoreError::damaged("no snapshot is whole, and earlier history is pruned"));
        }
        orphans.retain(|chunk| !needed.contains(chunk));
        self.changes.extend(orphans.into_iter().flat_map(chunks::discard));
        self.changes.push(checkpoints::snapshots(&kept));
        Ok(())
    }
}

/// The known chunks of `snapshot`, and whether it is whole as far as it was read.
fn examine(
    records: Records,
    snapshot: &KeptSnapshot,
    read_chunks: bool,
) -> Result<(Vec<ChunkDigest>, bool), StoreError> {
    let Some(opened) = unless_damaged(records.snapshot(snapshot.root).map(Some))? else {
        return Ok((vec![snapshot.root], false));
    };
    for chunk in opened.chunks().filter(|_| read_chunks) {
        if unless_damaged(records.chunk(chunk))?.is_none() {
            return Ok((opened.chunks().collect(), false));
        }
    }
    Ok((opened.chunks().collect(), true))
}
