//! `late-leader`: gets its anchor certified in good time, and then sits on the certificate.
//!
//! It holds the anchor itself, so its next header links to it and earns a point that nobody who
//! gave up on the round can earn. Where votes go to everyone, it sits on the header instead.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::messages::{Destination, Outgoing, PeerMessage, Scheduled};
use hammerhead_actors::{NodeBuilder, NodeContext};
use hammerhead_protocol::{Schedule, VertexId};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::earshot::Earshot;
use crate::fault::Switch;
use crate::fault::links::Delay;
use crate::fault::valve::watch;

fn is_anchor(vertex: VertexId, schedule: &Schedule, node: &NodeContext) -> bool {
    let has_anchor = node.committee().parameters().pipelined || vertex.round.0.is_multiple_of(2);
    has_anchor && vertex.round > schedule.last && schedule.anchor(vertex.round) == vertex
}

pub(super) fn install(node: NodeBuilder, switch: &Switch, delay: Duration) -> NodeBuilder {
    let schedule = Arc::<Mutex<Option<Arc<Schedule>>>>::default();
    let node = watch(node, &schedule, |known, Scheduled(schedule)| *known = Some(schedule));
    let (node, earshot) = Earshot::install(node);
    switch.intercept(node, move |next, node| {
        let (node, schedule, earshot) = (node.clone(), schedule.clone(), earshot.clone());
        let embargoes = RefCell::new(BTreeMap::<VertexId, Instant>::new());
        Delay::new(next, move |outgoing: &Outgoing| {
            let vertices = match (&outgoing.message, earshot.are_votes_shared()) {
                (PeerMessage::Header(header, _), true) => vec![header.id()],
                (PeerMessage::Certificates(all), false) => {
                    all.iter().map(|each| each.id()).collect()
                }
                _ => return Duration::ZERO,
            };
            let (mut embargoes, now) = (embargoes.borrow_mut(), Instant::now());
            let vertices = vertices.into_iter();
            embargoes.retain(|_, ends| *ends > now);
            // Only its own are broadcast. Repeats and answers to fetches wait just as long.
            if let (Destination::Everyone, Some(schedule)) = (outgoing.to, &*schedule.lock()) {
                let anchors = vertices.clone().filter(|vertex| is_anchor(*vertex, schedule, &node));
                embargoes.extend(anchors.map(|anchor| (anchor, now + delay)));
            }
            let ends = vertices.filter_map(|vertex| embargoes.get(&vertex)).max();
            ends.map_or(Duration::ZERO, |ends| *ends - now)
        })
    })
}
