//! The result of every run behind the pages, as the repository keeps it: a CSV file for each part.

use std::error::Error;
use std::path::{Path, PathBuf};

use hammerhead_actors::config::FileError;

use super::part::Part;
use crate::failure::{BadInput, Outcome};
use crate::output;
use crate::trials::{Record, Results};

const FOLDER: &str = "testkit/experiments/results";

fn path(root: &Path, part: Part) -> PathBuf {
    root.join(FOLDER).join(format!("{part}.csv"))
}

pub(super) fn write(root: &Path, part: Part, results: &Results) -> Outcome {
    let mut csv = String::from("trial,seed,mean_ms,p95_ms,throughput,skipped_leaders\n");
    for (trial, records) in &results.0 {
        for (seed, Record { report, .. }) in records.iter().enumerate() {
            let (latency, throughput) = (report.latency_ms, report.throughput);
            let (mean, p95, skipped) = (latency.mean, latency.p95, report.skipped_leaders);
            csv += &format!("{trial},{seed},{mean},{p95},{throughput},{skipped}\n");
        }
    }
    let folder = root.join(FOLDER);
    std::fs::create_dir_all(&folder).map_err(|error| FileError::new(&folder, error)).bad_input()?;
    output::write_file(&path(root, part), csv)
}

/// Results that have nothing but each run's mean latency.
pub(super) fn read_latencies(root: &Path, part: Part) -> Result<Results, FileError> {
    let path = path(root, part);
    let read = || -> Result<Results, Box<dyn Error>> {
        let mut results = Results::default();
        for line in std::fs::read_to_string(&path)?.lines().skip(1) {
            let [trial, _, mean, ..] = line.split(',').collect::<Vec<_>>()[..] else {
                return Err(format!("`{line}` has too few columns").into());
            };
            let mut record = Record::default();
            record.report.latency_ms.mean = mean.parse()?;
            results.0.entry(trial.into()).or_default().push(record);
        }
        Ok(results)
    };
    read().map_err(|error| FileError::new(&path, error))
}
