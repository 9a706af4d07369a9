//! The versions of the protocol, and which rules each one has.
//!
//! This is the only place that compares versions to choose a rule. Other code asks [`Rules`] a
//! question that is named after the rule, so that the methods here list all the differences.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// A version of the rules for what is signed, ordered and executed. All validators of an epoch
/// follow the same one.
///
/// It can hold a version that this build lacks, so that an error can name it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct ProtocolVersion(pub u32);

impl ProtocolVersion {
    /// The rules of the first release, and of every committee file that names no protocol.
    pub const V1: Self = Self(1);
    /// The second set of rules.
    pub const V2: Self = Self(2);
    /// The newest that this build follows. It follows all earlier ones too.
    pub const NEWEST: Self = Self::V2;

    /// Checks that this build can follow it.
    pub fn check(self) -> Result<Self, UnknownProtocol> {
        (Self::V1..=Self::NEWEST).contains(&self).then_some(self).ok_or(UnknownProtocol(self))
    }

    pub(crate) fn is_first(&self) -> bool {
        *self == Self::V1
    }
}

impl Default for ProtocolVersion {
    /// What an absent `protocol` means, which is not the newest.
    fn default() -> Self {
        Self::V1
    }
}

impl fmt::Display for ProtocolVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl FromStr for ProtocolVersion {
    type Err = String;

    /// Reads a version that this build can follow.
    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim().parse();
        let number = number.map_err(|_| format!("expected a number from 1 to {}", Self::NEWEST))?;
        Self(number).check().map_err(|unknown| unknown.to_string())
    }
}

/// A protocol that this build lacks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("this build lacks protocol {0}; it speaks protocols 1 to {newest}", newest = ProtocolVersion::NEWEST)]
pub struct UnknownProtocol(ProtocolVersion);

impl UnknownProtocol {
    /// Whether a later build could have it. None has a protocol 0.
    pub fn is_later(self) -> bool {
        self.0 > ProtocolVersion::NEWEST
    }
}

/// The rules that hold in one epoch: see [`Committee::rules`](crate::Committee::rules).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Rules(ProtocolVersion);

impl Rules {
    pub(crate) fn of(protocol: ProtocolVersion) -> Self {
        Self(protocol)
    }

    fn since(self, first: ProtocolVersion) -> bool {
        self.0 >= first
    }

    /// Whether a [read barrier](crate::Transaction::read_barrier) is ordered like a transaction and
    /// then passed over. Otherwise it is a transaction like any other, and there are no fresh reads.
    pub fn has_read_barriers(self) -> bool {
        self.since(ProtocolVersion::V2)
    }

    /// Whether a batch needs a [`Label`](crate::Label) to execute, and then executes once however
    /// often it is named. That lets a leader carry other validators' batches, and lets each
    /// validator be held to its share of the deduplication window.
    pub fn labels_batches(self) -> bool {
        self.since(ProtocolVersion::V2)
    }

    /// Whether a header's batches are limited in transactions as well as in bytes.
    pub fn limits_header_transactions(self) -> bool {
        self.since(ProtocolVersion::V2)
    }

    /// Whether a checkpoint covers what each transaction returned, so that a receipt proves that.
    /// The limits on the results that are kept are then rules too, since they decide what is signed.
    pub fn covers_results(self) -> bool {
        self.since(ProtocolVersion::V2)
    }

    /// Whether a snapshot or an epoch's end is signed only once every checkpoint before it is
    /// certified. Otherwise the transactions of an earlier one can stay without receipts.
    pub fn certifies_every_checkpoint(self) -> bool {
        self.since(ProtocolVersion::V2)
    }

    /// Whether every peer that takes part knows the second version of the wire and of the store.
    /// Otherwise some may run the first release, and nodes keep to what that can read.
    pub fn excludes_first_release(self) -> bool {
        self.since(ProtocolVersion::V2)
    }
}
