//! Showing a run: its progress while it goes, and its report at the end.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use hammerhead_testkit::{Interrupt, Progress, Report, RunError, Scenario};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::failure::{Failure, Outcome};
use crate::output::{self, Output, Table};
use crate::process;

/// How often progress is printed when standard error is a file or a pipe.
const LINE_INTERVAL: Duration = Duration::from_secs(5);

/// A bar on a terminal, and now and then a line anywhere else.
pub(crate) struct Meter {
    bar: ProgressBar,
    printed: Instant,
}

impl Meter {
    pub(crate) fn new() -> Self {
        Self {
            bar: ProgressBar::no_length().with_finish(ProgressFinish::AndClear),
            printed: Instant::now(),
        }
    }

    pub(crate) fn show(&mut self, done: u64, total: Option<u64>, message: String) {
        if !std::io::stderr().is_terminal() {
            if self.printed.elapsed() >= LINE_INTERVAL {
                self.printed = Instant::now();
                output::note(message);
            }
            return;
        }
        let template =
            if total.is_some() { "{bar:24.cyan/blue} {wide_msg}" } else { "{spinner} {wide_msg}" };
        self.bar.set_style(
            ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()),
        );
        self.bar.set_length(total.unwrap_or(u64::MAX));
        self.bar.set_position(done);
        self.bar.set_message(message);
    }

    /// Counts finished runs, from any thread.
    pub(crate) fn for_runs(total: u64) -> impl Fn() + Sync {
        let tally = Mutex::new((Self::new(), 0));
        move || {
            if let Ok((meter, done)) = tally.lock().as_deref_mut() {
                *done += 1;
                meter.show(*done, Some(total), format!("{done} of {total} runs"));
            }
        }
    }

    pub(crate) fn for_a_run() -> impl FnMut(&Progress) + Send {
        let mut meter = Self::new();
        move |Progress { elapsed, total, commit, confirmed, demoted, .. }| {
            let mut message = format!(
                "{} s: commit {commit}, {confirmed} transactions confirmed",
                elapsed.as_secs()
            );
            if !demoted.is_empty() {
                message += &format!(", demoted {demoted:?}");
            }
            meter.show(
                elapsed.as_millis() as u64,
                total.map(|total| total.as_millis() as u64),
                message,
            );
        }
    }
}

/// The `--html` flag.
#[derive(clap::Args)]
pub(crate) struct DagPage {
    /// Also write a page that draws the DAG and explains its order
    #[arg(long, value_name = "FILE", value_parser = output::writable_file)]
    html: Option<PathBuf>,
}

impl DagPage {
    pub(crate) fn prepare(&self, scenario: Scenario) -> Scenario {
        if self.html.is_some() { scenario.keep_dag() } else { scenario }
    }

    pub(crate) fn write(&self, report: &Report) -> Outcome {
        let Some(path) = &self.html else { return Ok(()) };
        let page = report
            .dag_page()
            .ok_or_else(|| anyhow::anyhow!("no honest validator is left to show the DAG of"))?;
        output::write_file(path, page)
    }
}

pub(crate) fn blame(error: RunError) -> Failure {
    match error {
        RunError::Invalid(cause) => Failure::input(cause),
        other => other.into(),
    }
}

/// Awaits a run. The first Ctrl-C ends its load, and a second gives up on its report.
pub(crate) fn interruptible<T, F>(start: impl FnOnce(Interrupt) -> F) -> Outcome<T>
where
    F: Future<Output = Result<T, RunError>>,
{
    process::raise_open_file_limit();
    process::runtime()?.block_on(async {
        let (interrupt, first) = (Interrupt::default(), process::stop_signal()?);
        let signals = async {
            first.await;
            interrupt.fire();
            process::stop_signal()?.await;
            Err(anyhow::anyhow!("stopped before the report").into())
        };
        tokio::select! {
            report = start(interrupt.clone()) => report.map_err(blame),
            stopped = signals => stopped,
        }
    })
}

/// Prints the report, and fails if the run did.
pub(crate) fn conclude(report: &Report, output: Output) -> Outcome {
    output.print(report, table)?;
    report.failure().map_or(Ok(()), |cause| Err(anyhow::Error::msg(cause).into()))
}

/// Fails with the first of `failures`, if there is one.
pub(crate) fn no_failures(failures: &[String]) -> Outcome {
    match failures {
        [] => Ok(()),
        [only] => Err(anyhow::anyhow!("{only}").into()),
        [first, ..] => Err(anyhow::anyhow!("{} runs failed, first {first}", failures.len()).into()),
    }
}

fn table(report: &Report) -> Table<2> {
    let Report { submitted, refused, committed, lost, latency_ms: latency, .. } = report;
    let mut table = Table::default();
    let mut row = |name: &str, value: String| table.row([&name, &value]);
    row("validators", report.validators.to_string());
    row(
        "transactions",
        format!("{submitted} submitted, {refused} refused, {committed} committed, {lost} lost"),
    );
    row("throughput", format!("{} tx/s", report.throughput));
    row(
        "latency",
        format!(
            "median {} ms, p95 {} ms, p99 {} ms, mean {} ms",
            latency.p50, latency.p95, latency.p99, latency.mean
        ),
    );
    row("commits", format!("{}, with {} leaders skipped", report.commits, report.skipped_leaders));
    row(
        "demoted",
        if report.demoted.is_empty() { "nobody".into() } else { format!("{:?}", report.demoted) },
    );
    row("agreed", if report.agreed { "yes" } else { "NO" }.into());
    report.run_digest.iter().for_each(|digest| row("run digest", digest.clone()));
    report.violations.iter().for_each(|violation| row("violated", violation.to_string()));
    table
}
