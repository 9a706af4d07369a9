//! Stand-ins for BLS and Ed25519 that cost next to nothing to compute.
//!
//! A signature is the statement times a number from the key, so signatures add up like real ones,
//! and one by other signers or on another statement fails. Anybody who reads this can forge one,
//! which no fault actor does.

use hammerhead_net::NetworkSigner;
use hammerhead_protocol::crypto::{
    Claim, PublicKey, Scheme, SignError, Signature, Signer, Statement,
};
use hammerhead_protocol::{Committee, Identity};

fn number(bytes: &[u8]) -> u128 {
    u128::from_le_bytes(std::array::from_fn(|place| bytes[place]))
}

fn signature(number: u128) -> Signature {
    let mut signature = Signature([0; 48]);
    signature.0[..16].copy_from_slice(&number.to_le_bytes());
    signature
}

fn sign(keys: u128, statement: &Statement) -> Signature {
    signature(keys.wrapping_mul(number(&statement.0) | 1))
}

pub(super) struct StandInKey(pub(super) PublicKey);

impl Signer for StandInKey {
    fn public_key(&self) -> PublicKey {
        self.0
    }

    fn sign(&self, statement: &Statement) -> Result<Signature, SignError> {
        Ok(sign(number(&self.0.0), statement))
    }
}

/// Its signature is the signer's identity and the digest, side by side.
pub(super) struct StandInNetworkKey(pub(super) Identity);

impl NetworkSigner for StandInNetworkKey {
    fn sign(&self, digest: &[u8; 32]) -> [u8; 64] {
        std::array::from_fn(|place| if place < 32 { self.0.0[place] } else { digest[place - 32] })
    }

    fn verify(&self, signer: &Identity, digest: &[u8; 32], signature: &[u8; 64]) -> bool {
        Self(*signer).sign(digest) == *signature
    }
}

pub(super) struct StandIn;

impl Scheme for StandIn {
    fn aggregate(&self, signatures: &[Signature]) -> Option<Signature> {
        let sum = signatures.iter().try_fold(0u128, |sum, each| {
            (signature(number(&each.0)) == *each).then(|| sum.wrapping_add(number(&each.0)))
        });
        sum.map(signature)
    }

    fn verify(&self, committee: &Committee, claims: &[Claim]) -> bool {
        claims.iter().all(|claim| {
            let keys = claim.signers.iter().try_fold(0u128, |sum, signer| {
                Some(sum.wrapping_add(number(&committee.member(signer)?.public_key.0)))
            });
            !claim.signers.is_empty()
                && keys.is_some_and(|keys| sign(keys, &claim.statement) == claim.signature)
        })
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_actors::config::Keys;
    use hammerhead_protocol::{Parameters, Stake, ValidatorId};

    use super::*;

    #[test]
    fn an_aggregate_holds_only_for_its_signers_and_statement() {
        let members: Vec<_> =
            (0..3).map(|id| Keys::from_seed(&[id; 32]).member("", Stake(1))).collect();
        let sign =
            |id: usize| StandInKey(members[id].public_key).sign(&Statement([2; 32])).unwrap();
        let signature = StandIn.aggregate(&[sign(0), sign(1)]).unwrap();
        let committee = Committee::new(members, Parameters::default()).unwrap();
        let holds = |signers: [u16; 2], byte| {
            let signers = signers.map(ValidatorId).into_iter().collect();
            StandIn.verify(
                &committee,
                &[Claim { statement: Statement([byte; 32]), signers, signature }],
            )
        };
        assert_eq!([holds([0, 1], 2), holds([0, 2], 2), holds([0, 1], 4)], [true, false, false]);
    }
}
