//! The account of every transaction that a load has made.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use hammerhead_protocol::ValidatorId;
use hdrhistogram::Histogram;
use tokio::time::Instant;

use crate::{Latency, Report};

const NANOS_PER_SECOND: u128 = 1_000_000_000;

#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub(crate) validator: ValidatorId,
    pub(crate) numbers: Range<u64>,
    pub(crate) accepted: bool,
}

pub(crate) struct Ledger {
    pub(super) rate: u64,
    started: Instant,
    warmup: Duration,
    /// From the start to the end of the measured duration, once that is known.
    pub(crate) end: Option<Duration>,
    /// Requests without an answer, by their first transaction.
    open: BTreeMap<u64, Request>,
    /// Accepted requests whose validator went away before it answered.
    orphans: Vec<Request>,
    refused: u64,
    committed: u64,
    confirmed_in_time: u64,
    pub(crate) confirmed_ever: u64,
    micros: Histogram<u64>,
    /// For each second: the transactions due in it that were confirmed, and their total latency.
    seconds: Vec<(u64, Duration)>,
}

impl Ledger {
    pub(crate) fn new(
        rate: u64,
        started: Instant,
        warmup: Duration,
        measured: Option<Duration>,
    ) -> Self {
        Self {
            rate,
            started,
            warmup,
            end: measured.map(|measured| warmup + measured),
            open: BTreeMap::new(),
            orphans: Vec::new(),
            refused: 0,
            committed: 0,
            confirmed_in_time: 0,
            confirmed_ever: 0,
            micros: Histogram::new(3).expect("three digits are within its range"),
            seconds: Vec::new(),
        }
    }

    pub(crate) fn is_over(&self, now: Instant) -> bool {
        self.end.is_some_and(|end| now >= self.started + end)
    }

    /// How many transactions are due before `time` has passed.
    fn due_within(&self, time: Duration) -> u64 {
        (time.as_nanos() * u128::from(self.rate)).div_ceil(NANOS_PER_SECOND) as u64
    }

    fn due_after(&self, number: u64) -> Duration {
        Duration::from_nanos((u128::from(number) * NANOS_PER_SECOND / u128::from(self.rate)) as u64)
    }

    /// When the first transaction of `request` was due.
    pub(crate) fn due_at(&self, request: &Request) -> Instant {
        self.started + self.due_after(request.numbers.start)
    }

    pub(super) fn due_by(&self, now: Instant) -> u64 {
        self.due_within((now - self.started).min(self.end.unwrap_or(Duration::MAX)))
    }

    /// How many of `numbers` are due after the warm-up.
    pub(crate) fn measured(&self, numbers: &Range<u64>) -> u64 {
        numbers.end.saturating_sub(numbers.start.max(self.due_within(self.warmup)))
    }

    pub(super) fn sent(&mut self, request: Request) {
        self.open.insert(request.numbers.start, request);
    }

    pub(super) fn refused(&mut self, numbers: &Range<u64>) {
        self.refused += self.measured(numbers);
    }

    pub(super) fn accepted(&mut self, request: u64) {
        self.open.entry(request).and_modify(|request| request.accepted = true);
    }

    pub(super) fn abandoned(&mut self, request: u64) {
        match self.open.remove(&request) {
            Some(request) if request.accepted => self.orphans.push(request),
            Some(request) => self.refused(&request.numbers),
            None => {}
        }
    }

    pub(super) fn confirmed(&mut self, request: u64, now: Instant) {
        let Some(Request { numbers, .. }) = self.open.remove(&request) else { return };
        let (elapsed, count) = (now - self.started, numbers.end - numbers.start);
        self.committed += self.measured(&numbers);
        self.confirmed_ever += count;
        if elapsed >= self.warmup && !self.is_over(now) {
            self.confirmed_in_time += count;
        }
        for number in numbers {
            let due = self.due_after(number);
            let (latency, second) = (elapsed.saturating_sub(due), due.as_secs() as usize);
            if due >= self.warmup {
                // It grows to fit any value.
                self.micros.record(latency.as_micros() as u64).unwrap_or_default();
            }
            if self.seconds.len() <= second {
                self.seconds.resize(second + 1, Default::default());
            }
            self.seconds[second].0 += 1;
            self.seconds[second].1 += latency;
        }
    }

    pub(crate) fn open(&self) -> impl Iterator<Item = &Request> {
        self.open.values()
    }

    /// Gives up on all that is still open.
    pub(crate) fn close(&mut self) {
        for request in self.open.keys().copied().collect::<Vec<_>>() {
            self.abandoned(request);
        }
    }

    pub(crate) fn take_orphans(&mut self) -> Vec<Request> {
        std::mem::take(&mut self.orphans)
    }

    /// A report with what the clients have seen.
    pub(crate) fn report(&self) -> Report {
        let end = self.end.unwrap_or_default();
        let seconds = end.saturating_sub(self.warmup).as_secs_f64().max(f64::MIN_POSITIVE);
        let mut report = Report {
            submitted: self.measured(&(0..self.due_within(end))),
            refused: self.refused,
            committed: self.committed,
            throughput: (self.confirmed_in_time as f64 * 10.0 / seconds).round() / 10.0,
            latency_ms: Latency::of(&self.micros),
            ..Report::default()
        };
        let mean = |(count, total): &(u64, Duration)| {
            (*count > 0).then(|| total.as_secs_f64() * 1000.0 / *count as f64)
        };
        report.history.latency_by_second = self.seconds.iter().map(mean).collect();
        report
    }
}
