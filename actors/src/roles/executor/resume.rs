//! Taking the [`Machine`] up again: after a restart, in a new epoch, or from a peer's snapshot.

use std::sync::Arc;

use hammerhead_protocol::{CertifiedCheckpoint, CommitIndex, Committee, Policies, Position};

use super::archive::Archive;
use super::chronicle::Chronicle;
use super::dedup::Window;
use super::machine::Machine;
use crate::journal::checkpoints::{self, Mark};
use crate::journal::{Records, changes, garbage};
use crate::messages::snapshot::{Chunks, Snapshot, Source};
use crate::store::{Change, StoreError};
use crate::{Application, NodeError};

/// Why a peer's snapshot was not installed.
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

/// The outer error is the snapshot's fault, and the inner one the application's word.
fn restore(
    application: &mut dyn Application,
    snapshot: &Snapshot,
    source: &impl Source,
) -> Result<Result<(), String>, StoreError> {
    let state = source.all(snapshot.manifest.state.as_deref().unwrap_or_default())?;
    Ok(application.restore(&state.concat()))
}

impl Machine {
    pub(crate) fn recover(
        mut application: Box<dyn Application>,
        policies: Policies,
        committee: Arc<Committee>,
        records: Records,
    ) -> Result<Self, NodeError> {
        let (archive, pruned) = (Archive::read(records)?, records.pruned()?.position.index);
        let own = application.last_applied();
        let mut base = own.and_then(|own| archive.newest_up_to(own));
        let mut application_at = own.unwrap_or_default();
        if base.is_none() && (own.is_none() || pruned > CommitIndex(0)) {
            base = archive.newest_with_state();
            if let Some(snapshot) = base {
                restore(&mut *application, snapshot, &records)?.map_err(|cause| {
                    NodeError::Setup(format!(
                        "the application refused the stored snapshot: {cause}"
                    ))
                })?;
                application_at = snapshot.position().index;
            } else if pruned > CommitIndex(0) {
                return Err(NodeError::Setup(format!(
                    "the application is at commit {application_at}, but history is pruned through \
                     {pruned}; restore its database, or start from an empty data folder"
                )));
            }
        }
        let applied = base.map_or(Position::START, Snapshot::position);
        let (window, chronicle) = unpack(base, &records, &committee, &policies)?;
        let marks = records.marks(applied.index, 1)?;
        let mark = marks.first().filter(|(mark, _)| mark.position == applied);
        Ok(Self {
            application,
            policies,
            committee,
            window,
            applied,
            application_at,
            recorded: records.executed()?,
            chronicle,
            known_ending: None,
            archive,
            history_bytes: mark.map_or(0, |(mark, _)| mark.bytes),
            current: None,
        })
    }

    /// Goes on under `committee`, once the last commit before its epoch has been applied.
    pub(crate) fn enter(&mut self, committee: Arc<Committee>) {
        (self.committee, self.chronicle) = (committee, None);
    }

    /// Skips to `snapshot`, whose `chunks` match `certified`, and goes on under `committee`.
    /// The changes make it the start of history.
    pub(crate) fn install(
        &mut self,
        (snapshot, chunks): (Snapshot, Chunks),
        certified: &CertifiedCheckpoint,
        committee: Arc<Committee>,
    ) -> Result<Vec<Change>, NotInstalled> {
        let (position, checkpoint) = (snapshot.position(), &certified.checkpoint);
        let (window, chronicle) = unpack(Some(&snapshot), &chunks, &committee, &self.policies)?;
        if self.application_at < position.index {
            if let Err(cause) = restore(&mut *self.application, &snapshot, &chunks)? {
                // Half of a commit cannot be taken back.
                return Err(match self.current {
                    None => NotInstalled::Refused(cause),
                    Some(_) => NodeError::Setup(format!("a snapshot was refused: {cause}")).into(),
                });
            }
            let states = self.application.state_digest().zip(checkpoint.state);
            let own = self.application.last_applied();
            if states.is_some_and(|(own, agreed)| own != agreed)
                || own.is_some_and(|own| own != position.index)
            {
                let cause = "the application's `restore` did not bring back the certified state";
                return Err(NodeError::Diverged(position.index, cause.into()).into());
            }
            self.application_at = position.index;
        }
        (self.committee, self.window, self.chronicle) = (committee, window, chronicle);
        (self.applied, self.recorded, self.current) = (position, position.index, None);

        let start = Mark { epoch: checkpoint.epoch, position, bytes: self.history_bytes };
        let mut changes = self.archive.replace(snapshot, chunks);
        changes.extend([
            changes::executed(position.index),
            checkpoints::mark(start, &[]),
            checkpoints::certified(certified),
            garbage::pruned(start),
        ]);
        Ok(changes)
    }
}

fn unpack(
    snapshot: Option<&Snapshot>,
    source: &impl Source,
    committee: &Arc<Committee>,
    policies: &Policies,
) -> Result<(Window, Option<Chronicle>), NodeError> {
    let manifest = snapshot.map(|snapshot| &snapshot.manifest);
    let chunks = manifest.map(|manifest| &manifest.window[..]).unwrap_or_default();
    let window = Window::restore(committee.parameters().dedup_window, chunks, source);
    let term =
        manifest.map(|manifest| &manifest.term).filter(|term| term.epoch == committee.epoch());
    let chronicle = term.map(|term| Chronicle::resume(committee, policies, term));
    Ok((window.map_err(StoreError::from)?, chronicle.transpose()?))
}
