//! Damage to RocksDB's own files, and crashes at awkward moments.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use bytes::Bytes;
use hammerhead_actors::store::Column::{self, Batches, Certificates, Commits, Snapshots, State};
use hammerhead_actors::store::Durability::{Buffered, Synced};
use hammerhead_actors::store::{RocksStore, Store};
use tempfile::{TempDir, tempdir};

use crate::support::{LARGE, contents, delete, files, get, noise, put};

const KEYS: u64 = 1000;
const VALUE_BYTES: usize = 200;
/// A little more than the values that one block of a table holds.
const KEYS_PER_BLOCK: usize = 90;

/// Flips a bit of `file`, this many hundredths of the way through it.
fn flip(file: &Path, percent: usize) {
    let mut bytes = fs::read(file).unwrap();
    let offset = bytes.len() * percent / 100;
    bytes[offset] ^= 4;
    fs::write(file, bytes).unwrap();
}

fn largest(folder: &TempDir, extension: &str) -> PathBuf {
    let all = files(&folder.path().join("index"), extension);
    all.into_iter().max_by_key(|file| file.metadata().unwrap().len()).unwrap()
}

/// A folder with [`KEYS`] values in a table of `column`, beside a large batch and some state.
fn folder_with_a_table(column: Column) -> TempDir {
    let folder = tempdir().unwrap();
    let values = (0..KEYS).map(|key| put(column, key, noise(key, VALUE_BYTES)));
    let others = [put(Batches, KEYS, noise(0, LARGE)), put(State, 0, "kept".into())];
    RocksStore::open(&folder).unwrap().write(values.chain(others).collect(), Synced).unwrap();
    // Opening moves what the log holds to tables.
    drop(RocksStore::open(&folder).unwrap());
    folder
}

fn scan(store: &RocksStore, column: Column) -> Vec<(Bytes, Bytes)> {
    store.scan(column, &[0; 8]..&KEYS.to_be_bytes(), usize::MAX).unwrap()
}

#[test]
fn a_flipped_bit_in_the_log_or_the_manifest_is_refused_as_damage() {
    for (name, percent) in [(".log", 3), (".log", 50), (".log", 99), ("MANIFEST", 90)] {
        let folder = tempdir().unwrap();
        let store = RocksStore::open(&folder).unwrap();
        (0..50).for_each(|key| store.write(vec![put(State, key, noise(key, 9))], Synced).unwrap());
        drop(store);
        let mut all =
            fs::read_dir(folder.path().join("index")).unwrap().map(|it| it.unwrap().path());
        flip(&all.find(|file| file.to_str().unwrap().contains(name)).unwrap(), percent);
        let error = RocksStore::open(&folder).unwrap_err();
        assert!(error.is_damage() && error.0.contains(name), "{error}");
    }
}

#[test]
fn a_first_start_that_ended_before_the_first_log_is_made_good() {
    let folder = tempdir().unwrap();
    drop(RocksStore::open(&folder).unwrap());
    let logs = files(&folder.path().join("index"), "log");
    logs.into_iter().for_each(|log| fs::remove_file(log).unwrap());
    assert!(RocksStore::open(&folder).unwrap_err().is_damage(), "its set-up had been finished");
    fs::remove_file(folder.path().join("FORMAT")).unwrap();
    RocksStore::open(&folder).unwrap().write(vec![put(State, 1, "kept".into())], Synced).unwrap();

    // An index that has been written to is never taken for such a one.
    fs::remove_file(folder.path().join("FORMAT")).unwrap();
    assert_eq!(get(&RocksStore::open(&folder).unwrap(), State, 1).unwrap(), "kept");
}

#[test]
fn bad_blocks_among_what_peers_can_supply_cost_only_their_own_values() {
    for column in [Certificates, Batches] {
        let folder = folder_with_a_table(column);
        [0, 60].into_iter().for_each(|percent| flip(&largest(&folder, "sst"), percent));
        let store = RocksStore::open(&folder).unwrap();
        assert!(store.get(column, &0u64.to_be_bytes()).unwrap_err().is_damage());

        let left = scan(&store, column);
        let lost = KEYS as usize - left.len();
        assert!((KEYS_PER_BLOCK..=2 * KEYS_PER_BLOCK).contains(&lost), "{lost} are lost");
        for (key, value) in left {
            assert_eq!(value, noise(u64::from_be_bytes(key[..].try_into().unwrap()), VALUE_BYTES));
        }
        store.write(vec![put(column, 0, noise(0, VALUE_BYTES))], Synced).unwrap();
        let before = contents(&store);
        drop(store);
        let store = RocksStore::open(&folder).unwrap();
        assert!(contents(&store) == before && get(&store, State, 0).is_some());

        // The segment's count of live batches has come through too.
        assert_eq!(get(&store, Batches, KEYS), Some(noise(0, LARGE)));
        store.write(vec![delete(Batches, KEYS)], Synced).unwrap();
        assert!(files(&folder.path().join("segments"), "seg").is_empty());
    }
}

