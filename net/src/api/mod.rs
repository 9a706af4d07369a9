//! The JSON of a node's HTTP API. Every object may gain fields.

mod data;
mod history;
mod standing;
mod submission;
mod token;
mod upgrading;

use hammerhead_protocol::CommitIndex;
use serde::{Deserialize, Serialize};

pub use self::data::Data;
pub use self::history::{Commit, ExecutedTransaction, Tag};
pub use self::standing::{AbsentPeer, Demotion, Staged, Standings, Status};
pub use self::submission::{Accepted, BatchExecuted, BatchProgress, Executed, Outcome};
pub use self::token::{BadToken, Token};
pub use self::upgrading::{PeerVersions, Review};

/// The body of every answer that is not a success.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Failure {
    /// The cause, for people to read.
    pub error: String,
    /// With status 410: the oldest commit that the node keeps.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub oldest: Option<CommitIndex>,
    /// With status 410 for a retry: the commit that executed it, whose results are gone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub commit: Option<CommitIndex>,
}

impl Failure {
    /// A failure with this cause.
    pub fn new(error: impl Into<String>) -> Self {
        Self { error: error.into(), oldest: None, commit: None }
    }
}
