//! Where checkpoints and snapshots fall, and where the epoch ends. All of that follows from the
//! epoch's commits alone, so every node finds the same.
//!
//! The Scheduler is usually ahead of execution, so this runs the leader policy too, for its state
//! at each snapshot.

use std::sync::Arc;

use hammerhead_protocol::{
    Commit, CommitRoot, Committee, CommitteeDigest, Election, Policies, PolicyContext, PolicyError,
    Position, Timestamp, ValidatorSet,
};

use crate::base::vertex_set::VertexSet;
use crate::messages::snapshot::Term;

/// Executed transactions wait for a checkpoint for this long, by the commits' time…
const CHECKPOINT_MILLIS: u64 = 1000;
/// …or for this many commits, since wrong clocks can make that time stand still.
const CHECKPOINT_COMMITS: u64 = 256;
/// What replaying a commit counts as, beside its batches.
const COMMIT_BYTES: u64 = 128 << 10;
/// Snapshots are at least this many times their size apart, so a large state is saved seldom.
const REPLAY_PER_STATE: u64 = 4;

/// A checkpoint falls on the commit.
pub(super) struct Due {
    pub(super) covered: Vec<CommitRoot>,
    pub(super) snapshot: bool,
    pub(super) next: Option<CommitteeDigest>,
}

pub(super) struct Cadence {
    committee: Arc<Committee>,
    election: Election,
    ordered: VertexSet,
    endorsements: Vec<Option<CommitteeDigest>>,
    /// The commits since the last checkpoint that executed anything.
    uncovered: Vec<CommitRoot>,
    /// How many commits the oldest of those has waited.
    waited: u64,
    sealed_at: Timestamp,
    replay_bytes: u64,
    pub(super) replay_limit: u64,
    ended: bool,
}

impl Cadence {
    /// For an epoch whose first commit comes after `position`.
    pub(super) fn open(
        committee: &Arc<Committee>,
        policies: &Policies,
        position: Position,
    ) -> Result<Self, PolicyError> {
        Self::at(committee, policies, position.in_next_epoch(), None)
    }

    pub(super) fn resume(
        committee: &Arc<Committee>,
        policies: &Policies,
        term: &Term,
    ) -> Result<Self, PolicyError> {
        let mut cadence = Self::at(committee, policies, term.position, Some(&term.policy))?;
        for vertex in &term.ordered {
            cadence.ordered.insert(*vertex);
        }
        cadence.endorsements.clone_from(&term.endorsements);
        Ok(Self { replay_limit: term.replay_limit, ended: term.ended, ..cadence })
    }

    fn at(
        committee: &Arc<Committee>,
        policies: &Policies,
        position: Position,
        policy: Option<&[u8]>,
    ) -> Result<Self, PolicyError> {
        Ok(Self {
            committee: committee.clone(),
            election: Election::new(PolicyContext::new(committee), policies, position, policy)?,
            ordered: VertexSet::default(),
            endorsements: vec![None; committee.members().len()],
            uncovered: Vec::new(),
            waited: 0,
            sealed_at: position.time,
            replay_bytes: 0,
            replay_limit: committee.parameters().snapshot_bytes,
            ended: false,
        })
    }

    /// Its state at a checkpoint, which is at `position`.
    pub(super) fn term(&self, position: Position) -> Term {
        Term {
            epoch: self.committee.epoch(),
            position,
            policy: self.election.save(),
            ordered: self.ordered.iter().collect(),
            endorsements: self.endorsements.clone(),
            replay_limit: self.replay_limit,
            ended: self.ended,
        }
    }

    pub(super) fn has_ended(&self) -> bool {
        self.ended
    }

    pub(super) fn space_snapshots_for(&mut self, state_bytes: u64) {
        let least = self.committee.parameters().snapshot_bytes;
        self.replay_limit = least.max(state_bytes.saturating_mul(REPLAY_PER_STATE));
    }

    /// Takes the next commit, the size of its batches, what it `executed`, and the committee
    /// that the application `named`. One that takes snapshots in its own time says whether it
    /// `has_snapshot`.
    pub(super) fn record(
        &mut self,
        commit: &Commit,
        (batch_bytes, executed): (u64, Option<CommitRoot>),
        named: Option<CommitteeDigest>,
        has_snapshot: Option<bool>,
    ) -> Option<Due> {
        self.election.on_commit(commit);
        for vertex in &commit.certificates {
            self.ordered.insert(vertex.id());
            self.endorsements[vertex.author.index()] = vertex.endorses;
        }
        self.ordered.raise_horizon(commit.position().floor(self.committee.parameters().gc_depth));
        self.uncovered.extend(executed);
        self.waited += u64::from(!self.uncovered.is_empty());
        self.replay_bytes += COMMIT_BYTES + batch_bytes;

        let next = named.or_else(|| self.endorsed(commit));
        self.ended = next.is_some();
        let snapshot = self.ended || has_snapshot.unwrap_or(self.replay_bytes >= self.replay_limit);
        let ripe = commit.time.0.saturating_sub(self.sealed_at.0) >= CHECKPOINT_MILLIS;
        if !(snapshot || self.waited >= CHECKPOINT_COMMITS || self.waited > 0 && ripe) {
            return None;
        }
        (self.waited, self.sealed_at) = (0, commit.time);
        if snapshot {
            self.replay_bytes = 0;
        }
        Some(Due { covered: std::mem::take(&mut self.uncovered), snapshot, next })
    }

    /// The committee that a quorum endorses. Only a vertex of `commit` can have completed one.
    fn endorsed(&self, commit: &Commit) -> Option<CommitteeDigest> {
        let stakes = self.committee.stakes();
        commit.certificates.iter().filter_map(|vertex| vertex.endorses).find(|next| {
            let endorsers = stakes.everyone().iter();
            let endorsers: ValidatorSet =
                endorsers.filter(|each| self.endorsements[each.index()] == Some(*next)).collect();
            stakes.is_quorum(&endorsers)
        })
    }
}
