//! Checking several BLS claims with one product of pairings.
//!
//! A signature `σ` on `m` holds under the key `K` if `e(σ, g) = e(H(m), K)`. Each claim's equation
//! is raised to a weight of its own, and all are multiplied. Pairings with one key then merge, so
//! claims with the same signers cost one between them.
//!
//! A verifier whose own key is `k·g`, and who has signed `m` too, holds `k·H(m)`. It checks
//! `e(σ, k·g) = e(k·H(m), K)`, which is the same equation raised to `k`, and so need not hash `m`
//! to the curve again.

use std::sync::LazyLock;

use blst::min_sig::{AggregatePublicKey, AggregateSignature, PublicKey, SecretKey, Signature};
use blst::{MultiPoint, blst_fp12, blst_p1_affine, blst_p2, blst_p2_affine};

use super::bls::SIGNATURE_DOMAIN;
use super::{Claim, OwnSignatures};
use crate::digest::Layout;
use crate::{Committee, ValidatorSet};

static GENERATOR: LazyLock<PublicKey> = LazyLock::new(|| Weight::ONE.as_key().sk_to_pk());

/// What a claim's equation is raised to, so that the errors of two bad ones cannot cancel out.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Weight(u128);

impl Weight {
    const ONE: Self = Self(1);

    /// One for each claim. They are hashed from all the claims, so a forger must fix its signatures
    /// before it learns them. Only their ratios matter, so the first is 1.
    fn draw(claims: &[Claim]) -> impl Iterator<Item = Self> {
        let mut layout = Layout::new("batch-verification");
        for claim in claims {
            let signers = claim.signers.to_bytes();
            layout.fixed(&claim.statement.0).fixed(&claim.signature.0);
            layout.count(signers.len()).fixed(&signers);
        }
        let mut draws = layout.draws();
        std::iter::once(Self::ONE).chain(std::iter::repeat_with(move || Self(draws.next() | 1)))
    }

    /// Signing with this gives the weight times the hash of a message, which blst offers in no
    /// other way without unsafe code.
    fn as_key(self) -> SecretKey {
        let mut bytes = [0; 32];
        bytes[16..].copy_from_slice(&self.0.to_be_bytes());
        SecretKey::from_bytes(&bytes).expect("a weight is above zero and below the group's order")
    }
}

/// Points that are paired with one key.
#[derive(Default)]
struct Sum {
    weighted: Vec<Signature>,
    /// The weights of `weighted`, little-endian.
    weights: Vec<u8>,
    plain: Vec<Signature>,
}

impl Sum {
    fn add(&mut self, weight: Weight, point: Signature) {
        if weight == Weight::ONE {
            self.plain.push(point);
        } else {
            self.weighted.push(point);
            self.weights.extend(weight.0.to_le_bytes());
        }
    }

    /// `None` if nothing has been added.
    fn total(&self) -> Option<blst_p1_affine> {
        let weighted = (!self.weighted.is_empty())
            .then(|| self.weighted[..].mult(&self.weights, u128::BITS as usize));
        let parts = self.plain.iter().map(AggregateSignature::from_signature).chain(weighted);
        let total = parts.reduce(|mut total, part| {
            total.add_aggregate(&part);
            total
        });
        total.map(|total| total.to_signature().into())
    }
}

/// Whether all of `claims` hold. There must be at least one.
pub(super) fn all_hold(committee: &Committee, claims: &[Claim], own: &OwnSignatures) -> bool {
    pairs(committee, claims, own).is_some_and(|(keys, points)| {
        // The Miller loop is not defined at infinity, where no honest signature or key lies.
        let are_finite =
            !keys.contains(&Default::default()) && !points.contains(&Default::default());
        are_finite && blst_fp12::miller_loop_n(&keys, &points).final_exp() == blst_fp12::default()
    })
}

/// Keys and points whose pairings multiply to 1 if the claims hold. `None` if one is malformed.
fn pairs(
    committee: &Committee,
    claims: &[Claim],
    own: &OwnSignatures,
) -> Option<(Vec<blst_p2_affine>, Vec<blst_p1_affine>)> {
    let (mut with_generator, mut with_own_key) = (Sum::default(), Sum::default());
    let mut with_signers: Vec<(ValidatorSet, Sum)> = Vec::new();
    for (claim, weight) in claims.iter().zip(Weight::draw(claims)) {
        let signature = Signature::sig_validate(&claim.signature.0, true).ok()?;
        let place = with_signers.iter().position(|(signers, _)| *signers == claim.signers);
        let place = place.unwrap_or_else(|| {
            with_signers.push((claim.signers, Sum::default()));
            with_signers.len() - 1
        });
        let (_, hashes) = &mut with_signers[place];
        if let Some(own) = own.beside(claim) {
            with_own_key.add(weight, signature);
            hashes.add(weight, Signature::uncompress(&own.0).ok()?);
        } else {
            with_generator.add(weight, signature);
            let weighted = weight.as_key().sign(&claim.statement.0, SIGNATURE_DOMAIN, &[]);
            hashes.add(Weight::ONE, weighted);
        }
    }
    let mut pairs = Vec::from_iter(with_generator.total().map(|sum| (*GENERATOR, sum)));
    if let Some(sum) = with_own_key.total() {
        pairs.push((committee.key_point(own.signer?)?.0, sum));
    }
    for (signers, hashes) in with_signers {
        pairs.push((negated_key(committee, signers)?, hashes.total()?));
    }
    Some(pairs.into_iter().map(|(key, point)| (blst_p2_affine::from(key), point)).unzip())
}

/// The negative of the sum of the signers' keys, which moves a pairing across its equation.
fn negated_key(committee: &Committee, signers: ValidatorSet) -> Option<PublicKey> {
    let keys = signers.iter().map(|signer| committee.key_point(signer).map(|key| &key.0));
    let sum = AggregatePublicKey::aggregate(&keys.collect::<Option<Vec<_>>>()?, false).ok()?;
    let mut negated = AggregatePublicKey::from(blst_p2::default());
    negated.sub_aggregate(&sum);
    Some(negated.to_public_key())
}
