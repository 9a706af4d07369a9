//! The settings that each node chooses for itself, because they do not change the order.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const MIB: usize = 1 << 20;
const MAX_DELAY: Duration = Duration::from_secs(600);
const MAX_PENDING_MIB: usize = 2048;

/// A setting outside its range.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("`{name}` is {value}; it must be from {least} to {most}")]
pub struct TuningError {
    name: &'static str,
    value: String,
    least: String,
    most: String,
}

/// Whom a validator sends its votes to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum VotesTo {
    /// To everyone while it measures long, direct links and room on them and on its processors.
    #[default]
    Auto,
    /// To every validator, each of which makes the certificate itself. A round is two delays.
    Everyone,
    /// To the header's author alone, as in the paper. A round is three delays.
    Author,
}

impl VotesTo {
    fn is_auto(&self) -> bool {
        *self == Self::Auto
    }
}

/// The `[tuning]` of a config file. Start from [`Tuning::default`] and set fields.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Tuning {
    /// The longest that a validator waits for a round's leader before it goes on without.
    #[serde(with = "humantime_serde")]
    pub leader_timeout: Duration,
    /// The least time between two of a validator's headers.
    #[serde(with = "humantime_serde")]
    pub min_round_delay: Duration,
    /// The time between two headers while there is nothing to order.
    #[serde(with = "humantime_serde")]
    pub idle_round_delay: Duration,
    /// How many bytes of accepted transactions may wait to execute before clients are refused.
    pub pending_bytes: usize,
    /// How many bytes of history to keep. What a restart must replay is kept whatever its size.
    pub keep_bytes: u64,
    /// If set, history is also pruned once it is this old.
    #[serde(with = "humantime_serde", skip_serializing_if = "Option::is_none")]
    pub keep_for: Option<Duration>,
    /// Keep all history: never prune it, and never skip it by way of a snapshot.
    pub archive: bool,
    /// Wait the whole `leader_timeout` for every leader, as in the paper, however near, late or
    /// unreachable it is.
    // Left out while it is off, since the first release refuses a file with a key that it lacks.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub fixed_leader_wait: bool,
    /// Propose without the delay between headers when about to lead, as in the paper's system.
    /// With a long delay, that keeps the others from waiting for the leader's header.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub leader_skips_delay: bool,
    /// Whom its votes go to.
    #[serde(skip_serializing_if = "VotesTo::is_auto")]
    pub votes_to: VotesTo,
    /// As a leader, name only this validator's own batches, as in the paper.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub no_carrying: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            leader_timeout: Duration::from_secs(1),
            min_round_delay: Duration::from_millis(10),
            idle_round_delay: Duration::from_secs(1),
            pending_bytes: 16 * MIB,
            keep_bytes: 16 << 30,
            keep_for: None,
            archive: false,
            fixed_leader_wait: false,
            leader_skips_delay: false,
            votes_to: VotesTo::Auto,
            no_carrying: false,
        }
    }
}

impl Tuning {
    /// Checks every setting against its range.
    pub fn check(&self) -> Result<(), TuningError> {
        let delay = |name, value, least| {
            within(name, value, least, MAX_DELAY, |delay| {
                humantime::format_duration(delay).to_string()
            })
        };
        delay("leader_timeout", self.leader_timeout, Duration::from_millis(1))?;
        delay("min_round_delay", self.min_round_delay, Duration::ZERO)?;
        delay("idle_round_delay", self.idle_round_delay, self.min_round_delay)?;
        let most = MAX_PENDING_MIB * MIB;
        within("pending_bytes", self.pending_bytes, 1, most, |bytes| bytes.to_string())
    }
}

fn within<T: Ord + Copy>(
    name: &'static str,
    value: T,
    least: T,
    most: T,
    show: impl Fn(T) -> String,
) -> Result<(), TuningError> {
    if (least..=most).contains(&value) {
        return Ok(());
    }
    Err(TuningError { name, value: show(value), least: show(least), most: show(most) })
}
