//! What one run has measured.

use std::path::PathBuf;
use std::time::Duration;

use hammerhead_testkit::Report;
use serde::{Deserialize, Serialize};

use super::options::Setup;

pub(super) const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Measurement {
    pub(super) version: u32,
    pub(super) setup: Setup,
    /// The commit, or the BLAKE3 digest of the uploaded binary.
    pub(super) build: String,
    pub(super) load: u64,
    #[serde(with = "humantime_serde")]
    pub(super) duration: Duration,
    /// Where its logs are.
    pub(super) folder: PathBuf,
    pub(super) report: Report,
    /// Why it did not pass.
    pub(super) failure: Option<String>,
}

/// One report for the generators' together. Percentiles cannot be pooled, so each is the highest
/// of theirs, which the true one never exceeds.
pub(super) fn merge(parts: &[Report]) -> Report {
    let mut whole = parts.iter().max_by_key(|part| part.commits).cloned().unwrap_or_default();
    let sum = |count: fn(&Report) -> u64| parts.iter().map(count).fold(0, u64::saturating_add);
    let highest = |value: fn(&Report) -> f64| parts.iter().map(value).fold(0.0, f64::max);
    let tenths = |value: f64| (value * 10.0).round() / 10.0;
    whole.submitted = sum(|part| part.submitted);
    whole.refused = sum(|part| part.refused);
    whole.committed = sum(|part| part.committed);
    whole.lost = sum(|part| part.lost);
    whole.throughput = tenths(parts.iter().map(|part| part.throughput).sum());
    whole.agreed = parts.iter().all(|part| part.agreed);
    whole.equivocations = parts.iter().map(|part| part.equivocations).max().unwrap_or_default();
    whole.violations = parts.iter().flat_map(|part| part.violations.clone()).collect();

    let total = whole.committed.max(1) as f64;
    let pooled = |value: &dyn Fn(&Report) -> f64| -> f64 {
        parts.iter().map(|part| value(part) * part.committed as f64 / total).sum()
    };
    let mean = pooled(&|part| part.latency_ms.mean);
    let variance =
        pooled(&|part| part.latency_ms.stdev.powi(2) + (part.latency_ms.mean - mean).powi(2));
    whole.latency_ms.mean = tenths(mean);
    whole.latency_ms.stdev = tenths(variance.sqrt());
    whole.latency_ms.p50 = highest(|part| part.latency_ms.p50);
    whole.latency_ms.p95 = highest(|part| part.latency_ms.p95);
    whole.latency_ms.p99 = highest(|part| part.latency_ms.p99);
    whole
}

pub(super) fn table(measurements: &[Measurement]) -> String {
    let line = |cells: [String; 9]| cells.map(|cell| format!("{cell:>10}")).concat() + "\n";
    let header =
        ["load", "tx/s", "mean ms", "p50 ms", "p99 ms", "refused", "lost", "skipped", "agreed"];
    let rows = measurements.iter().map(|Measurement { load, report, .. }| {
        [
            load.to_string(),
            report.throughput.to_string(),
            report.latency_ms.mean.to_string(),
            report.latency_ms.p50.to_string(),
            report.latency_ms.p99.to_string(),
            report.refused.to_string(),
            report.lost.to_string(),
            report.skipped_leaders.to_string(),
            if report.agreed { "yes" } else { "NO" }.to_owned(),
        ]
    });
    [header.map(str::to_owned)].into_iter().chain(rows).map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The report of `count` transactions that each took `millis`.
    fn part(count: u64, millis: f64) -> Report {
        let mut report = Report::default();
        (report.committed, report.throughput, report.agreed) = (count, count as f64, true);
        (report.latency_ms.mean, report.latency_ms.p99) = (millis, millis);
        report
    }

    #[test]
    fn merged_latency_is_that_of_all_transactions() {
        let whole = merge(&[part(4, 10.0), part(1, 20.0), part(0, 0.0)]);
        let latency = whole.latency_ms;
        assert_eq!((whole.committed, whole.throughput, whole.agreed), (5, 5.0, true));
        assert_eq!((latency.mean, latency.stdev, latency.p99), (12.0, 4.0, 20.0));
        assert!(!merge(&[part(1, 1.0), Report::default()]).agreed);
    }
}
