//! The journal is how a node uses its [`Store`](crate::store::Store): one ordered queue of writes,
//! the layout of the records, and what is read back at the start.
//!
//! Values are CBOR. Numbers in keys are big-endian, so that keys sort by them.

pub(crate) mod checkpoints;
pub(crate) mod chunks;
mod committees;
pub(crate) mod executions;
mod format;
pub(crate) mod garbage;
mod losses;
mod queue;
mod records;
mod recovery;
mod rosters;
pub(crate) mod triage;

pub(crate) use committees::ParameterHistory;
#[cfg(feature = "rocksdb")]
pub(crate) use format::check_owner;
pub(crate) use format::{claim, migration_for};
#[cfg(feature = "rocksdb")]
pub(crate) use losses::MAX_LOSSES;
pub(crate) use losses::{Lost, unless_damaged};
pub(crate) use queue::Journal;
pub use records::Records;
pub(crate) use records::{Order, Pending, StoredCommit, changes};
pub(crate) use recovery::Recovered;
pub(crate) use rosters::Rosters;
