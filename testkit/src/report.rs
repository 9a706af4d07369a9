//! What a run has measured and found.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::viewer::DagView;
use hammerhead_protocol::{CommitIndex, ValidatorId};
use hdrhistogram::Histogram;
use serde::{Deserialize, Serialize};

/// From when a transaction was due to be sent until its client heard that it had executed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Latency {
    /// The mean, in milliseconds like the others.
    pub mean: f64,
    /// The standard deviation.
    pub stdev: f64,
    /// The median.
    pub p50: f64,
    /// The 95th percentile.
    pub p95: f64,
    /// The 99th percentile.
    pub p99: f64,
}

impl Latency {
    pub(crate) fn of(micros: &Histogram<u64>) -> Self {
        let millis = |micros: f64| (micros / 100.0).round() / 10.0;
        let [p50, p95, p99] =
            [0.5, 0.95, 0.99].map(|share| millis(micros.value_at_quantile(share) as f64));
        Self { mean: millis(micros.mean()), stdev: millis(micros.stdev()), p50, p95, p99 }
    }
}

/// An invariant that did not hold.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Violation {
    /// Which one, such as `same-commits`.
    pub invariant: String,
    /// What was seen.
    pub detail: String,
    /// How long after the start of the run.
    #[serde(with = "humantime_serde")]
    pub at: Duration,
}

impl fmt::Display for Violation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{} at {:.2} s: {}", self.invariant, self.at.as_secs_f64(), self.detail)
    }
}

/// A change of schedule: a swap, or a change in who is demoted.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct StandingChange {
    /// How long after the start of the run.
    pub at: Duration,
    /// The commit that brought it.
    pub commit: CommitIndex,
    /// Who is demoted from then on.
    pub demoted: Vec<ValidatorId>,
}

/// How a run went over time. It is not part of a report's JSON.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct History {
    /// For each second from the start of the run, the mean latency in milliseconds of the
    /// transactions that were due in it, if any was confirmed.
    pub latency_by_second: Vec<Option<f64>>,
    /// For each validator, its anchors that were ordered within the measured duration.
    pub anchors: Vec<u64>,
    /// For each validator, its leader slots that were skipped within the measured duration.
    pub skips: Vec<u64>,
    /// The changes of schedule.
    pub standings: Vec<StandingChange>,
}

/// The outcome of a run.
#[derive(Clone, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Report {
    /// The size of the committee.
    pub validators: usize,
    /// Transactions that were due within the measured duration.
    pub submitted: u64,
    /// Those of them that no validator accepted, because it was full or down.
    pub refused: u64,
    /// Those of them that executed, the drain included.
    pub committed: u64,
    /// Transactions that never executed although they were accepted by an honest validator that
    /// is up and connected at the end.
    pub lost: u64,
    /// Transactions confirmed within the measured duration, per second.
    pub throughput: f64,
    /// The latency of the confirmed transactions.
    pub latency_ms: Latency,
    /// Commits within the measured duration.
    pub commits: u64,
    /// Leaders skipped within the measured duration.
    pub skipped_leaders: u64,
    /// Who was demoted by the last swap before its end.
    pub demoted: Vec<ValidatorId>,
    /// Whether the honest validators' commits, schedules and application states agree.
    pub agreed: bool,
    /// For a simulated run, a digest of every delivered message and its time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub run_digest: Option<String>,
    /// How often honest validators saw two headers for one round and author.
    #[serde(default)]
    pub equivocations: u64,
    /// The invariants that did not hold.
    #[serde(default)]
    pub violations: Vec<Violation>,
    /// How the run went over time.
    #[serde(skip)]
    pub history: History,
    #[serde(skip)]
    pub(crate) dag: Option<Arc<DagView>>,
}

impl Report {
    /// Whether something committed and every invariant held.
    pub fn passed(&self) -> bool {
        self.failure().is_none()
    }

    /// Why the run did not pass.
    pub fn failure(&self) -> Option<String> {
        let violation = self.violations.first().map(Violation::to_string);
        violation.or_else(|| {
            (self.commits == 0 && self.committed == 0).then(|| "nothing was committed".into())
        })
    }

    /// The DAG as one self-contained web page, if the scenario was told to
    /// [`keep_dag`](crate::Scenario::keep_dag).
    pub fn dag_page(&self) -> Option<String> {
        self.dag.as_ref().map(|view| view.to_html())
    }
}

/// Its JSON, which is what a failed assertion should show.
impl fmt::Debug for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
    }
}

/// Where a run stands, for a progress bar.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Progress {
    /// Since the start of the run.
    pub elapsed: Duration,
    /// The warm-up and the measured duration together, if the run has an end.
    pub total: Option<Duration>,
    /// The furthest commit.
    pub commit: CommitIndex,
    /// Transactions confirmed so far, the warm-up included.
    pub confirmed: u64,
    /// Who is demoted now.
    pub demoted: Vec<ValidatorId>,
}
