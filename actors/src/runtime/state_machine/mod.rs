//! The application, with all that makes it apply each commit and transaction exactly once.

mod dedup;
mod replica;
mod reserve;
mod window;

use std::sync::Arc;

use hammerhead_protocol::{Batch, CommitIndex, Committee, TransactionId};
use parking_lot::Mutex;

pub(crate) use self::replica::{NotInstalled, Replica};
use crate::base::carry_over::Borrowed;
use crate::messages::execution::{AfterCommit, SavedState};
use crate::messages::snapshot::Chunks;
use crate::messages::{Applied, BatchExecuted, Execute, SnapshotTaken, TakeSnapshot};
use crate::{Application, CommitInfo, NodeError, Outcome, Results};

/// What an Executor runs: the node's [`Application`] and the window that recognises duplicates.
///
/// It comes from [`NodeContext::state_machine`](crate::NodeContext::state_machine), and goes back
/// to the node when dropped. Between one Executor and the next, the node restores it from a
/// snapshot if need be. So state that must survive restarts belongs in the application.
pub struct StateMachine {
    replica: Borrowed<Replica>,
    committee: Arc<Committee>,
}

/// Part of a commit without its duplicates, between [`StateMachine::begin`] and
/// [`StateMachine::finish`].
#[derive(Debug)]
pub struct Slice {
    part: Execute,
    /// For each transaction of the part, the commit that executed it if it is a duplicate.
    earlier: Vec<Option<CommitIndex>>,
    /// The application's own database already holds this commit.
    is_replay: bool,
}

impl Slice {
    /// The commit that it belongs to.
    pub fn commit(&self) -> &CommitInfo {
        &self.part.commit
    }

    /// The payloads to execute, in order. There are none if the application's own database already
    /// holds the commit.
    pub fn payloads(&self) -> Vec<&[u8]> {
        let all = self.part.batches.iter().flat_map(Batch::payloads).zip(&self.earlier);
        let due = all.filter(|(_, earlier)| earlier.is_none() && !self.is_replay);
        due.map(|(payload, _)| payload).collect()
    }

    /// A place for the results of those payloads, in which each batch has its own allowance.
    pub fn results(&self) -> Results {
        let (mut earlier, mut fresh) = (self.earlier.iter(), 0);
        let end = |batch: &Batch| {
            fresh += earlier.by_ref().take(batch.ids().len()).filter(|each| each.is_none()).count();
            fresh
        };
        Results::for_batches(self.part.batches.iter().map(end).collect())
    }
}

impl StateMachine {
    pub(super) fn new(replica: Borrowed<Replica>, committee: Arc<Committee>) -> Self {
        Self { replica, committee }
    }

    /// The application.
    pub fn application(&self) -> &dyn Application {
        &*self.replica.application
    }

    /// The application, to execute a [`Slice`].
    pub fn application_mut(&mut self) -> &mut dyn Application {
        &mut *self.replica.application
    }

    /// Whether no commit is half done, so that the application's state can be shown.
    pub fn is_between_commits(&self) -> bool {
        !self.replica.in_commit
    }

    /// The last commit that the application's state reflects.
    pub fn reflected_commit(&self) -> CommitIndex {
        // An application with its own database can be ahead of a node that is replaying.
        self.replica.applied.max(self.replica.application_at())
    }

    /// The commit that has executed `id` or is doing so, if that is within the window.
    pub fn commit_of(&self, id: &TransactionId) -> Option<CommitIndex> {
        self.replica.commit_of(id)
    }

    /// The outcomes of `batch`, if all of it is a retry of what finished commits have executed.
    pub fn earlier_outcomes(&self, batch: &Batch) -> Option<Vec<Outcome>> {
        let outcome = |id: &TransactionId| {
            let commit = self.commit_of(id).filter(|commit| *commit <= self.replica.applied)?;
            Some(Outcome::new(*id, commit, None))
        };
        batch.ids().iter().map(outcome).collect()
    }

