//! The way to one distant peer: which route is in use, whether it works, and when to leave it.
//!
//! The map only says which links exist, and a relay may still drop or delay what it is given. So
//! the route is measured (`gauge.rs`), and if it gives cause for doubt a better one is looked for
//! (`search.rs`). It stays in use until another has *proved* better. A timeout alone could not tell
//! a faulty relay from a full link, and moving to a longer route would only fill more links.
//!
//! A route that vanishes from the map has failed too, and after a failure the sender does not move
//! to a shorter route for a while. Otherwise a relay could drop frames, withdraw its link just
//! before that shows, and win the traffic back by announcing it again.

use std::cmp::Reverse;

use super::frame::{Incarnation, LANES, Label, PerLane, Receipt};
use super::gauge::Gauge;
use super::limits::{
    BULK_SLOWNESS, CALL_SILENCE, CIRCUIT_SILENCE, FIRST_GRUDGE, GUEST_SLOWNESS, MAX_GRUDGE,
    MAX_RETRY_INTERVAL, MAX_SCOUT_INTERVAL, PATIENCE, ROUND_TRIPS_OF_SILENCE, SCOUT_INTERVAL,
    SCOUTS_PER_SLOWDOWN, SLOW_ROUTE_LEISURE, Ticks,
};
use super::map::{Map, Path};
use super::neighbour::has_passed;
use super::search::{Errand, Scout, Search};
use crate::Lane;

/// What is wrong with a lane of the route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Doubt {
    Lossy,
    /// An answer is overdue, by what the route usually takes.
    Silent,
    /// It answers, but so slowly that another route may well be quicker.
    Slow,
}

fn slowness(lane: Lane) -> Ticks {
    if lane == Lane::Bulk { BULK_SLOWNESS } else { 1 }
}

#[derive(Default)]
pub(super) struct Circuit {
    route: Option<Path>,
    /// When the route or the peer was last a new one.
    renewed_at: Ticks,
    /// When the peer last asked to be linked to.
    pub(super) called_at: Option<Ticks>,
    /// Whether the peer counts as linked through relays.
    pub(super) is_open: bool,
    /// Which of the plan's trees takes broadcasts to it.
    pub(super) tree: Option<usize>,
    gauges: PerLane<Gauge>,
    /// The start of the peer that answered last, if one has.
    peer: Option<Incarnation>,
    /// When the first probe left since the last answer, on whatever route.
    asked_at: Option<Ticks>,

    search: Search,
    /// The scouts since the route was last beyond doubt, and when the last of them left.
    attempts: u64,
    scouted_at: Option<Ticks>,
    /// Whether the present route's losses have been traced.
    is_traced: bool,
    /// After a failure, since when shorter routes are passed over.
    wary_since: Option<Ticks>,
    /// What is added to the first grudge, where shorter routes have been tried again before.
    extra_grudge: Ticks,
}

impl Circuit {
    pub(super) fn route(&self) -> Option<&[Label]> {
        self.route.as_deref()
    }

    pub(super) fn gauge(&self, lane: Lane) -> &Gauge {
        &self.gauges[lane]
    }

    pub(super) fn renewed_at(&self) -> Ticks {
        self.renewed_at
    }

    /// Follows a change of the map, on which `shortest` now leads to `peer`.
    pub(super) fn review(&mut self, map: &Map, peer: Label, shortest: Option<Path>, now: Ticks) {
        let Some(shortest) = shortest else {
            let Self { called_at, is_open, extra_grudge, .. } = *self;
            *self = Self { called_at, is_open, extra_grudge, ..Self::default() };
            return;
        };
        match self.route() {
            Some(vanished) if !map.has_path(vanished) => {
                let detour = self.search.best_route(map, peer, &[], 0).unwrap_or(shortest);
                self.move_to(detour, now);
                self.wary_since = Some(now);
            }
            Some(present) if self.wary_since.is_some() || present == shortest => {}
            _ => self.move_to(shortest, now),
        }
    }

    fn move_to(&mut self, route: Path, now: Ticks) {
        (self.route, self.renewed_at, self.is_traced) = (Some(route), now, false);
        self.gauges.each_mut().for_each(Gauge::restart);
    }

