//! Signatures: what is signed, who signs it, and how it is checked.
//!
//! [`SecretKey`] and [`Bls`] are the real thing. A node reaches them through [`Signer`] and
//! [`Scheme`], so that a key can live in a hardware module and a simulator can skip the pairings.

mod bls;
mod pairing;
mod request;

use std::collections::BTreeMap;

pub use bls::{Bls, SecretKey};
pub(crate) use bls::{KeyPoint, check_possession};
pub use request::SignRequest;

use crate::digest::{Layout, fixed_bytes};
use crate::{ChainId, Committee, Epoch, ValidatorId, ValidatorSet};

fixed_bytes! {
    /// A compressed BLS12-381 public key. It is checked when a [`Committee`] is formed.
    PublicKey, 96
}
fixed_bytes! {
    /// A compressed BLS12-381 signature, by one signer or an aggregate of several.
    Signature, 48
}
fixed_bytes! {
    /// What is signed: a hash of the kind of message, the chain id, the epoch and the content.
    Statement, 32
}

impl Statement {
    pub(crate) fn new(
        kind: &str,
        chain: ChainId,
        epoch: Epoch,
        content: impl FnOnce(&mut Layout),
    ) -> Self {
        let mut layout = Layout::new(kind);
        content(layout.fixed(&chain.0).number(epoch.0));
        Self(layout.hash())
    }
}

/// The claim that all of `signers` signed `statement`.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    /// What they signed.
    pub statement: Statement,
    /// Who signed.
    pub signers: ValidatorSet,
    /// The aggregate of their signatures.
    pub signature: Signature,
}

/// Signatures that a validator has made itself. They make it cheaper to verify those of others on
/// the same statements. The default has none.
#[derive(Debug, Clone, Default)]
pub struct OwnSignatures {
    signer: Option<ValidatorId>,
    signatures: BTreeMap<Statement, Signature>,
}

impl OwnSignatures {
    /// These are trusted: they must come from the key of `signer` itself, never from a peer.
    pub fn new(
        signer: ValidatorId,
        signatures: impl IntoIterator<Item = (Statement, Signature)>,
    ) -> Self {
        Self { signer: Some(signer), signatures: signatures.into_iter().collect() }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.signatures.is_empty()
    }

    /// The one that helps to check `claim`. None can vouch for itself.
    fn beside(&self, claim: &Claim) -> Option<&Signature> {
        let has_others = self.signer.is_some_and(|signer| claim.signers != signer.into());
        self.signatures.get(&claim.statement).filter(|_| has_others)
    }
}

/// A signer's failure. It stops the node.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("cannot sign: {0}")]
pub struct SignError(pub String);

/// Holds a validator's signing key. It is called off the actors' threads, and may block.
pub trait Signer: Send + Sync + 'static {
    /// The key under which the committee lists this validator.
    fn public_key(&self) -> PublicKey;

    /// Signs `statement`.
    fn sign(&self, statement: &Statement) -> Result<Signature, SignError>;

    /// Signs what `request` describes. A node asks through this alone, so a signer that implements
    /// it can refuse to sign twice, and can refuse every bare [`sign`](Self::sign).
    ///
    /// The same request may come again, after a restart for example, and must then succeed.
    fn sign_request(&self, request: &SignRequest) -> Result<Signature, SignError> {
        self.sign(&request.statement())
    }
}

// A method left to its default would hide the boxed signer's own.
#[deny(clippy::missing_trait_methods)]
impl Signer for Box<dyn Signer> {
    fn public_key(&self) -> PublicKey {
        (**self).public_key()
    }

    fn sign(&self, statement: &Statement) -> Result<Signature, SignError> {
        (**self).sign(statement)
    }

    fn sign_request(&self, request: &SignRequest) -> Result<Signature, SignError> {
        (**self).sign_request(request)
    }
}

/// Combines and checks signatures.
pub trait Scheme: Send + Sync + 'static {
    /// The aggregate of `signatures`, unchecked; `None` if one of them is malformed.
    fn aggregate(&self, signatures: &[Signature]) -> Option<Signature>;

    /// Whether every one of `claims` holds.
    fn verify(&self, committee: &Committee, claims: &[Claim]) -> bool;

    /// The same, for a verifier that has signed some of their statements too.
    fn verify_knowing(&self, committee: &Committee, claims: &[Claim], _: &OwnSignatures) -> bool {
        self.verify(committee, claims)
    }
}
