//! The record of execution: what each commit executed, and the checkpoints and snapshots on it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hammerhead_protocol::{
    Batch, BatchRef, CertifiedCheckpoint, Checkpoint, ChunkDigest, Commit, CommitIndex, Committee,
    CommitteeDigest, Policies, PolicyError, Position, ValidatorId,
};

use super::cadence::{Cadence, Due};
use super::executed_batches::{ExecutedBatches, Occasion};
use super::in_progress::{InProgress, Output};
use super::naming::{Named, named_committee};
use super::retention::Reach;
use super::snapshots::KeptSnapshots;
use super::stored_size::{LABELLED_BYTES, StoredSize};
use super::unsealed::Unsealed;
use super::write_ahead::{OwnDatabase, WriteAhead};
use crate::journal::checkpoints::{self, Mark};
use crate::journal::{ParameterHistory, Records, Rosters, changes, garbage};
use crate::messages::execution::{AfterCommit, Charges};
use crate::messages::snapshot::{Snapshot, Term};
use crate::messages::{Applied, BatchExecuted, Executed};
use crate::store::Change;
use crate::{CommitInfo, NodeError};

/// A commit that has been applied, and is not yet on record.
pub(super) struct Finished {
    /// These and the checkpoint's are one write, or a restart could find the commit recorded and
    /// its checkpoint missing.
    pub(super) changes: Vec<Change>,
    pub(super) batches: Vec<BatchExecuted>,
    pub(super) executed: Executed,
    pub(super) refused_committee: Option<String>,
    /// The checkpoint that falls on it, unless that was recorded before a restart.
    due: Option<(Checkpoint, Due)>,
    pub(super) after: AfterCommit,
}

/// It outlives the History actor, which is made anew for each epoch.
pub(crate) struct ExecutionLog {
    policies: Policies,
    committee: Arc<Committee>,
    parameters: ParameterHistory,
    rosters: Rosters,
    pub(crate) batches: ExecutedBatches,
    /// The batches that the current commit has given out.
    admitted: Vec<BatchRef>,
    /// The size of those that it has named, but for the ones that had executed before.
    named_bytes: u64,
    applied: Position,
    /// The store already records the executions and checkpoints up to here.
    recorded: CommitIndex,
    /// `None` before the first commit of the committee's epoch.
    cadence: Option<Cadence>,
    /// Where the epoch ends, for an application that is past that and cannot be asked.
    pub(super) known_ending: Option<Checkpoint>,
    pub(super) snapshots: KeptSnapshots,
    pub(super) unsealed: Unsealed,
    /// For a replay, which takes no snapshot twice and so cannot measure the state again.
    spacings: BTreeMap<CommitIndex, u64>,
    /// The last commit in the application's own database, if it keeps one.
    last_applied: Option<CommitIndex>,
    pub(super) history_bytes: u64,
    pub(super) stored_size: StoredSize,
    write_ahead: WriteAhead,
    current: Option<InProgress>,
}

impl ExecutionLog {
    /// Goes on from the kept snapshot at commit `base`, or from the start if that is 0.
    pub(crate) fn recover(
        snapshots: KeptSnapshots,
        (base, database): (CommitIndex, Option<OwnDatabase>),
        committee: Arc<Committee>,
        (parameters, rosters): (ParameterHistory, Rosters),
        policies: Policies,
        records: Records,
    ) -> Result<Self, NodeError> {
        let base = snapshots.newest_up_to(base);
        let applied = base.map_or(Position::START, Snapshot::position);
        let cadence = base.map(|base| cadence_at(base, &committee, &policies)).transpose()?;
        let batches = base.map(|base| ExecutedBatches::read(base, &records)).transpose()?;
        let marks = records.marks(applied.index, 1)?;
        let mark = marks.first().filter(|(mark, _)| mark.position == applied);
        Ok(Self {
            policies,
            committee,
            parameters,
            rosters,
            batches: batches.unwrap_or_default(),
            admitted: Vec::new(),
            named_bytes: 0,
            applied,
            recorded: records.executed()?,
            cadence: cadence.flatten(),
            known_ending: None,
            snapshots,
            unsealed: Unsealed::read(records)?,
            spacings: records.spacings(applied.index)?,
            last_applied: None,
            history_bytes: mark.map_or(0, |(mark, _)| mark.bytes),
            stored_size: StoredSize::default(),
            write_ahead: WriteAhead::recover(database, applied.index, records)?,
            current: None,
        })
    }

