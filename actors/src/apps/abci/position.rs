//! Where the application stands.

use std::fmt;

use bytes::Bytes;
use hammerhead_protocol::AppVersion;
use tendermint_proto::v0_38::abci::RequestInfo;

use super::link::{Link, Purpose};
use super::translation;
use crate::NodeError;
use crate::apps::blocks::Height;

/// An app hash can have any length, and a log line cannot.
const SHOWN_HASH_BYTES: usize = 32;

/// Its last committed block, and its state after that.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Position {
    pub(super) height: Height,
    pub(super) app_hash: Bytes,
}

impl Position {
    /// Also gives the newest version of its logic.
    pub(super) fn ask(link: &Link) -> Result<(Self, AppVersion), NodeError> {
        let info = link.call(Purpose::Query, translation::info())?;
        let height = info.last_block_height;
        let negative = |_| link.unusable::<RequestInfo>(format!("it gave {height} as its height"));
        let height = Height(height.try_into().map_err(negative)?);
        // Many applications leave their version at 0.
        let version = AppVersion(info.app_version.max(1).try_into().unwrap_or(u32::MAX));
        Ok((Self { height, app_hash: info.last_block_app_hash }, version))
    }

    pub(super) fn next_height(&self) -> Height {
        Height(self.height.0 + 1)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = &self.app_hash[..self.app_hash.len().min(SHOWN_HASH_BYTES)];
        write!(out, "height {} with app hash {:?}", self.height.0, hex::encode(shown))
    }
}
