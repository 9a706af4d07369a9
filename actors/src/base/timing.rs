//! A histogram of durations, for the metrics.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use prometheus_client::metrics::histogram::Histogram;

/// In seconds: from a sync on a fast disk to a commit that waited for a quorum to return.
const BUCKETS: [f64; 20] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0,
    3.0, 5.0, 10.0, 30.0, 60.0,
];

/// How long something takes. Clones share the record.
#[derive(Debug, Clone)]
pub(crate) struct Timing {
    pub(crate) histogram: Histogram,
    /// The count and the sum, which the histogram does not give out.
    total: Arc<Mutex<(u64, Duration)>>,
}

impl Default for Timing {
    fn default() -> Self {
        Self { histogram: Histogram::new(BUCKETS), total: Arc::default() }
    }
}

impl Timing {
    pub(crate) fn record(&self, time: Duration) {
        self.histogram.observe(time.as_secs_f64());
        let (count, sum) = &mut *self.total.lock();
        (*count, *sum) = (*count + 1, sum.saturating_add(time));
    }

    /// How many times were recorded, and their sum.
    #[cfg(feature = "http")]
    pub(crate) fn total(&self) -> (u64, Duration) {
        *self.total.lock()
    }
}
