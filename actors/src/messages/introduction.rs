//! What a node tells its peers about itself, so that they can judge a change of committee.

use hammerhead_net::WireVersion;
use hammerhead_protocol::crypto::PublicKey;
use hammerhead_protocol::{
    AppVersion, CommitIndex, Identity, Parameters, ProtocolVersion, StateDigest,
};
use serde::{Deserialize, Serialize};

use super::PeerMessage;

const MAX_POLICIES: usize = 256;
const MAX_POLICY_NAMES_BYTES: usize = 16 << 10;

/// What a node's program, application and transport can follow.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Abilities {
    /// The newest. It follows all earlier ones too.
    pub(crate) protocol: ProtocolVersion,
    /// The same for the application.
    pub(crate) app_version: AppVersion,
    pub(crate) policies: Vec<String>,
    pub(crate) max_frame_bytes: Option<usize>,
    /// The key that it would sign with as a member.
    pub(crate) public_key: Option<PublicKey>,
}

impl Abilities {
    /// What keeps the node from following `parameters`, as the rest of a sentence about it.
    pub(crate) fn lack(&self, parameters: &Parameters) -> Option<String> {
        let Parameters { protocol, app_version, policy, .. } = parameters;
        let frame_bytes = PeerMessage::max_frame_bytes(parameters);
        if *protocol > self.protocol {
            Some(format!("lacks protocol {protocol}: its newest is {}", self.protocol))
        } else if *app_version > self.app_version {
            let own = self.app_version;
            Some(format!("lacks version {app_version} of the application: its newest is {own}"))
        } else if !self.policies.contains(policy) {
            Some(format!("lacks the policy {policy:?}"))
        } else {
            let limit = self.max_frame_bytes.filter(|limit| *limit < frame_bytes)?;
            Some(format!("carries frames of up to {limit} bytes, where {frame_bytes} are needed"))
        }
    }
}

/// A node's word on what it can follow and where it stands. It needs wire version 2.
///
/// Nothing in the order depends on it: a peer that lies can only mislead an operator.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Introduction {
    pub(crate) abilities: Abilities,
    /// The last commit that it has applied.
    pub(crate) applied: CommitIndex,
    /// Its application's digest after that commit.
    pub(crate) state: Option<StateDigest>,
    /// Whether it asks for the receiver's introduction in return.
    pub(crate) asks: bool,
}

impl Introduction {
    /// One is kept for each peer, so it must be small.
    pub(super) fn is_short(&self) -> bool {
        let names = &self.abilities.policies;
        names.len() <= MAX_POLICIES
            && names.iter().map(String::len).sum::<usize>() <= MAX_POLICY_NAMES_BYTES
    }
}

/// What a connected peer speaks. A version is `None` until the transport or the peer has told it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PeerVersions {
    /// The peer.
    pub identity: Identity,
    /// The version of the link to it.
    pub wire: Option<WireVersion>,
    /// The newest protocol that it can follow.
    pub protocol: Option<ProtocolVersion>,
    /// The newest version of the application that it has.
    pub app_version: Option<AppVersion>,
}
