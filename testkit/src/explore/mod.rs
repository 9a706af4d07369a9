//! A search for bugs: one random scenario for each seed, in the simulator.

mod draw;
mod pin;
mod shrink;
mod topology;
mod upgrades;

use std::ops::Range;
use std::sync::atomic::{AtomicUsize, Ordering};

pub(crate) use self::pin::Pin;
use crate::{RunError, Scenario, Violation, parallel};

/// Later failures are most likely the same bug, and are reported as they were drawn.
const SHRUNK_FAILURES: usize = 3;

/// A seed whose scenario broke an invariant.
#[derive(Clone)]
#[non_exhaustive]
pub struct Failure {
    /// The seed.
    pub seed: u64,
    /// The simplest scenario found that breaks the same invariant under this seed.
    pub scenario: Scenario,
    /// What that scenario breaks.
    pub violation: Violation,
}

impl std::fmt::Debug for Failure {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "seed {}: {}\n{}", self.seed, self.violation, self.scenario.to_toml())
    }
}

impl Scenario {
    /// The scenario that [`explore`](Self::explore) runs for `seed`. It keeps this one's
    /// application, workload, invariants, faults, custom policy and [pins](Self::pin), and draws
    /// all else.
    pub fn drawn(&self, seed: u64) -> Self {
        draw::draw(self, seed)
    }

    /// Simulates the scenario [`drawn`](Self::drawn) from each seed, on all cores, and returns
    /// the failures, shrunk and sorted by seed.
    pub fn explore(&self, seeds: Range<u64>) -> Result<Vec<Failure>, RunError> {
        self.explore_with(seeds, |_| ())
    }

    /// The same, calling `finished` after each seed with its failure, if it has one.
    pub fn explore_with(
        &self,
        seeds: Range<u64>,
        finished: impl Fn(Option<&Failure>) + Sync,
    ) -> Result<Vec<Failure>, RunError> {
        let failed = AtomicUsize::new(0);
        parallel::filter_map(seeds, |seed| {
            let scenario = self.drawn(seed);
            let failure = scenario.simulate(seed)?.violations.into_iter().next().map(|violation| {
                let (scenario, violation) = match failed.fetch_add(1, Ordering::Relaxed) {
                    ..SHRUNK_FAILURES => shrink::shrink(scenario, violation, seed),
                    _ => (scenario, violation),
                };
                Failure { seed, scenario, violation }
            });
            finished(failure.as_ref());
            Ok(failure)
        })
    }
}
