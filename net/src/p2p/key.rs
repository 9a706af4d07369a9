//! A node's network key, and how identities map to libp2p's peer ids.

use std::fmt;

use hammerhead_protocol::Identity;
use libp2p::PeerId;
use libp2p::identity::{Keypair, PublicKey, ed25519};

use crate::NetworkSigner;

/// The Ed25519 key with which a node proves its [`Identity`] on every connection.
#[derive(Clone)]
pub struct NetworkKey(ed25519::Keypair);

impl NetworkKey {
    /// The key whose secret is `seed`.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        let secret = ed25519::SecretKey::try_from_bytes(*seed);
        Self(secret.expect("any 32 bytes are an Ed25519 secret").into())
    }

    /// The public key.
    pub fn identity(&self) -> Identity {
        Identity(self.0.public().to_bytes())
    }

    pub(super) fn keypair(&self) -> Keypair {
        self.0.clone().into()
    }
}

/// Sets these signatures apart from those of libp2p's handshakes, which the same key makes.
fn relay_statement(digest: &[u8; 32]) -> Vec<u8> {
    [b"hammerhead-relay:", &digest[..]].concat()
}

impl NetworkSigner for NetworkKey {
    fn sign(&self, digest: &[u8; 32]) -> [u8; 64] {
        let signature = self.0.sign(&relay_statement(digest));
        signature.try_into().expect("an Ed25519 signature has 64 bytes")
    }

    fn verify(&self, signer: &Identity, digest: &[u8; 32], signature: &[u8; 64]) -> bool {
        let key = ed25519::PublicKey::try_from_bytes(&signer.0);
        key.is_ok_and(|key| key.verify(&relay_statement(digest), signature))
    }
}

impl fmt::Debug for NetworkKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("NetworkKey").field("identity", &self.identity()).finish()
    }
}

/// What other libp2p software calls `identity`, such as `12D3KooW…`. `None` if it is no key.
pub fn peer_id(identity: &Identity) -> Option<String> {
    peer_id_of(identity).map(PeerId::to_base58)
}

/// `None` if `identity` is not a point of the curve.
pub(super) fn peer_id_of(identity: &Identity) -> Option<PeerId> {
    let key = ed25519::PublicKey::try_from_bytes(&identity.0).ok()?;
    Some(PublicKey::from(key).to_peer_id())
}

/// `None` if `peer` has another kind of key. An Ed25519 peer id holds the key itself.
pub(super) fn identity_of(peer: &PeerId) -> Option<Identity> {
    let key = PublicKey::try_decode_protobuf(peer.as_ref().digest()).ok()?;
    Some(Identity(key.try_into_ed25519().ok()?.to_bytes()))
}
