//! Receipts: proofs of execution that need nothing but the first committee to check.

use serde::{Deserialize, Serialize};

use crate::crypto::Bls;
use crate::merkle::{Path, Tree};
use crate::{
    CertifiedCheckpoint, CommitIndex, CommitRoot, CommitTree, Committee, Handover, ProofError,
    TransactionId,
};

const VERSION: u32 = 1;

/// Proves that a transaction executed in a commit.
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
}

impl Receipt {
    /// The receipt for `id`, if it is among the transactions that `commit` has `executed`, and that
    /// commit among those that the checkpoint has `covered`.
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
        Some(Self { version: VERSION, id, commit, in_commit, in_checkpoint, certified, handovers })
    }

    /// Checks the receipt against the chain's first committee.
    pub fn verify(&self, genesis: &Committee) -> Result<(), ProofError> {
        if self.version != VERSION {
            return Err(ProofError::Version(self.version));
        }
        let in_commit = self.in_commit.root(self.id.0).ok_or(ProofError::Path)?;
        let leaf = CommitRoot { commit: self.commit, root: in_commit }.leaf();
        if self.in_checkpoint.root(leaf) != Some(self.certified.checkpoint.transactions) {
            return Err(ProofError::Path);
        }
        let follow = |committee: Committee, handover| committee.after(handover, &Bls);
        self.certified.verify(&self.handovers.iter().try_fold(genesis.clone(), follow)?, &Bls)
    }
}
