//! The rules of HammerHead consensus, with no async code, clock or I/O.
//!
//! A [`Committee`] certifies [`Header`]s, which link into a [`Dag`]. The [`Orderer`] cuts that DAG
//! into [`Commit`]s along the leaders of a [`Schedule`], and an [`Election`] derives the next
//! schedule from each commit by a leader [`Policy`]. [`Trace::replay`] runs that loop on a recorded
//! DAG. Validators sign [`Checkpoint`]s of what they execute, on which a [`Receipt`] and the
//! [`Handover`] to the next committee rest.
//!
//! Applications depend on `hammerhead-actors`, which re-exports this crate.

mod batch;
mod certificate;
mod checkpoint;
pub mod codec;
mod commit;
mod committee;
pub mod crypto;
mod dag;
#[doc(hidden)]
pub mod data;
mod digest;
mod header;
mod label;
mod merkle;
mod numbers;
mod option_value;
mod orderer;
mod parameters;
mod policy;
mod receipt;
mod rules;
mod schedule;
mod stakes;
#[cfg_attr(not(semver_check), doc(hidden))]
pub mod text;
mod trace;
mod validator_set;

pub use batch::{Batch, BatchError, BatchRef, Nonce, Transaction};
pub use certificate::{Certificate, CertificateError, Verified, Vote};
pub use checkpoint::{CertifiedCheckpoint, Checkpoint, CommitRoot, CommitTree, ProofError};
pub use commit::{Commit, CommitSummary, Position};
pub use committee::{
    Committee, CommitteeError, Handover, Member, OrderPurpose, ParameterList, StagingOrder,
};
pub use dag::Dag;
pub use digest::{
    BatchDigest, ChainId, ChunkDigest, CommitDigest, CommitteeDigest, HeaderDigest, Identity,
    LinksDigest, ParseHexError, StateDigest, TransactionId,
};
pub use header::{Header, HeaderError, HeaderFields};
pub use label::Label;
pub use merkle::MerkleRoot;
pub use numbers::{CommitIndex, Epoch, Round, Stake, Timestamp, ValidatorId, VertexId};
pub use orderer::Orderer;
pub use parameters::{AppVersion, OptionValue, ParameterError, Parameters};
pub use policy::{Election, Policies, Policy, PolicyContext, PolicyError};
pub use receipt::Receipt;
pub use rules::{ProtocolVersion, Rules, UnknownProtocol};
pub use schedule::{Benching, Schedule, Swap, Table};
pub use stakes::{StakeError, Stakes};
#[doc(inline)]
pub use text::TextError;
pub use trace::{Replay, ReplayedCommit, Trace, TraceConfig, TraceError, TraceVertex};
pub use validator_set::{MAX_VALIDATORS, ValidatorSet};
