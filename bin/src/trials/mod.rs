//! Many simulations, each over several seeds, whose results are kept in a folder.

mod record;
mod runner;
mod spread;

use std::collections::BTreeMap;

use hammerhead_testkit::{Report, Scenario};

pub(crate) use self::record::Record;
pub(crate) use self::runner::Runner;
pub(crate) use self::spread::{Spread, Unit};

/// A scenario to simulate with the seeds from 0 up.
#[derive(Clone)]
pub(crate) struct Trial {
    pub(crate) name: String,
    pub(crate) scenario: Scenario,
    pub(crate) seeds: u64,
}

impl Trial {
    pub(crate) fn with_seeds(&self, seeds: u64) -> Self {
        Self { seeds, ..self.clone() }
    }
}

/// What one run's files are called.
fn run_name(trial: &str, seed: u64) -> String {
    format!("{trial}-seed{seed}")
}

/// By the name of each trial, its records in the order of their seeds.
#[derive(Default)]
pub(crate) struct Results(pub(crate) BTreeMap<String, Vec<Record>>);

impl Results {
    /// Empty if the trial did not run.
    pub(crate) fn records(&self, trial: &str) -> &[Record] {
        self.0.get(trial).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn reports(&self, trial: &str) -> impl Iterator<Item = &Report> + use<'_> {
        self.records(trial).iter().map(|record| &record.report)
    }

    pub(crate) fn spread(&self, trial: &str, figure: impl Fn(&Report) -> f64) -> Spread {
        self.reports(trial).map(figure).collect()
    }

    /// The mean latency in milliseconds.
    pub(crate) fn latency(&self, trial: &str) -> Spread {
        self.spread(trial, |report| report.latency_ms.mean)
    }

    /// Why each run that did not pass failed.
    pub(crate) fn failures(&self) -> Vec<String> {
        let runs = self.0.iter().flat_map(|(trial, records)| {
            (0..).zip(records).map(|(seed, record)| (run_name(trial, seed), &record.report))
        });
        runs.filter_map(|(run, report)| Some(format!("{run}: {}", report.failure()?))).collect()
    }
}

#[cfg(test)]
impl Results {
    /// Made-up results, which `fill` writes from the trial and the seed.
    pub(crate) fn invented(trials: &[Trial], fill: impl Fn(&Trial, u64, &mut Report)) -> Self {
        let mut results = Self::default();
        for trial in trials {
            for seed in 0..trial.seeds {
                let mut record = Record::default();
                record.report.committed = 1;
                fill(trial, seed, &mut record.report);
                results.0.entry(trial.name.clone()).or_default().push(record);
            }
        }
        results
    }
}
