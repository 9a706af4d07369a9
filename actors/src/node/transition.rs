//! What happens between one set of a node's actors and the next.
//!
//! A node enters an epoch, or skips to a snapshot, much as it restarts: its actors end, one synced
//! write moves the store, and new actors recover from that. A crash falls on either side of it.

use std::sync::Arc;

use hammerhead_protocol::Committee;

use crate::journal::{Order, Records, changes, checkpoints};
use crate::messages::transition::{ChunkGuard, Skip, Transition};
use crate::roles::history::{ExecutedBatches, ExecutionLog};
use crate::runtime::state_machine::{NotInstalled, Replica};
use crate::store::Change;

impl Transition {
    pub(super) fn committee(&self) -> &Arc<Committee> {
        match self {
            Self::Epoch(committee) => committee,
            Self::Snapshot(skip) => &skip.committee,
        }
    }

    /// Moves execution on, and gives the changes that move a store whose order ends at `before`.
    /// A snapshot comes with its hold, which must last until those are queued.
    pub(super) fn apply(
        self,
        (replica, log): (&mut Replica, &mut ExecutionLog),
        (records, before): (Records, &Order),
    ) -> Result<(Vec<Change>, Option<ChunkGuard>), NotInstalled> {
        let epoch = self.committee().epoch();
        let (mut changes, policy, hold) = match self {
            Self::Epoch(committee) => {
                replica.enter(&committee);
                log.enter(committee);
                (Vec::new(), None, None)
            }
            Self::Snapshot(skip) => {
                let Skip { snapshot, hold, certified, committee } = *skip;
                let term = &snapshot.manifest.term;
                let policy = (term.epoch == epoch).then(|| term.policy.clone());
                let batches = ExecutedBatches::read(&snapshot, &records)?;
                replica.resume((&snapshot, &records), Some(&certified), committee.parameters())?;
                replica.enter(&committee);
                (log.skip_to((snapshot, batches), &certified, committee)?, policy, Some(hold))
            }
        };
        let applied = log.applied();
        let position = if policy.is_some() { applied } else { applied.in_next_epoch() };
        if epoch != before.epoch {
            changes.push(checkpoints::top(before.epoch, before.position.last));
        }
        // A node that only lacked batches may have ordered past the snapshot.
        if epoch != before.epoch || position.index > before.position.index {
            changes.push(changes::order(&Order { epoch, position, policy }));
        }
        Ok((changes, hold))
    }
}
