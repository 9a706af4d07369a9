//! Holds the README's headline and the table of policies against what this build gives.
//!
//! Running every seed would take too long for CI. So each trial runs its first seed, and only if
//! that has moved from its recorded result do the others run too.

use std::path::Path;

use anyhow::anyhow;

use super::page::{Block, Page};
use super::part::Part;
use super::{headline, policies, recorded};
use crate::failure::Outcome;
use crate::trials::{Results, Trial};
use crate::{output, reporting};

/// How far a figure on a page may be from the program's.
const TOLERANCE: f64 = 0.1;
/// Under half of the tolerance, since a ratio of two figures can move twice as far as either.
const MOVED: f64 = 0.04;

pub(super) fn all(root: &Path, simulate: impl Fn(&[Trial]) -> Outcome<Results>) -> Outcome {
    let simulate = |trials: &[Trial]| {
        let results = simulate(trials)?;
        reporting::no_failures(&results.failures()).map(|()| results)
    };
    check(root, Part::Headline, &headline::trials(), headline::block, simulate)?;
    check(root, Part::Policies, &policies::trials(root)?, policies::mean_latency, simulate)
}

fn check(
    root: &Path,
    part: Part,
    trials: &[Trial],
    block: fn(&Results) -> Block,
    simulate: impl Fn(&[Trial]) -> Outcome<Results>,
) -> Outcome {
    let stale = |cause: String| {
        let page = part.page();
        anyhow!("`{part}` in {page} is stale: {cause}. Run `make figures`, and commit its changes")
    };
    let mut results = recorded::read_latencies(root, part)
        .map_err(|error| stale(format!("its runs are not recorded ({error})")))?;
    if let Some(new) = trials.iter().find(|trial| results.records(&trial.name).is_empty()) {
        return Err(stale(format!("`{}` is not recorded", new.name)).into());
    }

    let first_seeds = simulate(&trials.iter().map(|it| it.with_seeds(1)).collect::<Vec<_>>())?;
    let has_moved = |trial: &&Trial| {
        let ratio = first_seeds.latency(&trial.name).ratio_to(&results.latency(&trial.name));
        !is_near(ratio.mean(), 1.0, MOVED)
    };
    let in_full = |trial: &Trial| trial.with_seeds(results.records(&trial.name).len() as u64);
    let moved: Vec<Trial> = trials.iter().filter(has_moved).map(in_full).collect();
    results.0.extend(simulate(&moved)?.0);

    let (page, current) = (Page::read(root.join(part.page()))?, block(&results));
    if let Some(difference) = first_difference(page.block(current.name)?, &current.text) {
        output::print(format_args!("This build gives:\n\n{}\n", current.text))?;
        return Err(stale(difference).into());
    }
    output::note(format_args!("`{part}` in {} is current.", part.page()));
    Ok(())
}

fn is_near(figure: f64, truth: f64, share: f64) -> bool {
    (figure - truth).abs() <= share * truth.abs()
}

/// The words of the two texts must be the same, and their numbers near each other.
fn first_difference(written: &str, current: &str) -> Option<String> {
    let number = |word: &str| word.replace(',', "").parse::<f64>().ok();
    let agree = |written: &str, current: &str| match number(written).zip(number(current)) {
        Some((written, current)) => is_near(written, current, TOLERANCE),
        None => written == current,
    };
    let (written, current) = (words(written), words(current));
    match written.iter().zip(&current).find(|(written, current)| !agree(written, current)) {
        Some((written, current)) => {
            Some(format!("it has `{written}` where this build gives `{current}`"))
        }
        None => (written.len() != current.len()).then(|| "its text has changed".into()),
    }
}

/// Leaves out the ranges in brackets, whose ends are single seeds, and punctuation after them.
fn words(text: &str) -> Vec<&str> {
    let outside = text.split(['(', ')']).step_by(2).flat_map(str::split_whitespace);
    outside.map(|word| word.trim_end_matches(['.', ','])).filter(|word| !word.is_empty()).collect()
}
