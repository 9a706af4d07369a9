//! Changes and values to test with.

#[cfg(feature = "rocksdb")]
use std::path::{Path, PathBuf};

use bytes::Bytes;
use hammerhead_actors::store::{Change, Column, Store};

/// A batch of this size goes to a segment.
pub(crate) const LARGE: usize = 20_000;

/// Bytes that depend only on `seed`.
pub(crate) fn noise(seed: u64, length: usize) -> Bytes {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_be_bytes()).finalize_xof().fill(&mut bytes);
    bytes.into()
}

pub(crate) fn put(column: Column, key: u64, value: Bytes) -> Change {
    Change { column, key: key.to_be_bytes().into(), value: Some(value) }
}

pub(crate) fn delete(column: Column, key: u64) -> Change {
    Change { column, key: key.to_be_bytes().into(), value: None }
}

pub(crate) fn get(store: &dyn Store, column: Column, key: u64) -> Option<Bytes> {
    store.get(column, &key.to_be_bytes()).unwrap()
}

pub(crate) fn contents(store: &dyn Store) -> Vec<Vec<(Bytes, Bytes)>> {
    let all = |column: &Column| store.scan(*column, &[]..&[0xFF; 9], usize::MAX).unwrap();
    Column::ALL.iter().map(all).collect()
}

/// Write number `step` of a fixed, random history. It records its number under key 0 of the state.
pub(crate) fn random_write(step: u64) -> Vec<Change> {
    let draws = noise(step, 3 * 8);
    let change = |&[column, key, action]: &[u8; 3]| {
        let column = Column::ALL.get(usize::from(column % 14)).copied().unwrap_or(Column::Batches);
        let key = u64::from(key % 6) + 1;
        let length = [0, 100, LARGE][key as usize % 3];
        match (action % 2, column) {
            (0, _) => delete(column, key),
            (_, Column::Batches) => put(column, key, noise(key, length)),
            _ => put(column, key, noise(step, length)),
        }
    };
    let number = put(Column::State, 0, step.to_be_bytes().to_vec().into());
    draws.as_chunks().0.iter().map(change).chain([number]).collect()
}

/// The files in `folder` with this extension, in order.
#[cfg(feature = "rocksdb")]
pub(crate) fn files(folder: &Path, extension: &str) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> =
        paths.filter(|path| path.extension().is_some_and(|found| found == extension)).collect();
    paths.sort();
    paths
}
