//! The records of checkpoints, snapshots and committees.
//!
//! | column | key | value |
//! | --- | --- | --- |
//! | checkpoints | `m`, index | a [`Mark`], and the commits' roots that its checkpoint covers |
//! | checkpoints | `u`, index | an own checkpoint that is not certified yet |
//! | checkpoints | `k`, index | a certified checkpoint |
//! | checkpoints | `s`, index | how much history follows the snapshot there before the next, unless that stays the least |
//! | checkpoints | `h`, epoch | the handover that ended the epoch |
//! | checkpoints | `t`, epoch | the round that this node had ordered when it left the epoch |
//! | checkpoints | `n`, digest | the members of a committee that may come next |
//! | checkpoints | `n`, digest, `p` | the same with its parameters, if those are not the chain's first |
//! | state | `staged` | the digest of the committee that this validator endorses |
//! | state | `snapshots` | the first chunk of each snapshot that is kept, oldest first |
//! | state | `unfinished` | the commits whose checkpoints still lack their snapshots, if there are any |

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_protocol::{
    CertifiedCheckpoint, Checkpoint, ChunkDigest, CommitIndex, CommitRoot, Committee,
    CommitteeDigest, Epoch, Handover, Member, ParameterList, Position, Round,
};
use serde::{Deserialize, Serialize};

use super::Records;
use super::records::{damaged, delete, numbered, put};
use crate::messages::Holdings;
use crate::messages::snapshot::Snapshot;
use crate::store::{Change, Column, StoreError};

pub(super) const MARK: &[u8] = b"m";
pub(super) const UNCERTIFIED: &[u8] = b"u";
pub(super) const CERTIFIED: &[u8] = b"k";
pub(super) const SPACING: &[u8] = b"s";
const HANDOVER: &[u8] = b"h";
const TOP: &[u8] = b"t";
const CANDIDATE: &[u8] = b"n";
const WITH_PARAMETERS: &[u8] = b"p";
const STAGED: &[u8] = b"staged";
const SNAPSHOTS: &[u8] = b"snapshots";
const UNFINISHED: &[u8] = b"unfinished";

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

pub(crate) fn unfinished_snapshots(commits: &BTreeSet<CommitIndex>) -> Change {
    match commits.is_empty() {
        true => delete(Column::State, UNFINISHED.into()),
        false => put(Column::State, UNFINISHED, commits),
    }
}

pub(crate) fn spacing(snapshot: CommitIndex, replay_limit: u64) -> Change {
    put(Column::Checkpoints, numbered(SPACING, snapshot.0), &(snapshot, replay_limit))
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

    /// The own checkpoints that are not certified: those that may be signed, and the later ones
    /// that wait for a snapshot.
    pub(crate) fn uncertified(self) -> Result<(Vec<Checkpoint>, Vec<Checkpoint>), StoreError> {
        let end = numbered(UNCERTIFIED, u64::MAX);
        let all: Vec<Checkpoint> = self.scan(Column::Checkpoints, UNCERTIFIED, &end, usize::MAX)?;
        let oldest = self.unfinished_snapshots()?.pop_first();
        Ok(all.into_iter().partition(|each| oldest.is_none_or(|oldest| each.commit < oldest)))
    }

    pub(crate) fn unfinished_snapshots(self) -> Result<BTreeSet<CommitIndex>, StoreError> {
        let listed: Vec<CommitIndex> = self.get(Column::State, UNFINISHED)?.unwrap_or_default();
        // The first release ignores this record, and may have run on and taken later snapshots.
        let newest = self.snapshots()?.pop().map(|kept| kept.commit);
        Ok(listed.into_iter().filter(|commit| Some(*commit) > newest).collect())
    }

    /// The [`spacing`] of each snapshot that was taken after commit `base`, kept or not.
    pub(crate) fn spacings(
        self,
        base: CommitIndex,
    ) -> Result<BTreeMap<CommitIndex, u64>, StoreError> {
        let [from, below] = [(base + 1).0, u64::MAX].map(|index| numbered(SPACING, index));
        Ok(self.scan(Column::Checkpoints, &from, &below, usize::MAX)?.into_iter().collect())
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
}
