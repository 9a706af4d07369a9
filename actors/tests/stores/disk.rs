//! The data folder: reopening, disk use, damage and operators' mistakes.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use hammerhead_actors::store::Column::{Batches, State};
use hammerhead_actors::store::Durability::{Buffered, Synced};
use hammerhead_actors::store::{MemoryStore, RocksStore, Store};
use tempfile::{TempDir, tempdir};

use crate::support::{LARGE, contents, delete, files, get, noise, put, random_write};

fn segments(folder: &TempDir) -> Vec<PathBuf> {
    files(&folder.path().join("segments"), "seg")
}

fn segment_sizes(folder: &TempDir) -> Vec<usize> {
    segments(folder).iter().map(|path| path.metadata().unwrap().len() as usize).collect()
}

fn folder_with_one_batch() -> TempDir {
    let folder = tempdir().unwrap();
    let store = RocksStore::open(&folder).unwrap();
    store.write(vec![put(Batches, 1, noise(1, LARGE))], Synced).unwrap();
    folder
}

fn assert_refused(folder: &Path, cause: &str) {
    let error = RocksStore::open(folder).unwrap_err().to_string();
    assert!(error.contains(folder.to_str().unwrap()) && error.contains(cause), "{error}");
}

#[test]
fn reopening_changes_nothing() {
    let (folder, model) = (tempdir().unwrap(), MemoryStore::default());
    for run in 0..4 {
        let store = RocksStore::open(folder.path().join("made/on/demand")).unwrap();
        assert!(contents(&store) == contents(&model), "run {run}");
        for step in run * 20..(run + 1) * 20 {
            store.write(random_write(step), Buffered).unwrap();
            model.write(random_write(step), Buffered).unwrap();
        }
    }
}

#[test]
fn only_a_large_batch_takes_segment_space_and_only_once() {
    let folder = folder_with_one_batch();
    let store = RocksStore::open(&folder).unwrap();
    let changes = vec![put(Batches, 1, noise(1, LARGE)), put(Batches, 2, noise(2, 100))];
    store.write(changes, Synced).unwrap();
    assert_eq!(segment_sizes(&folder), [LARGE]);
}

#[test]
fn a_segment_goes_with_its_last_batch() {
    const SIZE: usize = 16 << 20;
    let folder = tempdir().unwrap();
    let (store, value) = (RocksStore::open(&folder).unwrap(), noise(0, SIZE));
    for key in 0..5 {
        store.write(vec![put(Batches, key, value.clone())], Buffered).unwrap();
    }
    store.write([0, 1, 2, 2].map(|key| delete(Batches, key)).into(), Buffered).unwrap();
    assert_eq!(segment_sizes(&folder), [4 * SIZE, SIZE]);
    drop(store);

    let store = RocksStore::open(&folder).unwrap();
    store.write(vec![delete(Batches, 3)], Buffered).unwrap();
    assert_eq!(segment_sizes(&folder), [SIZE]);
    assert!(get(&store, Batches, 4) == Some(value));
}

#[test]
fn nothing_is_appended_after_a_torn_end_and_orphans_are_deleted() {
    let folder = folder_with_one_batch();
    File::options().append(true).open(&segments(&folder)[0]).unwrap().write_all(b"torn").unwrap();
    fs::write(folder.path().join("segments/0000000002.seg"), "never indexed").unwrap();
    let store = RocksStore::open(&folder).unwrap();
    store.write(vec![put(Batches, 2, noise(2, LARGE))], Synced).unwrap();
    assert_eq!(segment_sizes(&folder), [LARGE + 4, LARGE]);
    assert!([1, 2].iter().all(|&key| get(&store, Batches, key) == Some(noise(key, LARGE))));
}

/// Simulates a power loss, which keeps some part of the log's unsynced end.
#[test]
fn a_log_cut_anywhere_leaves_whole_writes_in_order() {
    const WRITES: u64 = 6;
    let write = |key| vec![put(Batches, key, noise(key, LARGE)), put(State, key, noise(key, 99))];
    let mut kept = Vec::new();
    for fifths in 0..=5 {
        let folder = tempdir().unwrap();
        let store = RocksStore::open(&folder).unwrap();
        (0..WRITES).for_each(|key| store.write(write(key), Buffered).unwrap());
        drop(store);
        let log = files(&folder.path().join("index"), "log").pop().unwrap();
        let log = File::options().write(true).open(log).unwrap();
        log.set_len(log.metadata().unwrap().len() * fifths / 5).unwrap();

        let (store, model) = (RocksStore::open(&folder).unwrap(), MemoryStore::default());
        let survivors = (0..WRITES).take_while(|key| get(&store, State, *key).is_some());
        kept.push(survivors.map(|key| model.write(write(key), Buffered).unwrap()).count());
        assert!(contents(&store) == contents(&model), "{fifths} fifths of the log");
    }
    assert!(kept.is_sorted() && kept[0] == 0 && kept[5] == WRITES as usize, "{kept:?}");
}

#[test]
fn a_damaged_batch_is_an_error_and_never_a_wrong_value() {
    let folder = folder_with_one_batch();
    let (store, segment) = (RocksStore::open(&folder).unwrap(), &segments(&folder)[0]);
    let error = || store.get(Batches, &1u64.to_be_bytes()).unwrap_err().to_string();
    let mut bytes = fs::read(segment).unwrap();
    bytes[LARGE / 2] ^= 1;
    fs::write(segment, &bytes).unwrap();
    assert!(error().ends_with("segment 0000000001.seg fails its checksum"), "{}", error());
    fs::write(segment, &bytes[1..]).unwrap();
    assert!(error().ends_with("is cut short"), "{}", error());
}

#[test]
fn a_folder_with_a_part_missing_is_refused_and_keeps_the_rest() {
    for (part, cause, left) in [
        ("segments/0000000001.seg", "segment 0000000001.seg is missing", 0),
        ("index", "`index/CURRENT` is missing", 1),
        ("FORMAT", "no `FORMAT` file", 1),
    ] {
        let folder = folder_with_one_batch();
        fs::rename(folder.path().join(part), folder.path().join("moved")).unwrap();
        assert_refused(folder.path(), cause);
        assert_eq!(segments(&folder).len(), left);
    }
}

#[test]
fn a_folder_in_use_a_file_and_an_unknown_format_are_refused() {
    let folder = tempdir().unwrap();
    let store = RocksStore::open(&folder).unwrap();
    assert_refused(folder.path(), "in use by another process");
    drop(store);
    let format = folder.path().join("FORMAT");
    assert_refused(&format, "not a folder");
    assert_refused(&format.join("below"), "not a folder");
    fs::write(format, "hammerhead-store 2\n").unwrap();
    assert_refused(folder.path(), r#"its format is "hammerhead-store 2""#);
}

#[test]
fn a_failed_write_leaves_nothing_and_stops_all_later_ones() {
    let folder = tempdir().unwrap();
    let store = RocksStore::open(&folder).unwrap();
    fs::remove_dir(folder.path().join("segments")).unwrap();
    let state = put(State, 1, noise(1, 1));
    let error = store.write(vec![state.clone(), put(Batches, 1, noise(1, LARGE))], Synced);
    assert!(error.is_err());
    assert_eq!(store.write(vec![state], Synced), error);
    assert_eq!(get(&store, State, 1), None);
}
