//! The folder of a testbed's results: a folder for each run, and one plot of them all.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use hammerhead_actors::config::read_json;
use hammerhead_testkit::Report;
use hammerhead_testkit::plots::{Figure, Series};

use super::measurement::{Measurement, VERSION};
use crate::error::{Error, Result};
use crate::output::{note, to_json};
use crate::settings::Settings;

const MEASUREMENT: &str = "measurement.json";
const PLOT: &str = "latency-throughput.svg";

pub(super) struct Results(PathBuf);

impl Results {
    pub(super) fn new(settings: &Settings) -> Self {
        Self(settings.local_folder().join("results"))
    }

    pub(super) fn new_folder(&self, load: u64) -> Result<PathBuf> {
        let now = humantime::format_rfc3339_seconds(SystemTime::now()).to_string();
        let folder = self.0.join(format!("{}-load-{load}", now.replace(':', "")));
        fs::create_dir_all(&folder).map_err(Error::at(&folder))?;
        Ok(folder)
    }

    /// Saves `measurement`, and draws the plot again. Returns the plot's path.
    pub(super) fn add(&self, measurement: &Measurement) -> Result<PathBuf> {
        write(&measurement.folder, MEASUREMENT, &to_json(measurement))?;
        let mut lines: BTreeMap<_, BTreeMap<u64, Vec<Report>>> = BTreeMap::new();
        for Measurement { setup, build, load, report, .. } in self.passed()? {
            lines.entry((setup, build)).or_default().entry(load).or_default().push(report);
        }
        let series = lines.iter().map(|((setup, build), loads)| {
            loads.values().fold(Series::new(format!("{setup}, build {build:.8}")), Series::point)
        });
        let figure = Figure::latency_by_throughput("Latency by throughput").panel("", series);
        write(&self.0, PLOT, &figure.to_svg().map_err(|error| Error::Failed(error.to_string()))?)?;
        Ok(self.0.join(PLOT))
    }

    fn passed(&self) -> Result<Vec<Measurement>> {
        let folders = fs::read_dir(&self.0).map_err(Error::at(&self.0))?.flatten();
        let files =
            folders.map(|entry| entry.path().join(MEASUREMENT)).filter(|file| file.exists());
        let mut passed = Vec::new();
        for file in files {
            match read_json::<Measurement>(&file) {
                Ok(Measurement { version: VERSION, failure: Some(_), .. }) => {}
                Ok(measurement) if measurement.version == VERSION => passed.push(measurement),
                Ok(_) => note(format_args!(
                    "warning: not plotted: {} is of another version",
                    file.display()
                )),
                Err(error) => note(format_args!("warning: not plotted: {error}")),
            }
        }
        Ok(passed)
    }
}

pub(super) fn write(folder: &Path, name: &str, text: &str) -> Result {
    let path = folder.join(name);
    fs::write(&path, text).map_err(Error::at(&path))
}
