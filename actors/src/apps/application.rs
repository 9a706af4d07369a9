//! The state machine that a node replicates.

use std::io::Read;

use bytes::Bytes;
use hammerhead_protocol::{
    AppVersion, CommitDigest, CommitIndex, CommitSummary, Epoch, Member, Parameters, StateDigest,
    Timestamp,
};

use super::blocks::Blocks;
use super::results::Results;
use super::snapshot_stream::SnapshotStream;
use super::tags::Tags;

/// The commit that a transaction executes in.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitInfo {
    /// Its place in the order.
    pub index: CommitIndex,
    /// The term of the committee that made it.
    pub epoch: Epoch,
    /// The time that all validators agree on. Use it in place of a clock.
    pub time: Timestamp,
    /// Its digest.
    pub digest: CommitDigest,
    /// The version of the application's logic that must execute it, also in a replay.
    pub app_version: AppVersion,
}

impl CommitInfo {
    /// For an Executor: `commit`, whose epoch has `parameters`.
    pub fn new(commit: &CommitSummary, parameters: &Parameters) -> Self {
        Self { app_version: parameters.app_version, ..commit.into() }
    }
}

impl From<&CommitSummary> for CommitInfo {
    /// The commit under the first version of the application.
    fn from(commit: &CommitSummary) -> Self {
        let CommitSummary { index, epoch, time, digest, .. } = *commit;
        Self { index, epoch, time, digest, app_version: AppVersion::FIRST }
    }
}

