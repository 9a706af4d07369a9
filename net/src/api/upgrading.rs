//! What peers speak, and whether a change of committee could work.

use hammerhead_protocol::{AppVersion, Identity, ProtocolVersion, ValidatorId};
use serde::{Deserialize, Serialize};

use crate::WireVersion;

/// What a connected peer speaks. A version is absent until the transport or the peer has told it.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PeerVersions {
    /// The peer.
    pub identity: Identity,
    /// Its place in the committee. An observer has none.
    pub validator: Option<ValidatorId>,
    /// The version of the link to it.
    pub wire: Option<WireVersion>,
    /// The newest protocol that it can follow.
    pub protocol: Option<ProtocolVersion>,
    /// The newest version of the application that it has.
    pub app_version: Option<AppVersion>,
}

impl PeerVersions {
    /// A peer of which nothing is known yet.
    pub fn new(identity: Identity) -> Self {
        Self { identity, validator: None, wire: None, protocol: None, app_version: None }
    }
}

/// What a change of committee would do, and what stands in its way, in lines for people to read.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Review {
    /// How the next committee differs from the one that runs.
    pub changes: Vec<String>,
    /// Why the change would halt the chain, or strand this node or a newcomer.
    pub objections: Vec<String>,
    /// Who would be left behind while the chain goes on, and whom this node cannot judge.
    pub warnings: Vec<String>,
}
