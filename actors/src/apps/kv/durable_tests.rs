//! The durable `kv`, held against the one in memory.

use std::io::{self, Read};

use bytes::Bytes;
use hammerhead_protocol::{CommitIndex, Epoch, Position, Timestamp};

use super::{DurableKeyValue, KeyValue, KvCommand};
use crate::{Application, CommitInfo, NodeError, SnapshotStream};

/// Each side of the lengths at which CBOR's header grows, and one that goes to a blob file.
const LENGTHS: [usize; 8] = [0, 1, 23, 24, 255, 256, 65_535, 65_536];
const PER_COMMIT: u64 = 12;

fn command(number: u64) -> Bytes {
    let [kind, key, length, ..] = *blake3::hash(&number.to_le_bytes()).as_bytes();
    let odd_keys = ["", "h", "l", "\0", "é", "\u{10ffff}"];
    let key =
        odd_keys.get(usize::from(key % 64)).map_or((key % 64).to_string(), |odd| (*odd).into());
    let value = "x".repeat(LENGTHS[usize::from(length) % LENGTHS.len()]);
    match kind % 8 {
        0 => KvCommand::Delete { key }.into(),
        1 => KvCommand::Cas { key, expected: None, value: Some(value) }.into(),
        2 => KvCommand::Cas { key, expected: Some(value), value: None }.into(),
        3 => "nonsense".into(),
        _ => KvCommand::Put { key, value }.into(),
    }
}

fn info(commit: u64) -> CommitInfo {
    let (index, digest, app_version) =
        (CommitIndex(commit), Position::START.digest, Default::default());
    CommitInfo { index, epoch: Epoch(0), time: Timestamp(0), digest, app_version }
}

fn begin(map: &mut dyn Application, commit: u64) -> Vec<Bytes> {
    let numbers = commit * PER_COMMIT..(commit + 1) * PER_COMMIT;
    numbers.map(|number| map.execute(&command(number), &info(commit))).collect()
}

fn run(map: &mut dyn Application, commits: impl IntoIterator<Item = u64>) -> Vec<Bytes> {
    let whole = |commit| {
        let results = begin(map, commit);
        map.end_commit(&info(commit));
        results
    };
    commits.into_iter().flat_map(whole).collect()
}

fn in_memory(last: u64) -> KeyValue {
    let mut map = KeyValue::default();
    run(&mut map, 1..=last);
    map
}

fn bytes(stream: SnapshotStream) -> Vec<u8> {
    let size = stream.size;
    let bytes = stream.collect::<Result<Vec<_>, _>>().unwrap().concat();
    assert_eq!(size, bytes.len() as u64);
    bytes
}

#[track_caller]
fn assert_is_at(map: &DurableKeyValue, commit: u64) {
    let expected = in_memory(commit);
    assert_eq!(map.last_applied(), Some(CommitIndex(commit)));
    assert_eq!(map.state_digest(), expected.state_digest());
    assert!(bytes(map.snapshot_stream().unwrap()) == expected.snapshot().unwrap());
}

#[test]
fn it_gives_the_same_results_and_snapshots_and_a_view_stays_as_it_was() {
    let folder = tempfile::tempdir().unwrap();
    let mut map = DurableKeyValue::open(&folder).unwrap();
    assert_is_at(&map, 0);
    assert!(run(&mut map, 1..=20) == run(&mut KeyValue::default(), 1..=20));
    let view = map.snapshot_stream().unwrap();
    run(&mut map, 21..=25);
    let then = in_memory(20).snapshot().unwrap();
    assert!(then.len() > 1 << 19 && bytes(view) == then);
    assert_is_at(&map, 25);
}

#[test]
fn a_view_that_takes_several_reads_misses_no_entry() {
    let folder = tempfile::tempdir().unwrap();
    let (mut map, mut expected) = (DurableKeyValue::open(&folder).unwrap(), KeyValue::default());
    for key in 0..300 {
        let put = Bytes::from(KvCommand::Put { key: key.to_string(), value: "x".repeat(8000) });
        assert_eq!(map.execute(&put, &info(1)), expected.execute(&put, &info(1)));
    }
    map.end_commit(&info(1));
    assert!(bytes(map.snapshot_stream().unwrap()) == expected.snapshot().unwrap());
}

#[test]
fn it_takes_back_half_a_commit_and_whole_ones_and_starts_afresh_if_they_are_settled() {
    let folder = tempfile::tempdir().unwrap();
    let mut map = DurableKeyValue::open(&folder).unwrap();
    run(&mut map, 1..=8);
    map.settle(CommitIndex(4));
    begin(&mut map, 9);
    drop(map);
    let mut map = DurableKeyValue::open(&folder).unwrap();
    assert_is_at(&map, 8);
    map.rewind(CommitIndex(6));
    assert_is_at(&map, 6);
    run(&mut map, 7..=9);
    map.rewind(CommitIndex(4));
    assert_is_at(&map, 4);
    map.rewind(CommitIndex(3));
    assert_is_at(&map, 0);
}

struct BadDisk;

impl Read for BadDisk {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        Err(io::Error::other("bad disk"))
    }
}

#[test]
fn a_snapshot_replaces_everything_and_one_that_breaks_off_leaves_nothing() {
    let (folder, snapshot) = (tempfile::tempdir().unwrap(), in_memory(3).snapshot().unwrap());
    let mut map = DurableKeyValue::open(&folder).unwrap();
    run(&mut map, 1..=9);
    let refusal = map.restore_stream(CommitIndex(3), &mut &b"counter/1"[..]);
    assert_eq!(refusal.unwrap_err(), "it is not a snapshot of `kv`");
    assert_is_at(&map, 9);

    map.restore_stream(CommitIndex(3), &mut &snapshot[..]).unwrap();
    run(&mut map, 4..=5);
    drop(map);
    let mut map = DurableKeyValue::open(&folder).unwrap();
    assert_is_at(&map, 5);

    let half = &snapshot[..snapshot.len() / 2];
    assert!(map.restore_stream(CommitIndex(3), &mut half.chain(BadDisk)).is_err());
    drop(map);
    let mut map = DurableKeyValue::open(&folder).unwrap();
    assert_is_at(&map, 0);
    for malformed in [
        half,
        &[&snapshot[..], b"more"].concat(),
        b"kv/1\xa2\0\xa1\x7b\xff\xff\xff\xff\xff\xff\xff\xff",
    ] {
        let restore = || map.restore_stream(CommitIndex(3), &mut &*malformed);
        assert!(matches!(NodeError::catch("kv", restore), Err(NodeError::Setup(_))));
    }
}
