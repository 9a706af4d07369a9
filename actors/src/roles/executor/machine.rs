//! The application, with all that makes it apply each commit and transaction exactly once.

use std::sync::Arc;

use bytes::Bytes;
use hammerhead_protocol::{
    Batch, BatchRef, Checkpoint, Commit, CommitIndex, Committee, CommitteeDigest, CommitteeError,
    Policies, PolicyError, Position, TransactionId,
};

use super::archive::Archive;
use super::chronicle::{Chronicle, Due};
use super::dedup::Window;
use crate::journal::checkpoints::{self, Mark};
use crate::journal::{Execution, changes};
use crate::messages::snapshot::{self, Chunks, Manifest, Snapshot};
use crate::messages::{BatchExecuted, Executed};
use crate::roles::batcher::Prunable;
use crate::store::Change;
use crate::{Application, CommitInfo, Outcome};

/// About what the store holds for a vertex, for each batch that one names, and for a transaction,
/// beside payloads and results.
const VERTEX_BYTES: usize = 240;
const BATCH_BYTES: usize = 200;
const TRANSACTION_BYTES: usize = 34;

/// What applying a commit has given.
pub(super) struct Applied {
    pub(super) changes: Vec<Change>,
    pub(super) batches: Vec<BatchExecuted>,
    pub(super) executed: Executed,
    pub(super) sealed: Option<(Checkpoint, Prunable)>,
    pub(super) refused_committee: Option<CommitteeError>,
}

pub(super) struct InProgress {
    commit: Arc<Commit>,
    info: CommitInfo,
    ids: Vec<TransactionId>,
    batches: Vec<(BatchRef, Arc<[Outcome]>)>,
}

/// It outlives the Executor, which is made anew for each epoch.
pub(crate) struct Machine {
    pub(super) application: Box<dyn Application>,
    pub(super) policies: Policies,
    pub(super) committee: Arc<Committee>,
    pub(super) window: Window,
    /// The last commit that has gone through the window.
    pub(super) applied: Position,
    /// The application has already applied the commits up to here. It is ahead of `applied` if it
    /// has a database of its own.
    pub(super) application_at: CommitIndex,
    /// The store already records the executions and checkpoints up to here.
    pub(super) recorded: CommitIndex,
    /// `None` before the first commit of the committee's epoch.
    pub(super) chronicle: Option<Chronicle>,
    /// Where the epoch ends, for an application that is past that and cannot be asked.
    pub(super) known_ending: Option<Checkpoint>,
    pub(super) archive: Archive,
    pub(super) history_bytes: u64,
    pub(super) current: Option<InProgress>,
}

impl Machine {
    pub(crate) fn applied(&self) -> Position {
        self.applied
    }

    /// Whether it has applied its epoch's last commit.
    pub(super) fn has_ended(&self) -> bool {
        self.chronicle.as_ref().is_some_and(Chronicle::has_ended)
    }

    pub(crate) fn application_at(&self) -> CommitIndex {
        self.application_at
    }

    pub(crate) fn application(&self) -> &dyn Application {
        &*self.application
    }

    pub(super) fn is_between_commits(&self) -> bool {
        self.current.is_none()
    }

    pub(super) fn commit_of(&self, id: &TransactionId) -> Option<CommitIndex> {
        self.window.commit_of(id)
    }

    /// The outcomes of `batch`, if all of it is a retry of what finished commits have executed.
    pub(super) fn earlier_outcomes(&self, batch: &Batch) -> Option<Vec<Outcome>> {
        let outcome = |id: &TransactionId| {
            let commit =
                self.window.commit_of(id).filter(|commit| *commit <= self.applied.index)?;
            Some(Outcome::new(*id, commit, None))
        };
        batch.ids().iter().map(outcome).collect()
    }

    /// The first transaction of `batch` that the application refuses, and why. A retry passes: the
    /// state that it would be checked against already holds its effect.
    pub(super) fn refusal(&self, batch: &Batch) -> Option<(usize, String)> {
        batch.payloads().zip(batch.ids()).enumerate().find_map(|(position, (payload, id))| {
            let reason = self.application.check(payload).err()?;
            self.window.commit_of(id).is_none().then_some((position, reason))
        })
    }

    pub(super) fn begin(&mut self, commit: Arc<Commit>) -> Result<(), PolicyError> {
        if self.chronicle.is_none() && commit.epoch == self.committee.epoch() {
            self.chronicle = Some(Chronicle::open(&self.committee, &self.policies, self.applied)?);
        }
        let info = CommitInfo::from(&commit.summary);
        if commit.index > self.application_at {
            self.application.begin_commit(&info);
        }
        let (ids, batches) = Default::default();
        self.current = Some(InProgress { commit, info, ids, batches });
        Ok(())
    }

