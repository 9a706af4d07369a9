//! Receipts: proofs of execution that need nothing but the first committee to check.
//!
//! `docs/receipts.md` gives the format.

use bytes::Bytes;
use serde::{Deserialize, Deserializer, Serialize};

use crate::checkpoint::result_leaf;
use crate::crypto::Bls;
use crate::merkle::{Path, Tree};
use crate::{
    CertifiedCheckpoint, CommitIndex, CommitRoot, CommitTree, Committee, Handover, ProofError,
    TransactionId, data,
};

const WITHOUT_RESULT: u32 = 1;
const WITH_RESULT: u32 = 2;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
struct Returned(#[serde(with = "data")] Bytes);

/// Tells a field that is `null` from one that is absent, which serde by itself does not.
fn present<'de, D: Deserializer<'de>>(from: D) -> Result<Option<Option<Returned>>, D::Error> {
    Option::deserialize(from).map(Some)
}

/// Proves that a transaction executed in a commit and, from protocol 2 on, what it returned.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Receipt {
    version: u32,
    /// The transaction.
    pub id: TransactionId,
    /// The commit that executed it.
    pub commit: CommitIndex,
    in_commit: Path,
    in_checkpoint: Path,
    /// The checkpoint that covers it.
    pub certified: CertifiedCheckpoint,
    /// One for each epoch before the checkpoint's.
    pub handovers: Vec<Handover>,
    /// Absent in the first version, and `null` where the result was too large to keep.
    #[serde(default, deserialize_with = "present", skip_serializing_if = "Option::is_none")]
    result: Option<Option<Returned>>,
}

impl Receipt {
    /// The receipt for `id`, if it is among the transactions that `commit` has `executed`, and that
    /// commit among those that the checkpoint has `covered`. It has no result.
    pub fn new(
        id: TransactionId,
        (commit, executed): (CommitIndex, &[TransactionId]),
        (certified, covered): (CertifiedCheckpoint, &[CommitRoot]),
        handovers: Vec<Handover>,
    ) -> Option<Self> {
        let mut tree = CommitTree::proving(commit, id);
        executed.iter().for_each(|id| tree.push(*id));
        Self::from_tree(tree, (certified, covered), handovers)
    }

    /// The same, for the transaction that `executed` was [proving](CommitTree::proving).
    pub fn from_tree(
        executed: CommitTree,
        (certified, covered): (CertifiedCheckpoint, &[CommitRoot]),
        handovers: Vec<Handover>,
    ) -> Option<Self> {
        let (id, commit, mut commits) = (executed.proved?, executed.commit, Tree::default());
        covered.iter().for_each(|each| commits.push(each.leaf(), each.commit == commit));
        let (in_commit, in_checkpoint) = (executed.tree.finish().1?, commits.finish().1?);
        let result = executed.result.map(|result| result.map(Returned));
        let version = if result.is_some() { WITH_RESULT } else { WITHOUT_RESULT };
        Some(Self { version, id, commit, in_commit, in_checkpoint, certified, handovers, result })
    }

    /// What the transaction returned. There is none under protocol 1, nor for a result that was too
    /// large to keep. It means nothing until [`verify`](Self::verify) has passed.
    pub fn result(&self) -> Option<&Bytes> {
        self.result.as_ref()?.as_ref().map(|Returned(result)| result)
    }

    /// Checks the receipt against the chain's first committee.
    pub fn verify(&self, genesis: &Committee) -> Result<(), ProofError> {
        self.check_paths()?;
        let follow = |committee: Committee, handover| committee.after(handover, &Bls);
        let committee = self.handovers.iter().try_fold(genesis.clone(), follow)?;
        self.certified.verify(&committee, &Bls)?;
        let fits = committee.rules().covers_results() == self.result.is_some();
        fits.then_some(()).ok_or(ProofError::Form(committee.epoch()))
    }

    /// The part of [`verify`](Self::verify) that needs no committee: that the receipt's own
    /// checkpoint covers what it claims.
    pub fn check_paths(&self) -> Result<(), ProofError> {
        let checkpoint = &self.certified.checkpoint;
        let (leaf, uncovered) = match (self.version, &self.result) {
            (WITHOUT_RESULT, None) => (self.id.0, ProofError::Path),
            (WITH_RESULT, Some(_)) => (result_leaf(self.id, self.result()), ProofError::Result),
            (WITHOUT_RESULT | WITH_RESULT, _) => return Err(ProofError::Form(checkpoint.epoch)),
            (unknown, _) => return Err(ProofError::Version(unknown)),
        };
        let commit = self.in_commit.root(leaf).map(|root| CommitRoot { commit: self.commit, root });
        let root = commit.and_then(|commit| self.in_checkpoint.root(commit.leaf()));
        (root == Some(checkpoint.transactions)).then_some(()).ok_or(uncovered)
    }
}
