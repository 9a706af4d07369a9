//! How a command fails, and whose fault it was.

use std::fmt::Display;
use std::io;
use std::path::Path;

pub(crate) type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// An argument or a setting is wrong.
    #[error("{0}")]
    Input(String),
    /// A machine, a program or a run failed.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    /// For `map_err`, after an operation on a file of our own.
    pub(crate) fn at(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |error| Self::Failed(format!("{}: {error}", path.display()))
    }

    /// For `map_err`, after parsing what `source` has answered.
    pub(crate) fn unreadable<E: Display>(source: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::Failed(format!("cannot read {source}: {error}"))
    }

    pub(crate) fn exit_status(&self) -> u8 {
        match self {
            Self::Failed(_) => 1,
            Self::Input(_) => 2,
        }
    }
}
