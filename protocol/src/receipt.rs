//! Receipts: proofs of execution that need nothing but the first committee to check.

use serde::{Deserialize, Serialize};

use crate::crypto::Bls;
use crate::merkle::Path;
use crate::{
    CertifiedCheckpoint, CommitIndex, CommitRoot, Committee, Handover, ProofError, TransactionId,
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
        let position = executed.iter().position(|each| *each == id)?;
        let in_commit = Path::from(position, executed.iter().map(|id| id.0).collect());
        let position = covered.iter().position(|each| each.commit == commit)?;
        let in_checkpoint = Path::from(position, covered.iter().map(CommitRoot::leaf).collect());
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
