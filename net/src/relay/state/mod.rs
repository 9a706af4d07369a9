//! All that a router decides. It does no I/O: each call returns the [`Effect`]s to carry out.

mod announcing;
mod dialling;
mod receiving;
mod routing;
mod sending;

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use hammerhead_protocol::Identity;

use self::dialling::Whereabouts;
pub(super) use self::receiving::Screening;
use super::circuit::Circuit;
use super::frame::{Head, Incarnation, Label, PerLane, Version};
use super::limits::Ticks;
use super::map::Map;
use super::meter::Rate;
use super::neighbour::{Neighbour, Tie};
use super::repeats::Repeats;
use super::tree::Plan;
use crate::{Lane, Link, Route, Topology};

/// The one place in a link's queue that all strangers share.
const STRANGERS: Identity = Identity([0; 32]);

pub(super) enum Effect {
    /// Sends a frame to a neighbour.
    Send(Identity, Lane, Bytes),
    /// Sends a frame to all validators that the transport is connected to.
    Broadcast(Bytes),
    /// Makes a frame of a head and a payload, and sends it to these neighbours. With an `account`
    /// it waits among the relayed frames, and so cannot crowd out this node's own.
    Write { head: Head, payload: Bytes, lane: Lane, to: Vec<Identity>, account: Option<Identity> },
    /// Passes somebody else's envelope on.
    Forward { to: Identity, origin: Identity, lane: Lane, frame: Bytes },
    /// Hands a frame to the inbox, as its origin's.
    Deliver(Identity, Bytes),
    /// Gives the transport its topology again, since somebody has moved.
    Redial,
}

/// Changes of links, which must reach the inbox in the order in which they were decided.
pub(super) type Reports = Vec<(Identity, Link)>;

pub(super) struct State {
    me: Identity,
    incarnation: Incarnation,
    /// The addresses that this node advertises.
    addresses: Vec<String>,
    now: Ticks,
    topology: Topology,
    validators: BTreeSet<Identity>,
    /// What each contact that the transport dials is to this node.
    ties: BTreeMap<Identity, Tie>,
    neighbours: BTreeMap<Identity, Neighbour>,

    map: Map,
    /// Whether the map has changed since the routes were worked out.
    is_stale: bool,
    /// The version of this node's next announcement.
    version: Version,
    /// The live neighbours at the last tick, and since when they have been the same.
    live: (Vec<Label>, Ticks),
    /// Whether an announcement of an earlier start of this node is still about.
    is_outdated: bool,
    /// The announcements that came since the last tick, each with the neighbour that brought it.
    news: BTreeMap<Label, Label>,
    pulled_at: Option<Ticks>,
    /// Where the contacts are dialled, by their own word.
    whereabouts: BTreeMap<Identity, Whereabouts>,
    /// Whether anybody's addresses may have changed since the transport was last told.
    has_moved: bool,
    redialled_at: Option<Ticks>,

    circuits: BTreeMap<Identity, Circuit>,
    scouted_at: Option<Ticks>,
    repeats: Repeats,
    /// `None` while the transport's own broadcast reaches everybody.
    plan: Option<Plan>,
    /// The next number of an envelope, in each lane.
    numbers: PerLane<u64>,
    /// What goes to all distant nodes without stake together, any number of which may be invented.
    receipts_to_others: Rate,
    frames_to_others: Rate,
}

impl State {
    /// `started` differs from one start of the node to the next, and had better grow.
    pub(super) fn new(me: Identity, started: u64, addresses: Vec<String>) -> Self {
        Self {
            me,
            incarnation: Incarnation(started),
            addresses,
            now: 0,
            topology: Topology::default(),
            validators: BTreeSet::new(),
            ties: BTreeMap::new(),
            neighbours: BTreeMap::new(),
            map: Map::new(Label::from(&me)),
            is_stale: false,
            version: Version(started),
            live: (Vec::new(), 0),
            is_outdated: false,
            news: BTreeMap::new(),
            pulled_at: None,
            whereabouts: BTreeMap::new(),
            has_moved: false,
            redialled_at: None,
            circuits: BTreeMap::new(),
            scouted_at: None,
            repeats: Repeats::default(),
            plan: None,
            numbers: PerLane::default(),
            receipts_to_others: Rate::default(),
            frames_to_others: Rate::default(),
        }
    }