/// Your state machine. Every node executes the same transactions in the same order, so it must be
/// deterministic: no clock, no randomness, no hash map's order.
///
/// It runs on a thread of its own and may block. A slow one makes its node refuse transactions,
/// but never holds up consensus. A panic stops the node, and so does
/// [`NodeError::raise`](crate::NodeError::raise).
///
/// After a restart, each commit is still applied exactly once: an application resumes after its
/// [`last_applied`](Self::last_applied) commit if it keeps its own database, else from its newest
/// [`snapshot`](Self::snapshot), else from commit 1.
pub trait Application: Send + 'static {
    /// Executes one transaction. The result goes to the client, [within limits](Results).
    ///
    /// A faulty validator can order any bytes, even ones that [`check`](Self::check) refuses.
    fn execute(&mut self, payload: &[u8], commit: &CommitInfo) -> Bytes;

    /// The tags of the transaction that [`execute`](Self::execute) has just run, which gave
    /// `result`. Subscribers can filter by them.
    fn tags(&self, _payload: &[u8], _result: &[u8]) -> Tags {
        Tags::default()
    }

    /// Executes consecutive transactions of one commit, and gives `results` one result for each,
    /// in order. Override this to run transactions that do not conflict in parallel. An override
    /// gives tags through [`Results::push_tagged`], and [`tags`](Self::tags) is then not called.
    ///
    /// Nodes cut a commit into slices at different places, so the state and the results must be
    /// those that [`execute`](Self::execute) would give, one transaction after another.
    fn execute_slice(&mut self, payloads: &[&[u8]], commit: &CommitInfo, results: &mut Results) {
        for payload in payloads {
            let result = self.execute(payload, commit);
            let tags = self.tags(payload, &result);
            results.push_tagged(result, tags);
        }
    }

    /// Decides whether this node accepts a client's transaction. The error goes to the client.
    fn check(&self, _payload: &[u8]) -> Result<(), String> {
        Ok(())
    }

    /// Answers a question from this node's state, between commits. `None` means "not found".
    fn query(&self, _path: &str) -> Option<Bytes> {
        None
    }

    /// Called before a commit's transactions, even if it has none.
    fn begin_commit(&mut self, _commit: &CommitInfo) {}

    /// Called after a commit's transactions. An application with its own database writes their
    /// effects and the commit's index here, in one atomic step.
    fn end_commit(&mut self, _commit: &CommitInfo) {}

    /// A digest that shows whether two nodes are in the same state. It is asked for after every
    /// commit, so keep it up to date as you execute.
    fn state_digest(&self) -> Option<StateDigest> {
        None
    }

    /// The last commit that is safe in the application's own database, if it keeps one: 0 when it
    /// is empty. The history after it is never pruned.
    fn last_applied(&self) -> Option<CommitIndex> {
        None
    }

    /// Takes its own database back to `commit`, or to any earlier one, if it can. The node calls
    /// this when it starts and finds the database ahead of its own record.
    ///
    /// The node then executes those commits again, and so regains what a crash has cost it: their
    /// results, their state digests and an unfinished snapshot.
    fn rewind(&mut self, _commit: CommitIndex) {}

    /// Whether it can [`rewind`](Self::rewind) to any commit from the last [settled](Self::settle)
    /// one on. If not, under protocol 2 the node syncs each commit's results before
    /// [`end_commit`](Self::end_commit), since receipts need them.
    fn can_rewind(&self) -> bool {
        false
    }

    /// The node's record is on disk through `commit`. What it would take to
    /// [`rewind`](Self::rewind) to an earlier one can be deleted.
    fn settle(&mut self, _commit: CommitIndex) {}

    /// The whole state, for [`restore`](Self::restore). It makes restarts quick however long the
    /// history is, lets old history be pruned, and lets new nodes join without a replay.
    ///
    /// Validators sign its hash, so equal states must give equal bytes.
    fn snapshot(&self) -> Option<Bytes> {
        None
    }

    /// Replaces the state with a [`snapshot`](Self::snapshot), or leaves it as it is and says why.
    /// A database of its own then holds that snapshot's commit as its last.
    fn restore(&mut self, _snapshot: &[u8]) -> Result<(), String> {
        Err("this application cannot restore snapshots".into())
    }

    /// Like [`snapshot`](Self::snapshot), for a state that is too large to copy in memory. The node
    /// calls only this one, between commits, and execution waits until it has returned.
    fn snapshot_stream(&self) -> Option<SnapshotStream> {
        let state = self.snapshot()?;
        let size = if self.last_applied().is_some() { 0 } else { state.len() as u64 };
        Some(SnapshotStream::of_view([Ok(state)].into_iter()).with_size(size))
    }

    /// Like [`restore`](Self::restore), from the bytes of the [stream](Self::snapshot_stream) that
    /// was taken after `commit`. The node calls only this one.
    ///
    /// A peer's snapshot has been checked against a quorum's signatures. If reading fails, so has
    /// the node's store: return any error, and the node stops with the cause.
    fn restore_stream(
        &mut self,
        _commit: CommitIndex,
        snapshot: &mut dyn Read,
    ) -> Result<(), String> {
        let mut whole = Vec::new();
        snapshot.read_to_end(&mut whole).map_err(|error| error.to_string())?;
        self.restore(&whole)
    }

    /// The validators that take over after `commit`, which has just ended, if that is the last of
    /// its epoch. A restart may ask again, so answer from the state.
    ///
    /// Members that cannot form a committee are ignored, with a warning.
    fn next_committee(&self, _commit: &CommitInfo) -> Option<Vec<Member>> {
        None
    }

    /// The parameters that hold after `commit`, which has just ended under the `current` ones. If
    /// they differ, that commit is the last of its epoch. A restart may ask again, so answer from
    /// the state.
    ///
    /// Parameters that are out of range, or that lower what may only rise, are ignored with a
    /// warning. A node that lacks their protocol, policy or `app_version` stops, and so does one
    /// whose policy refuses their options.
    fn next_parameters(&self, _commit: &CommitInfo, _current: &Parameters) -> Option<Parameters> {
        None
    }

    /// The newest version of its logic that it has. It must keep the earlier ones, and choose by
    /// [`CommitInfo::app_version`]. The node stops before the first commit that needs a later one.
    fn version(&self) -> AppVersion {
        AppVersion::FIRST
    }

    /// Only the adapter for ABCI gives these. An application that wraps another passes them on.
    #[doc(hidden)]
    fn blocks(&self) -> Option<Blocks> {
        None
    }
}

/// No application: the node only orders, and [`Node::subscribe`](crate::Node::subscribe) gives the
/// order.
impl Application for () {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        Bytes::new()
    }

    fn snapshot(&self) -> Option<Bytes> {
        Some(Bytes::new())
    }

    fn restore(&mut self, _: &[u8]) -> Result<(), String> {
        Ok(())
    }

    /// It has no logic that could be out of date.
    fn version(&self) -> AppVersion {
        AppVersion(u32::MAX)
    }
}
