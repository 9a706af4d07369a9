//! One run's raw result.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use hammerhead_actors::Event;
use hammerhead_protocol::CommitIndex;
use hammerhead_testkit::{Reaction, Report, RunError, Scenario};
use serde::{Deserialize, Serialize};

use super::Spread;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Record {
    /// As a file.
    pub(super) scenario: String,
    /// What tells the program that made the record from other builds of it.
    pub(super) build: Option<String>,
    pub(crate) report: Report,
    /// Over the whole run, in commits after the first window.
    pub(crate) skipped_after_first_swap: u64,
    /// For each faulty validator, how long it took to be demoted, if it was.
    pub(crate) demotions: Vec<Option<Duration>>,
    /// For each that was demoted when its fault ended, how long it took to be restored.
    pub(crate) restorations: Vec<Option<Duration>>,
    /// A report's own JSON leaves this out.
    pub(super) latency_by_second: Vec<Option<f64>>,
}

impl Record {
    pub(super) fn measure(scenario: &Scenario, seed: u64) -> Result<Self, RunError> {
        let (mut policy, mut window, skipped) = (String::new(), 0, Arc::new(AtomicU64::new(0)));
        let copy = scenario.clone().parameters(|parameters| {
            (policy, window) = (parameters.policy.clone(), parameters.window);
        });
        let counting = counting_skips_after(CommitIndex(window), copy, skipped.clone());
        // A comparison of one policy is a simulation that also times the policy's reactions.
        let mut outcome = counting.compare(&[&policy], seed..seed + 1)?.policies.remove(0);
        let report = outcome.reports.remove(0);
        Ok(Self {
            scenario: scenario.to_toml(),
            build: None,
            skipped_after_first_swap: skipped.load(Ordering::Relaxed),
            demotions: cases(outcome.time_to_demote),
            restorations: cases(outcome.time_to_restore),
            latency_by_second: report.history.latency_by_second.clone(),
            report,
        })
    }

    /// The mean latency in milliseconds of the transactions that were due within `span`.
    pub(crate) fn latency_within(&self, span: &Range<Duration>) -> f64 {
        let [start, end] = [span.start, span.end].map(|at| at.as_secs() as usize);
        let seconds = self.report.history.latency_by_second.iter().take(end).skip(start);
        seconds.flatten().copied().collect::<Spread>().mean()
    }
}

/// Cases that have the same counts and the same mean as `reaction`, so that seeds can be pooled.
fn cases(reaction: Reaction) -> Vec<Option<Duration>> {
    let mean = reaction.mean_seconds.map(Duration::from_secs_f64);
    (0..reaction.cases).map(|case| mean.filter(|_| case < reaction.reacted)).collect()
}

fn counting_skips_after(
    first: CommitIndex,
    scenario: Scenario,
    skipped: Arc<AtomicU64>,
) -> Scenario {
    scenario.invariant("count-skips", move || {
        let (skipped, mut counted) = (skipped.clone(), first);
        move |_, event: &Event| {
            if let Event::Committed(commit) = event
                && commit.index > counted
            {
                counted = commit.index;
                skipped.fetch_add(commit.skipped.len() as u64, Ordering::Relaxed);
            }
            Ok(())
        }
    })
}