    /// `least`, or longer on a route that is known to be slow.
    fn patience(&self, lane: Lane, least: Ticks) -> Ticks {
        least.max(ROUND_TRIPS_OF_SILENCE * self.gauges[lane].round_trip())
    }

    /// Whether the peer answers.
    pub(super) fn works(&self, now: Ticks) -> bool {
        let patience = self.patience(Lane::Urgent, CIRCUIT_SILENCE);
        self.peer.is_some() && self.asked_at.is_none_or(|asked| now < asked + patience)
    }

    /// Whether the peer no longer asks to be linked to.
    pub(super) fn has_hung_up(&self, now: Ticks) -> bool {
        has_passed(self.patience(Lane::Urgent, CALL_SILENCE), self.called_at, now)
    }

    pub(super) fn note_frame(&mut self, lane: Lane, number: u64) {
        self.gauges[lane].note_frame(number);
    }

    /// No round waits for a route unless both of its ends validate, and then both of them call.
    pub(super) fn is_probe_due(&self, lane: Lane, to_validator: bool, now: Ticks) -> bool {
        let leisure = if to_validator && self.called_at.is_some() { 1 } else { GUEST_SLOWNESS };
        (lane == Lane::Urgent || self.works(now))
            && self.gauges[lane].is_probe_due(leisure * slowness(lane), now)
    }

    pub(super) fn note_probe(&mut self, lane: Lane, number: u64, now: Ticks) {
        self.gauges[lane].note_probe(number, now);
        if lane == Lane::Urgent {
            self.asked_at.get_or_insert(now);
        }
    }

    /// Takes the answer to a probe. Returns whether it shows that the peer has restarted.
    pub(super) fn note_receipt(&mut self, peer: Incarnation, receipt: Receipt, now: Ticks) -> bool {
        if !self.gauges[receipt.lane].note_receipt(receipt, now) {
            return false;
        }
        self.asked_at = None;
        let has_restarted = self.peer.replace(peer).is_some_and(|former| former != peer);
        if has_restarted {
            self.gauges.each_mut().for_each(Gauge::forget_losses);
            self.renewed_at = now;
        }
        if self.worst_doubt(now).is_none() && self.wary_since.is_none_or(|at| at + PATIENCE < now) {
            self.attempts = 0;
        }
        has_restarted
    }

    fn doubt(&self, lane: Lane, now: Ticks) -> Option<Doubt> {
        let (gauge, least) = (&self.gauges[lane], PATIENCE * slowness(lane));
        if gauge.loses_frames() {
            Some(Doubt::Lossy)
        } else if gauge.silence(now) >= self.patience(lane, least) {
            Some(Doubt::Silent)
        } else {
            (gauge.round_trip() >= least).then_some(Doubt::Slow)
        }
    }

    /// Of two slow lanes the worse is the slower for its kind. If it were always the same one, a
    /// relay could keep that one a little slow and delay the other without bound.
    fn worst_doubt(&self, now: Ticks) -> Option<(Doubt, Lane)> {
        let doubts = LANES.into_iter().filter_map(|lane| Some((self.doubt(lane, now)?, lane)));
        doubts.min_by_key(|&(doubt, lane)| {
            let delay = self.gauges[lane].round_trip() / slowness(lane);
            (doubt, (doubt == Doubt::Slow).then_some(Reverse(delay)))
        })
    }

    pub(super) fn scouted_at(&self) -> Option<Ticks> {
        self.scouted_at
    }

    /// What a scout is needed for now, and in which lane. `congestion` is how long a round trip may
    /// well take, by how full this node's own links are.
    pub(super) fn errand(&self, congestion: Ticks, now: Ticks) -> Option<(Errand, Lane)> {
        self.route.as_ref()?;
        let Some((doubt, lane)) = self.worst_doubt(now) else {
            let is_over = self.wary_since? + FIRST_GRUDGE + self.extra_grudge <= now;
            return is_over.then_some((Errand::Return, Lane::Bulk));
        };
        if doubt == Doubt::Lossy && !self.is_traced {
            return Some((Errand::Trace, lane));
        }
        let leisure = if doubt == Doubt::Slow { SLOW_ROUTE_LEISURE } else { 1 };
        let slowdown = 1 + self.attempts / SCOUTS_PER_SLOWDOWN;
        // A faulty relay can make the round trip as long as it likes, but not the search.
        let round_trip = self.gauges[lane].round_trip().min(congestion).min(MAX_RETRY_INTERVAL);
        let interval = (SCOUT_INTERVAL * slowdown).clamp(round_trip, MAX_SCOUT_INTERVAL) * leisure;
        has_passed(interval, self.scouted_at, now).then_some((Errand::Explore, lane))
    }

