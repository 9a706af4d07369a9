//! Why one set of a node's actors ends: a new epoch, or a skip to a snapshot.

use std::fmt;
use std::ops::RangeInclusive;
use std::sync::Arc;

use actix::Message;
use hammerhead_protocol::{CertifiedCheckpoint, CommitIndex, Committee};
use parking_lot::Mutex;

use super::snapshot::Snapshot;

pub(crate) enum Transition {
    /// The last commit before this committee's epoch has been applied.
    Epoch(Arc<Committee>),
    Snapshot(Box<Skip>),
}

/// Keeps a snapshot's chunks in the store until it is dropped.
pub(crate) type ChunkGuard = Box<dyn Send>;

/// A whole snapshot that matches its checkpoint, and the committee that runs after it.
pub(crate) struct Skip {
    pub(crate) snapshot: Snapshot,
    pub(crate) hold: ChunkGuard,
    pub(crate) certified: CertifiedCheckpoint,
    pub(crate) committee: Arc<Committee>,
}

impl Skip {
    pub(crate) fn commit(&self) -> CommitIndex {
        self.certified.checkpoint.commit
    }
}

/// Syncer → History: end these actors, and go on in the next epoch or from a peer's snapshot. It
/// is ignored if execution has meanwhile gone past the commit that it was meant for.
#[derive(Clone, Message)]
#[rtype(result = "()")]
pub struct Succeed(RangeInclusive<CommitIndex>, Arc<Mutex<Option<Transition>>>);

impl fmt::Debug for Succeed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Succeed").field(&self.0).finish_non_exhaustive()
    }
}

impl Succeed {
    pub(crate) fn at(applied: CommitIndex, transition: Transition) -> Self {
        Self(applied..=applied, Arc::new(Mutex::new(Some(transition))))
    }

    pub(crate) fn unless_past(applied: CommitIndex, transition: Transition) -> Self {
        Self(CommitIndex(0)..=applied, Arc::new(Mutex::new(Some(transition))))
    }

    pub(crate) fn take_if_due(self, applied: CommitIndex) -> Option<Transition> {
        self.1.lock().take().filter(|_| self.0.contains(&applied))
    }
}
