//! Faults that abuse a leader's carrying of the others' batches.
//!
//! `private-batches` gives a batch to each coming leader alone, so that the voters must fetch it
//! before they can vote for an anchor that carries it. `carry-nothing` leads, and names only its own.

use std::sync::Arc;

use hammerhead_actors::messages::{Carriable, Destination, Payload, PeerMessage, Scheduled};
use hammerhead_actors::{NodeBuilder, Outlet};
use hammerhead_protocol::Schedule;
use parking_lot::Mutex;

use super::junk::Junk;
use crate::fault::Switch;
use crate::fault::valve::{Relay, watch};

pub(super) fn install_private_batches(node: NodeBuilder, switch: &Switch) -> NodeBuilder {
    let schedule = Arc::<Mutex<Option<Arc<Schedule>>>>::default();
    let node = watch(node, &schedule, |known, Scheduled(schedule)| *known = Some(schedule));
    switch.intercept(node, move |next: Outlet<Payload>, node| {
        let (node, schedule, mut junk) = (node.clone(), schedule.clone(), Junk::new(node));
        Relay::new(move |payload: Payload| {
            let leader = schedule.lock().as_ref().map(|schedule| schedule.leader(payload.0 + 1));
            if let Some(leader) = leader.filter(|leader| Some(*leader) != node.validator()) {
                let to = Destination::Peer(node.committee().members()[leader.index()].identity);
                node.transmit(to, PeerMessage::Batch(junk.tiny().bytes().clone()));
            }
            next.send(payload);
        })
    })
}

pub(super) fn install_carry_nothing(node: NodeBuilder, switch: &Switch) -> NodeBuilder {
    switch.intercept(node, |_: Outlet<Carriable>, _| Relay::new(|_: Carriable| ()))
}
