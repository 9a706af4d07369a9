//! The RocksDB database of the durable `kv`.
//!
//! Each write goes in at once, together with a record of what it replaced. So a commit takes no
//! memory however large it is, and whatever a crash leaves can be taken back: half of a commit, or
//! whole ones that the node has no record of.
//!
//! | family | key | value |
//! | --- | --- | --- |
//! | default | `e`, an entry's key | its value |
//! | default | `h` | the [`Head`] after the last commit that ended |
//! | default | `l` | nothing. It is there while a snapshot is being loaded |
//! | undo | commit, a rising number | a key of the default family, and the value that it had |

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use hammerhead_protocol::{CommitIndex, StateDigest, codec};
use rocksdb::{
    ColumnFamily, ColumnFamilyDescriptor, DB, DEFAULT_COLUMN_FAMILY_NAME, Direction, IteratorMode,
    Options, ReadOptions, Snapshot, WriteBatch, WriteOptions,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::snapshot::Size;
use crate::store::StoreError;
use crate::store::rocks::{self, Fault};

const UNDO: &str = "undo";
const ENTRY: u8 = b'e';
const HEAD: &[u8] = b"h";
const LOADING: &[u8] = b"l";

const MIB: usize = 1 << 20;
const WRITE_BUFFER_BYTES: usize = 16 * MIB;
const BLOCK_CACHE_BYTES: usize = 32 * MIB;
/// The share of the files of large values that a compaction rewrites. The keys of such values are
/// so few that every compaction covers them all, so RocksDB's quarter would stall the writes.
const REWRITTEN_SHARE: f64 = 0.03;
/// How much of a snapshot is read from the database, or loaded into it, at a time.
const STEP_BYTES: usize = MIB;

/// All of the state beside the entries.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) commit: CommitIndex,
    pub(super) writes: Option<StateDigest>,
    pub(super) size: Size,
}

/// A key, and the value to give it back.
#[derive(Serialize, Deserialize)]
struct Undo<'a>(
    #[serde(with = "serde_bytes")] &'a [u8],
    #[serde(with = "serde_bytes")] Option<&'a [u8]>,
);

pub(super) struct Database {
    db: Arc<DB>,
    /// Orders the undo records of one commit, which are all made in one run.
    undo_count: u64,
    settled: CommitIndex,
}

impl Database {
    /// Opens it as it was after the last commit that ended.
    pub(super) fn open(folder: &Path) -> Result<(Self, Head), StoreError> {
        let open = || -> Result<DB, Fault> {
            rocks::create_folder(&std::path::absolute(folder)?)?;
            let is_new = rocks::is_unborn(folder)?;
            if is_new {
                DB::destroy(&Options::default(), folder)?;
            }
            Ok(DB::open_cf_descriptors(&options(is_new)?, folder, families())?)
        };
        let db = Arc::new(open().map_err(|fault| fault.within(folder))?);
        let mut database = Self { db, undo_count: 0, settled: CommitIndex(0) };
        if database.run(|db| Ok(db.get(LOADING)?))?.is_some() {
            database.load()?.finish(&Head::default())?;
        }
        let head = database.rewind(database.head()?.commit)?;
        Ok((database, head))
    }

    pub(super) fn verify(folder: &Path) -> Result<(), StoreError> {
        let verify = || -> Result<(), Fault> {
            if !folder.try_exists()? || rocks::is_unborn(folder)? {
                return Ok(());
            }
            let db =
                DB::open_cf_descriptors_read_only(&options(false)?, folder, families(), false)?;
            let undo = db.iterator_cf_opt(undo(&db), reading_all(), IteratorMode::Start);
            let entries = db.iterator_opt(IteratorMode::Start, reading_all());
            Ok(entries.chain(undo).try_for_each(|each| each.map(drop))?)
        };
        verify().map_err(|fault| fault.within(folder))
    }

    fn run<T>(&self, work: impl FnOnce(&DB) -> Result<T, Fault>) -> Result<T, StoreError> {
        work(&self.db).map_err(|fault| fault.within(self.db.path()))
    }

    fn head(&self) -> Result<Head, StoreError> {
        self.run(|db| db.get(HEAD)?.map_or(Ok(Head::default()), |head| decode(&head)))
    }

    pub(super) fn get(&self, key: &str) -> Result<Option<String>, StoreError> {
        self.run(|db| db.get(entry_key(key))?.map(text).transpose())
    }

    /// Sets or removes an entry as part of `commit`, and gives the value that it had.
    pub(super) fn set(
        &mut self,
        commit: CommitIndex,
        key: &str,
        value: Option<&str>,
    ) -> Result<Option<String>, StoreError> {
        let previous = self.replace(commit, &entry_key(key), value.map(str::as_bytes))?;
        self.run(|_| previous.map(text).transpose())
    }

