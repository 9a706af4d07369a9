//! `orchestrator benchmark`.

mod agreement;
mod install;
mod load;
mod measurement;
mod monitoring;
mod network;
mod options;
mod placement;
mod results;

use std::path::{Path, PathBuf};

use hammerhead_testkit::Report;

use self::install::Source;
use self::load::Generator;
use self::measurement::Measurement;
pub(crate) use self::options::Options;
use self::placement::Placement;
use self::results::Results;
use crate::error::{Error, Result};
use crate::machine::{Host, Machine, State};
use crate::output::{self, note, to_json};
use crate::parallel::each;
use crate::providers::Provider;
use crate::remote::{Process, Remote};
use crate::settings::{Ports, Settings};

/// Machines that are ready for runs.
struct Bench<'a> {
    options: &'a Options,
    ports: Ports,
    remote: Remote,
    placement: Placement<'a>,
    build: String,
    local_disk: Option<&'static str>,
}

pub(crate) fn run(
    options: &Options,
    settings: &Settings,
    provider: &dyn Provider,
    json: bool,
) -> Result {
    let machines = provider.machines()?;
    for machine in &machines {
        if let State::Unreachable { cause } = &machine.state {
            note(format_args!("warning: {} is left out: {cause}", machine.id));
        }
    }
    let hosts: Vec<_> = machines.iter().filter_map(Machine::host).collect();
    let bench = Bench::prepare(options, settings, provider, &hosts)?;

    let (results, mut measurements) = (Results::new(settings), Vec::new());
    for &load in options.loads() {
        let measurement = bench.measure(load, results.new_folder(load)?)?;
        let plot = results.add(&measurement)?;
        note(format_args!("Logs: {}\nPlot: {}", measurement.folder.display(), plot.display()));
        measurements.push(measurement);
    }
    output::show(json, &measurements[..], measurement::table)?;
    let failure = measurements.iter().find_map(|Measurement { load, failure, .. }| {
        Some(format!("at {load} tx/s: {}", failure.as_ref()?))
    });
    failure.map_or(Ok(()), |cause| Err(Error::Failed(cause)))
}

impl<'a> Bench<'a> {
    fn prepare(
        options: &'a Options,
        settings: &Settings,
        provider: &dyn Provider,
        hosts: &'a [&'a Host],
    ) -> Result<Self> {
        let (remote, ports) = (Remote::new(settings)?, settings.ports);
        let source = Source::new(options.binary.as_deref(), settings)?;
        let placement = Placement::new(hosts, &options.setup, ports.api)?;
        provider.admit(&placement.api_clients())?;
        // An interrupted benchmark may have used machines that this one does not.
        each(hosts, |host| {
            remote.run(host, &["tag"])?;
            remote.run(host, &["reset"])
        })?;
        let build = source.install(&remote, &placement.workers())?;
        let bench =
            Self { options, ports, remote, placement, build, local_disk: provider.local_disk() };
        match bench.placement.monitor.map(|host| bench.start_monitoring(host)) {
            Some(Ok(())) => {}
            // The report comes from the load generators, so it does not need Prometheus.
            Some(Err(error)) => note(format_args!("warning: no monitoring: {error}")),
            None => note("No monitoring: it needs a spare machine, and private addresses"),
        }
        Ok(bench)
    }

    /// Runs a new network under `load`. However that goes, it is stopped and its logs are kept.
    fn measure(&self, load: u64, folder: PathBuf) -> Result<Measurement> {
        let generators = self.generators(load);
        let outcome = self.drive(load, &generators, &folder);
        let collected = self.stop_and_collect(&generators, &folder);
        let (report, failure) = outcome.map_err(|error| {
            Error::Failed(format!("{error}\nThe logs are in {}", folder.display()))
        })?;
        Ok(Measurement {
            version: measurement::VERSION,
            setup: self.options.setup.clone(),
            build: self.build.clone(),
            load,
            duration: self.options.duration,
            folder,
            report,
            failure: failure.or(collected.err().map(|error| error.to_string())),
        })
    }

    /// Returns the report, and why the run did not pass.
    fn drive(
        &self,
        load: u64,
        generators: &[Generator],
        folder: &Path,
    ) -> Result<(Report, Option<String>)> {
        note(format_args!("Starting {}", self.options.setup));
        each(self.placement.workers(), |host| self.remote.run(host, &["reset"]))?;
        let committee = self.make_committee()?;
        results::write(folder, "committee.toml", &committee)?;
        self.place_data()?;
        self.start_validators(&committee)?;
        self.start_load(generators, &committee)?;
        let duration = humantime::format_duration(self.options.warmup + self.options.duration);
        note(format_args!("Sending {load} tx/s for {duration}"));
        let reports = self.await_reports(generators)?;
        results::write(folder, "generators.json", &to_json(&reports))?;

        let mut report = measurement::merge(&reports);
        // Agreement that could not be checked is not claimed.
        let objection = self.find_disagreement().unwrap_or_else(|error| Some(error.to_string()));
        report.agreed &= objection.is_none();
        let failure = objection.or_else(|| report.failure());
        Ok((report, failure))
    }

    fn stop_and_collect(&self, generators: &[Generator], folder: &Path) -> Result {
        let loads = generators.iter().map(|each| (Process::Load, each.host)).enumerate();
        let validators = self.placement.validators.iter();
        let validators = validators.map(|each| (each.number, (Process::Validator, each.host)));
        let collect = |(number, (process, host)): (usize, (Process, &Host))| {
            self.remote.stop(host, process)?;
            let log = self.remote.get(host, &format!("{}.log", process.name()))?;
            results::write(folder, &format!("{}-{number}.log", process.name()), &log)
        };
        each(loads.chain(validators), collect).map(drop)
    }
}
