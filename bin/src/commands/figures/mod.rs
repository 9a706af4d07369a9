//! `hammerhead figures`, which writes every simulated figure of this repository's pages. It is of
//! use only in a checkout, so the help leaves it out.

mod check;
mod harm;
mod headline;
mod page;
mod part;
mod policies;
mod recorded;
mod topologies;

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::anyhow;
use clap::ValueEnum;

use self::page::Page;
use self::part::Part;
use super::paper::Scale;
use crate::failure::Outcome;
use crate::output;
use crate::trials::{Results, Runner};

/// Rewrite the simulated figures in the pages of hammerhead's own repository
#[derive(clap::Args)]
pub(crate) struct Args {
    /// Which figures [default: all]
    parts: Vec<Part>,
    /// Change nothing, and fail if the README's headline or the table of policies is stale
    #[arg(long, conflicts_with_all = ["parts", "validators", "seeds", "resume"])]
    check: bool,
    /// The checkout
    #[arg(long, value_name = "DIR", default_value = ".")]
    root: PathBuf,
    /// Where to keep each run's scenario and report
    #[arg(long, value_name = "DIR")]
    dir: PathBuf,
    #[command(flatten)]
    scale: Scale,
    #[command(flatten)]
    runner: Runner,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        if self.check {
            return check::all(&self.root, |trials| self.runner.simulate(trials, &self.dir));
        }
        let parts = if self.parts.is_empty() { Part::value_variants() } else { &self.parts };
        let mut failures = Vec::new();
        for &part in parts {
            // A wrong folder should be found out before the simulations, and not after them.
            Page::read(self.root.join(part.page()))?;
            let (started, mut trials) = (Instant::now(), part.trials(&self.root, &self.scale)?);
            for trial in &mut trials {
                trial.seeds = self.scale.seeds.unwrap_or(trial.seeds);
            }
            let results = self.runner.simulate(&trials, &self.dir)?;
            let failed = results.failures();
            if failed.is_empty() {
                write(part, &self.root, &self.scale, &results)?;
                let seconds = started.elapsed().as_secs();
                output::note(format_args!("Wrote `{part}` to {} in {seconds} s.", part.page()));
            } else {
                failed.iter().for_each(output::note);
                failures.push(format!("`{part}`"));
            }
        }
        if failures.is_empty() {
            return Ok(());
        }
        let (parts, runs) = (failures.join(", "), self.dir.join("runs"));
        Err(anyhow!("runs failed, so {parts} was not written; `sim` replays them from {runs:?}")
            .into())
    }
}

/// Puts what `part` has to show into the checkout at `root`.
fn write(part: Part, root: &Path, scale: &Scale, results: &Results) -> Outcome {
    let mut page = Page::read(root.join(part.page()))?;
    for block in part.blocks(scale, results) {
        page.replace(&block)?;
    }
    for (name, picture) in part.pictures(scale, results) {
        output::write_file(&root.join(format!("docs/img/{part}-{name}.svg")), picture.to_svg()?)?;
    }
    recorded::write(root, part, results)?;
    page.write()
}

#[cfg(test)]
mod tests;
