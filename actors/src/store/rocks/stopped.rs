//! The data folder of a node that is not running: reading it without a change, and repairing it.

use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use slog::Logger;

use super::contents::Contents;
use super::fault::Fault;
use super::folder::{Folder, create_folder, remove_folder, sync_folder};
use super::index::Index;
use super::segments::Segments;
use super::{RocksStore, describe_salvage, logs, recover, salvage};
use crate::store::{Change, Column, Durability, Store, StoreError};

/// Where in the folder a store is made that is to take its place.
const REPLACEMENT: &str = "replacement";

/// A folder that a node has used. No node can open it while this exists.
pub(crate) struct StoppedStore(Folder);

/// Reads what can be read of a folder.
struct View {
    contents: Contents,
    path: PathBuf,
}

impl StoppedStore {
    /// `None` if no node has stored anything at `path`.
    pub(crate) fn lock(path: &Path) -> Result<Option<Self>, StoreError> {
        Ok(Folder::existing(path).map_err(|fault| fault.within(path))?.map(Self))
    }

    /// Whether a process holds the folder at `path`.
    pub(crate) fn is_in_use(path: &Path) -> bool {
        matches!(Folder::existing(path), Err(Fault::InUse))
    }

    fn run<T>(&self, work: impl FnOnce(&Folder) -> Result<T, Fault>) -> Result<T, StoreError> {
        work(&self.0).map_err(|fault| fault.within(self.0.path()))
    }

    /// Fails if a log is damaged, so `read` never sees an earlier state than the last one synced.
    pub(crate) fn read<T>(
        &self,
        read: impl FnOnce(&dyn Store) -> Result<T, StoreError>,
    ) -> Result<T, StoreError> {
        let contents = self.run(|folder| read_only(folder, Index::open_damaged))?;
        read(&View { contents, path: self.0.path().to_owned() })
    }

    /// Reads the whole index, and sees that its segments are there.
    pub(crate) fn verify(&self) -> Result<(), StoreError> {
        self.run(verify)
    }

    /// Mends the files as far as that loses nothing but what peers can supply, and tells `done`.
    /// With `may_cut_logs`, it also gives up whatever follows a bad record in a write-ahead log.
    pub(crate) fn mend(
        &self,
        may_cut_logs: bool,
        done: &mut Vec<String>,
    ) -> Result<(), StoreError> {
        self.run(|folder| {
            if matches!(folder.is_complete(), Ok(false) | Err(Fault::Damaged(_))) {
                folder.mark_complete()?;
                done.push("wrote `FORMAT` again".into());
            }
            folder.is_complete()?;
            folder.finish_salvage()?;
            let draft = folder.path().join(REPLACEMENT);
            if !folder.index().try_exists()? && draft.join("index").try_exists()? {
                install_replacement(folder)?;
                done.push("finished a repair that had been interrupted".into());
            }
            create_folder(&folder.segments())?;
            done.extend(logs::mend(&folder.index())?);
            if may_cut_logs {
                done.extend(logs::cut_at_damage(&folder.index())?);
            }
            let quiet = Logger::root(slog::Discard, slog::o!());
            match verify(folder).and_then(|()| recover(folder, &quiet).map(drop)) {
                Err(Fault::Damaged(_) | Fault::Corrupt(_)) => {}
                other => return other,
            }
            let damaged = read_only(folder, Index::open_damaged)?;
            let gaps = salvage::copy(&damaged, &folder.salvaged_index())?;
            drop(damaged);
            folder.adopt_salvaged_index()?;
            done.push(describe_salvage(&gaps));
            recover(folder, &quiet).map(drop)
        })
    }

    /// Makes `changes` all that the store holds, and returns where its former contents now are.
    pub(crate) fn replace(&self, changes: Vec<Change>) -> Result<PathBuf, StoreError> {
        let draft = self.0.path().join(REPLACEMENT);
        self.run(|_| Ok(remove_folder(&draft)?))?;
        RocksStore::open(&draft)?.write(changes, Durability::Synced)?;
        self.run(install_replacement)
    }

    /// Applies `changes`, and syncs them.
    pub(crate) fn write(&self, changes: &[Change]) -> Result<(), StoreError> {
        self.run(|folder| {
            let (contents, mut writer) = recover(folder, &Logger::root(slog::Discard, slog::o!()))?;
            writer.write(&contents.index, &contents.segments, changes, Durability::Synced)
        })
    }
}

/// Sets the folder's contents aside for its finished replacement, and returns where they now are.
///
/// The index leaves first and comes last. A crash in between thus leaves a folder that is refused
/// as damaged and never looks new, and calling this again completes the moves.
fn install_replacement(folder: &Folder) -> Result<PathBuf, Fault> {
    let (home, draft) = (folder.path(), folder.path().join(REPLACEMENT));
    let mut names = (1..).map(|number| home.join(format!("set-aside-{number}")));
    let aside = names.find(|path| !path.exists()).expect("the numbers never end");
    create_folder(&aside)?;
    folder.mark_complete()?;
    fs::copy(home.join("FORMAT"), aside.join("FORMAT"))?;
    let shift = |from: &Path, part: &str, to: &Path| -> Result<(), Fault> {
        if from.join(part).try_exists()? {
            fs::rename(from.join(part), to.join(part))?;
            [to, from].into_iter().try_for_each(sync_folder)?;
        }
        Ok(())
    };
    shift(home, "index", &aside)?;
    // Otherwise the segments at home are already those of the replacement.
    if draft.join("segments").try_exists()? {
        shift(home, "segments", &aside)?;
        shift(&draft, "segments", home)?;
    }
    shift(&draft, "index", home)?;
    remove_folder(&draft)?;
    Ok(aside)
}

fn read_only(folder: &Folder, open: fn(&Path) -> Result<Index, Fault>) -> Result<Contents, Fault> {
    if !folder.is_complete()? {
        return Err(Fault::Damaged("it has no `FORMAT` file".into()));
    }
    logs::verify(&folder.index())?;
    Ok(Contents { index: open(&folder.index())?, segments: Segments::at(folder.segments()) })
}

fn verify(folder: &Folder) -> Result<(), Fault> {
    let Contents { index, segments } = read_only(folder, Index::open_read_only)?;
    for column in Column::ALL {
        let mut cursor = index.cursor(*column);
        cursor.seek_to_first();
        while cursor.valid() {
            cursor.next();
        }
        cursor.status()?;
    }
    segments.require(index.live_counts()?.into_keys())
}

impl Store for View {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.contents.get(column, key).map_err(|fault| fault.within(&self.path))
    }

    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        self.contents.scan(column, keys, limit).map_err(|fault| fault.within(&self.path))
    }

    fn write(&self, _: Vec<Change>, _: Durability) -> Result<(), StoreError> {
        Err(Fault::Other("it is open only for reading".into()).within(&self.path))
    }
}
