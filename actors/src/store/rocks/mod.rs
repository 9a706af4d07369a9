//! A store on disk: RocksDB, with large batches in append-only segments beside it.

mod contents;
mod fault;
mod folder;
mod index;
mod logs;
mod salvage;
mod segments;
mod stopped;
mod writer;

use std::fmt;
use std::ops::Range;
use std::path::Path;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use slog::{Logger, info, warn};

use self::contents::Contents;
pub(crate) use self::fault::Fault;
pub(crate) use self::folder::create_folder;
use self::folder::{Folder, remove_folder};
use self::index::Index;
pub(crate) use self::index::{column_options, database_options};
pub(crate) use self::logs::is_unborn;
use self::segments::Segments;
pub(crate) use self::stopped::StoppedStore;
use self::writer::Writer;
use super::{Change, Column, Durability, Store, StoreError};

/// A store in a folder, which it keeps to itself until it is dropped.
///
/// After one failed write it refuses all others: the system may have thrown away what it could not
/// sync, so only opening the folder again shows what is on disk.
///
/// If it meets damage among the batches, certificates or snapshots in its index, it makes the index
/// again without the damaged entries, which peers can supply. Writes wait until that is done.
pub struct RocksStore {
    /// Locked for writing only to swap in a salvaged index.
    contents: RwLock<Result<Contents, Fault>>,
    /// Taken before `contents` by whoever needs both.
    writing: Mutex<Writing>,
    logger: Logger,
    /// Dropped last, so that the folder stays locked until RocksDB has closed.
    folder: Folder,
}

struct Writing {
    writer: Result<Writer, Fault>,
    /// A salvage reads the whole index, so one that has failed is not tried again.
    may_salvage: bool,
}

impl RocksStore {
    /// Opens the store in `folder`, or makes an empty one there.
    pub fn open(folder: impl AsRef<Path>) -> Result<Self, StoreError> {
        Self::open_with_logger(folder, Logger::root(slog::Discard, slog::o!()))
    }

    /// The same, with a log for what it finds after a crash and for what it mends.
    pub fn open_with_logger(folder: impl AsRef<Path>, logger: Logger) -> Result<Self, StoreError> {
        let path = folder.as_ref();
        let open = || {
            let folder = Folder::claim(path)?;
            let (contents, writer) = recover(&folder, &logger)?;
            let writing = Mutex::new(Writing { writer: Ok(writer), may_salvage: true });
            Ok(Self { contents: RwLock::new(Ok(contents)), writing, logger, folder })
        };
        open().map_err(|fault: Fault| fault.within(path))
    }

    fn with_contents<T>(
        &self,
        work: impl FnOnce(&Contents) -> Result<T, Fault>,
    ) -> Result<T, Fault> {
        work(self.contents.read().as_ref().map_err(Fault::clone)?)
    }

    /// If `read` meets a bad block, salvages the index and reads again. It is then given the fault.
    fn read<T>(
        &self,
        read: impl Fn(&Contents, Option<Fault>) -> Result<T, Fault>,
    ) -> Result<T, StoreError> {
        let attempt = |met| self.with_contents(|contents| read(contents, met));
        let after_salvage = |fault: Fault| {
            let mut writing = self.writing.lock();
            // Another thread may have salvaged the index while this one waited for the lock.
            if let Err(Fault::Corrupt(_)) = attempt(None) {
                self.salvage(&mut writing, &fault)?;
            }
            attempt(Some(fault))
        };
        match attempt(None) {
            Err(fault @ Fault::Corrupt(_)) => after_salvage(fault),
            outcome => outcome,
        }
        .map_err(|fault| fault.within(self.folder.path()))
    }

    /// Replaces the index with a copy that lacks the damage. If it cannot, the error is `fault`.
    fn salvage(&self, writing: &mut Writing, fault: &Fault) -> Result<(), Fault> {
        if writing.writer.is_err() || !std::mem::take(&mut writing.may_salvage) {
            return Err(fault.clone());
        }
        let folder = self.folder.path().display();
        warn!(self.logger, "data folder {folder}: {fault}; copying the rest of the index");
        let copy = |contents: &Contents| salvage::copy(contents, &self.folder.salvaged_index());
        let gaps = self.with_contents(copy).map_err(|cause| {
            warn!(self.logger, "the index cannot be mended while the node runs: {cause}");
            fault.clone()
        })?;

        let mut contents = self.contents.write();
        // This closes the old index, which must not be open while its folder moves.
        *contents = Err(fault.clone());
        let adopted = self.folder.adopt_salvaged_index().map_err(Fault::from);
        let (fresh, writer) = adopted.and_then(|()| recover(&self.folder, &self.logger))?;
        (*contents, *writing) = (Ok(fresh), Writing { writer: Ok(writer), may_salvage: true });
        warn!(self.logger, "{}; check the disk", describe_salvage(&gaps));
        Ok(())
    }

    fn append(
        &self,
        writing: &mut Writing,
        changes: &[Change],
        durability: Durability,
    ) -> Result<(), Fault> {
        let writer = writing.writer.as_mut().map_err(|first_failure| first_failure.clone())?;
        self.with_contents(|Contents { index, segments }| {
            writer.write(index, segments, changes, durability)
        })
    }
}

/// Opens what a claimed folder holds, and sets it up first if it is new.
fn recover(folder: &Folder, logger: &Logger) -> Result<(Contents, Writer), Fault> {
    let (is_new, path) = (!folder.is_complete()?, folder.index());
    let segments = Segments::open(folder.segments())?;
    if is_new && !segments.list()?.is_empty() {
        return Err(Fault::Damaged("it has segments but no `FORMAT` file".into()));
    }
    folder.finish_salvage()?;
    if is_new && (!path.try_exists()? || logs::is_unborn(&path)?) {
        remove_folder(&path)?;
    } else {
        for torn in logs::verify(&path)? {
            info!(logger, "dropping a write that a crash left unfinished"; "file" => torn);
        }
    }
    let index = Index::open(&path, is_new)?;
    if is_new {
        folder.mark_complete()?;
    }
    let writer = Writer::recover(&index, &segments)?;
    Ok((Contents { index, segments }, writer))
}

fn describe_salvage(gaps: &[Column]) -> String {
    match Vec::from_iter(gaps.iter().map(|column| column.name())).join(" and ") {
        none if none.is_empty() => "made the index again, with nothing lost".to_owned(),
        lost => format!("made the index again, without some {lost} that peers can supply"),
    }
}

impl Store for RocksStore {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.read(|contents, met| match (contents.get(column, key)?, met) {
            // The caller has to learn that this value was lost, or it would never fetch it again.
            (None, Some(fault)) if column.is_fetchable() => Err(fault),
            (value, _) => Ok(value),
        })
    }

    fn contains(&self, column: Column, key: &[u8]) -> Result<bool, StoreError> {
        self.read(|contents, _| Ok(contents.index.get(column, key)?.is_some()))
    }

    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        self.read(|contents, _| contents.scan(column, keys.clone(), limit))
    }

    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError> {
        let writing = &mut *self.writing.lock();
        let outcome = match self.append(writing, &changes, durability) {
            // A compaction has met a bad block, and RocksDB has applied none of this write.
            Err(fault @ Fault::Corrupt(_)) => self
                .salvage(writing, &fault)
                .and_then(|()| self.append(writing, &changes, durability)),
            outcome => outcome,
        };
        outcome.map_err(|fault| {
            writing.writer = Err(fault.clone());
            fault.within(self.folder.path())
        })
    }
}

impl fmt::Debug for RocksStore {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_tuple("RocksStore").field(&self.folder.path()).finish()
    }
}
