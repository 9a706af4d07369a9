//! The part of a node's config that names its own peers.

use hammerhead_net::Contact;
use hammerhead_net::relay::MAX_ADDRESSES;
use hammerhead_protocol::Identity;
use serde::{Deserialize, Serialize};

use super::NodeConfig;

/// A `[[peer]]` of a config file: a node to stay connected to in every epoch, and to relay with.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "PeerKeys")]
#[non_exhaustive]
pub struct Peer {
    /// Who must answer. A file may leave it to an address that ends in `/p2p/PEER_ID`.
    pub identity: Identity,
    /// Where to dial it, best first. With none, it has to dial this node.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub addresses: Vec<String>,
}

impl Peer {
    /// The node `identity`, reached at `addresses`.
    pub fn new(identity: Identity, addresses: Vec<String>) -> Self {
        Self { identity, addresses }
    }
}

impl From<Peer> for Contact {
    fn from(Peer { identity, addresses }: Peer) -> Self {
        Self { identity, addresses }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PeerKeys {
    identity: Option<Identity>,
    #[serde(default)]
    addresses: Vec<String>,
}

impl TryFrom<PeerKeys> for Peer {
    type Error = String;

    fn try_from(PeerKeys { identity, addresses }: PeerKeys) -> Result<Self, String> {
        let named = || addresses.iter().find_map(|address| Contact::at(address).ok());
        let identity = (identity.or_else(|| named().map(|contact| contact.identity)))
            .ok_or("a `[[peer]]` needs an `identity`, or an address that ends in /p2p/PEER_ID")?;
        let peer = Self { identity, addresses };
        Contact::from(peer.clone()).check().map_err(|error| format!("`[[peer]]`: {error}"))?;
        Ok(peer)
    }
}

impl NodeConfig {
    /// Refuses settings under which the node could never connect, or which contradict each other.
    pub(super) fn check_peers(&self) -> Result<(), String> {
        for address in &self.bootstrap {
            Contact::at(address).map_err(|error| format!("`bootstrap`: {error}"))?;
        }
        let mut identities: Vec<_> = self.peers.iter().map(|peer| peer.identity).collect();
        identities.sort_unstable();
        if let Some(twice) = identities.windows(2).find(|pair| pair[0] == pair[1]) {
            return Err(format!("`[[peer]]` lists node {} twice", twice[0]));
        }
        let can_dial = self.peers.iter().any(|peer| !peer.addresses.is_empty());
        let mistake = if self.advertise.len() > MAX_ADDRESSES {
            return Err(format!("`advertise` may list {MAX_ADDRESSES} addresses at most"));
        } else if !self.only_peers {
            return Ok(());
        } else if self.peers.is_empty() {
            "`only_peers` is set, but there is no `[[peer]]`, so this node could reach nobody"
        } else if !can_dial && self.listen.is_empty() {
            "no `[[peer]]` has `addresses` and `listen` is empty, so neither end could dial"
        } else if !self.advertise.is_empty() {
            "`advertise` would reveal a node that `only_peers` hides; remove one of them"
        } else {
            return Ok(());
        };
        Err(mistake.into())
    }
}