    /// Takes the duplicates out of `part`, and begins its commit if it is the first.
    pub fn begin(&mut self, part: Execute) -> Slice {
        let (replica, index) = (&mut *self.replica, part.commit.index);
        let parameters = replica.parameters.of(part.commit.epoch);
        let has_barriers = parameters.rules().has_read_barriers();
        let roster = part.charges.as_ref().map(|charges| &*charges.roster);
        if part.begins {
            replica.dedup.begin(index, parameters.dedup_window, roster);
        }
        if part.begins && index > replica.application_at() {
            replica.settle(part.settled);
            replica.application.begin_commit(&part.commit);
        }
        replica.in_commit = true;
        let mut earlier = Vec::new();
        for (place, batch) in part.batches.iter().enumerate() {
            let account = part.charges.as_ref().and_then(|all| all.accounts.get(place).copied());
            replica.dedup.sift(batch, account.zip(roster), (index, has_barriers), &mut earlier);
        }
        replica.count_block(part.begins, earlier.contains(&None));
        Slice { part, earlier, is_replay: index <= replica.application_at() }
    }

    /// Takes one result for each of the slice's payloads, and ends its commit if it is the last.
    /// The answer goes to History. It is an error if there are more results, or fewer.
    pub fn finish(&mut self, slice: Slice, mut results: Results) -> Result<Applied, NodeError> {
        let Slice { part, earlier, is_replay } = slice;
        let tags = results.take_tags();
        let (mut results, commit) = (results.into_iter(), part.commit.index);
        let is_fresh: Vec<bool> = earlier.iter().map(Option::is_none).collect();
        let fresh = is_fresh.iter().filter(|is_fresh| **is_fresh).count();
        let (due, given) = (if is_replay { 0 } else { fresh }, results.len());
        if given != due {
            return Err(NodeError::Crashed(format!(
                "the application gave {given} results for {due} transactions of commit {commit}"
            )));
        }
        let mut earlier = earlier.into_iter();
        let mut outcome = |id: &TransactionId| match earlier.next().flatten() {
            Some(earlier) => Outcome::new(*id, earlier, None),
            None => Outcome::new(*id, commit, results.next().flatten()),
        };
        let executed = |batch: &Batch| {
            let outcomes: Arc<[Outcome]> = batch.ids().iter().map(&mut outcome).collect();
            BatchExecuted(batch.reference(), outcomes)
        };
        let batches = part.batches.iter().map(executed).collect();
        let end = part.ends.then(|| self.end_commit(&part.commit, is_replay));
        Ok(Applied { batches, is_fresh, tags, end })
    }

    fn end_commit(&mut self, commit: &CommitInfo, is_replay: bool) -> AfterCommit {
        let replica = &mut *self.replica;
        if !is_replay {
            replica.application.end_commit(commit);
        }
        (replica.applied, replica.in_commit) = (commit.index, false);
        let (in_step, state) = (replica.is_in_step(), replica.state_digest());
        // Who followed an earlier epoch is settled, so a replay of it does not ask again.
        let may_end_epoch = in_step && commit.epoch == self.committee.epoch();
        let application = &replica.application;
        let next_committee = may_end_epoch.then(|| application.next_committee(commit)).flatten();
        let ask = || application.next_parameters(commit, self.committee.parameters());
        let next_parameters = may_end_epoch.then(ask).flatten().map(Box::new);
        let (last_applied, has_snapshot) = (replica.released(), replica.has_snapshot());
        AfterCommit { in_step, state, next_committee, next_parameters, last_applied, has_snapshot }
    }

    /// Saves the window, and opens the application's snapshot. The answer goes to History, which
    /// has that read and stored.
    pub fn snapshot(&mut self, request: &TakeSnapshot) -> SnapshotTaken {
        let Replica { application, dedup, extra_blocks, .. } = &mut *self.replica;
        let state = application.snapshot_stream();
        // The window alone is of use only to an application that resumes from its own database.
        let can_resume = state.is_some() || application.last_applied().is_some();
        let save = || {
            let mut chunks = Chunks::new();
            let dedup = dedup.save(|chunk| request.stored.contains(chunk), &mut chunks);
            SavedState { dedup, state, chunks, extra_blocks: *extra_blocks }
        };
        SnapshotTaken { saved: Arc::new(Mutex::new(can_resume.then(save))) }
    }
}