    /// Makes the commit of `head` whole. It then survives a kill, though maybe not a power loss.
    pub(super) fn end_commit(&mut self, head: &Head) -> Result<(), StoreError> {
        self.replace(head.commit, HEAD, Some(&codec::encode(head)))?;
        self.run(|db| Ok(db.flush_wal(false)?))
    }

    fn replace(
        &mut self,
        commit: CommitIndex,
        key: &[u8],
        value: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        self.undo_count += 1;
        self.run(|db| {
            let (previous, mut batch) = (db.get(key)?, WriteBatch::default());
            let record = codec::encode(&Undo(key, previous.as_deref()));
            batch.put_cf(undo(db), undo_key(commit, self.undo_count), record);
            assign(&mut batch, key, value);
            db.write(batch)?;
            Ok(previous)
        })
    }

    /// Takes back all that came after `commit`. If some of that is settled, it starts from nothing.
    ///
    /// A commit's last write is its head, which is thus the first to be taken back. So a crash in
    /// here leaves half of a commit at the worst, as one during execution does.
    pub(super) fn rewind(&mut self, commit: CommitIndex) -> Result<Head, StoreError> {
        self.run(|db| {
            let mut later = ReadOptions::default();
            later.set_iterate_lower_bound(undo_key(commit + 1, 0));
            for record in db.iterator_cf_opt(undo(db), later, IteratorMode::End) {
                let ((place, record), mut batch) = (record?, WriteBatch::default());
                let Undo(key, value) = codec::decode(&record).map_err(damaged)?;
                assign(&mut batch, key, value);
                batch.delete_cf(undo(db), place);
                db.write(batch)?;
            }
            Ok(())
        })?;
        if self.head()?.commit > commit {
            self.load()?.finish(&Head::default())?;
        }
        self.head()
    }

    /// Forgets how to take back the commits through `commit`.
    pub(super) fn settle(&mut self, commit: CommitIndex) -> Result<(), StoreError> {
        let before = self.settled;
        self.settled = before.max(commit);
        let [from, below] = [before, self.settled].map(|last| undo_key(last + 1, 0));
        self.run(|db| Ok(db.delete_range_cf(undo(db), from, below)?))
    }

    /// The entries as they are now, whatever is written later.
    pub(super) fn view(&self) -> View {
        let frozen = Frozen::new(self.db.clone(), |db| db.snapshot());
        View { frozen, read: Vec::new().into_iter(), next_key: Some(vec![ENTRY]) }
    }

    /// Empties it, in order to fill it anew. If that does not finish, it next opens empty.
    pub(super) fn load(&mut self) -> Result<Loading<'_>, StoreError> {
        self.settled = CommitIndex(0);
        self.run(|db| {
            let (mut batch, everything) = (WriteBatch::default(), [&[][..], &[u8::MAX]]);
            batch.delete_range(everything[0], everything[1]);
            batch.delete_range_cf(undo(db), everything[0], everything[1]);
            batch.put(LOADING, []);
            db.write(batch)?;
            db.flush_wal(true)?;
            // This frees the old state's space before the new one needs it.
            db.compact_range(None::<&[u8]>, None::<&[u8]>);
            Ok(())
        })?;
        Ok(Loading { database: self, batch: WriteBatch::default() })
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Database").field(&self.db.path()).finish()
    }
}

/// A database that is being filled from a snapshot.
pub(super) struct Loading<'a> {
    database: &'a Database,
    batch: WriteBatch,
}

impl Loading<'_> {
    pub(super) fn put(&mut self, key: &str, value: &str) -> Result<(), StoreError> {
        self.batch.put(entry_key(key), value);
        if self.batch.size_in_bytes() < STEP_BYTES { Ok(()) } else { self.write() }
    }

    fn write(&mut self) -> Result<(), StoreError> {
        // A load that is interrupted starts again, so a log would only double the writing.
        let mut unlogged = WriteOptions::default();
        unlogged.disable_wal(true);
        let batch = std::mem::take(&mut self.batch);
        self.database.run(|db| Ok(db.write_opt(batch, &unlogged)?))
    }

    pub(super) fn finish(mut self, head: &Head) -> Result<(), StoreError> {
        self.write()?;
        self.batch.put(HEAD, codec::encode(head));
        self.batch.delete(LOADING);
        self.database.run(|db| {
            db.flush()?;
            db.write(self.batch)?;
            Ok(db.flush_wal(true)?)
        })
    }
}

self_cell::self_cell! {
    /// A snapshot in RocksDB's sense, with the database that it borrows.
    struct Frozen {
        owner: Arc<DB>,
        #[covariant]
        dependent: Snapshot,
    }
}

/// A key and its value.
type Entry = (Bytes, Box<[u8]>);

/// The entries after one commit, in the order of their keys.
pub(super) struct View {
    frozen: Frozen,
    read: std::vec::IntoIter<Entry>,
    /// Where reading goes on. An iterator that stayed open would pin write buffers and old files.
    next_key: Option<Vec<u8>>,
}

