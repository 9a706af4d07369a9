//! `late-leader`: gets its anchor certified in good time, and then sits on the certificate.
//!
//! It holds the anchor itself, so its next header links to it and earns a point that nobody who
//! gave up on the round can earn.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::messages::{Destination, Outgoing, PeerMessage, Scheduled};
use hammerhead_actors::{NodeBuilder, NodeContext};
use hammerhead_protocol::{Schedule, VertexId};
use parking_lot::Mutex;
use tokio::time::Instant;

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
    switch.intercept(node, move |next, node| {
        let (node, schedule) = (node.clone(), schedule.clone());
        let embargoes = RefCell::new(BTreeMap::<VertexId, Instant>::new());
        Delay::new(next, move |outgoing: &Outgoing| {
            let PeerMessage::Certificates(certificates) = &outgoing.message else {
                return Duration::ZERO;
            };
            let (mut embargoes, now) = (embargoes.borrow_mut(), Instant::now());
            let vertices = certificates.iter().map(|certificate| certificate.id());
            embargoes.retain(|_, ends| *ends > now);
            // Only its own certificates are broadcast. Answers to fetches wait just as long.
            if let (Destination::Everyone, Some(schedule)) = (outgoing.to, &*schedule.lock()) {
                let anchors = vertices.clone().filter(|vertex| is_anchor(*vertex, schedule, &node));
                embargoes.extend(anchors.map(|anchor| (anchor, now + delay)));
            }
            let ends = vertices.filter_map(|vertex| embargoes.get(&vertex)).max();
            ends.map_or(Duration::ZERO, |ends| *ends - now)
        })
    })
}
