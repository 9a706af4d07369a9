//! The folder that holds one node's files.

use std::path::{Path, PathBuf};

use hammerhead_protocol::Member;
use hammerhead_protocol::text::TextError;

use super::committee::{check_member, member_to_toml};
use super::new_files::{NewFiles, refuse_existing};
use super::{FileError, KeyFile, Keys, NodeConfig};

/// Where a new node's files go.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct NodeFolder(PathBuf);

impl NodeFolder {
    /// The folder at `path`, which need not exist yet.
    pub fn new(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let path = path.as_ref();
        match std::path::absolute(path) {
            Ok(absolute) if absolute.to_str().is_some() => Ok(Self(absolute)),
            Ok(_) => Err(FileError::new(path, "this path is not Unicode")),
            Err(error) => Err(FileError::new(path, error)),
        }
    }

    /// A config to start from, which looks for `committee` from this folder.
    pub fn template(committee: impl Into<PathBuf>) -> NodeConfig {
        NodeConfig::new(committee, "keys.toml", "data")
    }

    /// The config file.
    pub fn config(&self) -> PathBuf {
        self.0.join("node.toml")
    }

    /// The public member file, which only a validator has.
    pub fn member(&self) -> PathBuf {
        self.0.join("member.toml")
    }

    /// Where `path`, as the config gives it, leads.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.0.join(path)
    }

    /// Writes the config, the key file that it names and the member file, all or none. Refuses if
    /// one of them or the data folder exists.
    pub fn write(
        &self,
        config: &NodeConfig,
        keys: &Keys,
        member: Option<&Member>,
    ) -> Result<(), FileError> {
        self.write_with_key_file(config, &keys.into(), member)
    }

    /// The same with a key file that may lack the signing key.
    pub fn write_with_key_file(
        &self,
        config: &NodeConfig,
        keys: &KeyFile,
        member: Option<&Member>,
    ) -> Result<(), FileError> {
        let mut files = NewFiles::default();
        if let Some(member) = member {
            check_member(member).map_err(|bad| not_written(&self.member(), &bad.cause))?;
            files.public(self.member(), member_to_toml(member));
        }
        self.add_to(&mut files, config, keys)?;
        files.write()
    }

    pub(super) fn add_to(
        &self,
        files: &mut NewFiles,
        config: &NodeConfig,
        keys: &KeyFile,
    ) -> Result<(), FileError> {
        let refused = |error: TextError| not_written(&self.config(), error.cause());
        let text = config.to_toml().map_err(refused)?;
        NodeConfig::from_toml(text.as_bytes()).map_err(refused)?;
        // New keys could not use the history of old ones.
        refuse_existing(&self.resolve(&config.data))?;
        files.secret(self.resolve(&config.keys), keys.to_toml()).public(self.config(), text);
        Ok(())
    }
}

fn not_written(path: &Path, cause: &str) -> FileError {
    FileError::new(path, format!("not written: {cause}"))
}
