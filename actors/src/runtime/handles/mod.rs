//! An actor's ways to the store, which it gets from its [`NodeContext`].
//!
//! All writes join one queue and reach the disk in order, so a sync covers whatever any actor
//! queued before it. Each handle offers only steps that keep that order safe. The standard actors
//! use the same ones.
//!
//! | handle | for | keeps |
//! | --- | --- | --- |
//! | [`Promises`] | a Certifier | the headers and votes that this validator has signed |
//! | [`Vertices`] | a DagBuilder | certificates |
//! | [`OwnBatches`] | a Mempool | the batches that this node must get ordered |
//! | [`Batches`] | a BatchStore | everyone's batches |
//! | [`Records`] | anyone, through [`NodeContext::read`] | reads all of it |

mod batches;
mod own_batches;
mod promises;
mod vertices;

use std::collections::BTreeSet;

use hammerhead_protocol::{BatchRef, CommitIndex};
use parking_lot::Mutex;

pub use self::batches::{Batches, Garbage};
pub use self::own_batches::{OwnBatch, OwnBatches};
use self::promises::Signed;
pub use self::promises::{Promises, WouldEquivocate};
pub use self::vertices::Vertices;
use crate::NodeContext;
pub use crate::journal::Records;
use crate::journal::Recovered;
use crate::journal::garbage::Cursors;
use crate::store::StoreError;

/// What the handles of one epoch remember.
pub(crate) struct HandleState {
    signed: Mutex<Signed>,
    /// The own batches on record, which pruning must leave alone.
    own_batches: Mutex<BTreeSet<BatchRef>>,
    next_commit: Mutex<CommitIndex>,
    /// The serial number of the last label.
    serial: Mutex<u64>,
    cursors: Mutex<Cursors>,
}

impl HandleState {
    pub(crate) fn new(recovered: &Recovered) -> Self {
        Self {
            signed: Mutex::new(Signed::new(recovered)),
            own_batches: Mutex::new(recovered.pending.iter().map(|own| own.batch).collect()),
            next_commit: Mutex::new(recovered.position.index + 1),
            serial: Mutex::default(),
            cursors: Mutex::default(),
        }
    }

    pub(super) fn note_commit(&self, stored: CommitIndex) {
        *self.next_commit.lock() = stored + 1;
    }
}

impl NodeContext {
    /// For a Certifier: signs headers and votes, each after its record is on disk.
    pub fn promises(&self) -> Promises<'_> {
        Promises(self)
    }

    /// For a DagBuilder: stores certificates.
    pub fn vertices(&self) -> Vertices<'_> {
        Vertices(self)
    }

    /// For a Mempool: records the batches that this node must get ordered.
    pub fn own_batches(&self) -> OwnBatches<'_> {
        OwnBatches(self)
    }

    /// For a BatchStore: stores batches, and deletes pruned history.
    pub fn batches(&self) -> Batches<'_> {
        Batches(self)
    }

    /// Runs `read` off the actors' threads, once all that has been queued so far can be read.
    /// An error stops the node.
    pub fn read(&self, read: impl FnOnce(Records) -> Result<(), StoreError> + Send + 'static) {
        self.journal().read(read);
    }
}
