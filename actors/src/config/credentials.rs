//! Reads tokens, certificates and their keys. No error here quotes what a file holds.

use std::path::Path;

use hammerhead_net::api::Token;
use hammerhead_protocol::text::{self, TextError};

use super::FileError;
use super::file::{MAX_TOML_MIB, read};

/// Reads a file that holds one bearer token, in UTF-8 or UTF-16.
pub fn read_token(path: impl AsRef<Path>) -> Result<Token, FileError> {
    read(path.as_ref(), MAX_TOML_MIB, |bytes| text::decode(bytes)?.parse().map_err(TextError::new))
}

/// Reads the text of a PEM file, in UTF-8 or UTF-16.
pub fn read_pem(path: impl AsRef<Path>) -> Result<String, FileError> {
    read(path.as_ref(), MAX_TOML_MIB, text::decode)
}
