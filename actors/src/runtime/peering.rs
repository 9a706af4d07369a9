//! Whom a node connects to, which follows from each epoch's committee.

use std::sync::Arc;

use hammerhead_net::relay::MAX_ADDRESSES;
use hammerhead_net::{Contact, Guests, NetworkSigner, Topology, WireVersion};
use hammerhead_protocol::{Committee, Identity, Member, ValidatorSet};

/// What a node was told about its peers.
#[derive(Default)]
pub(crate) struct Peering {
    pub(crate) links: Option<ValidatorSet>,
    pub(crate) upstreams: Vec<Contact>,
    pub(crate) guests: Guests,
    pub(crate) joins: bool,
    pub(crate) peers: Vec<Contact>,
    pub(crate) only_peers: bool,
    pub(crate) read_only: bool,
    pub(crate) advertised: Vec<String>,
    pub(crate) key: Option<Arc<dyn NetworkSigner>>,
}

impl Peering {
    /// Refuses settings under which node `me` could not work.
    pub(crate) fn check(&self, me: Identity) -> Result<(), String> {
        let advertised = Contact { identity: me, addresses: self.advertised.clone() };
        advertised.check().map_err(|error| format!("an advertised address is wrong: {error}"))?;
        let mistake = if self.peers.iter().any(|peer| peer.identity == me) {
            "a node cannot be its own peer"
        } else if self.only_peers && self.peers.is_empty() {
            "this node is to connect only to its own peers, but it has none"
        } else if self.key.is_none() && !(self.peers.is_empty() && self.advertised.is_empty()) {
            "a node with peers of its own, or addresses to advertise, needs its `network_key`"
        } else if self.advertised.len() > MAX_ADDRESSES {
            return Err(format!("a node can advertise {MAX_ADDRESSES} addresses at most"));
        } else {
            return Ok(());
        };
        Err(mistake.into())
    }

    /// The topology of node `me` under `committee`, without the guests that [`admitting`] adds.
    pub(crate) fn topology(
        &self,
        me: Identity,
        validates: bool,
        committee: &Committee,
        genesis: &Committee,
    ) -> Topology {
        // A relay follows the chain as a validator does: by the validators' own broadcasts.
        let relays = !validates && !self.peers.is_empty();
        let mut topology = Topology::default();
        (topology.peers, topology.is_private) = (self.peers.clone(), self.only_peers || relays);
        let mut members = Vec::new();
        for Member { identity, addresses, .. } in committee.members() {
            let peer = self.peers.iter().find(|peer| peer.identity == *identity);
            let barred = self.links.zip(genesis.validator(identity));
            let is_barred =
                topology.is_private || barred.is_some_and(|(links, id)| !links.contains(id));
            let is_followed = self.upstreams.iter().any(|upstream| upstream.identity == *identity);
            let addresses = match peer {
                _ if *identity == me => continue,
                Some(peer) => peer.addresses.clone(),
                None if !is_barred => addresses.clone(),
                None if is_followed => Vec::new(),
                None if validates || relays => {
                    topology.distant.push(*identity);
                    Vec::new()
                }
                None => continue,
            };
            members.push(Contact { identity: *identity, addresses });
        }
        if validates || relays {
            topology.validators = members;
        } else if self.joins || self.upstreams.is_empty() {
            topology.upstreams = members;
        }
        for upstream in &self.upstreams {
            let mut contacts = topology.validators.iter_mut().chain(&mut topology.upstreams);
            match contacts.find(|contact| contact.identity == upstream.identity) {
                // What the operator says is newer than the committee file of a sleeper.
                Some(known) => drop(known.addresses.splice(..0, upstream.addresses.clone())),
                None => topology.upstreams.push(upstream.clone()),
            }
        }
        topology.guests = self.guests.clone();
        topology.guests.read_only |= self.read_only;
        if committee.excludes_first_release() {
            topology.oldest_wire = WireVersion::V2;
        }
        topology
    }
}

/// The contacts of `topology` that are dialled at none of the addresses that the node's own
/// committee file has for them. Whoever has edited that file expects otherwise.
pub(crate) fn bypassed<'a>(topology: &Topology, genesis: &'a Committee) -> Vec<&'a Member> {
    let is_bypassed = |member: &&Member| {
        let is_it = |contact: &&Contact| contact.identity == member.identity;
        let is_elsewhere = |contact: &Contact| {
            !contact.addresses.is_empty()
                && !contact.addresses.iter().any(|address| member.addresses.contains(address))
        };
        !member.addresses.is_empty()
            && topology.peers.iter().find(is_it).is_none()
            && topology.contacts().find(is_it).is_some_and(is_elsewhere)
    };
    genesis.members().iter().filter(is_bypassed).collect()
}

/// `topology`, with room for `members` of other committees: to catch up, or to hand over.
/// A private node makes none, since they reach it through its peers.
pub(crate) fn admitting(
    mut topology: Topology,
    members: impl Iterator<Item = Identity>,
) -> Topology {
    if topology.is_private {
        return topology;
    }
    let is_contact = |member: &Identity| topology.contacts().any(|each| each.identity == *member);
    let mut members: Vec<_> = members.filter(|member| !is_contact(member)).collect();
    members.sort_unstable();
    members.dedup();
    let Guests { only, limit, .. } = &mut topology.guests;
    if *limit == 0 && !members.is_empty() {
        *only = Some(Vec::new());
    }
    *limit = limit.saturating_add(members.len());
    only.iter_mut().for_each(|only| only.extend(&members));
    topology
}
