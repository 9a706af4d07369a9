//! The parameters that change the order, and that every validator must therefore share.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::digest::Layout;
use crate::{ProtocolVersion, Rules, Transaction};

const MIB: usize = 1 << 20;
/// A header holds no more transactions than it would if each took up this much.
const BYTES_PER_HEADER_TRANSACTION: usize = 128;

/// A parameter outside its range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{name}` is {value}; it must be from {} to {}", allowed.start(), allowed.end())]
pub struct ParameterError {
    name: &'static str,
    value: u64,
    allowed: RangeInclusive<u64>,
}

pub(crate) fn check_range(
    name: &'static str,
    value: u64,
    allowed: RangeInclusive<u64>,
) -> Result<(), ParameterError> {
    if allowed.contains(&value) { Ok(()) } else { Err(ParameterError { name, value, allowed }) }
}

/// The value of one of a policy's own parameters. There are no floats, which machines may round
/// differently.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum OptionValue {
    /// A whole number.
    Integer(i64),
    /// `true` or `false`.
    Boolean(bool),
    /// Text.
    Text(String),
    /// A list of values.
    List(Vec<OptionValue>),
}

impl OptionValue {
    pub(crate) fn lay_out<'a>(&self, layout: &'a mut Layout) -> &'a mut Layout {
        match self {
            Self::Integer(value) => layout.number(0u8).number(value.cast_unsigned()),
            Self::Boolean(value) => layout.number(1u8).number(*value),
            Self::Text(value) => layout.number(2u8).text(value),
            Self::List(values) => {
                let layout = layout.number(3u8).count(values.len());
                values.iter().fold(layout, |layout, value| value.lay_out(layout))
            }
        }
    }
}

/// A version of an application's logic. The application gives the numbers their meaning, and the
/// committee's parameters say which one holds in each epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct AppVersion(pub u32);

impl AppVersion {
    /// The version of every application, and of every committee file, that names none.
    pub const FIRST: Self = Self(1);

    fn is_first(&self) -> bool {
        *self == Self::FIRST
    }
}

impl Default for AppVersion {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for AppVersion {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

/// The `[parameters]` of a committee file. For a new network, start from [`Parameters::newest`] and
/// set fields.
///
/// [`Parameters::default`] is what a file means by the keys that it leaves out. That never changes,
/// or existing files would get other chain ids.
// A new field goes last, and is neither written nor hashed while it has its default.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Parameters {
    /// The name of the leader policy.
    pub policy: String,
    /// An anchor in every round and the early commit. Without it, the paper's protocol.
    pub pipelined: bool,
    /// Commits between two swaps of the schedule.
    pub window: u64,
    /// The most stake that a swap demotes, in percent. Never more than `f` is demoted.
    pub demote_percent: u64,
    /// How many rounds below the last ordered anchor can still be ordered.
    pub gc_depth: u64,
    /// How many of the latest executed transactions are not executed again. 0 turns this off.
    pub dedup_window: usize,
    /// The largest payload of a transaction.
    pub max_transaction_bytes: usize,
    /// The most that the batches of one header may hold together.
    pub max_header_bytes: usize,
    /// A snapshot is taken after about this much history, which bounds what a restart replays.
    pub snapshot_bytes: u64,
    /// The policy's own parameters.
    pub policy_options: BTreeMap<String, OptionValue>,
    /// The version of the rules. Code that depends on it asks [`rules`](Self::rules).
    #[serde(skip_serializing_if = "ProtocolVersion::is_first")]
    pub protocol: ProtocolVersion,
    /// The version of the application's logic that executes this epoch's commits.
    #[serde(skip_serializing_if = "AppVersion::is_first")]
    pub app_version: AppVersion,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            policy: "hammerhead".into(),
            pipelined: true,
            window: 10,
            demote_percent: 33,
            gc_depth: 200,
            dedup_window: 1_000_000,
            max_transaction_bytes: MIB,
            max_header_bytes: 16 * MIB,
            snapshot_bytes: 128 * MIB as u64,
            policy_options: BTreeMap::new(),
            protocol: ProtocolVersion::V1,
            app_version: AppVersion::FIRST,
        }
    }
}

