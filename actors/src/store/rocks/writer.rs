//! Writes to the segments and the index in the order that a power loss cannot break.
//!
//! The index on disk only ever names bytes that are on disk. So a segment is synced before the
//! index gains an entry for it, and is deleted after the loss of its last entry has been synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use bytes::Bytes;

use super::fault::Fault;
use super::index::{BatchEntry, Index, Update};
use super::segments::{Appender, Location, SegmentId, Segments};
use crate::store::{Change, Column, Durability};

/// Smaller batches stay in the index, which spares a lightly loaded node the segment's sync.
const MIN_SEGMENT_VALUE_BYTES: usize = 8 << 10;

pub(super) struct Writer {
    /// How many entries of the index name each segment.
    live: BTreeMap<SegmentId, u64>,
    /// Never a segment of an earlier run, whose end may be torn.
    appender: Option<Appender>,
    newest: SegmentId,
}

impl Writer {
    /// Deletes the segments that a crash left without any entry. RocksDB has by now synced all that
    /// it recovered, so no such entry can come back.
    pub(super) fn recover(index: &Index, segments: &Segments) -> Result<Self, Fault> {
        let (live, present) = (index.live_counts()?, segments.list()?);
        segments.require(live.keys().copied())?;
        for orphan in present.iter().filter(|id| !live.contains_key(id)) {
            segments.remove(*orphan)?;
        }
        let newest = present.last().copied().unwrap_or(SegmentId(0));
        Ok(Self { live, appender: None, newest })
    }

    /// After an error the writer no longer matches the disk, and must not be used again.
    pub(super) fn write(
        &mut self,
        index: &Index,
        segments: &Segments,
        changes: &[Change],
        durability: Durability,
    ) -> Result<(), Fault> {
        let mut update = index.update();
        let mut batches = Vec::new();
        for Change { column, key, value } in changes {
            match column {
                Column::Batches => batches.push((&key[..], value.clone())),
                _ => update.set(*column, key, value.as_deref()),
            }
        }
        let touched = self.stage_batches(index, segments, batches, &mut update)?;
        // Even for a buffered write: the system may put RocksDB's log on disk whenever it likes.
        if let Some(appender) = &mut self.appender {
            appender.sync()?;
        }
        for segment in &touched {
            update.set_live_count(*segment, self.live[segment]);
        }
        let emptied: Vec<_> = touched.into_iter().filter(|id| self.live[id] == 0).collect();
        update.commit(if emptied.is_empty() { durability } else { Durability::Synced })?;

        self.appender.take_if(|appender| appender.is_full() || emptied.contains(&appender.id()));
        for segment in emptied {
            self.live.remove(&segment);
            segments.remove(segment)?;
        }
        Ok(())
    }

    /// Adds `batches` to `update`, and returns the segments whose live counts they changed.
    fn stage_batches(
        &mut self,
        index: &Index,
        segments: &Segments,
        batches: Vec<(&[u8], Option<Bytes>)>,
        update: &mut Update<'_>,
    ) -> Result<BTreeSet<SegmentId>, Fault> {
        let mut touched = BTreeSet::new();
        // The index does not show this write's own changes yet.
        let mut staged: BTreeMap<&[u8], Option<BatchEntry>> = BTreeMap::new();
        for (key, value) in batches {
            let current = match staged.remove(key) {
                Some(entry) => entry,
                None => index.get(Column::Batches, key)?.map(BatchEntry::decode).transpose()?,
            };
            let next = match (current, value) {
                // A key only ever has one value.
                (Some(entry), Some(_)) => Some(entry),
                (None, Some(value)) if value.len() < MIN_SEGMENT_VALUE_BYTES => {
                    Some(BatchEntry::Inline(value))
                }
                (None, Some(value)) => {
                    let location = self.append(segments, &value)?;
                    touched.insert(location.segment);
                    Some(BatchEntry::At(location))
                }
                (Some(BatchEntry::At(location)), None) => {
                    self.release(location.segment)?;
                    touched.insert(location.segment);
                    None
                }
                (_, None) => None,
            };
            staged.insert(key, next);
        }
        for (key, entry) in staged {
            update.set(Column::Batches, key, entry.map(|entry| entry.encode()).as_deref());
        }
        Ok(touched)
    }

    fn append(&mut self, segments: &Segments, value: &[u8]) -> io::Result<Location> {
        let appender = match &mut self.appender {
            Some(appender) => appender,
            none => {
                self.newest = SegmentId(self.newest.0 + 1);
                none.insert(segments.create(self.newest)?)
            }
        };
        *self.live.entry(appender.id()).or_default() += 1;
        appender.append(value)
    }

    fn release(&mut self, segment: SegmentId) -> Result<(), Fault> {
        let count = self.live.get_mut(&segment).filter(|count| **count > 0).ok_or_else(|| {
            Fault::Damaged(format!("the live count of segment {} is too low", segment.file_name()))
        })?;
        *count -= 1;
        Ok(())
    }
}
