//! What a router does at each tick: choosing routes, probing them, and reporting who is linked.

use std::collections::BTreeSet;

use bytes::Bytes;
use hammerhead_protocol::Identity;

use super::{Effect, Reports, State};
use crate::relay::frame::{Content, LANES, Label, Notary};
use crate::relay::limits::{CIRCUIT_SILENCE, REDIAL_PAUSE};
use crate::relay::neighbour::has_passed;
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
        if self.has_moved && has_passed(REDIAL_PAUSE, self.redialled_at, self.now) {
            (self.has_moved, self.redialled_at) = (false, Some(self.now));
            effects.push(Effect::Redial);
        }

        let has_dropped = self.drop_circuits(is_stale, reports);
        let has_failures = self.give_up_routes(is_stale);
        if is_stale || has_failures {
            self.choose_routes();
        }
        if self.report_circuits(reports) || is_stale || has_dropped || has_failures {
            self.plan_broadcasts();
        }
        LANES.into_iter().for_each(|lane| self.probe(lane, &mut effects));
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
            let has_hung_up = has_passed(CIRCUIT_SILENCE, self.circuits[*peer].called_at, self.now);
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

    /// Returns whether any route has to be chosen anew.
    fn give_up_routes(&mut self, is_stale: bool) -> bool {
        let mut has_changed = false;
        for (peer, circuit) in &mut self.circuits {
            let has_vanished =
                is_stale && circuit.route.as_ref().is_some_and(|route| !self.map.has_path(route));
            if has_vanished || circuit.has_failed(self.now) {
                // Arbitrary, yet the same in each run of a simulation.
                let seed = [&self.me.0[..], &peer.0, &self.now.to_be_bytes()].concat();
                circuit.give_up(&self.map, blake3::hash(&seed).as_bytes()[0].into(), self.now);
                has_changed = true;
            } else if circuit.forgive(self.now) {
                has_changed = true;
            }
        }
        has_changed
    }

    fn choose_routes(&mut self) {
        let distant: Vec<_> = self.validators.iter().filter(|peer| self.is_distant(peer)).collect();
        for peer in distant {
            self.circuits.entry(*peer).or_default();
        }
        if self.circuits.is_empty() {
            return;
        }
        let shortest = self.map.paths(&BTreeSet::new());
        for (peer, circuit) in self.circuits.iter_mut().filter(|(_, each)| !each.holds_route()) {
            let is_wary = !circuit.avoided().is_empty();
            let detour =
                is_wary.then(|| self.map.paths(circuit.avoided()).to(peer.into())).flatten();
            if detour.is_none() {
                circuit.forget_avoided();
            }
            circuit.set_route(detour.or_else(|| shortest.to(peer.into())));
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
        let is_relay =
            |peer: &Identity| self.neighbours[peer].is_peer() && !self.validators.contains(peer);
        let has_relays =
            self.topology.peers.iter().any(|peer| {
                self.neighbours.contains_key(&peer.identity) && is_relay(&peer.identity)
            });
        let mut distant = self.circuits.keys().filter_map(|peer| self.route_to(peer)).peekable();
        let needs_plan = has_relays || distant.peek().is_some();
        let near = self.neighbours.keys().copied().filter(|peer| {
            (self.validators.contains(peer) || is_relay(peer)) && !self.is_relayed(peer)
        });
        self.plan = needs_plan.then(|| Plan::new(distant, near));
    }

    fn probe(&mut self, lane: Lane, effects: &mut Vec<Effect>) {
        let mut due = Vec::new();
        for (peer, circuit) in &mut self.circuits {
            if let Some(route) =
                circuit.route.as_ref().filter(|_| circuit.is_probe_due(lane, self.now))
            {
                let hops = Tree::of(route).hops;
                // The envelopes below take the lane's next numbers, in this order.
                circuit.note_probe(lane, self.numbers[lane] + due.len() as u64, self.now);
                due.push((hops, Content::Probe { calling: self.validators.contains(peer) }));
            }
        }
        for (hops, probe) in due {
            effects.push(self.envelop(hops, lane, probe, Bytes::new()));
        }
    }
}
