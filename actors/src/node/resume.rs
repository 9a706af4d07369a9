//! Taking execution up again after a restart.

use std::sync::Arc;

use hammerhead_protocol::{CommitIndex, Committee, Epoch, Policies};

use crate::apps::blocks::Height;
use crate::journal::{ParameterHistory, Records, Recovered, Rosters};
use crate::roles::history::{ExecutionLog, KeptSnapshots, OwnDatabase};
use crate::runtime::state_machine::{NotInstalled, Replica};
use crate::{Application, NodeError};

/// The last commit that clients may have seen before this start, and that `replica` may have to
/// apply again. The application's own database was `found_at` a commit before any rewinding.
pub(super) fn last_shown(
    found_at: Option<CommitIndex>,
    replica: &Replica,
    recovered: &Recovered,
) -> CommitIndex {
    // Beside an empty store, the database may be left from another chain.
    let was_rewound =
        |own: &CommitIndex| *own > replica.application_at() && recovered.executed > CommitIndex(0);
    found_at.filter(was_rewound).unwrap_or_default().max(recovered.executed)
}

/// Resumes from the newest snapshot that the application's own database is not behind. One that
/// has no database, an empty one, or one that pruning has overtaken, is restored from the newest that holds a
/// state. Failing both, all of history is replayed.
pub(super) fn resume(
    mut application: Box<dyn Application>,
    policies: Policies,
    (genesis, committee): (&Committee, Arc<Committee>),
    records: Records,
) -> Result<(Replica, ExecutionLog), NodeError> {
    let (snapshots, pruned) = (KeptSnapshots::read(records)?, records.pruned()?.position.index);
    // An unfinished snapshot can only be taken again from the state after its commit.
    let recorded = records.unfinished_snapshots()?.pop_first().unwrap_or(records.executed()?);
    if application.last_applied().is_some_and(|own| own > recorded) {
        application.rewind(recorded);
    }
    let (own, is_pruned) = (application.last_applied(), pruned > CommitIndex(0));
    let can_rewind = application.can_rewind();
    let mut base = own.and_then(|own| snapshots.newest_within(Height(own.0)));
    if base.is_none() && (own.unwrap_or_default() == CommitIndex(0) || is_pruned) {
        base = snapshots.newest_with_state();
    }
    let first = base.map_or(Epoch(0), |base| base.manifest.term.epoch);
    let parameters = ParameterHistory::read(records, first, &committee)?;
    let mut replica = Replica::new(application, parameters.clone());
    match base.map(|base| replica.resume((base, &records), None, parameters.of(first))) {
        Some(Err(NotInstalled::Refused(cause))) => {
            let cause = format!("the application refused the stored snapshot: {cause}");
            return Err(NodeError::Setup(cause));
        }
        Some(Err(NotInstalled::Failed(error))) => return Err(error),
        None if is_pruned => {
            return Err(NodeError::Setup(format!(
                "the application is at commit {}, but history is pruned through {pruned}; restore \
                 its database, or start from an empty data folder",
                replica.application_at()
            )));
        }
        Some(Ok(())) | None => {}
    }
    let database = own.map(|_| OwnDatabase { last_applied: replica.application_at(), can_rewind });
    let base = base.map_or(CommitIndex(0), |base| base.position().index);
    let epochs = (parameters, Rosters::read(records, first, genesis, &committee)?);
    let log =
        ExecutionLog::recover(snapshots, (base, database), committee, epochs, policies, records)?;
    Ok((replica, log))
}
