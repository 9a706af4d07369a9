//! Reads an open index together with its segments.

use std::ops::Range;

use bytes::Bytes;

use super::fault::Fault;
use super::index::{BatchEntry, Index};
use super::segments::Segments;
use crate::store::Column;

pub(super) struct Contents {
    pub(super) index: Index,
    pub(super) segments: Segments,
}

impl Contents {
    pub(super) fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, Fault> {
        let _pinned = self.segments.pin();
        self.index.get(column, key)?.map(|entry| self.resolve(column, entry)).transpose()
    }

    pub(super) fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, Fault> {
        let _pinned = self.segments.pin();
        let entries = self.index.scan(column, keys, limit)?.into_iter();
        entries.map(|(key, entry)| Ok((key, self.resolve(column, entry)?))).collect()
    }

    /// The value that the index's `entry` stands for. The caller has the segments pinned.
    fn resolve(&self, column: Column, entry: Bytes) -> Result<Bytes, Fault> {
        if column != Column::Batches {
            return Ok(entry);
        }
        match BatchEntry::decode(entry)? {
            BatchEntry::Inline(value) => Ok(value),
            BatchEntry::At(location) => self.segments.read(location),
        }
    }
}
