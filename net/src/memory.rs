//! A network inside one process, which delivers at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use hammerhead_protocol::Identity;
use parking_lot::RwLock;

use crate::{Inbox, Lane, Link, Topology, Transport, TransportError, WireVersion};

struct Station {
    inbox: Arc<dyn Inbox>,
    topology: Topology,
    linked: BTreeSet<Identity>,
}

impl Station {
    fn knows(&self, peer: &Identity) -> bool {
        self.topology.contacts().any(|contact| contact.identity == *peer)
    }

    fn admits(&self, peer: &Identity) -> bool {
        let guests = || self.linked.iter().filter(|guest| *guest != peer && !self.knows(guest));
        self.knows(peer) || self.topology.guests.admit(peer, guests().count())
    }

    fn set_link(&mut self, peer: Identity, up: bool) {
        let changed = if up { self.linked.insert(peer) } else { self.linked.remove(&peer) };
        if changed {
            self.inbox.link(peer, if up { Link::Up } else { Link::Down });
        }
    }
}

type Stations = BTreeMap<Identity, Station>;

/// Links two stations if one dials the other and each admits the other.
fn relink(stations: &mut Stations, one: Identity, other: Identity) {
    let up = stations.get(&one).zip(stations.get(&other)).is_some_and(|(first, second)| {
        (first.knows(&other) || second.knows(&one)) && first.admits(&other) && second.admits(&one)
    });
    for (station, peer) in [(one, other), (other, one)] {
        if let Some(station) = stations.get_mut(&station) {
            station.set_link(peer, up);
        }
    }
}

fn relink_all(stations: &mut Stations, node: Identity) {
    for peer in stations.keys().copied().filter(|peer| *peer != node).collect::<Vec<_>>() {
        relink(stations, node, peer);
    }
}

/// Joins the [`MemoryTransport`]s that it makes. Clones are the same network.
// A relay sends a frame on while it is being handed it, so senders take the lock recursively.
#[derive(Clone, Default)]
pub struct MemoryNetwork(Arc<RwLock<Stations>>);

impl MemoryNetwork {
    /// The transport of the node called `identity`.
    pub fn transport(&self, identity: Identity) -> MemoryTransport {
        MemoryTransport { network: self.clone(), identity }
    }
}

/// One node's end of a [`MemoryNetwork`].
pub struct MemoryTransport {
    network: MemoryNetwork,
    identity: Identity,
}

impl MemoryTransport {
    /// Both ends know of a link. Asking the sender's keeps a broadcast within one set.
    fn deliver(&self, stations: &Stations, own: &Station, to: &Identity, frame: Bytes) {
        if let Some(station) = stations.get(to).filter(|_| own.linked.contains(to)) {
            station.inbox.frame(self.identity, frame);
        }
    }
}

impl Transport for MemoryTransport {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        let mut stations = self.network.0.write();
        if stations.contains_key(&self.identity) {
            return Err(TransportError(format!("{} is already on this network", self.identity)));
        }
        let station = Station { inbox, topology: Topology::default(), linked: BTreeSet::new() };
        stations.insert(self.identity, station);
        Ok(())
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        let mut stations = self.network.0.write();
        let station = stations.get_mut(&self.identity);
        station.ok_or_else(|| TransportError("the transport is not open".into()))?.topology =
            topology;
        relink_all(&mut stations, self.identity);
        Ok(())
    }

    fn broadcast(&self, frame: Bytes) {
        let stations = self.network.0.read_recursive();
        let Some(own) = stations.get(&self.identity) else { return };
        for contact in &own.topology.validators {
            self.deliver(&stations, own, &contact.identity, frame.clone());
        }
    }

    fn send(&self, to: Identity, _: Lane, frame: Bytes) {
        let stations = self.network.0.read_recursive();
        if let Some(own) = stations.get(&self.identity) {
            self.deliver(&stations, own, &to, frame);
        }
    }

    /// All nodes of one process are of one build.
    fn wire_version(&self, _: &Identity) -> Option<WireVersion> {
        Some(WireVersion::NEWEST)
    }

    fn max_frame_bytes(&self) -> Option<usize> {
        Some(usize::MAX)
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        let mut stations = self.network.0.write();
        let former = stations.remove(&self.identity).map(|station| station.linked);
        relink_all(&mut stations, self.identity);
        // A guest that was turned away may fit now.
        former.into_iter().flatten().for_each(|peer| relink_all(&mut stations, peer));
        futures::future::ready(()).boxed()
    }
}
