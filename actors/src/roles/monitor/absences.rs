//! Why each peer that a node should be connected to is not.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_net::{Link, Topology};
use hammerhead_protocol::{Committee, Identity};
use tokio::time::Instant;

use crate::AbsentPeer;

struct Absence {
    peer: AbsentPeer,
    since: Instant,
    announced: bool,
}

/// One entry for each contact, which is `None` while it is connected.
pub(super) struct Absences {
    contacts: BTreeMap<Identity, Option<Absence>>,
}

impl Absence {
    fn begin(committee: &Committee, identity: Identity, cause: &str, now: Instant) -> Self {
        let validator = committee.validator(&identity);
        let peer = AbsentPeer { identity, validator, cause: cause.to_owned() };
        Self { peer, since: now, announced: false }
    }
}

impl Absences {
    pub(super) fn new(committee: &Committee, topology: &Topology, now: Instant) -> Self {
        let absent = topology.contacts().chain(&topology.peers).map(|contact| {
            let cause = if topology.distant.contains(&contact.identity) {
                "no route through this node's peers leads to it"
            } else if contact.addresses.is_empty() {
                "no address is known for it, and it has not connected"
            } else {
                "it has not answered yet"
            };
            (contact.identity, Some(Absence::begin(committee, contact.identity, cause, now)))
        });
        Self { contacts: absent.collect() }
    }

    pub(super) fn note(
        &mut self,
        committee: &Committee,
        peer: Identity,
        link: &Link,
        now: Instant,
    ) {
        let Some(entry) = self.contacts.get_mut(&peer) else { return };
        match (link, &mut *entry) {
            (Link::Up, _) => *entry = None,
            (Link::Down, None) => {
                *entry = Some(Absence::begin(committee, peer, "the connection was lost", now));
            }
            (Link::Refused(reason), _) => self.explain(peer, reason),
            _ => {}
        }
    }

    /// Notes why `peer` is down, if it is.
    pub(super) fn explain(&mut self, peer: Identity, cause: &str) {
        if let Some(Some(absence)) = self.contacts.get_mut(&peer) {
            cause.clone_into(&mut absence.peer.cause);
        }
    }

    /// The validators in their order, and then the others.
    pub(super) fn list(&self) -> Vec<AbsentPeer> {
        let mut all: Vec<_> = self.contacts.values().flatten().map(|it| it.peer.clone()).collect();
        all.sort_by_key(|peer| (peer.validator.is_none(), peer.validator));
        all
    }

    /// Those that have been absent for `span` by `now`. Each absence is given once.
    pub(super) fn newly_lasting(&mut self, span: Duration, now: Instant) -> Vec<AbsentPeer> {
        let due = |absence: &mut Absence| {
            let due =
                absence.since + span <= now && !std::mem::replace(&mut absence.announced, true);
            due.then(|| absence.peer.clone())
        };
        self.contacts.values_mut().flatten().filter_map(due).collect()
    }
}
