//! `selective`: votes for nobody, and gives each of its certificates to one honest peer.
//!
//! That peer links to the vertex, so the others must fetch it before they can vote for that peer.
//! With the faulty votes withheld, every round waits for those fetches.

use hammerhead_actors::messages::{Destination, Outgoing, PeerMessage};
use hammerhead_actors::{NodeBuilder, Outlet};
use hammerhead_protocol::ValidatorSet;

use crate::fault::Switch;
use crate::fault::links::{others, send_to};
use crate::fault::valve::Relay;

pub(super) fn install(
    node: NodeBuilder,
    switch: &Switch,
    conspirators: ValidatorSet,
) -> NodeBuilder {
    switch.intercept(node, move |next: Outlet<Outgoing>, node| {
        let node = node.clone();
        let mut favoured =
            Vec::from_iter((others(&node) - conspirators).iter()).into_iter().cycle();
        Relay::new(move |mut outgoing: Outgoing| match (outgoing.to, &mut outgoing.message) {
            (_, PeerMessage::Vote(_)) => {}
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
