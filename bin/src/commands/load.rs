//! `hammerhead load`.

use std::path::PathBuf;
use std::time::Duration;

use hammerhead_actors::config::read_committee;
use hammerhead_testkit::Scenario;

use crate::credentials::Credentials;
use crate::failure::{BadInput, Outcome};
use crate::output::Output;
use crate::program::Program;
use crate::reporting::{self, Meter};

/// Send an open-loop load to a running network, and report
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  hammerhead load --committee net/committee.toml --rate 5000 --duration 30s"
)]
pub(crate) struct Args {
    /// The committee file, whose `api` URLs get the load
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,
    /// Transactions per second
    #[arg(long, value_name = "N")]
    rate: u64,
    /// How long to measure
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// How long to send before measuring
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration, default_value = "0s")]
    warmup: Duration,
    /// The size of each transaction
    #[arg(long, value_name = "BYTES", default_value_t = 512)]
    tx_size: usize,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let committee = read_committee(&self.committee).bad_input()?;
        let load =
            program.equip_to_measure(Scenario::default()).load(self.rate).tx_size(self.tx_size);
        let load = load.warmup(self.warmup).duration(self.duration);
        let clients = self.credentials.builder()?;
        let report = reporting::interruptible(|interrupt| {
            load.load_remote_with(committee, clients, interrupt, Meter::for_a_run())
        })?;
        reporting::conclude(&report, self.output)
    }
}
