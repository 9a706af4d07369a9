//! The data folder: its lock, its format version and where things are in it.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::fault::Fault;
use super::logs;

const FORMAT: &str = "hammerhead-store 1";
const FORMAT_PREFIX: &str = "hammerhead-store ";
const FORMAT_FILE: &str = "FORMAT";
const LOCK_FILE: &str = "LOCK";
const MAX_FORMAT_BYTES: u64 = 64;
/// Whoever can write to the folder can make a validator forget what it has signed.
const OWNER_ONLY: u32 = 0o700;

/// A data folder that no other store has open.
pub(super) struct Folder {
    path: PathBuf,
    /// The system releases the lock when the process dies, however it dies.
    lock: File,
}

impl Folder {
    /// Makes the folder if there is none.
    pub(super) fn claim(path: &Path) -> Result<Self, Fault> {
        let path = checked(path)?;
        create_folder(&path)?;
        let lock = File::options().create(true).append(true).open(path.join(LOCK_FILE))?;
        Self::lock(path, lock)
    }

    /// `None` if a store has never been set up at `path`.
    pub(super) fn existing(path: &Path) -> Result<Option<Self>, Fault> {
        let path = checked(path)?;
        let index = path.join("index");
        let was_used = path.join(FORMAT_FILE).try_exists()?
            || index.try_exists()? && !logs::is_unborn(&index)?;
        was_used.then(|| Self::claim(&path)).transpose()
    }

    fn lock(path: PathBuf, lock: File) -> Result<Self, Fault> {
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, lock }),
            Err(TryLockError::WouldBlock) => Err(Fault::InUse),
            Err(TryLockError::Error(error)) => Err(error.into()),
        }
    }

    /// Whether the folder has been set up. Fails if that was not in this build's format.
    pub(super) fn is_complete(&self) -> Result<bool, Fault> {
        let file = match File::open(self.path.join(FORMAT_FILE)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
            opened => opened?,
        };
        let mut found = Vec::new();
        file.take(MAX_FORMAT_BYTES).read_to_end(&mut found)?;
        let found = String::from_utf8_lossy(&found).trim().to_owned();
        match found.strip_prefix(FORMAT_PREFIX).map(str::parse::<u32>) {
            _ if found == FORMAT => Ok(true),
            Some(Ok(_)) => Err(Fault::Format { found, known: FORMAT }),
            _ => Err(Fault::Damaged(format!("its `FORMAT` file reads {found:?}"))),
        }
    }

    /// Ends the set-up. From here on a missing part is damage, and is never made afresh.
    pub(super) fn mark_complete(&self) -> io::Result<()> {
        let draft = self.path.join(FORMAT_FILE).with_extension("new");
        let mut file = File::create(&draft)?;
        writeln!(file, "{FORMAT}")?;
        file.sync_all()?;
        sync_folder(&self.path)?;
        fs::rename(draft, self.path.join(FORMAT_FILE))?;
        sync_folder(&self.path)
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    pub(super) fn index(&self) -> PathBuf {
        self.path.join("index")
    }

    pub(super) fn segments(&self) -> PathBuf {
        self.path.join("segments")
    }

    /// Where the copy of a damaged index is made.
    pub(super) fn salvaged_index(&self) -> PathBuf {
        self.path.join("index.new")
    }

    fn discarded_index(&self) -> PathBuf {
        self.path.join("index.old")
    }

    /// Puts the finished copy in the place of the index. Neither may be open.
    pub(super) fn adopt_salvaged_index(&self) -> io::Result<()> {
        sync_folder(&self.path)?;
        fs::rename(self.index(), self.discarded_index())?;
        sync_folder(&self.path)?;
        self.finish_salvage()
    }

    /// Completes or undoes a salvage that a crash has interrupted. The old index moves away only
    /// once its copy is finished, so its place tells which of the two to do.
    pub(super) fn finish_salvage(&self) -> io::Result<()> {
        if self.discarded_index().try_exists()? && !self.index().try_exists()? {
            fs::rename(self.salvaged_index(), self.index())?;
            sync_folder(&self.path)?;
        }
        remove_folder(&self.discarded_index())?;
        remove_folder(&self.salvaged_index())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        // Closing is not enough while a child process, forked but not yet started, shares the file.
        let _ = self.lock.unlock();
    }
}

/// `path` made absolute, if a folder is there or could be made there.
fn checked(path: &Path) -> Result<PathBuf, Fault> {
    // Without a trailing slash, which would make the system follow a link at the end.
    let path: PathBuf = std::path::absolute(path)?.components().collect();
    for link in path.ancestors().take_while(|above| !above.exists()) {
        if let Ok(target) = link.read_link() {
            return Err(Fault::Dangling { link: link.to_owned(), target });
        }
    }
    let nearest = path.ancestors().find(|above| above.exists());
    if nearest.is_some_and(|found| !found.is_dir()) { Err(Fault::NotAFolder) } else { Ok(path) }
}

/// Makes the folder at the absolute `path` and those above it, so that they survive a power loss.
pub(crate) fn create_folder(path: &Path) -> io::Result<()> {
    let missing = path.ancestors().take_while(|folder| !folder.exists()).count();
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    DirBuilder::new().recursive(true).mode(OWNER_ONLY).create(path)?;
    path.ancestors().skip(1).take(missing).try_for_each(sync_folder)
}

/// Deletes the folder at `path` with all that it holds, if there is one.
pub(super) fn remove_folder(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed,
    }
}

/// Syncing a file does not sync its name.
pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}
