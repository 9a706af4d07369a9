//! Whom a node connects to, which follows from each epoch's committee.

use hammerhead_net::{Contact, Guests, Topology, WireVersion};
use hammerhead_protocol::{Committee, Identity, Member, ValidatorSet};

/// What a node was told about its peers.
#[derive(Default)]
pub(crate) struct Peering {
    pub(crate) links: Option<ValidatorSet>,
    pub(crate) upstreams: Vec<Contact>,
    pub(crate) guests: Guests,
    pub(crate) joins: bool,
}

impl Peering {
    /// The topology of node `me` under `committee`, without the guests that [`admitting`] adds.
    pub(crate) fn topology(
        &self,
        me: Identity,
        validates: bool,
        committee: &Committee,
        genesis: &Committee,
    ) -> Topology {
        let linked = |member: &&Member| {
            let barred = self.links.zip(genesis.validator(&member.identity));
            member.identity != me && barred.is_none_or(|(links, id)| links.contains(id))
        };
        let contact = |member: &Member| Contact {
            identity: member.identity,
            addresses: member.addresses.clone(),
        };
        let members: Vec<_> = committee.members().iter().filter(linked).map(contact).collect();
        let mut topology = Topology::default();
        if validates {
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
        if committee.rules().excludes_first_release() {
            topology.oldest_wire = WireVersion::V2;
        }
        topology
    }
}

/// `topology`, with room for `members` of other committees: to catch up, or to hand over.
pub(crate) fn admitting(
    mut topology: Topology,
    members: impl Iterator<Item = Identity>,
) -> Topology {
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