#[test]
fn a_damaged_chunk_is_reported_once_and_can_be_stored_again() {
    let folder = tempdir().unwrap();
    let chunk = |key| put(Snapshots, key, noise(key, LARGE));
    RocksStore::open(&folder).unwrap().write([1, 2, 3].map(chunk).into(), Synced).unwrap();
    drop(RocksStore::open(&folder).unwrap());
    flip(&largest(&folder, "blob"), 50);
    let store = RocksStore::open(&folder).unwrap();
    assert!(store.get(Snapshots, &2u64.to_be_bytes()).unwrap_err().is_damage());
    assert_eq!([1, 2, 3].map(|key| get(&store, Snapshots, key).is_some()), [true, false, true]);
    store.write(vec![chunk(2)], Synced).unwrap();
    assert_eq!(get(&store, Snapshots, 2), Some(noise(2, LARGE)));
}

#[test]
fn a_compaction_that_meets_a_bad_block_stops_no_write() {
    let folder = folder_with_a_table(Certificates);
    let table = largest(&folder, "sst");
    flip(&table, 50);
    let damaged = fs::read(&table).unwrap();
    // Each start adds a table that overlaps the damaged one, and the fourth sets off a compaction.
    for _ in 0..3 {
        let ends = [0, KEYS - 1].map(|key| put(Certificates, key, noise(key, VALUE_BYTES)));
        RocksStore::open(&folder).unwrap().write(ends.into(), Synced).unwrap();
    }
    let (store, deadline) =
        (RocksStore::open(&folder).unwrap(), Instant::now() + Duration::from_secs(60));
    while fs::read(&table).is_ok_and(|bytes| bytes == damaged) {
        assert!(Instant::now() < deadline, "no compaction has met the damage");
        store.write(vec![put(State, 1, "written".into())], Buffered).unwrap();
        std::thread::sleep(Duration::from_millis(5));
    }
    assert_eq!(get(&store, State, 1).unwrap(), "written");
    assert!(scan(&store, Certificates).len() >= KEYS as usize - KEYS_PER_BLOCK);
}

#[test]
fn a_bad_block_among_other_records_stays_an_error_and_never_becomes_a_gap() {
    let folder = folder_with_a_table(Commits);
    flip(&largest(&folder, "sst"), 0);
    let store = RocksStore::open(&folder).unwrap();
    for _ in 0..2 {
        assert!(store.get(Commits, &0u64.to_be_bytes()).unwrap_err().is_damage());
    }
    assert!(get(&store, Commits, KEYS - 1).is_some());
    store.write(vec![put(State, 1, "written".into())], Synced).unwrap();
}

#[test]
fn a_crash_during_a_salvage_leaves_the_old_index_or_the_new() {
    // Where the whole index is, and what lies beside it.
    for (whole, other) in
        [("index", "index.new"), ("index.new", "index.old"), ("index", "index.old")]
    {
        let folder = folder_with_a_table(Commits);
        fs::rename(folder.path().join("index"), folder.path().join(whole)).unwrap();
        fs::create_dir(folder.path().join(other)).unwrap();
        assert_eq!(scan(&RocksStore::open(&folder).unwrap(), Commits).len(), KEYS as usize);
        assert!(!folder.path().join(other).exists());
    }
}

#[test]
fn a_new_folder_is_private_and_a_link_to_nowhere_is_named() {
    let parent = tempdir().unwrap();
    let (data, link) = (parent.path().join("data"), parent.path().join("link"));
    symlink(&data, &link).unwrap();
    for path in [link.clone(), link.join("below")] {
        let error = RocksStore::open(path).unwrap_err();
        let cause = format!("is a link to {}, which does not exist", data.display());
        assert!(error.is_misconfiguration() && error.0.contains(&cause), "{error}");
    }
    drop(RocksStore::open(&data).unwrap());
    assert_eq!(data.metadata().unwrap().permissions().mode() & 0o777, 0o700);
    RocksStore::open(link).unwrap();
}
