//! The replicated state, which outlives the actors of an epoch.

use hammerhead_protocol::{
    CertifiedCheckpoint, CommitIndex, Committee, Epoch, Parameters, StateDigest, TransactionId,
};

use super::dedup::Dedup;
use crate::apps::blocks::{ExtraBlocks, Height};
use crate::journal::ParameterHistory;
use crate::messages::snapshot::{Joined, Snapshot, Source};
use crate::store::StoreError;
use crate::{Application, NodeError};

/// Why a snapshot was not installed.
pub(crate) enum NotInstalled {
    /// The application would not have it, and all is as it was.
    Refused(String),
    Failed(NodeError),
}

impl<E: Into<NodeError>> From<E> for NotInstalled {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// The application and the deduplication window, and how far each has come.
pub(crate) struct Replica {
    pub(super) application: Box<dyn Application>,
    pub(super) dedup: Dedup,
    pub(super) parameters: ParameterHistory,
    /// The last commit that has gone through the window.
    pub(super) applied: CommitIndex,
    /// Where the application stood when it started or was restored. That is ahead of `applied` if
    /// it has a database of its own.
    application_height: Height,
    pub(super) extra_blocks: ExtraBlocks,
    /// Whether the current commit has given the application a block yet.
    has_block: bool,
    /// Whether a commit has begun and not ended.
    pub(super) in_commit: bool,
    /// The last commit that the application has been told is settled.
    settled: CommitIndex,
}

impl Replica {
    /// Before the first commit, but for what the application's own database holds.
    pub(crate) fn new(application: Box<dyn Application>, parameters: ParameterHistory) -> Self {
        Self {
            application_height: Height(application.last_applied().unwrap_or_default().0),
            extra_blocks: ExtraBlocks(0),
            has_block: false,
            application,
            dedup: Dedup::new(parameters.of(Epoch(0)).dedup_window),
            parameters,
            applied: CommitIndex(0),
            in_commit: false,
            settled: CommitIndex(0),
        }
    }

    /// Takes the commits of `committee`'s epoch next.
    pub(crate) fn enter(&mut self, committee: &Committee) {
        self.parameters.enter(committee);
    }

    /// The application has already applied the commits up to here. If it takes blocks, this falls
    /// by one for each extra block that a replay comes across.
    pub(crate) fn application_at(&self) -> CommitIndex {
        self.extra_blocks.commit_at(self.application_height)
    }

    pub(crate) fn takes_blocks(&self) -> bool {
        self.application.blocks().is_some()
    }

    /// Counts a slice as a block if it `has_payloads`. A commit without any is one empty block.
    pub(super) fn count_block(&mut self, begins_commit: bool, has_payloads: bool) {
        self.has_block &= !begins_commit;
        if has_payloads && self.takes_blocks() && std::mem::replace(&mut self.has_block, true) {
            self.extra_blocks.0 += 1;
        }
    }

    /// The last commit that the application's own database will never need again, if it keeps one.
    pub(super) fn released(&self) -> Option<CommitIndex> {
        let held = Height(self.application.last_applied()?.0);
        let released = self.application.blocks().map_or(held, |blocks| blocks.released.min(held));
        Some(self.extra_blocks.commit_at(released))
    }

    /// Whether a snapshot falls on the last applied commit, if the application sets the pace.
    pub(super) fn has_snapshot(&self) -> Option<bool> {
        let interval = self.application.blocks()?.snapshot_interval?;
        Some(self.extra_blocks.height_of(self.applied).0 % interval == 0)
    }

    pub(super) fn settle(&mut self, commit: CommitIndex) {
        if commit > self.settled {
            self.settled = commit;
            self.application.settle(commit);
        }
    }

    /// The commit that has executed `id` or is doing so, if that is remembered.
    pub(crate) fn commit_of(&self, id: &TransactionId) -> Option<CommitIndex> {
        self.dedup.commit_of(id)
    }

    /// Whether the application's state is the one after the last applied commit.
    pub(super) fn is_in_step(&self) -> bool {
        self.applied >= self.application_at()
    }

    pub(crate) fn state_digest(&self) -> Option<StateDigest> {
        self.is_in_step().then(|| self.application.state_digest()).flatten()
    }

    /// Goes on from `snapshot`, and restores the application from it unless that is past it. A
    /// peer's snapshot must bring back the state that was `certified`. The `parameters` are
    /// those of the snapshot's commit or of the one after it.
    pub(crate) fn resume(
        &mut self,
        (snapshot, source): (&Snapshot, &impl Source),
        certified: Option<&CertifiedCheckpoint>,
        parameters: &Parameters,
    ) -> Result<(), NotInstalled> {
        let (commit, manifest) = (snapshot.position().index, &snapshot.manifest);
        let dedup =
            Dedup::restore(parameters.dedup_window, manifest, source).map_err(StoreError::from)?;
        if self.application_height < snapshot.height() {
            let mut state = Joined::new(manifest.state.as_deref().unwrap_or_default(), source);
            let restored = self.application.restore_stream(commit, &mut state);
            if let Some(gap) = state.gap {
                return Err(StoreError::from(gap).into());
            }
            if let Err(cause) = restored {
                // Half of a commit cannot be taken back.
                return Err(match self.in_commit {
                    false => NotInstalled::Refused(cause),
                    true => NodeError::Setup(format!("a snapshot was refused: {cause}")).into(),
                });
            }
            if certified.is_some_and(|certified| self.contradicts(certified, snapshot.height())) {
                let cause = "the application's `restore` did not bring back the certified state";
                return Err(NodeError::Diverged(commit, cause.into()).into());
            }
            self.application_height = snapshot.height();
        }
        self.extra_blocks = manifest.extra_blocks;
        (self.dedup, self.applied, self.in_commit) = (dedup, commit, false);
        Ok(())
    }

    fn contradicts(&self, certified: &CertifiedCheckpoint, height: Height) -> bool {
        let states = self.application.state_digest().zip(certified.checkpoint.state);
        states.is_some_and(|(own, agreed)| own != agreed)
            || self.application.last_applied().is_some_and(|own| Height(own.0) != height)
    }
}