impl View {
    fn read_from(&mut self, first: &[u8]) -> Result<(), Fault> {
        if first == [ENTRY] {
            // The node may prune its history up to this commit, so a power loss must not take it.
            self.frozen.borrow_owner().flush_wal(true)?;
        }
        let mut options = ReadOptions::default();
        options.set_iterate_upper_bound([ENTRY + 1]);
        options.fill_cache(false);
        let (mut read, mut bytes) = (Vec::new(), 0);
        let start = IteratorMode::From(first, Direction::Forward);
        for entry in self.frozen.borrow_dependent().iterator_opt(start, options) {
            let (key, value) = entry?;
            if bytes >= STEP_BYTES {
                self.next_key = Some(key.into());
                break;
            }
            bytes += size_of::<Entry>() + key.len() + value.len();
            read.push((Bytes::from(key).slice(1..), value));
        }
        self.read = read.into_iter();
        Ok(())
    }
}

impl Iterator for View {
    type Item = Result<Entry, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        if let Some(first) = self.next_key.take_if(|_| self.read.len() == 0)
            && let Err(fault) = self.read_from(&first)
        {
            return Some(Err(fault.within(self.frozen.borrow_owner().path())));
        }
        self.read.next().map(Ok)
    }
}

fn entry_key(key: &str) -> Vec<u8> {
    [&[ENTRY], key.as_bytes()].concat()
}

fn undo_key(commit: CommitIndex, number: u64) -> Vec<u8> {
    [commit.0, number].map(u64::to_be_bytes).concat()
}

fn undo(db: &DB) -> &ColumnFamily {
    db.cf_handle(UNDO).expect("both families are always opened")
}

fn assign(batch: &mut WriteBatch, key: &[u8], value: Option<&[u8]>) {
    match value {
        Some(value) => batch.put(key, value),
        None => batch.delete(key),
    }
}

fn damaged(cause: impl fmt::Display) -> Fault {
    Fault::Damaged(cause.to_string())
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Fault> {
    codec::decode(bytes).map_err(damaged)
}

fn text(bytes: Vec<u8>) -> Result<String, Fault> {
    String::from_utf8(bytes).map_err(damaged)
}

/// Those of the node's own store, whose bounds on memory and open files suit this too.
fn options(create: bool) -> Result<Options, Fault> {
    let mut options = rocks::database_options(create)?;
    options.set_db_write_buffer_size(2 * WRITE_BUFFER_BYTES);
    options.set_max_total_wal_size(4 * WRITE_BUFFER_BYTES as u64);
    // The log is handed to the system once for a commit, and not for each write.
    options.set_manual_wal_flush(true);
    Ok(options)
}

fn families() -> [ColumnFamilyDescriptor; 2] {
    let cache = rocksdb::Cache::new_lru_cache(BLOCK_CACHE_BYTES);
    [(DEFAULT_COLUMN_FAMILY_NAME, true), (UNDO, false)].map(|(name, has_blobs)| {
        let mut options = rocks::column_options(&cache, has_blobs);
        options.set_write_buffer_size(WRITE_BUFFER_BYTES);
        // Otherwise one entry that is never overwritten would keep a whole file of dead ones.
        options.set_enable_blob_gc(has_blobs);
        options.set_blob_gc_age_cutoff(REWRITTEN_SHARE);
        ColumnFamilyDescriptor::new(name, options)
    })
}

/// An ordinary read jumps over a range that has been deleted. The next compaction does not, and
/// would stop the node at damage that a check had missed.
#[expect(deprecated, reason = "the crate has no other way to read every block")]
fn reading_all() -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_ignore_range_deletions(true);
    options
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn damage_to_records_that_are_settled_and_not_yet_compacted_is_found() {
        let (scratch, commit) = (tempfile::tempdir().unwrap(), CommitIndex(1));
        let folder = scratch.path().join("kv");
        let (mut database, head) = Database::open(&folder).unwrap();
        for number in 0..2000 {
            database.set(commit, "key", Some(&format!("{number:0100}"))).unwrap();
        }
        database.end_commit(&Head { commit, ..head }).unwrap();
        database.db.flush_cf(undo(&database.db)).unwrap();
        database.settle(commit).unwrap();
        database.db.flush_wal(true).unwrap();
        drop(database);
        Database::verify(&folder).unwrap();

        let files = fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        let tables = files.filter(|file| file.extension().is_some_and(|kind| kind == "sst"));
        let table = tables.max_by_key(|file| file.metadata().unwrap().len()).unwrap();
        let mut bytes = fs::read(&table).unwrap();
        let middle = bytes.len() / 2;
        bytes[middle] ^= 1;
        fs::write(table, bytes).unwrap();
        assert!(Database::verify(&folder).unwrap_err().is_damage());
    }
}
