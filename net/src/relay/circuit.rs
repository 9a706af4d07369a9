//! The way to one distant peer: which route is in use, whether it works, and what to try next.
//!
//! The map only says which links exist, and a relay may still drop what it is given. So the
//! sender probes its route, and the recipient answers along the same route with the number of
//! frames that it has received. Both are signed, so no relay can hide a loss.
//!
//! A failure does not show which relay is at fault. The sender therefore avoids one of the route's
//! relays, chosen at random, and starts afresh when there is nobody left whom it can avoid. A
//! route of honest relays never fails, so the search ends there if one exists. What it has learnt
//! holds for this peer only, since the peer itself may be the one that lies.
//!
//! A route that vanishes from the map has failed too, and after a failure the sender does not move
//! to a shorter route for a while. Otherwise a relay could drop frames, withdraw its link just
//! before that shows, and win the traffic back by announcing it again.

use std::collections::{BTreeSet, VecDeque};

use super::frame::{Incarnation, LANES, Label, PerLane, Receipt};
use super::limits::{
    BULK_SLOWNESS, CIRCUIT_SILENCE, EAGER_PROBE_INTERVAL, FIRST_GRUDGE, MAX_GRUDGE, MAX_PATIENCE,
    MIN_PATIENCE, PROBE_INTERVAL, TOLERATED_LOSSES, Ticks,
};
use super::map::{Map, Path};
use super::neighbour::has_passed;
use crate::Lane;

const MAX_UNANSWERED_PROBES: usize = 64;

struct Probe {
    number: u64,
    at: Ticks,
    frames_sent: u64,
}

/// The check on one lane. Each has its own, since frames keep their order only within a lane: a
/// probe that overtook a queue of batches would find them missing.
#[derive(Default)]
struct Tally {
    frames_sent: u64,
    probed_at: Option<Ticks>,
    unanswered: VecDeque<Probe>,
    /// Frames sent less frames received, by the last two receipts on this route.
    shortfalls: [Option<i64>; 2],
    /// The least shortfall that this route has had. Earlier routes may have lost frames too.
    baseline: Option<i64>,
}

impl Tally {
    fn forget_losses(&mut self) {
        (self.shortfalls, self.baseline) = Default::default();
    }

    /// Two receipts have to agree, in case that a transport has reordered frames after all.
    fn loses_frames(&self) -> bool {
        let lasting = self.shortfalls[0].min(self.shortfalls[1]).zip(self.baseline);
        lasting.is_some_and(|(now, then)| now.saturating_sub(then) >= TOLERATED_LOSSES)
    }
}

fn slowness(lane: Lane) -> Ticks {
    if lane == Lane::Bulk { BULK_SLOWNESS } else { 1 }
}

#[derive(Default)]
pub(super) struct Circuit {
    pub(super) route: Option<Path>,
    /// When the peer last asked to be linked to.
    pub(super) called_at: Option<Ticks>,
    /// Whether the peer counts as linked through relays.
    pub(super) is_open: bool,
    tallies: PerLane<Tally>,
    answered_at: Option<Ticks>,
    peer: Option<Incarnation>,
    avoided: BTreeSet<Label>,
    /// Whether a route has failed lately.
    is_wary: bool,
    /// When the last route was given up. Earlier probes say nothing about the present one.
    failed_at: Ticks,
    /// What is added to the least patience, where all routes have proved slow.
    extra_patience: Ticks,
    /// What is added to the first grudge, where relays have been forgiven before.
    extra_grudge: Ticks,
}

impl Circuit {
    pub(super) fn avoided(&self) -> &BTreeSet<Label> {
        &self.avoided
    }

    pub(super) fn forget_avoided(&mut self) {
        self.avoided.clear();
    }

    /// Whether to stay on the present route, however short another is.
    pub(super) fn holds_route(&self) -> bool {
        self.is_wary && self.route.is_some()
    }

    pub(super) fn set_route(&mut self, route: Option<Path>) {
        if route.is_none() {
            (self.answered_at, self.extra_patience, self.is_wary) = (None, 0, false);
            self.tallies.each_mut().for_each(|tally| tally.unanswered.clear());
        }
        self.route = route;
    }