    /// The route for a scout with this errand, which then counts as sent in envelope `number`.
    pub(super) fn send_scout(
        &mut self,
        map: &Map,
        (errand, lane): (Errand, Lane),
        number: u64,
        now: Ticks,
    ) -> Option<Path> {
        let present = self.route.clone()?;
        let peer = *present.last()?;
        self.scouted_at = Some(now);
        let route = match errand {
            Errand::Trace => {
                self.is_traced = true;
                present
            }
            Errand::Explore => {
                self.attempts += 1;
                if self.doubt(lane, now) == Some(Doubt::Slow) {
                    self.gauges[lane].probe_at_once();
                }
                self.search.best_route(map, peer, &present, self.attempts)?
            }
            Errand::Return => {
                let grudge = FIRST_GRUDGE + self.extra_grudge;
                self.extra_grudge = (2 * grudge).min(MAX_GRUDGE) - FIRST_GRUDGE;
                self.wary_since = Some(now);
                let shortest = map.paths().to(peer)?;
                if shortest == present {
                    (self.wary_since, self.search) = Default::default();
                    return None;
                }
                shortest
            }
        };
        self.search.note_scout(Scout { errand, lane, number, at: now, route: route.clone() });
        Some(route)
    }

    /// Takes the answer of `node` to a scout. Returns whether the circuit has moved to its route.
    pub(super) fn note_sighting(
        &mut self,
        map: &Map,
        node: Label,
        (lane, number): (Lane, u64),
        now: Ticks,
    ) -> bool {
        let (doubt, usual) = (self.doubt(lane, now), self.gauges[lane].round_trip());
        let (silence, hops) = (self.gauges[lane].silence(now), self.route().map_or(0, <[_]>::len));
        let Some(scout) = self.search.note_answer(node, (lane, number), now) else { return false };
        let (took, errand) = (now - scout.at, scout.errand);
        let is_better = match (errand, doubt) {
            (Errand::Explore, Some(Doubt::Lossy | Doubt::Silent)) => true,
            // It must have beaten the probe that left with it, or the queues may just have drained.
            // And a longer route has to make up for the links that it would fill.
            (Errand::Explore, Some(Doubt::Slow)) => {
                silence >= took
                    && 2 * took * (scout.route.len().div_ceil(hops.max(1)) as Ticks) < usual
            }
            (Errand::Return, _) => took < usual.max(PATIENCE),
            (Errand::Explore, None) | (Errand::Trace, _) => false,
        };
        let moves = is_better && scout.at >= self.renewed_at && map.has_path(&scout.route);
        if moves {
            let route = scout.route.clone();
            self.move_to(route, now);
            let is_slower = |gauge: &&mut Gauge| gauge.round_trip() > took;
            self.gauges.each_mut().filter(is_slower).for_each(|gauge| gauge.expect(took));
            self.gauges[lane].expect(took);
            self.wary_since = (errand == Errand::Explore).then_some(now);
            // The peer has answered, so a link that is still up need not go down.
            self.asked_at.take_if(|_| self.is_open);
        }
        moves
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn of_two_slow_lanes_the_slower_for_its_kind_is_scouted() {
        for (urgent, bulk, scouted) in [(1, 10, Lane::Bulk), (3, 4, Lane::Urgent)] {
            let mut circuit = Circuit { route: Some(vec![Label(1, 1)]), ..Circuit::default() };
            circuit.gauges[Lane::Urgent].expect(urgent * PATIENCE);
            circuit.gauges[Lane::Bulk].expect(bulk * PATIENCE);
            assert_eq!(circuit.errand(0, 0), Some((Errand::Explore, scouted)));
        }
    }
}
