//! `hammerhead compare`.

use std::path::PathBuf;

use hammerhead_testkit::Comparison;

use crate::failure::Outcome;
use crate::output::{self, Output, Table};
use crate::program::Program;
use crate::reporting::{self, Meter};
use crate::scenario_flags::ScenarioFlags;

/// Simulate one scenario under every leader policy, and compare them
#[derive(clap::Args)]
#[command(after_help = "Example:\n  \
    hammerhead compare --validators 10 --crashed 3 --network aws --duration 60s --html policies.html")]
pub(crate) struct Args {
    /// Compare only these policies
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    policies: Vec<String>,
    /// The first seed [default: the scenario's, or 0]
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// How many seeds to average over
    #[arg(long, value_name = "N", default_value_t = 1)]
    seeds: u64,
    /// Also write a page with latency over time and each validator's share of the slots
    #[arg(long, value_name = "FILE", value_parser = output::writable_file)]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    scenario: ScenarioFlags,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let scenario = self.scenario.scenario(program)?;
        let mut policies: Vec<&str> = self.policies.iter().map(String::as_str).collect();
        if policies.is_empty() {
            policies = program.policies.names();
        }
        let first = self.seed.or(scenario.seed()).unwrap_or(0);
        let runs = self.seeds.saturating_mul(policies.len() as u64);
        let seeds = first..first.saturating_add(self.seeds);
        let comparison = scenario
            .compare_with(&policies, seeds, Meter::for_runs(runs))
            .map_err(reporting::blame)?;
        self.output.print(&comparison, table)?;
        if let Some(path) = &self.html {
            output::write_file(path, comparison.to_html()?)?;
        }
        reporting::no_failures(&comparison.failures())
    }
}

fn table(comparison: &Comparison) -> Table<8> {
    let mut table = Table::with_header(Comparison::COLUMNS);
    comparison.rows().for_each(|row| table.row(row.each_ref().map(|cell| cell as _)));
    table
}
