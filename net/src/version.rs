//! The versions of what nodes send each other.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The number of [`WireVersion::NEWEST`].
pub const WIRE_VERSION: u32 = 2;

/// A version of what two nodes may send each other. Each link has its own: the newest that both
/// ends know. Unlike the protocol's version, it has no bearing on the order.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct WireVersion(pub u32);

impl WireVersion {
    /// What the first release speaks. It counts any later kind of message as a bad one.
    pub const V1: Self = Self(1);
    /// The second version, which has every message of the first and some more.
    pub const V2: Self = Self(2);
    /// The newest that this build speaks. It speaks all earlier ones too.
    pub const NEWEST: Self = Self(WIRE_VERSION);
}

impl Default for WireVersion {
    /// What every node speaks.
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for WireVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