    /// Goes on under `committee`, once the last commit before its epoch has been applied.
    pub(crate) fn enter(&mut self, committee: Arc<Committee>) {
        self.parameters.enter(&committee);
        self.rosters = Rosters::from_now_on(&committee);
        (self.committee, self.cadence) = (committee, None);
    }

    /// Skips to `snapshot`, which is stored and matches `certified`, and goes on under `committee`.
    /// The changes make it the start of history.
    pub(crate) fn skip_to(
        &mut self,
        (snapshot, batches): (Snapshot, ExecutedBatches),
        certified: &CertifiedCheckpoint,
        committee: Arc<Committee>,
    ) -> Result<Vec<Change>, PolicyError> {
        let (position, epoch) = (snapshot.position(), certified.checkpoint.epoch);
        self.cadence = cadence_at(&snapshot, &committee, &self.policies)?;
        self.parameters.enter(&committee);
        (self.rosters, self.batches) = (Rosters::from_now_on(&committee), batches);
        self.committee = committee;
        (self.applied, self.recorded, self.current) = (position, position.index, None);

        let start = Mark { epoch, position, bytes: self.history_bytes };
        let mut changes = self.unsealed.clear();
        changes.extend([
            self.snapshots.replace(snapshot),
            changes::executed(position.index),
            checkpoints::mark(start, &[]),
            checkpoints::certified(certified),
            garbage::pruned(start),
        ]);
        Ok(changes)
    }

    pub(crate) fn applied(&self) -> Position {
        self.applied
    }

    /// The chunks of the snapshots that are kept.
    pub(crate) fn kept_chunks(&self) -> Arc<BTreeSet<ChunkDigest>> {
        self.snapshots.chunks()
    }

    /// Whether the epoch's last commit has been applied.
    pub(super) fn has_ended(&self) -> bool {
        self.cadence.as_ref().is_some_and(Cadence::has_ended)
    }

    /// The commit that has begun and not ended.
    pub(super) fn current(&self) -> Option<CommitInfo> {
        let commit = &self.current.as_ref()?.commit;
        Some(CommitInfo::new(commit, self.parameters.of(commit.epoch)))
    }

    pub(super) fn begin(&mut self, commit: Arc<Commit>) -> Result<(), PolicyError> {
        if self.cadence.is_none() && commit.epoch == self.committee.epoch() {
            self.cadence = Some(Cadence::open(&self.committee, &self.policies, self.applied)?);
        }
        (self.admitted, self.named_bytes) = (Vec::new(), 0);
        if let Some(occasion) = occasion(&commit, &self.parameters, &self.rosters) {
            self.batches.begin(occasion);
        }
        let is_recorded = commit.index <= self.recorded;
        let rules = self.parameters.of(commit.epoch).rules();
        let recovered = self.write_ahead.take_root(commit.index);
        self.current = Some(InProgress::new(commit, rules, is_recorded, recovered));
        Ok(())
    }

    /// An empty list of whom a part of the current commit is charged to, if its batches have labels.
    pub(super) fn no_charges(&self) -> Option<Charges> {
        let commit = &self.current.as_ref()?.commit;
        let roster = || self.rosters.of(commit.epoch).clone();
        let has_labels = self.parameters.of(commit.epoch).rules().labels_batches();
        has_labels.then(|| Charges { roster: roster(), accounts: Vec::new() })
    }

    /// A batch that is passed over still takes up the disk, and must bring the next snapshot nearer.
    /// One that has executed does not. Whether it was loaded depends on timing, and so cannot decide.
    pub(super) fn count_naming(&mut self, batch: &BatchRef) {
        if self.batches.executed_in(batch).is_none() {
            self.named_bytes += u64::from(batch.bytes);
        }
    }