    pub(super) fn execute(&mut self, batch: &Batch) {
        let Some(current) = &mut self.current else { return };
        let index = current.commit.index;
        let execute = |(id, payload): (&TransactionId, &[u8])| {
            if let Some(earlier) = self.window.commit_of(id) {
                return Outcome { id: *id, commit: earlier, result: None };
            }
            self.window.add(*id, index);
            current.ids.push(*id);
            let result = (index > self.application_at)
                .then(|| self.application.execute(payload, &current.info));
            Outcome { id: *id, commit: index, result }
        };
        let outcomes = batch.ids().iter().zip(batch.payloads()).map(execute).collect();
        current.batches.push((batch.reference(), outcomes));
    }

    pub(super) fn end(&mut self) -> Option<Applied> {
        let InProgress { commit, info, ids, batches } = self.current.take()?;
        if commit.index > self.application_at {
            self.application.end_commit(&info);
        }
        self.applied = commit.position();
        let outcomes = batches.iter().flat_map(|(_, outcomes)| outcomes.iter());
        let results: Vec<_> = outcomes.filter_map(|outcome| outcome.result.as_ref()).collect();
        self.history_bytes += stored_bytes(&commit, &ids, &results);
        let mut changes = Vec::new();
        if commit.index > self.recorded {
            changes = changes::execution(commit.index, &Execution::new(&ids, results));
        }
        let state = self.is_in_step().then(|| self.application.state_digest()).flatten();
        let named = self.named_committee(&info, &mut changes);
        let next = named.clone().unwrap_or_default();
        let due = self.chronicle.as_mut().and_then(|each| each.record(&commit, &ids, next));
        let sealed = due.and_then(|due| {
            let mut checkpoint = Checkpoint::new(&commit, &due.covered);
            (checkpoint.state, checkpoint.next) = (state, due.next);
            self.seal(checkpoint, &due, &mut changes)
        });
        Some(Applied {
            changes,
            batches: batches
                .into_iter()
                .map(|(batch, outcomes)| BatchExecuted(batch, outcomes))
                .collect(),
            executed: Executed { commit: info, transactions: ids.into(), state },
            sealed,
            refused_committee: named.err(),
        })
    }

    /// Whether the application's state is the one after the last applied commit.
    pub(crate) fn is_in_step(&self) -> bool {
        self.applied.index >= self.application_at
    }

    fn named_committee(
        &self,
        commit: &CommitInfo,
        changes: &mut Vec<Change>,
    ) -> Result<Option<CommitteeDigest>, CommitteeError> {
        if !self.is_in_step() {
            let ending = self.known_ending.as_ref().filter(|ending| ending.commit == commit.index);
            return Ok(ending.and_then(|ending| ending.next));
        }
        let asked = self.chronicle.is_some();
        let Some(members) = asked.then(|| self.application.next_committee(commit)).flatten() else {
            return Ok(None);
        };
        let next = self.committee.in_epoch(commit.epoch + 1, members)?;
        changes.push(checkpoints::candidate(&next));
        Ok(Some(next.digest()))
    }

    /// Completes and records `checkpoint`, unless that was done before a restart. It has no state
    /// and no snapshot if the application is already past it.
    fn seal(
        &mut self,
        mut checkpoint: Checkpoint,
        due: &Due,
        changes: &mut Vec<Change>,
    ) -> Option<(Checkpoint, Prunable)> {
        if checkpoint.commit <= self.recorded {
            return None;
        }
        if due.snapshot
            && self.is_in_step()
            && let Some((snapshot, chunks)) = self.snapshot()
        {
            checkpoint.snapshot = snapshot.manifest.state.is_some().then_some(snapshot.root);
            changes.extend(self.archive.add(snapshot, chunks, self.application.last_applied()));
        }
        let head =
            Mark { epoch: checkpoint.epoch, position: self.applied, bytes: self.history_bytes };
        changes.push(checkpoints::mark(head, &due.covered));
        changes.push(checkpoints::uncertified(&checkpoint));
        let limit = self.archive.needs_history_after(self.application.last_applied());
        Some((checkpoint, Prunable { head, limit }))
    }

    /// A snapshot and its new chunks, unless the application could not resume from one.
    fn snapshot(&mut self) -> Option<(Snapshot, Chunks)> {
        let (chronicle, state) = (self.chronicle.as_mut()?, self.application.snapshot());
        // One with its own database may skip a snapshot in a replay, and would not know its size.
        if self.application.last_applied().is_none() {
            chronicle.space_snapshots_for(state.as_ref()?.len());
        }
        let mut chunks = Chunks::new();
        let manifest = Manifest {
            term: chronicle.term(self.applied),
            window: self.window.save(|chunk| self.archive.holds(chunk), &mut chunks),
            state: state.map(|state| snapshot::split(&state, &mut chunks)),
        };
        Some((Snapshot::new(manifest, &mut chunks), chunks))
    }
}

fn stored_bytes(commit: &Commit, ids: &[TransactionId], results: &[&Bytes]) -> u64 {
    let batches: usize = commit.batches().map(|batch| BATCH_BYTES + batch.bytes as usize).sum();
    let executions =
        ids.len() * TRANSACTION_BYTES + results.iter().map(|each| each.len()).sum::<usize>();
    (commit.vertices.len() * VERTEX_BYTES + batches + executions) as u64
}
