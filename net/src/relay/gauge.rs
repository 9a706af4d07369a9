//! Measuring one lane of a route: how long it takes, and whether it loses frames.
//!
//! The sender probes the lane, and the recipient answers along the same route with the number of
//! frames that it has received. Both are signed, so no relay can hide a loss. Each lane has a gauge
//! of its own, since frames keep their order only within a lane: a probe that overtook a queue of
//! batches would find them missing.

use std::collections::VecDeque;

use super::frame::Receipt;
use super::limits::{
    MAX_PROBE_INTERVAL, MAX_RETRY_INTERVAL, MAX_TRACED_FRAMES, PROBE_INTERVAL, QUEUEING_MULTIPLE,
    RETRY_INTERVAL, TOLERATED_LOSSES, Ticks,
};
use super::meter::RoundTrip;
use super::neighbour::has_passed;

const MAX_UNANSWERED_PROBES: usize = 64;

struct Probe {
    number: u64,
    at: Ticks,
    frames_sent: u64,
    /// A probe of an earlier route shows that the peer is there, and nothing about this route.
    is_current: bool,
}

#[derive(Default)]
pub(super) struct Gauge {
    frames_sent: u64,
    /// The numbers of the last envelopes in which frames took this route.
    latest: VecDeque<u64>,
    probed_at: Option<Ticks>,
    unanswered: VecDeque<Probe>,
    round_trip: RoundTrip,
    /// Frames sent less frames received, by the last two receipts on this route.
    shortfalls: [Option<i64>; 2],
    /// The least shortfall that this route has had. Earlier routes may have lost frames too.
    baseline: Option<i64>,
}

impl Gauge {
    /// Starts on another route, which is taken to be as slow as the last until it has answered.
    pub(super) fn restart(&mut self) {
        self.forget_losses();
        self.unanswered.iter_mut().for_each(|probe| probe.is_current = false);
        self.round_trip.forget_least();
        self.probed_at = None;
    }

    pub(super) fn forget_losses(&mut self) {
        (self.shortfalls, self.baseline) = Default::default();
        self.latest.clear();
    }

    /// Takes a scout's word on how long the route takes.
    pub(super) fn expect(&mut self, round_trip: Ticks) {
        self.round_trip = RoundTrip::default();
        self.round_trip.record(round_trip);
    }

    pub(super) fn round_trip(&self) -> Ticks {
        self.round_trip.usual()
    }

    fn awaited(&self) -> impl Iterator<Item = &Probe> {
        self.unanswered.iter().filter(|probe| probe.is_current)
    }

    /// For how long this route has owed an answer.
    pub(super) fn silence(&self, now: Ticks) -> Ticks {
        self.awaited().next().map_or(0, |oldest| now - oldest.at)
    }

    /// Two receipts have to agree, in case that a transport has reordered frames after all.
    pub(super) fn loses_frames(&self) -> bool {
        let lasting = self.shortfalls[0].min(self.shortfalls[1]).zip(self.baseline);
        lasting.is_some_and(|(now, then)| now.saturating_sub(then) >= TOLERATED_LOSSES)
    }

    pub(super) fn latest_frames(&self) -> Vec<u64> {
        self.latest.iter().copied().collect()
    }

    pub(super) fn note_frame(&mut self, number: u64) {
        self.frames_sent += 1;
        if self.latest.len() >= MAX_TRACED_FRAMES {
            self.latest.pop_front();
        }
        self.latest.push_back(number);
    }

    /// Probes make way when queues build up on the route, so that they never fill a slow link.
    /// `leisure` stretches the time between probes that are answered.
    pub(super) fn is_probe_due(&self, leisure: Ticks, now: Ticks) -> bool {
        let least = 2 * self.round_trip();
        let interval = match self.awaited().count() as Ticks {
            0 => {
                let usual = PROBE_INTERVAL.max(QUEUEING_MULTIPLE * self.round_trip.queueing());
                (usual * leisure).min(MAX_PROBE_INTERVAL)
            }
            tries => (RETRY_INTERVAL.max(least) * tries).min(MAX_RETRY_INTERVAL),
        };
        has_passed(interval.max(least), self.probed_at, now)
    }

    pub(super) fn probe_at_once(&mut self) {
        self.probed_at = None;
    }

    pub(super) fn note_probe(&mut self, number: u64, now: Ticks) {
        if self.unanswered.len() >= MAX_UNANSWERED_PROBES {
            self.unanswered.pop_front();
        }
        let frames_sent = self.frames_sent;
        self.unanswered.push_back(Probe { number, at: now, frames_sent, is_current: true });
        self.probed_at = Some(now);
    }

    /// Returns whether `receipt` answers a probe that was still open.
    pub(super) fn note_receipt(&mut self, receipt: Receipt, now: Ticks) -> bool {
        let place = self.unanswered.iter().position(|probe| probe.number == receipt.probe);
        let Some(probe) = place.and_then(|place| self.unanswered.drain(..=place).next_back())
        else {
            return false;
        };
        if probe.is_current {
            self.round_trip.record(now - probe.at);
            let shortfall = probe.frames_sent.wrapping_sub(receipt.frames) as i64;
            self.shortfalls = [Some(shortfall), self.shortfalls[0]];
            self.baseline = Some(self.baseline.map_or(shortfall, |least| least.min(shortfall)));
        }
        true
    }
}
