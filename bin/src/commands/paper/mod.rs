//! `hammerhead paper`.

mod claims;
pub(super) mod findings;
mod pictures;
pub(super) mod plan;
pub(super) mod published;

use std::path::PathBuf;

use clap::value_parser;

use self::findings::Findings;
use self::plan::Experiment;
use crate::failure::Outcome;
use crate::trials::Runner;
use crate::{output, reporting};

/// Simulate the HammerHead paper's experiments, and draw its figures
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hammerhead paper --dir results --validators 10 --seeds 1")]
pub(crate) struct Args {
    /// Where to write the figures, the tables and each run's scenario and report
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    #[command(flatten)]
    scale: Scale,
    /// Run only these experiments [default: latency,throughput,incident]
    #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
    only: Vec<Experiment>,
    #[command(flatten)]
    runner: Runner,
}

/// The flags that say how large the experiments are.
#[derive(clap::Args)]
pub(super) struct Scale {
    /// The sizes of the committees
    #[arg(
        long,
        value_name = "N,...",
        value_delimiter = ',',
        default_value = "10,50,100",
        value_parser = value_parser!(u16).range(4..=200)
    )]
    pub(super) validators: Vec<u16>,
    /// How many seeds for each point [default: from 5 for the cheapest runs to 1 for the dearest]
    #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(1..=100))]
    pub(super) seeds: Option<u64>,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        let experiments = if self.only.is_empty() { &Experiment::USUAL[..] } else { &self.only };
        let settings = plan::settings(experiments, &self.scale.validators);
        let trials = plan::trials(&settings, self.scale.seeds);
        let results = self.runner.simulate(&trials, &self.dir)?;
        let findings = Findings { settings, results: &results };

        let summary = findings.summary();
        output::write_file(&self.dir.join("summary.txt"), &summary)?;
        output::write_file(&self.dir.join("results.csv"), findings.to_csv())?;
        for (name, picture) in findings.pictures() {
            output::write_file(&self.dir.join(format!("{name}.svg")), picture.to_svg()?)?;
        }
        output::print(summary)?;
        output::note(format_args!("The figures and raw results are in {}.", self.dir.display()));
        reporting::no_failures(&results.failures())
    }
}
