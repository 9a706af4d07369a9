//! `hammerhead bench`.

use hammerhead_testkit::{Bench, Measurement, Report, RunError, Spread};
use serde::Serialize;

use crate::failure::Outcome;
use crate::output::{self, Output, Table};
use crate::program::Program;
use crate::reporting;
use crate::scenario_flags::ScenarioFlags;

/// Measure throughput, latency, processor time and memory on this machine
///
/// Runs a testnet at each load of the sweep, then searches for the highest load that it sustains
/// with a median latency under a second. Each run writes to the system's temporary folder (set
/// TMPDIR to choose the disk), and deletes what it wrote.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  hammerhead bench --validators 4 --warmup 2s --sweep 1000,50000",
    mut_arg("load", |load| load.help("Measure at this load only, with no search")
        .conflicts_with_all(["sweep", "search_from"]))
)]
pub(crate) struct Args {
    /// The loads to measure at, in transactions per second
    #[arg(long, value_name = "LOADS", value_delimiter = ',')]
    sweep: Vec<u64>,
    /// The load that the search tries first
    #[arg(long, value_name = "TX_PER_S", default_value_t = 50_000)]
    search_from: u64,
    /// How many runs make one measurement
    #[arg(long, value_name = "N", default_value_t = 3)]
    repeats: usize,
    /// Give each validator a process of its own
    #[arg(long)]
    processes: bool,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    scenario: ScenarioFlags,
}

#[derive(Serialize)]
struct Results {
    sweep: Vec<Measurement>,
    highest_sustained: Option<Measurement>,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let (loads, guess) = match self.scenario.load {
            Some(only) => (vec![only], None),
            None => (self.sweep, Some(self.search_from)),
        };
        let scenario = self.scenario.scenario_to_measure(program)?;
        let mut bench = scenario.bench().repeats(self.repeats).on_run(note);
        if self.processes {
            bench = bench.processes(std::env::current_exe()?);
        }
        let results =
            reporting::interruptible(|stop| measure(bench.interrupt(stop), loads, guess))?;
        self.output.print(&results, table)?;
        if guess.is_some() && results.highest_sustained.is_none() {
            return Err(anyhow::anyhow!("the search found no load that is sustained").into());
        }
        Ok(())
    }
}

async fn measure(
    mut bench: Bench,
    loads: Vec<u64>,
    guess: Option<u64>,
) -> Result<Results, RunError> {
    let mut results = Results { sweep: Vec::new(), highest_sustained: None };
    for load in loads {
        results.sweep.push(bench.measure(load).await?);
    }
    if let Some(guess) = guess {
        results.highest_sustained = bench.sustained(guess).await?;
    }
    Ok(results)
}

fn note(load: u64, Report { throughput, latency_ms, refused, commits, .. }: &Report) {
    output::note(format_args!(
        "{load} tx/s offered: {throughput:.0} confirmed, median {} ms, {refused} refused, \
         {commits} commits",
        latency_ms.p50
    ));
}

fn table(results: &Results) -> String {
    let mut table = Table::with_header([
        "load",
        "sustained",
        "tx/s",
        "median ms",
        "p99 ms",
        "CPU µs/tx",
        "% of a core",
        "peak MiB",
    ]);
    let swept = results.sweep.iter().map(|row| (row, if row.sustained { "yes" } else { "no" }));
    for (row, sustained) in swept.chain(results.highest_sustained.iter().zip(["highest"])) {
        table.row([
            &row.load,
            &sustained,
            &cell(Some(row.throughput), 0),
            &cell(Some(row.p50_ms), 0),
            &cell(Some(row.p99_ms), 0),
            &cell(row.cpu_us_per_transaction, 1),
            &cell(row.cpu_percent, 1),
            &cell(row.peak_mib, 0),
        ]);
    }
    format!("{table}Medians of the runs (lowest–highest). The last two are for one process.")
}

fn cell(spread: Option<Spread>, digits: usize) -> String {
    spread.map_or("-".into(), |Spread { median, min, max, .. }| {
        format!("{median:.digits$} ({min:.digits$}–{max:.digits$})")
    })
}
