//! What goes wrong with a data folder, in an operator's words.

use std::io;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use crate::store::error::{DAMAGED, StoreError, UNUSABLE};

#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum Fault {
    #[error("it is in use by another process; stop that node, or give this one its own folder")]
    InUse,
    #[error("it {UNUSABLE}it is not a folder")]
    NotAFolder,
    #[error(
        "it {UNUSABLE}{} is a link to {}, which does not exist; is its disk mounted?",
        link.display(), target.display()
    )]
    Dangling { link: PathBuf, target: PathBuf },
    #[error("it {UNUSABLE}{0}; the node's user must own the folder and all that is in it")]
    Forbidden(String),
    #[error(
        "it {UNUSABLE}its format is {found:?}, and this build reads {known:?}; run the build that \
         wrote it, or if no other has, write {known:?} to its `FORMAT` file"
    )]
    Format { found: String, known: &'static str },
    #[error("the disk is full; free some space and start the node again ({0})")]
    DiskFull(String),
    #[error("it {DAMAGED}{0}")]
    Damaged(String),
    /// Damage that RocksDB has met in its own files.
    #[error("it {DAMAGED}{0}")]
    Corrupt(String),
    #[error("{0}")]
    Other(String),
}

impl Fault {
    pub(crate) fn within(self, folder: &Path) -> StoreError {
        StoreError(format!("data folder {}: {self}", folder.display()))
    }
}

/// Whether `error` is how the system reports a sector that the disk cannot read.
pub(super) fn is_bad_sector(error: &io::Error) -> bool {
    Errno::from_io_error(error) == Some(Errno::IO)
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                Self::DiskFull(error.to_string())
            }
            io::ErrorKind::NotADirectory => Self::NotAFolder,
            io::ErrorKind::PermissionDenied => Self::Forbidden(error.to_string()),
            _ => Self::Other(error.to_string()),
        }
    }
}

impl From<rocksdb::Error> for Fault {
    fn from(error: rocksdb::Error) -> Self {
        let (kind, message) = (error.kind(), error.into_string());
        match kind {
            rocksdb::ErrorKind::Corruption => Self::Corrupt(message),
            // The C interface passes on nothing but the text.
            _ if message.contains("No space left on device") => Self::DiskFull(message),
            _ if message.contains("Permission denied") => Self::Forbidden(message),
            _ if message.contains("No such file or directory") => Self::Corrupt(message),
            _ => Self::Other(message),
        }
    }
}
