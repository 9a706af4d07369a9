//! `hammerhead sim`.

use crate::failure::Outcome;
use crate::output::Output;
use crate::program::Program;
use crate::reporting::{self, DagPage, Meter};
use crate::scenario_flags::ScenarioFlags;

/// Simulate a committee under load and faults, in virtual time
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  hammerhead sim --validators 10 --crashed 3 --network aws --duration 60s"
)]
pub(crate) struct Args {
    /// The same seed gives the same run [default: the scenario's, or 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Compute real BLS signatures, not a cheap stand-in
    #[arg(long)]
    real_bls: bool,
    #[command(flatten)]
    page: DagPage,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    scenario: ScenarioFlags,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let mut scenario = self.page.prepare(self.scenario.scenario(program)?);
        if self.real_bls {
            scenario = scenario.real_bls();
        }
        let seed = self.seed.or(scenario.seed()).unwrap_or(0);
        let report = scenario.simulate_with(seed, Meter::for_a_run()).map_err(reporting::blame)?;
        let written = self.page.write(&report);
        reporting::conclude(&report, self.output).and(written)
    }
}
