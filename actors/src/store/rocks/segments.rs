//! Append-only files that hold large batches end to end.
//!
//! RocksDB would write each payload to its log, again to a table, and again at every compaction.
//! Here it is written once.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;

use bytes::Bytes;
use parking_lot::{RwLock, RwLockReadGuard};

use super::fault::{Fault, is_bad_sector};
use super::folder::{create_folder, sync_folder};

/// The size past which a segment takes no further write.
const FULL_SEGMENT_BYTES: u64 = 64 << 20;
/// Lagging peers ask for the newest batches. Older ones would only crowd the system's cache.
#[cfg(target_os = "linux")]
const CACHED_SEGMENTS: u64 = 2;
const SUFFIX: &str = ".seg";

/// Numbers the segments in the order that they were made.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct SegmentId(pub(super) u64);

impl SegmentId {
    pub(super) fn file_name(self) -> String {
        format!("{:010}{SUFFIX}", self.0)
    }

    fn from_file_name(name: &str) -> Option<Self> {
        let id = Self(name.strip_suffix(SUFFIX)?.parse().ok()?);
        (id.file_name() == name).then_some(id)
    }
}

/// Where a value is, and the CRC-32 that it must have.
#[derive(Debug, Clone, Copy)]
pub(super) struct Location {
    pub(super) segment: SegmentId,
    pub(super) offset: u64,
    pub(super) length: u64,
    pub(super) checksum: u32,
}

/// The folder of segments.
pub(super) struct Segments {
    folder: PathBuf,
    readers: RwLock<()>,
}

impl Segments {
    pub(super) fn open(folder: PathBuf) -> io::Result<Self> {
        create_folder(&folder)?;
        Ok(Self::at(folder))
    }

    /// Makes nothing on disk.
    pub(super) fn at(folder: PathBuf) -> Self {
        Self { folder, readers: RwLock::new(()) }
    }

    /// Fails if one of the `needed` segments is missing.
    pub(super) fn require(&self, mut needed: impl Iterator<Item = SegmentId>) -> Result<(), Fault> {
        let present = if self.folder.try_exists()? { self.list()? } else { BTreeSet::new() };
        match needed.find(|id| !present.contains(id)) {
            Some(lost) => Err(Fault::Damaged(format!("segment {} is missing", lost.file_name()))),
            None => Ok(()),
        }
    }

    pub(super) fn list(&self) -> io::Result<BTreeSet<SegmentId>> {
        let mut found = BTreeSet::new();
        for entry in fs::read_dir(&self.folder)? {
            found.extend(entry?.file_name().to_str().and_then(SegmentId::from_file_name));
        }
        Ok(found)
    }

    /// Keeps every segment that the index names from now on until the guard is dropped.
    pub(super) fn pin(&self) -> RwLockReadGuard<'_, ()> {
        self.readers.read()
    }

    pub(super) fn read(&self, location: Location) -> Result<Bytes, Fault> {
        let Location { segment, offset, length, checksum } = location;
        let damaged = |cause| {
            let name = segment.file_name();
            Fault::Damaged(format!("the batch at byte {offset} of segment {name} {cause}"))
        };
        let mut file = match File::open(self.path(segment)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(damaged("is missing"));
            }
            opened => opened?,
        };
        if offset.saturating_add(length) > file.metadata()?.len() {
            return Err(damaged("is cut short"));
        }
        file.seek(SeekFrom::Start(offset))?;
        let mut value = Vec::with_capacity(length as usize);
        match file.take(length).read_to_end(&mut value) {
            Err(error) if is_bad_sector(&error) => return Err(damaged("cannot be read")),
            read => read?,
        };
        if crc32fast::hash(&value) != checksum {
            return Err(damaged("fails its checksum"));
        }
        Ok(value.into())
    }

    /// Starts a segment whose name survives a power loss.
    pub(super) fn create(&self, id: SegmentId) -> io::Result<Appender> {
        let file = File::create_new(self.path(id))?;
        sync_folder(&self.folder)?;
        #[cfg(target_os = "linux")]
        self.uncache(SegmentId(id.0.saturating_sub(CACHED_SEGMENTS)));
        Ok(Appender { id, file, length: 0, synced: 0 })
    }

    /// Only a hint, for a segment that may be gone.
    #[cfg(target_os = "linux")]
    fn uncache(&self, id: SegmentId) {
        if let Ok(file) = File::open(self.path(id)) {
            rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).ok();
        }
    }

    /// Deletes a segment that the index on disk no longer names.
    pub(super) fn remove(&self, id: SegmentId) -> io::Result<()> {
        // Waits out the readers that looked it up before the index changed.
        drop(self.readers.write());
        fs::remove_file(self.path(id))
    }

    fn path(&self, id: SegmentId) -> PathBuf {
        self.folder.join(id.file_name())
    }
}

/// The segment that is being written.
pub(super) struct Appender {
    id: SegmentId,
    file: File,
    length: u64,
    synced: u64,
}

impl Appender {
    pub(super) fn id(&self) -> SegmentId {
        self.id
    }

    pub(super) fn is_full(&self) -> bool {
        self.length >= FULL_SEGMENT_BYTES
    }

    pub(super) fn append(&mut self, value: &[u8]) -> io::Result<Location> {
        self.file.write_all(value)?;
        let (offset, length) = (self.length, value.len() as u64);
        self.length += length;
        Ok(Location { segment: self.id, offset, length, checksum: crc32fast::hash(value) })
    }

    pub(super) fn sync(&mut self) -> io::Result<()> {
        if self.synced < self.length {
            self.file.sync_data()?;
            self.synced = self.length;
        }
        Ok(())
    }
}
