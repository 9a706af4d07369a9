//! Copies what can still be read of a damaged index into a new one.
//!
//! A bad block in one of RocksDB's tables cannot be overwritten. Every scan across it fails, and
//! the compaction that meets it stops all writes. So the index is made again without it.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;
use rocksdb::DBRawIterator;

use super::contents::Contents;
use super::fault::Fault;
use super::folder::remove_folder;
use super::index::{BatchEntry, Index};
use crate::store::{Column, Durability};

/// How much is copied in one write.
const STEP_BYTES: usize = 4 << 20;

type Keep<'a> = &'a mut dyn FnMut(&[u8], &[u8]) -> Result<(), Fault>;

/// Writes a new index at `path`, and returns the columns in which it has gaps. Fails, and leaves
/// nothing there, if the damage is in a column that peers cannot supply.
pub(super) fn copy(damaged: &Contents, path: &Path) -> Result<Vec<Column>, Fault> {
    remove_folder(path)?;
    let copied = Index::open(path, true).and_then(|fresh| fill(&fresh, damaged));
    if copied.is_err() {
        remove_folder(path)?;
    }
    copied
}

fn fill(fresh: &Index, damaged: &Contents) -> Result<Vec<Column>, Fault> {
    let (present, mut live) = (damaged.segments.list()?, BTreeMap::new());
    let (mut update, mut gaps) = (fresh.update(), Vec::new());
    let mut columns = Column::ALL.to_vec();
    // Those that can make the copy fail come first.
    columns.sort_by_key(|column| column.is_fetchable());
    for column in columns {
        let mut segment_lost = false;
        let skipped = visit(&damaged.index, column, &mut |key, value| {
            if column == Column::Batches
                && let BatchEntry::At(location) = BatchEntry::decode(Bytes::copy_from_slice(value))?
            {
                if !present.contains(&location.segment) {
                    segment_lost = true;
                    return Ok(());
                }
                *live.entry(location.segment).or_default() += 1;
            }
            update.set(column, key, Some(value));
            if update.bytes() >= STEP_BYTES {
                std::mem::replace(&mut update, fresh.update()).commit(Durability::Buffered)?;
            }
            Ok(())
        })?;
        gaps.extend((skipped || segment_lost).then_some(column));
    }
    live.into_iter().for_each(|(segment, count)| update.set_live_count(segment, count));
    update.commit(Durability::Synced)?;
    Ok(gaps)
}

/// Gives `keep` each readable entry of `column` once, and says whether any had to be skipped.
fn visit(index: &Index, column: Column, keep: Keep) -> Result<bool, Fault> {
    let (mut cursor, mut last, mut skipped) = (index.cursor(column), Vec::new(), false);
    cursor.seek_to_first();
    loop {
        while let Some((key, value)) = cursor.item() {
            keep(key, value)?;
            key.clone_into(&mut last);
            cursor.next();
        }
        match cursor.status().map_err(Fault::from) {
            Ok(()) => return Ok(skipped),
            Err(Fault::Corrupt(_)) if column.is_fetchable() => skipped = true,
            Err(fault) => return Err(fault),
        }
        // The keys in a bad block are unknown. So leap past it, and walk back until it is met.
        let landing = leaps(&last).find_map(|key| {
            let mut cursor = index.cursor(column);
            cursor.seek(&key);
            cursor.status().is_ok().then_some((key, cursor))
        });
        walk_back(index.cursor(column), landing.as_ref().map(|(key, _)| &key[..]), &last, keep)?;
        let Some(landing) = landing else { return Ok(true) };
        (last, cursor) = landing;
    }
}

/// Keys above `key`, each further from it than the one before.
fn leaps(key: &[u8]) -> impl Iterator<Item = Vec<u8>> + use<> {
    // If the very first block is bad, start from the lowest of the longest keys.
    let key = if key.is_empty() { &[0; 32] } else { key };
    let next_prefix = |length: usize| {
        let (last, start) = key[..length].split_last()?;
        Some([start, &[last.checked_add(1)?]].concat())
    };
    let near: Vec<_> = (2..=key.len()).rev().filter_map(next_prefix).collect();
    let far = (key.first().copied().unwrap_or(0)..=u8::MAX).skip(1).map(|first| vec![first]);
    near.into_iter().chain(far)
}

/// Keeps the entries between `above` and `below`, from the top down, as far as they can be read.
fn walk_back(
    mut cursor: DBRawIterator<'_>,
    below: Option<&[u8]>,
    above: &[u8],
    keep: Keep,
) -> Result<(), Fault> {
    match below {
        Some(key) => cursor.seek_for_prev(key),
        None => cursor.seek_to_last(),
    }
    while let Some((key, value)) = cursor.item().filter(|(key, _)| *key > above) {
        if Some(key) != below {
            keep(key, value)?;
        }
        cursor.prev();
    }
    Ok(())
}
