//! Why a store failed, and whether trying again can help.

use std::fmt;

// A `StoreError` is nothing but its text, so these words in it are what marks its kind.
pub(super) const DAMAGED: &str = "is damaged: ";
pub(super) const UNUSABLE: &str = "cannot be used: ";

/// A failure to read or write. It stops the node, unless it was met while serving history to a
/// client or a peer, or is damage that peers can make good.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct StoreError(pub String);

impl StoreError {
    /// What is stored is not what was written. If a store answers the read of a batch, a
    /// certificate or a chunk of a snapshot with this, its node fetches that value again.
    pub fn damaged(cause: impl fmt::Display) -> Self {
        Self(format!("the store {DAMAGED}{cause}"))
    }

    /// The store may be sound, but it is not for this node or this build.
    pub(crate) fn unusable(cause: impl fmt::Display) -> Self {
        Self(format!("the store {UNUSABLE}{cause}"))
    }

    /// Whether stored data is [damaged](Self::damaged). Starting again does not help.
    pub fn is_damage(&self) -> bool {
        self.0.contains(DAMAGED)
    }

    /// Whether the node was given a store that it cannot use, such as another node's, or a folder
    /// that it may not write to. Starting again does not help.
    pub fn is_misconfiguration(&self) -> bool {
        self.0.contains(UNUSABLE)
    }
}
