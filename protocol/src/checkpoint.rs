//! Checkpoints: what validators sign about the commits that they have executed.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::crypto::{Claim, Scheme, Signature, Statement};
use crate::digest::Layout;
use crate::merkle::Tree;
use crate::{
    ChainId, ChunkDigest, CommitDigest, CommitIndex, CommitSummary, Committee, CommitteeDigest,
    Epoch, MerkleRoot, StateDigest, TransactionId, ValidatorSet, validator_set,
};

/// A transaction's id is an unkeyed hash of bytes that its client chose, so it can never equal a
/// leaf that is made with a key.
const RESULT_KEY: &[u8; 32] = b"hammerhead/1/result.............";

/// The leaf of a transaction with its `result`, or with the fact that this was not kept.
pub(crate) fn result_leaf(id: TransactionId, result: Option<&Bytes>) -> [u8; 32] {
    let mut hasher = blake3::Hasher::new_keyed(RESULT_KEY);
    hasher.update(&id.0).update(&[result.is_some().into()]);
    hasher.update(result.map_or(&[], |result| result)).finalize().into()
}

/// The transactions that one commit executed, in brief.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommitRoot {
    pub(crate) commit: CommitIndex,
    pub(crate) root: MerkleRoot,
}

impl CommitRoot {
    /// Covers `executed`, in order, without results.
    pub fn new(commit: CommitIndex, executed: &[TransactionId]) -> Self {
        Self { commit, root: MerkleRoot::of(executed.iter().map(|id| id.0)) }
    }

    pub(crate) fn leaf(&self) -> [u8; 32] {
        Layout::new("executed").number(self.commit.0).fixed(&self.root.0).hash()
    }
}

/// Takes the transactions that a commit executed one at a time, in little memory however many they
/// are. It gives their [`CommitRoot`], or a [`Receipt`](crate::Receipt::from_tree) for one of them.
#[derive(Debug, Clone)]
pub struct CommitTree {
    pub(crate) commit: CommitIndex,
    pub(crate) proved: Option<TransactionId>,
    /// The result of the transaction that is proved, if the tree covers results.
    pub(crate) result: Option<Option<Bytes>>,
    pub(crate) tree: Tree,
}

impl CommitTree {
    /// An empty tree for `commit`.
    pub fn new(commit: CommitIndex) -> Self {
        Self { commit, proved: None, result: None, tree: Tree::default() }
    }

    /// The same, which also keeps the path to `id`.
    pub fn proving(commit: CommitIndex, id: TransactionId) -> Self {
        Self { proved: Some(id), ..Self::new(commit) }
    }

    /// Adds the next transaction, where the rules do not [cover results](crate::Rules::covers_results).
    pub fn push(&mut self, id: TransactionId) {
        self.tree.push(id.0, self.proved == Some(id));
    }

    /// Adds the next transaction where they do, with its result if that is kept.
    pub fn push_with_result(&mut self, id: TransactionId, result: Option<&Bytes>) {
        let is_proved = self.proved == Some(id);
        if is_proved {
            // Without deduplication it may execute twice, and the path is that of the first time.
            self.result.get_or_insert_with(|| result.cloned());
        }
        self.tree.push(result_leaf(id, result), is_proved);
    }

    /// What a checkpoint covers of the commit. One that executed nothing is left out.
    pub fn root(self) -> Option<CommitRoot> {
        (!self.tree.is_empty())
            .then(|| CommitRoot { commit: self.commit, root: self.tree.finish().0 })
    }
}

/// The outcome of the order up to one commit. All honest validators make the same ones.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Checkpoint {
    /// The term of the committee that signs it.
    pub epoch: Epoch,
    /// The last commit that it covers.
    pub commit: CommitIndex,
    /// That commit's digest.
    pub digest: CommitDigest,
    /// Covers the transactions executed since the previous checkpoint, each with its commit
    /// and, where the [rules](crate::Rules::covers_results) say so, its result.
    pub transactions: MerkleRoot,
    /// The application's digest after the commit, if it gives one.
    pub state: Option<StateDigest>,
    /// The first chunk of the snapshot taken after the commit, if one was.
    pub snapshot: Option<ChunkDigest>,
    /// The committee that takes over after the commit, if the epoch ends here.
    pub next: Option<CommitteeDigest>,
}

