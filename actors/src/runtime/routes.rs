//! Whom a node reaches at the moment, and how.

use std::sync::Arc;

use hammerhead_net::Route;
use hammerhead_protocol::{Identity, Member};

use crate::NodeContext;

impl NodeContext {
    /// How many nodes this one is connected to. Those that it reaches through relays do not count.
    pub(crate) fn connections(&self) -> usize {
        self.0.core.transport.connections()
    }

    /// How much this node has passed on for others since it started.
    pub(crate) fn relayed_bytes(&self) -> u64 {
        self.0.core.transport.relayed_bytes()
    }

    /// Whether `peer` is an observer that may only read. Its own peers are none, nor is a validator
    /// that has just left and hands over its clients' transactions.
    pub(crate) fn is_reader(&self, peer: &Identity) -> bool {
        let topology = self.topology();
        topology.guests.read_only
            && !topology.contacts().chain(&topology.peers).any(|contact| contact.identity == *peer)
            && !self.recovered().former.contains(peer)
    }

    /// Whether `peer` has no stake and is reached through relays, so that anybody may have invented it.
    pub(crate) fn is_stranger(&self, peer: &Identity) -> bool {
        self.0.core.transport.is_stranger(peer)
    }

    /// Whether what this node sends to `peer` passes through relays.
    pub(crate) fn is_relayed(&self, peer: &Identity) -> bool {
        self.0.core.transport.is_relayed(peer)
    }

    /// How this node reaches each validator, by number.
    pub(crate) fn routes(&self) -> Arc<[Route]> {
        let mut routes = self.0.core.transport.routes();
        routes.insert(self.identity(), Route::Own);
        let route = |member: &Member| routes.remove(&member.identity).unwrap_or(Route::Unreachable);
        self.committee().members().iter().map(route).collect()
    }
}
