//! Simulates trials on several cores, and repeats no run that has already finished.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;

use hammerhead_actors::config::{FileError, read_json};

use super::{Record, Results, Trial, run_name};
use crate::failure::{BadInput, Outcome};
use crate::output;
use crate::reporting::{self, Meter};

/// A run with 100 validators takes gigabytes.
const MAX_DEFAULT_JOBS: usize = 4;

/// The flags that say how trials are run.
#[derive(clap::Args)]
pub(crate) struct Runner {
    /// Keep the runs that DIR already holds, whichever build made them [default: only this build's]
    #[arg(long)]
    resume: bool,
    /// How many runs at a time [default: one for each core, up to 4]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZeroUsize>,
}

impl Runner {
    /// Leaves each run's scenario and record in the folder `runs` of `dir`.
    pub(crate) fn simulate(&self, trials: &[Trial], dir: &Path) -> Outcome<Results> {
        let folder = dir.join("runs");
        std::fs::create_dir_all(&folder)
            .map_err(|error| FileError::new(&folder, error))
            .bad_input()?;
        let with_seeds = trials.iter().map(|trial| (0..trial.seeds).map(move |seed| (trial, seed)));
        let runs: Vec<_> = with_seeds.flatten().collect();
        let (next, finished) = (AtomicUsize::new(0), Meter::for_runs(runs.len() as u64));
        let build = this_build();
        let work = || -> Outcome<Vec<(usize, Record)>> {
            let mut records = Vec::new();
            loop {
                let place = next.fetch_add(1, Ordering::Relaxed);
                let Some(&(trial, seed)) = runs.get(place) else { return Ok(records) };
                let record = self.record(trial, seed, &folder, &build);
                let stop_the_others = |_: &_| next.store(runs.len(), Ordering::Relaxed);
                records.push((place, record.inspect_err(stop_the_others)?));
                finished();
            }
        };
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let jobs = self.jobs.map_or(cores.min(MAX_DEFAULT_JOBS), usize::from).min(runs.len());
        let shares: Outcome<Vec<_>> = thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            let joined = workers.into_iter().map(|worker| worker.join());
            joined.map(|own| own.unwrap_or_else(|panic| std::panic::resume_unwind(panic))).collect()
        });
        let mut records: Vec<_> = shares?.into_iter().flatten().collect();
        records.sort_by_key(|(place, _)| *place);
        let mut results = Results::default();
        for ((trial, _), (_, record)) in runs.iter().zip(records) {
            results.0.entry(trial.name.clone()).or_default().push(record);
        }
        Ok(results)
    }

    fn record(
        &self,
        trial: &Trial,
        seed: u64,
        folder: &Path,
        build: &Option<String>,
    ) -> Outcome<Record> {
        let file = |extension| folder.join(format!("{}.{extension}", run_name(&trial.name, seed)));
        let scenario = trial.scenario.to_toml();
        if let Ok(mut kept) = read_json::<Record>(file("json"))
            && kept.scenario == scenario
            && (self.resume || build.is_some() && kept.build == *build)
        {
            kept.report.history.latency_by_second = kept.latency_by_second.clone();
            return Ok(kept);
        }
        output::write_file(&file("toml"), format!("seed = {seed}\n{scenario}"))?;
        let mut record = Record::measure(&trial.scenario, seed).map_err(reporting::blame)?;
        record.build = build.clone();
        output::write_file(&file("json"), serde_json::to_string(&record)?)?;
        Ok(record)
    }
}

/// The size and the time of the program's file. One build always gives a seed the same result.
fn this_build() -> Option<String> {
    let file = std::env::current_exe().and_then(std::fs::metadata).ok()?;
    let written = humantime::format_rfc3339_nanos(file.modified().ok()?);
    Some(format!("{} bytes, {written}", file.len()))
}
