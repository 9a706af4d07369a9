//! A node's secret keys.

use std::path::Path;
use std::{fmt, io};

use hammerhead_net::NetworkKey;
use hammerhead_protocol::crypto::SecretKey;
use hammerhead_protocol::{Identity, Member, Stake, text};
use serde::{Deserialize, Deserializer, de};

use super::FileError;
use super::file::{MAX_TOML_MIB, check_version, read};
use super::new_files::NewFiles;

const VERSION: u32 = 1;
/// Stands in for the parser's message, which may quote the file.
const DAMAGED: &str = "this is not a sound key file, which holds just `version`, `signing_seed` \
                       and `network_seed`, each seed as 64 hexadecimal digits in quotes";

#[derive(Clone)]
struct Seed([u8; 32]);

impl<'de> Deserialize<'de> for Seed {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let digits = String::deserialize(deserializer)?;
        hex::FromHex::from_hex(digits.trim()).map(Self).map_err(de::Error::custom)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Fields {
    #[serde(rename = "version")]
    _version: u32,
    signing_seed: Option<Seed>,
    network_seed: Seed,
}

/// What a key file holds: the key that a node connects with, and the key that it votes with unless
/// that is held elsewhere. Neither is ever printed.
#[derive(Clone)]
pub struct KeyFile {
    signing: Option<Seed>,
    network: Seed,
}

impl KeyFile {
    /// Reads a key file.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        read(path.as_ref(), MAX_TOML_MIB, |bytes| {
            text::decode(bytes)?;
            check_version(bytes, VERSION)?;
            let file: Fields = text::from_toml(bytes).map_err(|error| error.with_cause(DAMAGED))?;
            Ok(Self { signing: file.signing_seed, network: file.network_seed })
        })
    }

    /// The same file for a node whose signing key is held elsewhere.
    #[must_use]
    pub fn without_signing_key(self) -> Self {
        Self { signing: None, ..self }
    }

    /// The key that signs votes, if the file holds it.
    pub fn signer(&self) -> Option<SecretKey> {
        self.signing.as_ref().map(|seed| SecretKey::from_seed(&seed.0))
    }

    /// The key that proves the node's [`identity`](Self::identity) on a connection.
    pub fn network_key(&self) -> NetworkKey {
        NetworkKey::from_seed(&self.network.0)
    }

    /// What peers know the node by.
    pub fn identity(&self) -> Identity {
        self.network_key().identity()
    }

    pub(super) fn to_toml(&self) -> String {
        let line = |key, seed: &Seed| format!("{key} = \"{}\"\n", hex::encode(seed.0));
        let signing = self.signing.as_ref().map(|seed| line("signing_seed", seed));
        format!(
            "# Secret: whoever reads this can act as this node.\nversion = {VERSION}\n{}{}",
            signing.unwrap_or_default(),
            line("network_seed", &self.network),
        )
    }
}

impl From<&Keys> for KeyFile {
    fn from(keys: &Keys) -> Self {
        Self { signing: Some(keys.signing.clone()), network: keys.network.clone() }
    }
}

impl fmt::Debug for KeyFile {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the key file of {:?}", self.identity())
    }
}

/// The key that a node votes with and the key that it connects with. Neither is ever printed.
#[derive(Clone)]
pub struct Keys {
    signing: Seed,
    network: Seed,
}

impl Keys {
    /// Fresh keys. Fails only if the system has no random numbers to give.
    pub fn generate() -> io::Result<Self> {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).map_err(|error| {
            io::Error::other(format!("the system gives no random numbers: {error}"))
        })?;
        Ok(Self::from_seed(&seed))
    }

    /// The same keys for the same `seed`, and as secret as it is.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self {
            signing: Seed(blake3::derive_key("hammerhead signing seed", seed)),
            network: Seed(blake3::derive_key("hammerhead network seed", seed)),
        }
    }

    /// Reads a key file that holds both keys. [`KeyFile`] reads any.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let KeyFile { signing, network } = KeyFile::load(&path)?;
        let missing = || {
            FileError::new(&path, "it has no `signing_seed`, and this needs the signing key itself")
        };
        Ok(Self { signing: signing.ok_or_else(missing)?, network })
    }

    /// Writes and syncs a key file that only its owner can read, unless `path` exists.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<(), FileError> {
        NewFiles::default().secret(path.as_ref(), KeyFile::from(self).to_toml()).write()
    }

    /// The key that signs votes.
    pub fn signer(&self) -> SecretKey {
        SecretKey::from_seed(&self.signing.0)
    }

    /// The key that proves the node's [`identity`](Self::identity) on a connection.
    pub fn network_key(&self) -> NetworkKey {
        NetworkKey::from_seed(&self.network.0)
    }

    /// What peers know the node by.
    pub fn identity(&self) -> Identity {
        self.network_key().identity()
    }

    /// The node as a committee lists it, with no addresses yet.
    pub fn member(&self, name: impl Into<String>, stake: Stake) -> Member {
        Member::new(name, stake, &self.signer(), self.identity())
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the keys of {:?}", self.identity())
    }
}