    /// Whether the current commit executes `batch`, which a vertex of `named_by` names. If it does,
    /// it is added to `charges`.
    pub(super) fn admit(
        &mut self,
        (batch, named_by): (&Batch, ValidatorId),
        charges: &mut Option<Charges>,
        is_proven: impl FnOnce(&Batch) -> bool,
    ) -> bool {
        self.count_naming(&batch.reference());
        let commit = self.current.as_ref().map(|current| &current.commit);
        let occasion = commit.and_then(|commit| occasion(commit, &self.parameters, &self.rosters));
        if let Some((occasion, charges)) = occasion.zip(charges.as_mut()) {
            let named_by = occasion.roster.identity(named_by);
            match self.batches.admit(batch, named_by, occasion, is_proven) {
                Some(account) => charges.accounts.push(account),
                None => return false,
            }
        }
        self.admitted.push(batch.reference());
        true
    }

    /// Whether the current commit must be [written ahead](super::write_ahead) before it ends.
    pub(super) fn must_write_ahead(&self) -> bool {
        self.current.as_ref().is_some_and(|InProgress { commit, .. }| {
            self.parameters.of(commit.epoch).rules().covers_results()
                && commit.index > self.recorded
                && self.write_ahead.must_sync(commit.index, !self.admitted.is_empty())
        })
    }

    /// What is to be synced for that, once all of the commit's transactions have executed.
    pub(super) fn write_ahead(&mut self) -> Option<Change> {
        self.write_ahead.note_sync();
        self.current.as_mut()?.take_last_page()
    }

    /// Takes the Executor's answer for one part. Gives what of it cannot wait, and the whole commit
    /// after its last part.
    pub(super) fn note(&mut self, part: Applied) -> (Output, Option<Result<Finished, NodeError>>) {
        let Applied { batches, is_fresh, tags, end } = part;
        let early = self.current.as_mut().map(|current| current.note(batches, is_fresh, tags));
        (early.unwrap_or_default(), end.and_then(|after| self.end(after)))
    }

    fn end(&mut self, after: AfterCommit) -> Option<Result<Finished, NodeError>> {
        let (info, mut current) = (self.current()?, self.current.take()?);
        let (Output { mut changes, batches }, executed) = current.finish(info, after.state);
        let (root, commit) = (current.root(), current.commit);
        self.applied = commit.position();
        self.history_bytes += self.stored_size.of(&commit) + current.stored_bytes;
        if self.parameters.of(commit.epoch).rules().labels_batches() {
            self.history_bytes += self.admitted.len() as u64 * LABELLED_BYTES;
        }
        let is_new = commit.index > self.recorded;
        changes.extend(is_new.then(|| changes::executed(commit.index)));
        if is_new && self.admitted.len() < commit.batches().count() {
            changes.push(garbage::executed_batches(commit.index, &self.admitted));
        }
        let (next, refused_committee) = match self.named_committee(&info, &after, &mut changes) {
            Ok(named) => named,
            Err(error) => return Some(Err(error)),
        };
        self.last_applied = after.last_applied;
        let executed_here = (self.named_bytes, root);
        let due = self
            .cadence
            .as_mut()
            .and_then(|each| each.record(&commit, executed_here, next, after.has_snapshot));
        if let Err(error) = self.recall_snapshot() {
            return Some(Err(error.into()));
        }
        let due = due.filter(|_| is_new).map(|due| {
            let mut checkpoint = Checkpoint::new(&commit, &due.covered);
            (checkpoint.state, checkpoint.next) = (after.state, due.next);
            (checkpoint, due)
        });
        Some(Ok(Finished { changes, batches, executed, refused_committee, due, after }))
    }

