//! `hammerhead testnet`.

use std::path::PathBuf;

use hammerhead_actors::config::LocalValidator;
use hammerhead_actors::logging::{LogConfig, LogLevel};

use crate::failure::Outcome;
use crate::output::{self, Output};
use crate::program::Program;
use crate::reporting::{self, DagPage, Meter};
use crate::scenario_flags::ScenarioFlags;

/// Run a committee on this machine, load it, check that it agrees, and report
///
/// The validators use libp2p, RocksDB and BLS, on free loopback ports. Without --duration they run
/// until Ctrl-C, with no load unless --load gives one.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hammerhead testnet --validators 4 --duration 10s --load 2000")]
pub(crate) struct Args {
    /// Keep the keys, configs and data in this new folder, not in a temporary one
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
    #[command(flatten)]
    page: DagPage,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    scenario: ScenarioFlags,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let scenario = self.page.prepare(self.scenario.scenario(program)?);
        let mut log = LogConfig::default();
        log.level = LogLevel::Warn;
        let (logger, _flush) = log.start()?;
        let mut testnet = scenario.testnet().logger(logger).on_progress(Meter::for_a_run());
        if let Some(folder) = self.dir {
            testnet = testnet.folder(folder);
        }
        if scenario.is_open_ended() {
            testnet = testnet.on_ready(invite);
        }
        let report = reporting::interruptible(|interrupt| testnet.interrupt(interrupt).run())?;
        let written = self.page.write(&report);
        reporting::conclude(&report, self.output).and(written)
    }
}

fn invite(validators: &[LocalValidator]) {
    for (number, validator) in validators.iter().enumerate() {
        output::note(format_args!("validator {number}: {}", validator.http));
    }
    if let Some(first) = validators.first() {
        output::note(format_args!(
            "Send a transaction with:  curl -d hello {}/v1/transactions",
            first.http
        ));
    }
    output::note("Ctrl-C ends the run.");
}