impl Parameters {
    /// The most batches that one header names.
    pub const MAX_BATCHES_PER_HEADER: usize = 256;
    /// The highest that `max_transaction_bytes` can be set, or later raised.
    pub const MAX_TRANSACTION_BYTES: usize = 4 * MIB;

    /// What a new network gets: the defaults, under the newest protocol.
    pub fn newest() -> Self {
        Self { protocol: ProtocolVersion::NEWEST, ..Self::default() }
    }

    /// The rules that hold under these parameters.
    pub fn rules(&self) -> Rules {
        Rules::of(self.protocol)
    }

    /// Checks every number against its range. The policy is checked when an
    /// [`Election`](crate::Election) starts.
    pub fn check(&self) -> Result<(), ParameterError> {
        check_range("protocol", self.protocol.0.into(), 1..=ProtocolVersion::NEWEST.0.into())?;
        check_range("app_version", self.app_version.0.into(), 1..=u32::MAX.into())?;
        // The narrower range comes first, so that a node's operator is only ever told that one.
        check_range("gc_depth", self.gc_depth, 2..=100_000)?;
        self.check_ordering()?;
        check_range("dedup_window", self.dedup_window as u64, 0..=100_000_000)?;
        check_range("snapshot_bytes", self.snapshot_bytes, 1..=1 << 40)?;
        let transaction = self.max_transaction_bytes as u64;
        check_range("max_transaction_bytes", transaction, 1..=Self::MAX_TRANSACTION_BYTES as u64)?;
        let one_transaction = transaction + Transaction::OVERHEAD_BYTES as u64;
        let header = self.max_header_bytes as u64;
        check_range("max_header_bytes", header, one_transaction..=64 * MIB as u64)
    }

    /// Checks what the commit rule needs, leaving out the limits that only bound a node's memory.
    pub(crate) fn check_ordering(&self) -> Result<(), ParameterError> {
        check_range("window", self.window, 1..=u32::MAX.into())?;
        check_range("demote_percent", self.demote_percent, 0..=100)?;
        check_range("gc_depth", self.gc_depth, 2..=u32::MAX.into())
    }

    /// Rounds from the last ordered anchor to the first candidate.
    pub fn step(&self) -> u64 {
        if self.pipelined { 1 } else { 2 }
    }

    /// The size at which a validator seals a batch. Headers take whole batches, so these must be
    /// small enough for a backlog to fill one.
    pub fn full_batch_bytes(&self) -> usize {
        self.max_header_bytes.min(MIB).div_ceil(4)
    }

    /// The largest batch: a full one, or the largest transaction alone.
    pub fn max_batch_bytes(&self) -> usize {
        self.full_batch_bytes().max(self.max_transaction_bytes + Transaction::OVERHEAD_BYTES)
    }

    /// The most transactions that the batches of one header may hold together. Any one batch fits.
    pub fn max_header_transactions(&self) -> usize {
        if !self.rules().limits_header_transactions() {
            return usize::MAX;
        }
        let in_one_batch = self.max_batch_bytes() / Transaction::OVERHEAD_BYTES;
        in_one_batch.max(self.max_header_bytes / BYTES_PER_HEADER_TRANSACTION)
    }

    pub(crate) fn lay_out(&self, layout: &mut Layout) {
        layout.text(&self.policy).number(self.pipelined).number(self.window);
        layout.number(self.demote_percent).number(self.gc_depth).count(self.dedup_window);
        layout.count(self.max_transaction_bytes).count(self.max_header_bytes);
        layout.number(self.snapshot_bytes).count(self.policy_options.len());
        for (name, value) in &self.policy_options {
            value.lay_out(layout.text(name));
        }
        if !self.protocol.is_first() {
            layout.text("protocol").number(self.protocol.0);
        }
        if !self.app_version.is_first() {
            layout.text("app_version").number(self.app_version.0);
        }
    }
}
