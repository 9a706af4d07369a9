//! The records of checkpoints, snapshots and committees.
//!
//! | column | key | value |
//! | --- | --- | --- |
//! | checkpoints | `m`, index | a [`Mark`], and the commits' roots that its checkpoint covers |
//! | checkpoints | `u`, index | an own checkpoint that is not certified yet |
//! | checkpoints | `k`, index | a certified checkpoint |
//! | checkpoints | `h`, epoch | the handover that ended the epoch |
//! | checkpoints | `t`, epoch | the round that this node had ordered when it left the epoch |
//! | checkpoints | `n`, digest | the members of a committee that may come next |
//! | checkpoints | `n`, digest, `p` | the same with its parameters, if those are not the chain's first |
//! | state | `staged` | the digest of the committee that this validator endorses |
//! | state | `snapshots` | the first chunk of each snapshot that is kept, oldest first |
//! | snapshots | digest | a chunk |

use bytes::Bytes;
use hammerhead_protocol::{
    CertifiedCheckpoint, Checkpoint, ChunkDigest, CommitIndex, CommitRoot, Committee,
    CommitteeDigest, Epoch, Handover, Member, ParameterList, Position, Round,
};
use serde::{Deserialize, Serialize};

use super::Records;
use super::records::{damaged, delete, numbered, put};
use crate::messages::Holdings;
use crate::messages::snapshot::{Gap, Snapshot, Source};
use crate::store::{Change, Column, StoreError};

pub(super) const MARK: &[u8] = b"m";
pub(super) const UNCERTIFIED: &[u8] = b"u";
pub(super) const CERTIFIED: &[u8] = b"k";
const HANDOVER: &[u8] = b"h";
const TOP: &[u8] = b"t";
const CANDIDATE: &[u8] = b"n";
const WITH_PARAMETERS: &[u8] = b"p";
const STAGED: &[u8] = b"staged";
const SNAPSHOTS: &[u8] = b"snapshots";

/// A place where history can be cut: each checkpoint's commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub(crate) epoch: Epoch,
    pub(crate) position: Position,
    /// About how much history this node had stored by then, pruned or not.
    pub(crate) bytes: u64,
}

impl Mark {
    pub(crate) const START: Self = Self { epoch: Epoch(0), position: Position::START, bytes: 0 };
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct KeptSnapshot {
    pub(crate) commit: CommitIndex,
    pub(crate) root: ChunkDigest,
}

pub(crate) fn mark(mark: Mark, covered: &[CommitRoot]) -> Change {
    put(Column::Checkpoints, numbered(MARK, mark.position.index.0), &(mark, covered))
}

pub(crate) fn uncertified(checkpoint: &Checkpoint) -> Change {
    put(Column::Checkpoints, numbered(UNCERTIFIED, checkpoint.commit.0), checkpoint)
}

pub(crate) fn forget_uncertified(commit: CommitIndex) -> Change {
    delete(Column::Checkpoints, numbered(UNCERTIFIED, commit.0))
}

pub(crate) fn certified(certified: &CertifiedCheckpoint) -> Change {
    put(Column::Checkpoints, numbered(CERTIFIED, certified.checkpoint.commit.0), certified)
}

pub(crate) fn handover(handover: &Handover) -> Change {
    put(Column::Checkpoints, numbered(HANDOVER, handover.ending.checkpoint.epoch.0), handover)
}

pub(crate) fn top(epoch: Epoch, round: Round) -> Change {
    put(Column::Checkpoints, numbered(TOP, epoch.0), &round)
}

/// One with other parameters has a key that the first release does not look for. A validator that
/// goes back to that release then endorses nothing, rather than the members alone.
pub(crate) fn candidate(next: &Committee) -> Change {
    let key = [CANDIDATE, &next.digest().0].concat();
    match next.changed_parameters() {
        None => put(Column::Checkpoints, key, &next.members()),
        Some(list) => {
            put(Column::Checkpoints, [&key, WITH_PARAMETERS].concat(), &(next.members(), list))
        }
    }
}

pub(crate) fn staged(next: Option<&Committee>) -> Change {
    put(Column::State, STAGED, &next.map(|next| (next.epoch(), next.digest())))
}

pub(crate) fn snapshots(kept: &[KeptSnapshot]) -> Change {
    put(Column::State, SNAPSHOTS, &kept)
}

pub(crate) fn chunk(digest: ChunkDigest, bytes: Option<Bytes>) -> Change {
    Change { column: Column::Snapshots, key: digest.0.into(), value: bytes }
}

impl Records<'_> {
    /// The first `limit` marks from commit `from` on.
    pub(crate) fn marks(
        self,
        from: CommitIndex,
        limit: usize,
    ) -> Result<Vec<(Mark, Vec<CommitRoot>)>, StoreError> {
        self.scan(Column::Checkpoints, &numbered(MARK, from.0), &numbered(MARK, u64::MAX), limit)
    }

