//! `hammerhead explore`.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use hammerhead_actors::config::FileError;
use hammerhead_testkit::{Failure, Violation};
use serde::Serialize;

use crate::failure::Outcome;
use crate::output::{self, Output};
use crate::program::Program;
use crate::reporting::{self, Meter};
use crate::scenario_flags::ScenarioFlags;

/// Search for bugs: simulate a random scenario for each seed, and shrink those that fail
///
/// What a scenario file or a flag states is kept in every seed, and all else is drawn.
#[derive(clap::Args)]
#[command(
    after_help = "\
Examples:
  hammerhead explore --seeds 0..200
  hammerhead explore --seeds 0..200 --validators 7 --network aws",
    mut_args = drawn_by_default
)]
pub(crate) struct Args {
    /// The seeds from A up to, but not including, B
    #[arg(long, value_name = "A..B", value_parser = seeds)]
    seeds: Range<u64>,
    /// Where to write the scenario of each failure
    #[arg(long, value_name = "DIR", default_value = ".")]
    dir: PathBuf,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    scenario: ScenarioFlags,
}

/// The defaults that the help of a shared flag names do not hold here.
fn drawn_by_default(flag: clap::Arg) -> clap::Arg {
    let help = flag.get_help().map(ToString::to_string).unwrap_or_default();
    let help = help.split(" [default: ").next().unwrap_or_default().replace(" (the default)", "");
    flag.help(help)
}

fn seeds(text: &str) -> Result<Range<u64>, &'static str> {
    let ends =
        text.split_once("..").and_then(|(first, end)| Some(first.parse().ok()?..end.parse().ok()?));
    ends.filter(|seeds| !seeds.is_empty()).ok_or("expected A..B with A below B, such as 0..200")
}

#[derive(Serialize)]
struct Findings {
    runs: u64,
    failures: Vec<Finding>,
}

#[derive(Serialize)]
struct Finding {
    seed: u64,
    #[serde(flatten)]
    violation: Violation,
    scenario: PathBuf,
    replay: String,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let base = self.scenario.pinned(program)?;
        let runs = self.seeds.end - self.seeds.start;
        let tally = Mutex::new((Meter::new(), 0, 0));
        let count = |failure: Option<&Failure>| {
            if let Ok((meter, done, failed)) = tally.lock().as_deref_mut() {
                (*done, *failed) = (*done + 1, *failed + u64::from(failure.is_some()));
                meter.show(*done, Some(runs), format!("{done} of {runs} seeds, {failed} failed"));
            }
        };
        let failures = base.explore_with(self.seeds.clone(), count).map_err(reporting::blame)?;
        drop(tally);
        let failures = failures
            .into_iter()
            .map(|failure| save(failure, &self.dir, program))
            .collect::<Outcome<_>>()?;
        let findings = Findings { runs, failures };
        self.output.print(&findings, describe)?;
        match findings.failures.len() {
            0 => Ok(()),
            failed => Err(anyhow::anyhow!("{failed} of {runs} seeds failed").into()),
        }
    }
}

fn save(failure: Failure, folder: &Path, program: &Program) -> Outcome<Finding> {
    let Failure { seed, scenario, violation, .. } = failure;
    let path = folder.join(format!("failure-{seed}.toml"));
    // An invariant's own words may span lines, which would end the comment.
    let text = format!("# Breaks {}\n{}", output::printable(&violation), scenario.to_toml());
    let written = std::fs::create_dir_all(folder).and_then(|()| std::fs::write(&path, text));
    written.map_err(|error| FileError::new(&path, error))?;
    let replay = format!(
        "{} sim '{}' --seed {seed}",
        program.name,
        path.to_string_lossy().replace('\'', r"'\''")
    );
    Ok(Finding { seed, violation, scenario: path, replay })
}

fn describe(Findings { runs, failures }: &Findings) -> String {
    let each = failures.iter().map(|failure| {
        format!(
            "seed {}: {}\n  {}\n",
            failure.seed,
            output::printable(&failure.violation),
            failure.replay
        )
    });
    format!("{}{runs} seeds, {} failed", each.collect::<String>(), failures.len())
}
