//! `replay-batches`: names enough empty transactions to flush the deduplication window, and then
//! batches of others that were ordered before those.

use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::messages::{Committed, Payload};
use hammerhead_actors::{NodeBuilder, Outlet};
use hammerhead_protocol::{BatchRef, ValidatorId};
use parking_lot::Mutex;

use super::junk::{Beat, Junk};
use crate::fault::Switch;
use crate::fault::valve::{Relay, watch};

const REMEMBERED_BATCHES: usize = 64;

/// The batches that were ordered last, each with the author of the vertex that named it.
#[derive(Default)]
pub(super) struct LatelyOrdered(Vec<(ValidatorId, BatchRef)>);

impl LatelyOrdered {
    pub(super) fn watch(node: NodeBuilder) -> (NodeBuilder, Arc<Mutex<Self>>) {
        let ordered = Arc::default();
        let node = watch(node, &ordered, |Self(ordered), Committed(commit)| {
            for vertex in &commit.certificates {
                ordered.extend(vertex.batches.iter().map(|batch| (vertex.author, *batch)));
            }
            ordered.drain(..ordered.len().saturating_sub(REMEMBERED_BATCHES));
        });
        (node, ordered)
    }

    pub(super) fn not_by(&self, author: Option<ValidatorId>) -> Vec<BatchRef> {
        self.0.iter().filter(|(by, _)| Some(*by) != author).map(|(_, batch)| *batch).collect()
    }
}

pub(super) fn install(node: NodeBuilder, switch: &Switch, every: Duration) -> NodeBuilder {
    let (node, ordered) = LatelyOrdered::watch(node);
    switch.intercept(node, move |next: Outlet<Payload>, node| {
        let (node, ordered) = (node.clone(), ordered.clone());
        let (mut junk, mut beat) = (Junk::new(&node), Beat::new(every));
        let (mut victims, mut unflushed) = (Vec::new(), 0);
        Relay::new(move |Payload(round, mut payload)| {
            if victims.is_empty() {
                victims = ordered.lock().not_by(node.validator());
                if !victims.is_empty() && !beat.strikes() {
                    victims.clear();
                }
                unflushed = node.committee().parameters().dedup_window;
            }
            while !victims.is_empty() && unflushed > 0 {
                let batch = junk.crowded(unflushed);
                if !junk.fit(batch.reference(), &mut payload) {
                    break;
                }
                unflushed -= batch.ids().len();
                junk.spread(batch);
            }
            if unflushed == 0 {
                victims.retain(|victim| !junk.fit(*victim, &mut payload));
            }
            next.send(Payload(round, payload));
        })
    })
}
