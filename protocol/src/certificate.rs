//! Votes, and the certificates that a quorum of them make.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::crypto::{Claim, OwnSignatures, Scheme, Signature, Statement};
use crate::{
    ChainId, Committee, Epoch, Header, HeaderDigest, HeaderError, ValidatorId, ValidatorSet,
    VertexId,
};

/// One validator's signature on a header. The connection that brings it names the voter.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Vote {
    /// The header's place in the DAG.
    pub vertex: VertexId,
    /// The header's digest.
    pub digest: HeaderDigest,
    /// The voter's signature on [`Vote::statement`].
    pub signature: Signature,
}

impl Vote {
    /// What a vote signs. It covers the header's place as well as its digest, so that a vote alone
    /// proves in which round its voter was active.
    pub fn statement(committee: &Committee, vertex: VertexId, digest: HeaderDigest) -> Statement {
        Self::statement_in(committee.chain(), committee.epoch(), vertex, digest)
    }

    pub(crate) fn statement_in(
        chain: ChainId,
        epoch: Epoch,
        vertex: VertexId,
        digest: HeaderDigest,
    ) -> Statement {
        Statement::new("vote", chain, epoch, |layout| {
            layout.vertex(vertex).fixed(&digest.0);
        })
    }

    /// The claim that `voter` cast this vote.
    pub fn claim(&self, committee: &Committee, voter: ValidatorId) -> Claim {
        let statement = Self::statement(committee, self.vertex, self.digest);
        Claim { statement, signers: voter.into(), signature: self.signature }
    }
}

/// A certificate that proves nothing.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum CertificateError {
    /// Its header is malformed.
    #[error(transparent)]
    Header(#[from] HeaderError),
    /// Its signers are not a quorum of the committee.
    #[error("its signers are not a quorum of the committee")]
    Signers,
    /// Its signers did not make its signature.
    #[error("its signature is not by its signers")]
    Signature,
}

#[derive(PartialEq, Eq, Serialize, Deserialize)]
struct Parts {
    header: Header,
    signers: ValidatorSet,
    signature: Signature,
}

/// A header that a quorum has voted for: a vertex of the DAG. Clones share it.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Certificate(Arc<Parts>);

impl Certificate {
    /// Puts a certificate together without checking it.
    pub fn new(header: Header, signers: ValidatorSet, signature: Signature) -> Self {
        Self(Arc::new(Parts { header, signers, signature }))
    }

    /// What was voted for.
    pub fn header(&self) -> &Header {
        &self.0.header
    }

    /// Who voted. Each of the honest ones stores the header's batches and links.
    pub fn signers(&self) -> ValidatorSet {
        self.0.signers
    }

    /// The aggregate of the votes.
    pub fn signature(&self) -> Signature {
        self.0.signature
    }

    /// Checks everything but the signature, which is cheap.
    pub fn check(&self, committee: &Committee) -> Result<(), CertificateError> {
        self.header().check(committee)?;
        let stakes = committee.stakes();
        let members_only = (self.signers() - stakes.everyone()).is_empty();
        if members_only && stakes.is_quorum(&self.signers()) {
            Ok(())
        } else {
            Err(CertificateError::Signers)
        }
    }

    /// Verifies `certificates` together, and one by one only if that fails. The outcomes come in
    /// the same order.
    pub fn verify_all(
        certificates: Vec<Self>,
        committee: &Committee,
        scheme: &dyn Scheme,
    ) -> Vec<Result<Verified<Self>, CertificateError>> {
        Self::verify_knowing(certificates, committee, scheme, &OwnSignatures::default())
    }

    /// The same, and cheaper for each header that the verifier has its `own` vote for.
    pub fn verify_knowing(
        certificates: Vec<Self>,
        committee: &Committee,
        scheme: &dyn Scheme,
        own: &OwnSignatures,
    ) -> Vec<Result<Verified<Self>, CertificateError>> {
        let claims: Vec<Claim> = certificates.iter().map(|each| each.claim(committee)).collect();
        let all_signed = scheme.verify_knowing(committee, &claims, own);
        // No certificate is refused for the fault of another, or of the verifier's own signer.
        let may_be_blameless = claims.len() > 1 || !own.is_empty();
        let judge = |(certificate, claim): (Self, Claim)| {
            certificate.check(committee)?;
            let signed = all_signed || may_be_blameless && scheme.verify(committee, &[claim]);
            signed.then_some(Verified(certificate)).ok_or(CertificateError::Signature)
        };
        certificates.into_iter().zip(claims).map(judge).collect()
    }

    fn claim(&self, committee: &Committee) -> Claim {
        let statement = Vote::statement(committee, self.id(), self.digest());
        Claim { statement, signers: self.signers(), signature: self.signature() }
    }
}

impl Deref for Certificate {
    type Target = Header;

    fn deref(&self) -> &Header {
        self.header()
    }
}

impl fmt::Debug for Certificate {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "certificate {:?} {:?}", self.id(), self.digest())
    }
}

/// A value whose signature has been checked. Verifying is the only way to get one.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Verified<T>(pub(crate) T);

impl<T> Verified<T> {
    /// The value itself.
    pub fn into_inner(self) -> T {
        self.0
    }
}

impl<T> Deref for Verified<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}
