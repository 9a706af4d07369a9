//! What a validator's key is asked to sign, in a form that its holder can judge.

use serde::{Deserialize, Serialize};

use super::Statement;
use crate::{
    ChainId, Checkpoint, Committee, Epoch, HeaderDigest, Member, OrderPurpose, ParameterList,
    StagingOrder, Timestamp, VertexId, Vote,
};

/// Something to be signed. It holds all that its [`statement`](Self::statement) is made from, so a
/// key holder that works out the statement itself need not trust the node that asks.
///
/// Later releases may add kinds. A holder should refuse those that it does not know.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub enum SignRequest {
    /// A vote for a header. A validator signs its own headers in the same way. It equivocates if
    /// it signs two digests for one chain, epoch and vertex.
    #[non_exhaustive]
    Vote {
        /// The network.
        chain: ChainId,
        /// The term of the committee.
        epoch: Epoch,
        /// The header's round and author.
        vertex: VertexId,
        /// The header's digest.
        digest: HeaderDigest,
    },
    /// A checkpoint. An honest validator signs one for each chain, epoch and commit, but may
    /// sign that one again without its `snapshot`, so that an epoch ends even if snapshots differ.
    #[non_exhaustive]
    Checkpoint {
        /// The network.
        chain: ChainId,
        /// The checkpoint, which names its epoch and its commit.
        checkpoint: Checkpoint,
    },
    /// An operator's [`StagingOrder`]. It comes from `reconfigure`, never from a node.
    #[non_exhaustive]
    StagingOrder {
        /// The network.
        chain: ChainId,
        /// Whether the validator is to endorse the committee, or only to review it.
        purpose: OrderPurpose,
        /// The members of the next committee.
        members: Vec<Member>,
        /// Its parameters, if the order names any.
        parameters: Option<ParameterList>,
        /// When the order is given.
        time: Timestamp,
    },
}

impl SignRequest {
    /// A vote, by a member of `committee`, for the header of `vertex` that has this `digest`.
    pub fn vote(committee: &Committee, vertex: VertexId, digest: HeaderDigest) -> Self {
        Self::Vote { chain: committee.chain(), epoch: committee.epoch(), vertex, digest }
    }

    /// A signature, by a member of `committee`, on a `checkpoint` of its epoch.
    pub fn checkpoint(committee: &Committee, checkpoint: Checkpoint) -> Self {
        Self::Checkpoint { chain: committee.chain(), checkpoint }
    }

    /// The hash to sign.
    pub fn statement(&self) -> Statement {
        match self {
            Self::Vote { chain, epoch, vertex, digest } => {
                Vote::statement_in(*chain, *epoch, *vertex, *digest)
            }
            Self::Checkpoint { chain, checkpoint } => {
                checkpoint.statement_in(*chain, checkpoint.epoch)
            }
            Self::StagingOrder { chain, purpose, members, parameters, time } => {
                StagingOrder::statement(*purpose, *chain, members, parameters.as_ref(), *time)
            }
        }
    }
}
