//! `kv` on RocksDB: the model for an application whose state is larger than memory.
//!
//! | it has | so that |
//! | --- | --- |
//! | `last_applied` | a restart executes only the commits that the database lacks |
//! | `rewind` and `settle` | a crash never leaves the database ahead of the node |
//! | `snapshot_stream`, from a view | execution goes on while a snapshot is written |
//! | `restore_stream` | a new node takes a snapshot in little memory |
//!
//! No commit waits for this database to sync. The node can give again whatever a power loss takes, from its
//! history or its newest snapshot.

use std::io::{self, Read};
use std::path::Path;

use bytes::Bytes;
use hammerhead_protocol::{CommitIndex, StateDigest};

use super::database::{Database, Head};
use super::snapshot::{self, Decoder};
use super::{Entries, KvCommand, NO_WRITES, tags, with_write};
use crate::store::StoreError;
use crate::{Application, CommitInfo, NodeError, SnapshotStream, Tags};

/// [`KeyValue`](super::KeyValue) in a database of its own. The two give the same results, state
/// digests and snapshots, so one network can have both.
#[derive(Debug)]
pub struct DurableKeyValue {
    database: Database,
    /// It includes the writes of a commit that has not ended.
    head: Head,
}

impl DurableKeyValue {
    /// Opens the database in `folder`, or makes an empty one there. A node makes a deleted one again.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, StoreError> {
        let (database, head) = Database::open(folder.as_ref())?;
        Ok(Self { database, head })
    }

    /// Reads all of the database in `folder`, if there is one, and changes nothing. No node may
    /// have it open.
    pub fn verify(folder: impl AsRef<Path>) -> Result<(), StoreError> {
        Database::verify(folder.as_ref())
    }

    /// Replaces the database's contents with the entries of `snapshot`.
    fn load(&mut self, commit: CommitIndex, mut snapshot: Decoder<impl Read>) -> io::Result<()> {
        let mut loading = or_stop(self.database.load());
        self.head = Head::default();
        let mut head = Head { commit, ..Head::default() };
        while let Some((key, value)) = snapshot.next_entry()? {
            head.size.add(&key, &value);
            or_stop(loading.put(&key, &value));
        }
        head.writes = snapshot.finish()?;
        or_stop(loading.finish(&head));
        self.head = head;
        Ok(())
    }
}

/// Any answer but the true one would make this node disagree with the others, so it stops instead.
fn or_stop<T>(outcome: Result<T, StoreError>) -> T {
    outcome.unwrap_or_else(|error| NodeError::from(error).raise())
}

impl Entries for DurableKeyValue {
    fn get(&self, key: &str) -> Option<String> {
        or_stop(self.database.get(key))
    }

    fn write(&mut self, key: String, value: Option<String>) -> Option<String> {
        let head = &mut self.head;
        let previous = or_stop(self.database.set(head.commit + 1, &key, value.as_deref()));
        head.writes = Some(with_write(head.writes, &key, value.as_deref()));
        previous.iter().for_each(|previous| head.size.remove(&key, previous));
        value.iter().for_each(|value| head.size.add(&key, value));
        previous
    }
}

impl Application for DurableKeyValue {
    fn execute(&mut self, payload: &[u8], _: &CommitInfo) -> Bytes {
        self.apply(payload)
    }

    fn tags(&self, payload: &[u8], result: &[u8]) -> Tags {
        tags(payload, result)
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        self.head.commit = commit.index;
        or_stop(self.database.end_commit(&self.head));
    }

    fn check(&self, payload: &[u8]) -> Result<(), String> {
        KvCommand::parse(payload).map(drop)
    }

    fn query(&self, key: &str) -> Option<Bytes> {
        self.get(key).map(Bytes::from)
    }

    fn state_digest(&self) -> Option<StateDigest> {
        Some(self.head.writes.unwrap_or(NO_WRITES))
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(self.head.commit)
    }

    fn rewind(&mut self, commit: CommitIndex) {
        self.head = or_stop(self.database.rewind(commit));
    }

    fn can_rewind(&self) -> bool {
        true
    }

    fn settle(&mut self, commit: CommitIndex) {
        or_stop(self.database.settle(commit));
    }

    fn snapshot_stream(&self) -> Option<SnapshotStream> {
        let Head { size, writes, .. } = self.head;
        let entries = self.database.view().map(|entry| {
            let (key, value) = entry?;
            Ok(snapshot::entry(&key, &value))
        });
        let (opening, closing) = (snapshot::opening(size), snapshot::closing(writes));
        let bytes = (opening.len() + closing.len()) as u64 + size.bytes;
        let pieces = [Ok(opening)].into_iter().chain(entries).chain([Ok(closing)]);
        Some(SnapshotStream::of_view(pieces).with_size(bytes))
    }

    fn restore_stream(&mut self, commit: CommitIndex, stream: &mut dyn Read) -> Result<(), String> {
        let snapshot = Decoder::open(stream).map_err(|error| error.to_string())?;
        match self.load(commit, snapshot) {
            // The old state is gone by now, so this is no refusal that the node could go on from.
            Err(error) if snapshot::is_malformed(&error) => {
                NodeError::Setup(format!("the snapshot at commit {commit}: {error}")).raise()
            }
            outcome => outcome.map_err(|error| error.to_string()),
        }
    }
}