impl Checkpoint {
    /// The checkpoint at `commit`. `executed` lists each commit since the previous one that
    /// executed anything.
    pub fn new(commit: &CommitSummary, executed: &[CommitRoot]) -> Self {
        Self {
            epoch: commit.epoch,
            commit: commit.index,
            digest: commit.digest,
            transactions: MerkleRoot::of(executed.iter().map(CommitRoot::leaf)),
            state: None,
            snapshot: None,
            next: None,
        }
    }

    /// What a member of `committee` signs for it.
    pub fn statement(&self, committee: &Committee) -> Statement {
        self.statement_in(committee.chain(), committee.epoch())
    }

    pub(crate) fn statement_in(&self, chain: ChainId, epoch: Epoch) -> Statement {
        Statement::new("checkpoint", chain, epoch, |layout| {
            layout.number(self.epoch.0).number(self.commit.0);
            layout.fixed(&self.digest.0).fixed(&self.transactions.0);
            layout.optional(self.state.map(|state| state.0));
            layout.optional(self.snapshot.map(|snapshot| snapshot.0));
            layout.optional(self.next.map(|next| next.0));
        })
    }
}

/// Something that is said to be certified, and is not.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ProofError {
    /// A checkpoint is of the first epoch, where one of the second was due.
    #[error("a checkpoint of epoch {0} stands where one of epoch {1} belongs")]
    Epoch(Epoch, Epoch),
    /// A checkpoint's signers are too few, or not members.
    #[error("the signers of the checkpoint at commit {0} are not a quorum of the committee")]
    Signers(CommitIndex),
    /// A checkpoint's signature is wrong.
    #[error("the committee did not sign the checkpoint at commit {0} as it stands")]
    Signature(CommitIndex),
    /// A handover lists other members or parameters than its checkpoint names.
    #[error("the members listed for epoch {0}, or their parameters, are not those that took over")]
    Members(Epoch),
    /// A receipt's paths do not lead to its checkpoint.
    #[error("the checkpoint does not cover this transaction in this commit")]
    Path,
    /// A receipt is of a version that this build does not know.
    #[error("the receipt has version {0}, which this build does not read")]
    Version(u32),
    /// A handover is sound, but leads to parameters that this build cannot follow.
    #[error("epoch {0} needs a newer build: {1}")]
    Outdated(Epoch, String),
    /// A receipt has a result where its epoch's checkpoints cover none, or lacks one where they do.
    #[error("the receipt's version and result do not fit the protocol of epoch {0}")]
    Form(Epoch),
    /// The paths of a receipt with a result do not lead to its checkpoint.
    #[error("the checkpoint does not cover this transaction with this result in this commit")]
    Result,
}

/// A checkpoint with the aggregate signature of a quorum.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CertifiedCheckpoint {
    /// What was signed.
    pub checkpoint: Checkpoint,
    /// Who signed.
    #[serde(with = "validator_set::as_bitmap")]
    pub signers: ValidatorSet,
    /// The aggregate of their signatures.
    pub signature: Signature,
}

impl CertifiedCheckpoint {
    /// Puts one together without checking it.
    pub fn new(checkpoint: Checkpoint, signers: ValidatorSet, signature: Signature) -> Self {
        Self { checkpoint, signers, signature }
    }

    /// Checks that a quorum of `committee` signed the checkpoint.
    pub fn verify(&self, committee: &Committee, scheme: &dyn Scheme) -> Result<(), ProofError> {
        let Self { checkpoint, signers, signature } = self;
        if checkpoint.epoch != committee.epoch() {
            return Err(ProofError::Epoch(checkpoint.epoch, committee.epoch()));
        }
        let stakes = committee.stakes();
        if !(*signers - stakes.everyone()).is_empty() || !stakes.is_quorum(signers) {
            return Err(ProofError::Signers(checkpoint.commit));
        }
        let statement = checkpoint.statement(committee);
        let claim = Claim { statement, signers: *signers, signature: *signature };
        let signed = scheme.verify(committee, &[claim]);
        signed.then_some(()).ok_or(ProofError::Signature(checkpoint.commit))
    }
}