    /// The committee that the application names, and why any part of its answer is ignored.
    fn named_committee(
        &self,
        commit: &CommitInfo,
        after: &AfterCommit,
        changes: &mut Vec<Change>,
    ) -> Result<(Option<CommitteeDigest>, Option<String>), NodeError> {
        if !after.in_step {
            let ending = self.known_ending.as_ref().filter(|ending| ending.commit == commit.index);
            return Ok((ending.and_then(|ending| ending.next), None));
        }
        let Named { next, ignored } = named_committee(after, &self.committee, &self.policies)?;
        changes.extend(next.as_ref().map(checkpoints::candidate));
        Ok((next.map(|next| next.digest()), ignored))
    }

    /// In a replay, has the cadence learn what it did from a snapshot after the last commit.
    fn recall_snapshot(&mut self) -> Result<(), PolicyError> {
        let commit = self.applied.index;
        // The first release recorded no spacings, but each snapshot that it keeps holds its own.
        let kept = self.snapshots.newest_up_to(commit).filter(|it| it.position().index == commit);
        if let Some(kept) = kept {
            self.cadence = cadence_at(kept, &self.committee, &self.policies)?;
        }
        if let Some((limit, cadence)) = self.spacings.remove(&commit).zip(self.cadence.as_mut()) {
            cadence.replay_limit = limit;
        }
        Ok(())
    }

    /// Adds the records of the checkpoint that falls on `finished`, if one does.
    pub(super) fn checkpoint(&mut self, finished: &mut Finished) -> Option<Reach> {
        let (checkpoint, due) = finished.due.take()?;
        let head =
            Mark { epoch: checkpoint.epoch, position: self.applied, bytes: self.history_bytes };
        finished.changes.push(checkpoints::mark(head, &due.covered));
        self.write_ahead.note_checkpoint();
        finished.changes.extend(self.unsealed.push(checkpoint, due.snapshot));
        Some(Reach { head, limit: self.snapshots.needs_history_after(self.last_applied) })
    }

    /// For a snapshot of about `bytes` after the last commit: its term, and the record of how far
    /// off that size puts the next.
    pub(super) fn begin_snapshot(&mut self, bytes: u64) -> Option<(Term, Option<Change>)> {
        let (cadence, least) = (self.cadence.as_mut()?, self.committee.parameters().snapshot_bytes);
        let before = cadence.replay_limit;
        cadence.space_snapshots_for(bytes);
        let spacing = (before.max(cadence.replay_limit) > least)
            .then(|| checkpoints::spacing(self.applied.index, cadence.replay_limit));
        Some((cadence.term(self.applied), spacing))
    }

    /// Whether a snapshot that a crash interrupts could not be taken again once execution has gone
    /// on. The node would then sign another checkpoint than its peers.
    pub(super) fn must_wait_for_snapshots(&self) -> bool {
        self.write_ahead.cannot_rewind()
    }

    /// Keeps `snapshot`, whose chunks are stored, and completes its checkpoint.
    pub(super) fn finish_snapshot(&mut self, snapshot: Snapshot) -> Vec<Change> {
        self.write_ahead.note_checkpoint();
        let root = snapshot.manifest.state.is_some().then_some(snapshot.root);
        let mut changes = self.unsealed.finish(snapshot.position().index, root);
        changes.push(self.snapshots.add(snapshot, self.last_applied));
        changes
    }
}

/// What decides on the batches of `commit`, if they have labels.
fn occasion<'a>(
    commit: &Commit,
    parameters: &ParameterHistory,
    rosters: &'a Rosters,
) -> Option<Occasion<'a>> {
    let (epoch, parameters) = (commit.epoch, parameters.of(commit.epoch));
    parameters.rules().labels_batches().then(|| Occasion {
        commit: commit.index,
        epoch,
        roster: rosters.of(epoch),
        dedup_window: parameters.dedup_window,
    })
}

/// The cadence as `snapshot` saved it, if that was within the epoch of `committee`.
fn cadence_at(
    snapshot: &Snapshot,
    committee: &Arc<Committee>,
    policies: &Policies,
) -> Result<Option<Cadence>, PolicyError> {
    let term = Some(&snapshot.manifest.term).filter(|term| term.epoch == committee.epoch());
    term.map(|term| Cadence::resume(committee, policies, term)).transpose()
}
