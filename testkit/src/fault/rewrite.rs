//! Faults that only change or drop what a validator sends.

use hammerhead_actors::messages::{Destination, Outgoing, PeerMessage};
use hammerhead_actors::{NodeContext, Outlet};
use hammerhead_protocol::crypto::{Signature, Statement};
use hammerhead_protocol::{Certificate, HeaderDigest, ValidatorSet, VertexId, Vote};

use super::links::{others, send_to};
use super::valve::Relay;

pub(super) fn withhold_votes(next: Outlet<Outgoing>, _: &NodeContext) -> Relay<Outgoing> {
    Relay::new(move |outgoing: Outgoing| {
        if !matches!(outgoing.message, PeerMessage::Vote(_) | PeerMessage::Votes(_)) {
            next.send(outgoing);
        }
    })
}

pub(super) fn withhold_batches(next: Outlet<Outgoing>, node: &NodeContext) -> Relay<Outgoing> {
    let me: ValidatorSet = node.validator().into_iter().collect();
    let mut favoured = ValidatorSet::default();
    for peer in others(node).iter() {
        if !node.committee().stakes().is_quorum(&(favoured | me)) {
            favoured.insert(peer);
        }
    }
    let node = node.clone();
    Relay::new(move |outgoing: Outgoing| match (outgoing.to, &outgoing.message) {
        (Destination::Everyone, PeerMessage::Batch(_)) => {
            send_to(favoured, &outgoing.message, &next, &node)
        }
        (
            Destination::Peer(_),
            PeerMessage::Batch(_) | PeerMessage::Certificates(_) | PeerMessage::NotHeld(_),
        ) => {}
        _ => next.send(outgoing),
    })
}

/// A well-formed signature on something else, which only a pairing exposes.
fn wrong_signature(node: &NodeContext) -> Option<Signature> {
    node.signer()?.sign(&Statement([1; 32])).ok()
}

pub(super) fn bad_votes(next: Outlet<Outgoing>, node: &NodeContext) -> Relay<Outgoing> {
    let (wrong, mut invented) = (wrong_signature(node), 0);
    Relay::new(move |outgoing: Outgoing| {
        if let (PeerMessage::Vote(vote), Some(signature)) = (&outgoing.message, wrong) {
            invented += 1;
            let vertex = VertexId::new(vote.vertex.round + 1 + invented % 64, vote.vertex.author);
            let for_nothing =
                Vote { vertex, digest: HeaderDigest([invented as u8; 32]), signature };
            let message = PeerMessage::Votes([Vote { signature, ..*vote }, for_nothing].into());
            next.send(Outgoing { to: Destination::Everyone, message });
        }
        if !matches!(outgoing.message, PeerMessage::Votes(_)) {
            next.send(outgoing);
        }
    })
}

pub(super) fn bad_signatures(next: Outlet<Outgoing>, node: &NodeContext) -> Relay<Outgoing> {
    let wrong = wrong_signature(node);
    Relay::new(move |mut outgoing: Outgoing| {
        match (&mut outgoing.message, wrong) {
            (PeerMessage::Vote(vote), Some(wrong)) => vote.signature = wrong,
            (PeerMessage::Votes(votes), Some(signature)) => {
                *votes = votes.iter().map(|vote| Vote { signature, ..*vote }).collect();
            }
            (PeerMessage::Certificates(certificates), Some(wrong)) => {
                for each in certificates {
                    *each = Certificate::new(each.header().clone(), each.signers(), wrong);
                }
            }
            _ => {}
        }
        next.send(outgoing);
    })
}
