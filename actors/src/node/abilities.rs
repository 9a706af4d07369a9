//! What a node's parts let it follow, and stopping it where the chain needs more.

use hammerhead_net::Transport;
use hammerhead_protocol::crypto::Signer;
use hammerhead_protocol::{Committee, Policies, ProtocolVersion};

use crate::messages::PeerMessage;
use crate::messages::introduction::Abilities;
use crate::{Application, NodeError};

impl Abilities {
    pub(super) fn of(
        genesis: &Committee,
        newest_protocol: ProtocolVersion,
        application: &dyn Application,
        policies: &Policies,
        transport: &dyn Transport,
        signer: Option<&dyn Signer>,
    ) -> Self {
        // Whoever set up the transport did so for the first limits, and may know that clients stay
        // well below them. Only a rise is held against it.
        let first_limit = PeerMessage::max_frame_bytes(genesis.parameters());
        Self {
            // Whoever starts a node on a chain has asked for that chain's first protocol.
            protocol: newest_protocol.max(genesis.parameters().protocol),
            app_version: application.version(),
            policies: policies.names().into_iter().map(str::to_owned).collect(),
            max_frame_bytes: transport.max_frame_bytes().map(|limit| limit.max(first_limit)),
            public_key: signer.map(Signer::public_key),
        }
    }

    /// Checks that the node can follow `committee`, before it touches anything of that epoch.
    pub(super) fn check(&self, committee: &Committee) -> Result<(), NodeError> {
        match self.lack(committee.parameters()) {
            Some(lack) => Err(NodeError::Outdated(committee.epoch(), format!("it {lack}"))),
            None => Ok(()),
        }
    }
}
