//! Watches the store's system calls, because a killed process does not show a missing sync.

use std::process::Command;
use std::{env, fs};

use hammerhead_actors::store::Durability::{self, Buffered, Synced};
use hammerhead_actors::store::{Change, Column, RocksStore, Store};

use self::Call::{Delete, Sync, Write};
use self::File::{Log, Segment, SegmentFolder};
use crate::support::{LARGE, delete, noise, put};

const FOLDER_VARIABLE: &str = "HAMMERHEAD_TEST_STORE";
/// Printed round each write, to find its calls in the trace.
const MARK: &str = "between writes";

#[derive(Debug, PartialEq)]
enum File {
    Log,
    Segment,
    SegmentFolder,
}

#[derive(Debug, PartialEq)]
enum Call {
    Write(File),
    Sync(File),
    Delete(File),
}

impl Call {
    /// Reads a line such as `12 fdatasync(5</store/index/000004.log>) = 0`.
    fn parse(line: &str) -> Option<Self> {
        let (name, arguments) = line.split_once('(')?;
        let (_, file) = [(".seg", Segment), (".log", Log), ("/segments", SegmentFolder)]
            .into_iter()
            .find(|(end, _)| arguments.split(['>', '"']).any(|path| path.ends_with(end)))?;
        match name.split_whitespace().last()? {
            "write" => Some(Write(file)),
            "fsync" | "fdatasync" => Some(Sync(file)),
            "unlink" | "unlinkat" => Some(Delete(file)),
            _ => None,
        }
    }
}

/// Writes to a new store, each with the calls that it must make.
fn writes() -> Vec<(Vec<Change>, Durability, Vec<Call>)> {
    let state = |key| put(Column::State, key, noise(key, 100));
    let batch = |key| put(Column::Batches, key, noise(key, LARGE));
    let both_batches = [1, 2].map(|key| delete(Column::Batches, key));
    vec![
        (vec![state(1)], Synced, vec![Write(Log), Sync(Log)]),
        (vec![state(2)], Buffered, vec![Write(Log)]),
        (vec![], Synced, vec![Sync(Log)]),
        (
            vec![batch(1)],
            Synced,
            vec![Sync(SegmentFolder), Write(Segment), Sync(Segment), Write(Log), Sync(Log)],
        ),
        (vec![batch(2)], Buffered, vec![Write(Segment), Sync(Segment), Write(Log)]),
        (both_batches.into(), Buffered, vec![Write(Log), Sync(Log), Delete(Segment)]),
    ]
}

#[test]
#[ignore = "needs strace: run `make test-syncs`"]
fn bytes_are_synced_before_anything_relies_on_them() {
    if let Some(folder) = env::var_os(FOLDER_VARIABLE) {
        let store = RocksStore::open(folder).unwrap();
        println!("{MARK}");
        for (changes, durability, _) in writes() {
            store.write(changes, durability).unwrap();
            println!("{MARK}");
        }
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace");
    let child = Command::new("strace")
        .args(["--follow-forks", "--decode-fds=path", "--output"])
        .args([&trace, &env::current_exe().unwrap()])
        .args(["bytes_are_synced_before_anything_relies_on_them", "--ignored", "--nocapture"])
        .env(FOLDER_VARIABLE, folder.path().join("store"))
        .output()
        .expect("strace should be installed");
    assert!(child.status.success(), "{child:?}");

    let trace = fs::read_to_string(trace).unwrap();
    let mut parts = trace.split(MARK).skip(1);
    for (number, (_, _, expected)) in writes().into_iter().enumerate() {
        let calls: Vec<_> = parts.next().unwrap().lines().filter_map(Call::parse).collect();
        assert_eq!(calls, expected, "write {number}");
    }
}
