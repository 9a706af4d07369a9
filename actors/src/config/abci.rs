//! The `[abci]` of a config file: where the application's own process is, and what it is told.

use std::fmt;
use std::num::{NonZeroU16, NonZeroU64};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::FileError;
use super::file::read;

/// CometBFT's limit, which applications rely on.
const MAX_CHAIN_ID_BYTES: usize = 50;
const MAX_APP_STATE_MIB: u64 = 256;

/// How to reach an application that speaks ABCI. All but the address and the timeout must be the
/// same on every node.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AbciConfig {
    /// Where the application listens.
    pub address: AbciAddress,
    /// What `InitChain` calls the chain. If unset, a name is made from the committee's chain id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub chain_id: Option<String>,
    /// The file whose bytes `InitChain` gives as the first state.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub app_state: Option<PathBuf>,
    /// The application takes a snapshot at each height that is a multiple of this. If unset, it is
    /// asked for none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub snapshot_interval: Option<NonZeroU64>,
    /// How long execution waits for the application to list such a snapshot.
    #[serde(default = "default_snapshot_timeout", with = "humantime_serde")]
    pub snapshot_timeout: Duration,
}

fn default_snapshot_timeout() -> Duration {
    Duration::from_secs(30)
}

impl AbciConfig {
    /// For the application at `address`, with nothing else set.
    pub fn new(address: AbciAddress) -> Self {
        let snapshot_timeout = default_snapshot_timeout();
        Self { address, chain_id: None, app_state: None, snapshot_interval: None, snapshot_timeout }
    }

    /// The bytes of [`app_state`](Self::app_state) exactly as they are, or none if it is unset.
    pub fn read_app_state(&self) -> Result<Vec<u8>, FileError> {
        let bytes_of = |path| read(path, MAX_APP_STATE_MIB, |bytes| Ok(bytes.to_vec()));
        self.app_state.as_deref().map_or(Ok(Vec::new()), bytes_of)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let is_unfit = |name: &String| !(1..=MAX_CHAIN_ID_BYTES).contains(&name.len());
        if self.chain_id.as_ref().is_some_and(is_unfit) {
            Err(format!("`chain_id` must have 1 to {MAX_CHAIN_ID_BYTES} bytes"))
        } else if self.app_state.as_ref().is_some_and(|path| path.as_os_str().is_empty()) {
            Err("`app_state` is empty; give it a path".into())
        } else {
            Ok(())
        }
    }

    /// Makes its paths start at `folder`.
    pub(super) fn resolve(&mut self, folder: &Path) {
        let socket = match &mut self.address {
            AbciAddress::Tcp(_) => None,
            AbciAddress::Unix(path) => Some(path),
        };
        for path in socket.into_iter().chain(&mut self.app_state) {
            *path = folder.join(&path);
        }
    }
}

/// A socket, written as `tcp://HOST:PORT` or `unix://PATH`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
#[non_exhaustive]
pub enum AbciAddress {
    /// A host and a port, with a colon between them.
    Tcp(String),
    /// A Unix domain socket.
    Unix(PathBuf),
}

impl FromStr for AbciAddress {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_socket = |(host, port): (&str, &str)| {
            url::Host::parse(host).is_ok() && port.parse::<NonZeroU16>().is_ok()
        };
        match text.trim().split_once("://") {
            Some(("tcp", socket)) if socket.rsplit_once(':').is_some_and(is_socket) => {
                Ok(Self::Tcp(socket.into()))
            }
            Some(("unix", path)) if !path.is_empty() => Ok(Self::Unix(path.into())),
            _ => Err(format!(r#"{text:?} is neither "tcp://HOST:PORT" nor "unix://PATH""#)),
        }
    }
}

impl TryFrom<String> for AbciAddress {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<AbciAddress> for String {
    fn from(address: AbciAddress) -> Self {
        address.to_string()
    }
}

impl fmt::Display for AbciAddress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(socket) => write!(out, "tcp://{socket}"),
            Self::Unix(path) => write!(out, "unix://{}", path.display()),
        }
    }
}
