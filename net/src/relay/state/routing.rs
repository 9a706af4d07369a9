//! What a router does at each tick: choosing routes, probing them, and reporting who is linked.

use bytes::Bytes;
use hammerhead_protocol::Identity;

use super::{Effect, Reports, State};
use crate::relay::frame::{Content, LANES, Label, Notary};
use crate::relay::limits::{CONGESTION_MULTIPLE, PEERS_PER_SCOUT, SCOUT_INTERVAL};
use crate::relay::neighbour::{Neighbour, has_passed};
use crate::relay::search::Errand;
use crate::relay::tree::{Plan, Tree};
use crate::{Lane, Link};

impl State {
    pub(in crate::relay) fn tick(&mut self, notary: &Notary, reports: &mut Reports) -> Vec<Effect> {
        let mut effects = Vec::new();
        self.now += 1;
        self.announce(notary);
        let is_stale = std::mem::take(&mut self.is_stale);
        if is_stale {
            self.map.review();
        }
        self.push_news(&mut effects);
        self.send_heartbeats(&mut effects);
        self.pull(&mut effects);
        effects.extend(self.redial());

        let has_dropped = self.drop_circuits(is_stale, reports);
        if is_stale {
            self.choose_routes();
        }
        if self.report_circuits(reports) || is_stale || has_dropped {
            self.plan_broadcasts();
        }
        // A scout leaves behind the probe that it is to race.
        let scouts = self.scout();
        LANES.into_iter().for_each(|lane| self.probe(lane, &mut effects));
        effects.extend(scouts);
        effects
    }

    /// Whether `peer` relays at all, and the two of them do not both announce a link.
    pub(super) fn is_distant(&self, peer: &Identity) -> bool {
        let (me, node) = (self.label(), Label::from(peer));
        self.map.identity(node) == Some(*peer)
            && !(self.map.lists(me, node) && self.map.lists(node, me))
    }

    /// Drops the circuits that are no longer needed. Returns whether there were any.
    fn drop_circuits(&mut self, is_stale: bool, reports: &mut Reports) -> bool {
        let is_needless = |peer: &&Identity| {
            let has_hung_up = self.circuits[*peer].has_hung_up(self.now);
            has_hung_up && !self.validators.contains(peer) || is_stale && !self.is_distant(peer)
        };
        let needless: Vec<_> = self.circuits.keys().filter(is_needless).copied().collect();
        for peer in &needless {
            let was_open = self.circuits.remove(peer).is_some_and(|circuit| circuit.is_open);
            if was_open && !self.neighbours.contains_key(peer) {
                reports.push((*peer, Link::Down));
            }
        }
        !needless.is_empty()
    }

    fn choose_routes(&mut self) {
        let distant: Vec<_> = self.validators.iter().filter(|peer| self.is_distant(peer)).collect();
        for peer in distant {
            self.circuits.entry(*peer).or_default();
        }
        if self.circuits.is_empty() {
            return;
        }
        let shortest = self.map.paths();
        for (peer, circuit) in &mut self.circuits {
            circuit.review(&self.map, peer.into(), shortest.to(peer.into()), self.now);
        }
    }

    /// A distant peer is linked while it answers probes, whatever the map says. Returns whether
    /// that has changed for anybody.
    fn report_circuits(&mut self, reports: &mut Reports) -> bool {
        let mut has_changed = false;
        for (peer, circuit) in &mut self.circuits {
            let works = circuit.works(self.now);
            if std::mem::replace(&mut circuit.is_open, works) != works {
                has_changed = true;
                if !self.neighbours.contains_key(peer) {
                    reports.push((*peer, if works { Link::Up } else { Link::Down }));
                }
            }
        }
        has_changed
    }