    fn label(&self) -> Label {
        Label::from(&self.me)
    }

    fn tie(&self, node: &Identity) -> Tie {
        self.ties.get(node).copied().unwrap_or(Tie::Guest)
    }

    /// Whether `node` is neither a validator nor a contact.
    pub(super) fn is_stranger(&self, node: &Identity) -> bool {
        !self.validators.contains(node) && !self.ties.contains_key(node)
    }

    /// Whose turn in a link's queue it is when something of `origin` is passed on. Strangers share
    /// one, or inventing more of them would buy a larger share of the link.
    fn account(&self, origin: Identity) -> Identity {
        if self.is_stranger(&origin) { STRANGERS } else { origin }
    }

    pub(super) fn set_topology(&mut self, topology: Topology) {
        let direct = topology.direct();
        let upstreams = direct.upstreams.iter().map(|contact| (contact.identity, Tie::Upstream));
        let peers = direct.validators.iter().chain(&topology.peers);
        self.ties = upstreams.chain(peers.map(|contact| (contact.identity, Tie::Peer))).collect();
        for (identity, neighbour) in &mut self.neighbours {
            neighbour.tie = self.ties.get(identity).copied().unwrap_or(Tie::Guest);
        }
        self.validators = topology.validators.iter().map(|contact| contact.identity).collect();
        self.map.set_roots(self.validators.iter().chain(self.ties.keys()).map(Label::from));
        (self.topology, self.is_stale) = (topology, true);
        self.follow_moves();
        self.plan_broadcasts();
    }

    /// Takes the transport's word on a link, and gives the inbox's.
    pub(super) fn on_link(
        &mut self,
        peer: Identity,
        link: Link,
        understands: bool,
    ) -> Option<Link> {
        match link {
            Link::Up => {
                let neighbour = Neighbour::new(self.tie(&peer), understands, self.now);
                self.neighbours.insert(peer, neighbour);
            }
            Link::Down => drop(self.neighbours.remove(&peer)),
            _ => {}
        }
        self.plan_broadcasts();
        let is_relayed = self.circuits.get(&peer).is_some_and(|circuit| circuit.is_open);
        (link == Link::Up || !is_relayed).then_some(link)
    }

    /// Notes a sign of life.
    pub(super) fn hear(&mut self, from: &Identity) {
        if let Some(neighbour) = self.neighbours.get_mut(from) {
            neighbour.hear(self.now);
        }
    }

    /// The route that frames for `peer` take. A link that has gone quiet is still used until a
    /// route round it has been seen to work.
    fn route_to(&self, peer: &Identity) -> Option<&[Label]> {
        let circuit = self.circuits.get(peer)?;
        circuit.route().filter(|_| circuit.is_open || !self.neighbours.contains_key(peer))
    }

    pub(super) fn is_neighbour(&self, peer: &Identity) -> bool {
        self.neighbours.contains_key(peer)
    }

    pub(super) fn is_relayed(&self, peer: &Identity) -> bool {
        self.route_to(peer).is_some()
    }

    pub(super) fn connections(&self) -> usize {
        self.neighbours.len()
    }

    pub(super) fn routes(&self) -> BTreeMap<Identity, Route> {
        let heard = self.neighbours.iter().filter(|(_, neighbour)| !neighbour.is_silent(self.now));
        let direct = heard.map(|(identity, _)| (*identity, Route::Direct));
        let relayed = self.circuits.iter().filter_map(|(peer, circuit)| {
            let (_, relays) = circuit.route().filter(|_| circuit.is_open)?.split_last()?;
            let relays = relays.iter().filter_map(|relay| self.map.identity(*relay));
            Some((*peer, Route::Relayed { via: relays.collect() }))
        });
        direct.chain(relayed).collect()
    }
}
