//! Reads the files that people write.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use hammerhead_protocol::text::{self, TextError};
use serde::Deserialize;
use serde::de::DeserializeOwned;

/// Several times the file of the largest committee.
pub(super) const MAX_TOML_MIB: u64 = 4;
/// Room for a trace of millions of vertices.
const MAX_JSON_MIB: u64 = 256;

/// A file that cannot be read or written: which one, the line where that is known, and why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct FileError {
    path: PathBuf,
    cause: String,
}

impl FileError {
    /// Blames the file at `path` for `cause`.
    pub fn new(path: impl AsRef<Path>, cause: impl fmt::Display) -> Self {
        Self {
            path: path.as_ref().to_owned(),
            cause: text::abridge(cause, 2 * text::MAX_CAUSE_BYTES),
        }
    }

    /// The file at fault.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// Reads a TOML file of up to 4 MiB, in UTF-8 or UTF-16.
pub fn read_toml<T: DeserializeOwned>(path: impl AsRef<Path>) -> Result<T, FileError> {
    read(path.as_ref(), MAX_TOML_MIB, text::from_toml)
}

/// Reads a JSON file of up to 256 MiB, in UTF-8 or UTF-16.
pub fn read_json<T: DeserializeOwned>(path: impl AsRef<Path>) -> Result<T, FileError> {
    read(path.as_ref(), MAX_JSON_MIB, text::from_json)
}

pub(super) fn read<T>(
    path: &Path,
    max_mib: u64,
    parse: impl FnOnce(&[u8]) -> Result<T, TextError>,
) -> Result<T, FileError> {
    let max_bytes = max_mib << 20;
    let mut bytes = Vec::new();
    // A pipe has no length to ask for.
    let outcome =
        File::open(path).and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes));
    let cause = match outcome {
        Ok(0) => "the file is empty".to_owned(),
        Ok(length) if length as u64 > max_bytes => format!("the file is larger than {max_mib} MiB"),
        Ok(_) => return parse(&bytes).map_err(|error| FileError::new(path, error)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => "there is no such file".to_owned(),
        Err(_) if path.is_dir() => "this is a folder, not a file".to_owned(),
        Err(error) => format!("cannot read it: {error}"),
    };
    Err(FileError::new(path, cause))
}

/// Refuses another version before its keys are mistaken for typing errors.
pub(super) fn check_version(bytes: &[u8], known: u32) -> Result<(), TextError> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    match text::from_toml(bytes) {
        Ok(Versioned { version }) if version != known => Err(TextError::new(format!(
            "the file has version {version}, and this build reads {known}"
        ))),
        _ => Ok(()),
    }
}

/// An error in `value`, placed on the line that quotes it if there is just one.
pub(super) fn error_at_value(bytes: &[u8], value: &str, cause: impl fmt::Display) -> TextError {
    let text = text::decode(bytes).unwrap_or_default();
    let quoted = format!("\"{value}\"");
    match text.find(&quoted).filter(|first| text.rfind(&quoted) == Some(*first)) {
        Some(offset) => TextError::at(text.as_bytes(), offset, cause),
        None => TextError::new(cause),
    }
}
