//! Where a node keeps what it must not forget.

mod error;
mod memory;
#[cfg(feature = "rocksdb")]
pub(crate) mod rocks;

use std::ops::Range;

use bytes::Bytes;

pub use error::StoreError;
pub use memory::MemoryStore;
#[cfg(feature = "rocksdb")]
pub use rocks::RocksStore;
#[cfg(feature = "rocksdb")]
pub(crate) use rocks::StoppedStore;

/// A space of keys. Later versions may add some, so store an unknown one by its
/// [`name`](Self::name).
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Column {
    /// A few small values that are overwritten often.
    State,
    /// Own headers, votes and pending batches: small values that are soon deleted.
    Promises,
    /// Certificates, by epoch, round and author.
    Certificates,
    /// Commits, by index.
    Commits,
    /// What each commit executed, by index. Values can be megabytes.
    Executions,
    /// Batches, by digest: nearly all of the bytes. A key is only ever given one value.
    Batches,
    /// The chunks of snapshots, by digest.
    Snapshots,
    /// Checkpoints by index, and committees by epoch.
    Checkpoints,
    /// Until when each batch is needed.
    Leases,
}

impl Column {
    /// Every column.
    pub const ALL: &[Self] = &[
        Self::State,
        Self::Promises,
        Self::Certificates,
        Self::Commits,
        Self::Executions,
        Self::Batches,
        Self::Snapshots,
        Self::Checkpoints,
        Self::Leases,
    ];

    /// A name that stays the same in every version.
    pub fn name(self) -> &'static str {
        match self {
            Self::State => "state",
            Self::Promises => "promises",
            Self::Certificates => "certificates",
            Self::Commits => "commits",
            Self::Executions => "executions",
            Self::Batches => "batches",
            Self::Snapshots => "snapshots",
            Self::Checkpoints => "checkpoints",
            Self::Leases => "leases",
        }
    }

    /// Whether a node notices the loss of one of its values, and can fetch that from its peers.
    #[cfg(feature = "rocksdb")]
    fn is_fetchable(self) -> bool {
        matches!(self, Self::Batches | Self::Certificates | Self::Snapshots)
    }
}

/// Sets or deletes one key.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Change {
    /// The space that the key is in.
    pub column: Column,
    /// The key.
    pub key: Vec<u8>,
    /// The new value, or `None` to delete the key.
    pub value: Option<Bytes>,
}

/// Whether a write must survive a power loss by the time that it returns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Durability {
    /// It may be lost, along with all later writes.
    Buffered,
    /// It and all earlier writes are on disk.
    Synced,
}

/// An ordered key-value store. It is called off the actors' threads, and may block.
///
/// A node makes one write at a time. After a crash the store must hold exactly the writes up to
/// some point, each one whole, and that point must not be before the last synced write.
pub trait Store: Send + Sync + 'static {
    /// The value of `key`.
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// Whether `key` has a value.
    fn contains(&self, column: Column, key: &[u8]) -> Result<bool, StoreError> {
        Ok(self.get(column, key)?.is_some())
    }

    /// The first `limit` keys within `keys`, in ascending order, with their values.
    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError>;

    /// Applies `changes` in order, all or none. An empty write can still ask for a sync.
    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError>;
}

impl<S: Store + ?Sized> Store for std::sync::Arc<S> {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        (**self).get(column, key)
    }

    fn contains(&self, column: Column, key: &[u8]) -> Result<bool, StoreError> {
        (**self).contains(column, key)
    }

    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        (**self).scan(column, keys, limit)
    }

    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError> {
        (**self).write(changes, durability)
    }
}