    /// Whether the peer has answered lately.
    pub(super) fn works(&self, now: Ticks) -> bool {
        !has_passed(CIRCUIT_SILENCE, self.answered_at, now)
    }

    pub(super) fn note_frame(&mut self, lane: Lane) {
        self.tallies[lane].frames_sent += 1;
    }

    pub(super) fn is_probe_due(&self, lane: Lane, now: Ticks) -> bool {
        let is_eager = lane == Lane::Urgent && !self.works(now);
        let interval =
            if is_eager { EAGER_PROBE_INTERVAL } else { PROBE_INTERVAL * slowness(lane) };
        has_passed(interval, self.tallies[lane].probed_at, now)
    }

    pub(super) fn note_probe(&mut self, lane: Lane, number: u64, now: Ticks) {
        let tally = &mut self.tallies[lane];
        if tally.unanswered.len() >= MAX_UNANSWERED_PROBES {
            tally.unanswered.pop_front();
        }
        tally.unanswered.push_back(Probe { number, at: now, frames_sent: tally.frames_sent });
        tally.probed_at = Some(now);
    }

    /// Takes the answer to a probe. Returns whether it shows that the peer has restarted.
    pub(super) fn note_receipt(&mut self, peer: Incarnation, receipt: Receipt, now: Ticks) -> bool {
        let unanswered = &mut self.tallies[receipt.lane].unanswered;
        let place = unanswered.iter().position(|probe| probe.number == receipt.probe);
        let Some(probe) = place.and_then(|place| unanswered.drain(..=place).next_back()) else {
            return false;
        };
        self.answered_at = Some(now);
        let has_restarted = self.peer.replace(peer).is_some_and(|former| former != peer);
        if has_restarted {
            self.tallies.each_mut().for_each(Tally::forget_losses);
        }
        if probe.at >= self.failed_at {
            let tally = &mut self.tallies[receipt.lane];
            let shortfall = probe.frames_sent.wrapping_sub(receipt.frames) as i64;
            tally.shortfalls = [Some(shortfall), tally.shortfalls[0]];
            tally.baseline = Some(tally.baseline.map_or(shortfall, |least| least.min(shortfall)));
            if receipt.lane == Lane::Bulk {
                self.extra_patience = self.extra_patience.min(2 * (now - probe.at));
            }
        }
        has_restarted
    }

    /// Whether the route has stopped answering, or loses frames.
    pub(super) fn has_failed(&self, now: Ticks) -> bool {
        LANES.into_iter().any(|lane| {
            let (tally, patience) = (&self.tallies[lane], MIN_PATIENCE + self.extra_patience);
            let oldest = tally.unanswered.iter().find(|probe| probe.at >= self.failed_at);
            tally.loses_frames()
                || oldest.is_some_and(|probe| probe.at + patience * slowness(lane) <= now)
        })
    }

    /// Gives the route up. `luck` picks the relay to avoid from now on.
    pub(super) fn give_up(&mut self, map: &Map, luck: usize, now: Ticks) {
        (self.failed_at, self.is_wary) = (now, true);
        for tally in self.tallies.each_mut() {
            tally.forget_losses();
            tally.probed_at = None;
        }
        let route = self.route.take().unwrap_or_default();
        let Some((peer, relays)) = route.split_last() else { return };
        let (before, after) = relays.split_at(luck % relays.len().max(1));
        for relay in after.iter().chain(before) {
            self.avoided.insert(*relay);
            if map.paths(&self.avoided).to(*peer).is_some() {
                return;
            }
            self.avoided.remove(relay);
        }
        self.avoided.clear();
        self.extra_patience = (self.extra_patience + MIN_PATIENCE).min(MAX_PATIENCE - MIN_PATIENCE);
    }

    /// Gives the relays that are avoided another chance, if it is time. Returns whether it was.
    pub(super) fn forgive(&mut self, now: Ticks) -> bool {
        let grudge = FIRST_GRUDGE + self.extra_grudge;
        let is_time = self.is_wary && self.failed_at + grudge <= now;
        if is_time {
            self.avoided.clear();
            self.is_wary = false;
            self.extra_grudge = (2 * grudge).min(MAX_GRUDGE) - FIRST_GRUDGE;
        }
        is_time
    }
}
