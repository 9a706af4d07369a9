//! What to benchmark.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use hammerhead_protocol::MAX_VALIDATORS;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};

const MAX_DURATION: Duration = Duration::from_secs(30 * 24 * 60 * 60);

// The paper gives these flags on either side of `fixed-load`, so all of them are global.
#[derive(clap::Args)]
pub(crate) struct Options {
    #[command(flatten)]
    pub(crate) setup: Setup,
    /// How long to measure each load
    #[arg(long, global = true, value_name = "D", default_value = "10m", value_parser = humantime::parse_duration)]
    pub(crate) duration: Duration,
    /// How long to send each load before measuring
    #[arg(long, global = true, value_name = "D", default_value = "10s", value_parser = humantime::parse_duration)]
    pub(crate) warmup: Duration,
    /// Upload this `hammerhead`, instead of building the settings' `repository` on each machine
    #[arg(long, global = true, value_name = "FILE")]
    pub(crate) binary: Option<PathBuf>,
    /// The percentage of transactions that go through consensus. Here all of them do
    #[arg(long, global = true, value_name = "PERCENT", default_value = "100", value_parser = ["100"])]
    benchmark_type: String,
    #[command(subcommand)]
    load: Load,
}

#[derive(clap::Subcommand)]
enum Load {
    /// Send transactions at a constant rate, to a new network for each rate
    FixedLoad {
        /// Transactions per second, from all load generators together
        #[arg(long, required = true, num_args = 1.., value_delimiter = ',', value_name = "TX_PER_S")]
        #[arg(value_parser = value_parser!(u64).range(1..))]
        loads: Vec<u64>,
    },
}

/// What the points on one line of the plot have in common.
#[derive(clap::Args, Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Setup {
    /// How many validators
    #[arg(long, global = true, value_name = "N", default_value_t = 4)]
    pub(crate) committee: usize,
    /// How many of them to kill before the load starts
    #[arg(long, global = true, value_name = "K", default_value_t = 0)]
    pub(crate) faults: usize,
    /// Machines that only generate load; with 0, each validator's machine does
    #[arg(long, global = true, value_name = "N", default_value_t = 0)]
    pub(crate) dedicated_clients: u16,
    /// The size of each transaction
    #[arg(long, global = true, value_name = "BYTES", default_value_t = 512)]
    pub(crate) tx_size: usize,
    /// The leader policy, as for `hammerhead genesis`
    #[arg(long, global = true, value_name = "NAME", default_value = "hammerhead")]
    pub(crate) policy: String,
    /// The paper's protocol: no pipelining and no early commit
    #[arg(long, global = true)]
    pub(crate) no_pipeline: bool,
    /// How long validators wait for a round's leader [default: theirs]
    #[arg(long, global = true, value_name = "D", value_parser = humantime::parse_duration)]
    #[serde(with = "humantime_serde")]
    pub(crate) leader_timeout: Option<Duration>,
}

impl Options {
    pub(crate) fn loads(&self) -> &[u64] {
        let Load::FixedLoad { loads } = &self.load;
        loads
    }

    pub(crate) fn check(&self) -> Result {
        let Setup { committee, faults, .. } = self.setup;
        let tolerated = committee.saturating_sub(1) / 3;
        let mistake = if !(1..=MAX_VALIDATORS).contains(&committee) {
            format!("`--committee` must be from 1 to {MAX_VALIDATORS}")
        } else if faults > tolerated {
            format!(
                "`--faults` must be at most {tolerated}, or {committee} validators cannot commit"
            )
        } else if self.duration.is_zero() || self.duration.max(self.warmup) > MAX_DURATION {
            "`--duration` must be more than 0, and it and `--warmup` at most 30 days".into()
        } else {
            return Ok(());
        };
        Err(Error::Input(mistake))
    }
}

impl fmt::Display for Setup {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}, {} validators", self.policy, self.committee)?;
        if self.faults > 0 {
            write!(out, " ({} crashed)", self.faults)?;
        }
        write!(out, ", {} B", self.tx_size)?;
        if self.dedicated_clients > 0 {
            write!(out, ", clients: {}", self.dedicated_clients)?;
        }
        if self.no_pipeline {
            write!(out, ", no pipeline")?;
        }
        let timeout = self.leader_timeout.map(humantime::format_duration);
        timeout.map_or(Ok(()), |timeout| write!(out, ", timeout {timeout}"))
    }
}