    pub(crate) fn uncertified(self) -> Result<Vec<Checkpoint>, StoreError> {
        self.scan(Column::Checkpoints, UNCERTIFIED, &numbered(UNCERTIFIED, u64::MAX), usize::MAX)
    }

    /// The certified checkpoint at `commit`, if one falls there.
    pub fn certified(self, commit: CommitIndex) -> Result<Option<CertifiedCheckpoint>, StoreError> {
        self.get(Column::Checkpoints, &numbered(CERTIFIED, commit.0))
    }

    /// The handover that ended an epoch, once it has been proved.
    pub fn handover(self, ended: Epoch) -> Result<Option<Handover>, StoreError> {
        self.get(Column::Checkpoints, &numbered(HANDOVER, ended.0))
    }

    /// The handover of an epoch that this node has left.
    pub(crate) fn past_handover(self, ended: Epoch) -> Result<Handover, StoreError> {
        self.handover(ended)?
            .ok_or_else(|| damaged(format_args!("the handover of epoch {ended} is missing")))
    }

    pub(crate) fn top(self, epoch: Epoch) -> Result<Option<Round>, StoreError> {
        self.get(Column::Checkpoints, &numbered(TOP, epoch.0))
    }

    /// The committee with the digest `next`, if it is on record as one that may follow `current`.
    pub(crate) fn candidate(
        self,
        next: CommitteeDigest,
        current: &Committee,
    ) -> Result<Option<Committee>, StoreError> {
        let key = [CANDIDATE, &next.0].concat();
        let found: Option<(Vec<Member>, Option<ParameterList>)> =
            match self.get(Column::Checkpoints, &key)? {
                Some(members) => Some((members, None)),
                None => self.get(Column::Checkpoints, &[&key, WITH_PARAMETERS].concat())?,
            };
        let committee = |(members, list)| current.listed(current.epoch() + 1, members, list);
        found.map(committee).transpose().map_err(damaged)
    }

    pub(crate) fn forget_candidates(self) -> Result<Vec<Change>, StoreError> {
        self.deletions(Column::Checkpoints, CANDIDATE, &[CANDIDATE[0] + 1])
    }

    /// The committee that is staged to follow `current`.
    pub(crate) fn staged(self, current: &Committee) -> Result<Option<Committee>, StoreError> {
        match self.get::<Option<(Epoch, CommitteeDigest)>>(Column::State, STAGED)?.flatten() {
            Some((of, digest)) if of == current.epoch() + 1 => self.candidate(digest, current),
            _ => Ok(None),
        }
    }

    pub(crate) fn snapshots(self) -> Result<Vec<KeptSnapshot>, StoreError> {
        Ok(self.get(Column::State, SNAPSHOTS)?.unwrap_or_default())
    }

    /// A snapshot that is known to be kept, by its first chunk.
    pub(crate) fn snapshot(self, root: ChunkDigest) -> Result<Snapshot, StoreError> {
        Ok(Snapshot::open(root, &self)?)
    }

    /// What this node can give to one that is far behind.
    pub fn holdings(self) -> Result<Holdings, StoreError> {
        let (pruned, executed) = (self.pruned()?.position.index, self.executed()?);
        for kept in self.snapshots()?.into_iter().rev() {
            let snapshot = self.certified(kept.commit)?;
            if snapshot.as_ref().is_some_and(|each| each.checkpoint.snapshot == Some(kept.root)) {
                return Ok(Holdings { pruned, executed, snapshot });
            }
        }
        Ok(Holdings { pruned, executed, snapshot: None })
    }

    /// A chunk of a snapshot that is kept.
    pub fn chunk(self, digest: ChunkDigest) -> Result<Option<Bytes>, StoreError> {
        self.0.get(Column::Snapshots, &digest.0)
    }
}

impl Source for Records<'_> {
    fn chunk(&self, digest: ChunkDigest) -> Result<Option<Bytes>, Gap> {
        Records::chunk(*self, digest).map_err(|error| Gap::Unreadable(error.0))
    }
}
