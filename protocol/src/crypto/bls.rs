//! BLS12-381 through blst, in the variant with small signatures, which also signs and verifies
//! faster.

use std::fmt;

use blst::BLST_ERROR;
use blst::min_sig::{self, AggregateSignature};

use super::{
    Claim, OwnSignatures, PublicKey, Scheme, SignError, Signature, Signer, Statement, pairing,
};
use crate::Committee;

// Aggregating signatures on one message is only sound in the proof-of-possession suite.
pub(super) const SIGNATURE_DOMAIN: &[u8] = b"BLS_SIG_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";
const POSSESSION_DOMAIN: &[u8] = b"BLS_POP_BLS12381G1_XMD:SHA-256_SSWU_RO_POP_";

/// A validator's signing key. It is wiped from memory when dropped, and never printed.
#[derive(Clone)]
pub struct SecretKey(min_sig::SecretKey);

impl SecretKey {
    /// Derives a key from 32 secret, random bytes.
    pub fn from_seed(seed: &[u8; 32]) -> Self {
        Self(min_sig::SecretKey::key_gen(seed, &[]).expect("32 bytes of seed are enough"))
    }

    /// The proof that whoever lists this key also holds it, which rules out rogue-key attacks on
    /// aggregates.
    pub fn proof_of_possession(&self) -> Signature {
        Signature(self.0.sign(&self.public_key().0, POSSESSION_DOMAIN, &[]).compress())
    }
}

impl Signer for SecretKey {
    fn public_key(&self) -> PublicKey {
        PublicKey(self.0.sk_to_pk().compress())
    }

    fn sign(&self, statement: &Statement) -> Result<Signature, SignError> {
        Ok(Signature(self.0.sign(&statement.0, SIGNATURE_DOMAIN, &[]).compress()))
    }
}

impl fmt::Debug for SecretKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "the secret key of {:?}", self.public_key())
    }
}

/// A public key that is in the group and whose owner has proved possession.
#[derive(Debug, Clone)]
pub(crate) struct KeyPoint(pub(super) min_sig::PublicKey);

pub(crate) fn check_possession(
    key: &PublicKey,
    proof: &Signature,
) -> Result<KeyPoint, &'static str> {
    let point = min_sig::PublicKey::key_validate(&key.0).map_err(|error| match error {
        BLST_ERROR::BLST_PK_IS_INFINITY => "its `public_key` is the point at infinity",
        BLST_ERROR::BLST_POINT_NOT_IN_GROUP => "its `public_key` is outside the BLS12-381 subgroup",
        _ => "its `public_key` is not a BLS12-381 point",
    })?;
    let proved = min_sig::Signature::sig_validate(&proof.0, true).is_ok_and(|proof| {
        proof.verify(false, &key.0, POSSESSION_DOMAIN, &[], &point, false)
            == BLST_ERROR::BLST_SUCCESS
    });
    proved.then_some(KeyPoint(point)).ok_or("its `proof_of_possession` is not by its `public_key`")
}

/// The BLS signature scheme.
#[derive(Debug, Clone, Copy, Default)]
pub struct Bls;

impl Scheme for Bls {
    fn aggregate(&self, signatures: &[Signature]) -> Option<Signature> {
        let encoded: Vec<&[u8]> = signatures.iter().map(|signature| &signature.0[..]).collect();
        // Only the sum is ever relied on, so only the sum has its subgroup checked, in `verify`.
        let sum = AggregateSignature::aggregate_serialized(&encoded, false).ok()?;
        Some(Signature(sum.to_signature().compress()))
    }

    fn verify(&self, committee: &Committee, claims: &[Claim]) -> bool {
        self.verify_knowing(committee, claims, &OwnSignatures::default())
    }

    fn verify_knowing(&self, committee: &Committee, claims: &[Claim], own: &OwnSignatures) -> bool {
        claims.is_empty() || pairing::all_hold(committee, claims, own)
    }
}
