//! `selective`: votes for nobody, and gives each of its certificates to one honest peer.
//!
//! That peer links to the vertex, so the others must fetch it before they can vote for that peer.
//! With the faulty votes withheld, every round waits for those fetches.
//!
//! Where votes go to everyone, its headers go to a bare quorum that includes its conspirators. They
//! vote for each other in private, so that nobody else gathers enough.

use hammerhead_actors::messages::{Destination, Outgoing, PeerMessage};
use hammerhead_actors::{NodeBuilder, Outlet};
use hammerhead_protocol::ValidatorSet;

use super::earshot::{Earshot, bare_quorum};
use crate::fault::Switch;
use crate::fault::links::{others, send_to};
use crate::fault::valve::Relay;

pub(super) fn install(
    node: NodeBuilder,
    switch: &Switch,
    conspirators: ValidatorSet,
) -> NodeBuilder {
    let (node, earshot) = Earshot::install(node);
    switch.intercept(node, move |next: Outlet<Outgoing>, node| {
        let (node, earshot) = (node.clone(), earshot.clone());
        let (audience, _) = bare_quorum(conspirators, &node);
        let mut favoured =
            Vec::from_iter((others(&node) - conspirators).iter()).into_iter().cycle();
        Relay::new(move |mut outgoing: Outgoing| match (outgoing.to, &mut outgoing.message) {
            (_, PeerMessage::Vote(vote))
                if conspirators.contains(vote.vertex.author) && earshot.are_votes_shared() =>
            {
                next.send(outgoing);
            }
            (_, PeerMessage::Vote(_) | PeerMessage::Votes(_)) => {}
            (Destination::Everyone, PeerMessage::Header(..)) if earshot.are_votes_shared() => {
                send_to(audience & others(&node), &outgoing.message, &next, &node);
            }
            (Destination::Everyone, PeerMessage::Certificates(_)) => {
                send_to(favoured.next().into_iter().collect(), &outgoing.message, &next, &node);
            }
            (_, PeerMessage::Certificates(certificates)) => {
                certificates.retain(|certificate| !conspirators.contains(certificate.author));
                if !certificates.is_empty() {
                    next.send(outgoing);
                }
            }
            _ => next.send(outgoing),
        })
    })
}