    /// Broadcasts are for validators, and for relays, which follow the chain by them.
    pub(super) fn plan_broadcasts(&mut self) {
        let mut plan = Plan::default();
        let mut distant =
            Vec::from_iter(self.circuits.keys().map(|peer| (self.is_stranger(peer), *peer)));
        // Strangers come last, so that their routes cannot push anybody else into a further tree.
        distant.sort_unstable();
        for (is_stranger, peer) in distant {
            let Some(circuit) = self.circuits.get_mut(&peer) else { continue };
            let is_used = circuit.is_open || !self.neighbours.contains_key(&peer);
            circuit.tree = match circuit.route().filter(|_| is_used) {
                Some(route) if is_stranger => plan.add_stranger(route),
                route => route.map(|route| plan.add_distant(route)),
            };
        }
        let is_relay = |peer: &Identity| {
            self.neighbours.get(peer).is_some_and(Neighbour::is_peer)
                && !self.validators.contains(peer)
        };
        let has_relays = self.topology.peers.iter().any(|peer| is_relay(&peer.identity));
        self.plan = (has_relays || !plan.trees.is_empty()).then(|| {
            let near = self.neighbours.keys().filter(|peer| {
                (self.validators.contains(peer) || is_relay(peer)) && !self.is_relayed(peer)
            });
            near.for_each(|neighbour| plan.add_neighbour(*neighbour));
            plan
        });
    }

    fn probe(&mut self, lane: Lane, effects: &mut Vec<Effect>) {
        let mut due = Vec::new();
        for (peer, circuit) in &mut self.circuits {
            let calling = self.validators.contains(peer);
            if let Some(route) =
                circuit.route().filter(|_| circuit.is_probe_due(lane, calling, self.now))
            {
                let tree = Tree::of(route);
                // The envelopes below take the lane's next numbers, in this order.
                circuit.note_probe(lane, self.numbers[lane] + due.len() as u64, self.now);
                due.push((*peer, tree, Content::Probe { calling }));
            }
        }
        for (peer, tree, probe) in due {
            effects.push(self.envelop(Some(peer), tree.hops, lane, probe, Bytes::new()));
        }
    }

    /// Sends scouts for the peers that have waited longest for one. When all of this node's links
    /// are full, all routes fall silent together, and scouts must not add to that.
    fn scout(&mut self) -> Vec<Effect> {
        let (now, mut effects) = (self.now, Vec::new());
        if self.circuits.is_empty() {
            return effects;
        }
        let live = self.neighbours.values().filter(|neighbour| neighbour.is_live(now));
        let round_trips = live.map(Neighbour::round_trip);
        let pause = (SCOUT_INTERVAL / 2).max(2 * round_trips.clone().min().unwrap_or(0));
        let congestion = CONGESTION_MULTIPLE * round_trips.max().unwrap_or(0);
        let mut due = Vec::from_iter(self.circuits.iter().filter_map(|(peer, circuit)| {
            Some((circuit.errand(congestion, now)?, circuit.scouted_at(), *peer))
        }));
        if due.is_empty() || !has_passed(pause, self.scouted_at, now) {
            return effects;
        }
        // Strangers come last, since there may be any number of them.
        due.sort_by_key(|(_, scouted_at, peer)| (self.is_stranger(peer), *scouted_at));
        due.truncate(self.circuits.len().div_ceil(PEERS_PER_SCOUT));
        self.scouted_at = Some(now);
        for ((errand, lane), _, peer) in due {
            let Some(circuit) = self.circuits.get_mut(&peer) else { continue };
            let is_trace = errand == Errand::Trace;
            let traced = if is_trace { circuit.gauge(lane).latest_frames() } else { Vec::new() };
            let route = circuit.send_scout(&self.map, (errand, lane), self.numbers[lane], now);
            if let Some(Tree { hops, .. }) = route.as_deref().map(Tree::calling_at_all) {
                let scout = Content::Scout(traced);
                effects.push(self.envelop(Some(peer), hops, lane, scout, Bytes::new()));
            }
        }
        effects
    }
}
