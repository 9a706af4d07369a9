//! `adopt-flood`: with each header, asks every peer to get tiny batches ordered for it, and some
//! that have been ordered already.

use hammerhead_actors::messages::{Destination, Payload, PeerMessage};
use hammerhead_actors::{NodeBuilder, Outlet};

use super::MAX_ADOPTIONS;
use super::junk::Junk;
use super::replay::LatelyOrdered;
use crate::fault::Switch;
use crate::fault::valve::Relay;

pub(super) fn install(node: NodeBuilder, switch: &Switch, batches: usize) -> NodeBuilder {
    let (node, ordered) = LatelyOrdered::watch(node);
    switch.intercept(node, move |next: Outlet<Payload>, node| {
        let (node, ordered, mut junk) = (node.clone(), ordered.clone(), Junk::new(node));
        // Peers still know the latest as ordered. The first, they will forget.
        let mut old = Vec::new();
        Relay::new(move |payload: Payload| {
            next.send(payload);
            if old.is_empty() {
                old = ordered.lock().not_by(node.validator());
            }
            let mut asked = Vec::new();
            for _ in 0..batches {
                let batch = junk.tiny();
                asked.push(batch.reference());
                junk.spread(batch);
            }
            asked.extend(old.iter().take(MAX_ADOPTIONS - batches));
            node.transmit(Destination::Everyone, PeerMessage::Adopt(asked));
        })
    })
}
