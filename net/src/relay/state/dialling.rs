//! Telling the transport whom to dial, and where, as nodes advertise new addresses.

use hammerhead_protocol::Identity;

use super::{Effect, State};
use crate::relay::limits::{MAX_MOVE_PAUSE, REDIAL_PAUSE, Ticks};
use crate::relay::neighbour::has_passed;
use crate::{Contact, Topology};

/// The advertised addresses at which a contact is dialled.
#[derive(Default)]
pub(super) struct Whereabouts {
    addresses: Vec<String>,
    /// When it last moved, and how long it must stay. A node that kept moving could otherwise have
    /// everybody try one host after another.
    moved_at: Option<Ticks>,
    pause: Ticks,
}

impl State {
    /// The addresses that `node` has signed, without any that the transport would refuse.
    fn advertised_by(&self, node: &Identity) -> Vec<String> {
        let announcement = self.map.announcement(node.into()).filter(|held| held.origin == *node);
        let addresses = announcement.iter().flat_map(|held| &held.addresses);
        let is_usable = |address: &String| {
            Contact { identity: *node, addresses: vec![address.clone()] }.check().is_ok()
        };
        addresses.filter(|address| is_usable(address)).cloned().collect()
    }

    /// Takes up the contacts' new addresses, as far as they may move yet. Returns whether any did.
    pub(super) fn follow_moves(&mut self) -> bool {
        self.whereabouts.retain(|node, _| self.ties.contains_key(node));
        let (mut has_changed, mut is_pending) = (false, false);
        for node in self.ties.keys() {
            let addresses = self.advertised_by(node);
            let known = self.whereabouts.entry(*node).or_default();
            if known.addresses == addresses {
            } else if has_passed(known.pause, known.moved_at, self.now) {
                let pause = (2 * known.pause).clamp(REDIAL_PAUSE, MAX_MOVE_PAUSE);
                *known = Whereabouts { addresses, moved_at: Some(self.now), pause };
                has_changed = true;
            } else {
                is_pending = true;
            }
        }
        self.has_moved = is_pending;
        has_changed
    }

    pub(super) fn redial(&mut self) -> Option<Effect> {
        if !self.has_moved || !has_passed(REDIAL_PAUSE, self.redialled_at, self.now) {
            return None;
        }
        self.redialled_at = Some(self.now);
        self.follow_moves().then_some(Effect::Redial)
    }

    /// The transport's topology: whom to dial, and where.
    pub(in crate::relay) fn direct_topology(&self) -> Topology {
        let mut direct = self.topology.direct();
        for Contact { identity, addresses } in
            direct.validators.iter_mut().chain(&mut direct.upstreams)
        {
            // What the operator has said of a peer outranks what the peer says.
            let is_named = self.topology.peers.iter().any(|peer| peer.identity == *identity);
            let Some(known) = self.whereabouts.get(identity).filter(|_| !is_named) else {
                continue;
            };
            let mut unlisted = known.addresses.clone();
            unlisted.retain(|address| !addresses.contains(address));
            if !unlisted.is_empty() {
                direct.advertised.push(Contact { identity: *identity, addresses: unlisted });
            }
            addresses.retain(|address| !known.addresses.contains(address));
            addresses.splice(..0, known.addresses.iter().cloned());
        }
        direct
    }
}
