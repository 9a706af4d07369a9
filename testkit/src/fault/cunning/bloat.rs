//! `bloat`: fills a run of headers with one batch of empty transactions, named again and again. It
//! hides their certificates and then releases them together, so that weak links bring several
//! into each of the next commits. Where votes go to everyone, it hides the headers too. Where a
//! batch executes only once, each header has a new one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::messages::{Certified, Destination, Outgoing, Payload, PeerMessage};
use hammerhead_actors::{NodeBuilder, NodeContext, Outlet};
use hammerhead_protocol::{BatchRef, Certificate, Round};
use parking_lot::Mutex;

use super::earshot::Earshot;
use super::junk::{Beat, Junk};
use crate::fault::Switch;
use crate::fault::valve::Relay;

const HEADERS: u64 = 21;

#[derive(Default)]
struct Hoard {
    /// The rounds of the headers that have been filled and not yet released.
    rounds: BTreeSet<Round>,
    certified: Vec<Certified>,
    headers: BTreeMap<Round, PeerMessage>,
}

impl Hoard {
    fn hides(&self, certificate: &Certificate, node: &NodeContext) -> bool {
        Some(certificate.author) == node.validator() && self.rounds.contains(&certificate.round)
    }

    fn release(&mut self, node: &NodeContext) {
        let Self { certified, headers, .. } = std::mem::take(self);
        headers.into_values().for_each(|header| node.transmit(Destination::Everyone, header));
        for certified in certified {
            let message = PeerMessage::Certificates(vec![Certificate::clone(&certified.0)]);
            node.transmit(Destination::Everyone, message);
            node.send(certified);
        }
    }
}

fn fill_headers(
    hoard: Arc<Mutex<Hoard>>,
    every: Duration,
    next: Outlet<Payload>,
    node: NodeContext,
) -> Relay<Payload> {
    *hoard.lock() = Hoard::default();
    let (mut junk, mut beat, mut filling) = (Junk::new(&node), Beat::new(every), None::<BatchRef>);
    let executes_once = node.committee().rules().labels_batches();
    // The first of them must still be above the floor when they are released.
    let headers = HEADERS.min(node.committee().parameters().gc_depth / 2) as usize;
    Relay::new(move |Payload(round, mut payload)| {
        let mut hoard = hoard.lock();
        if hoard.rounds.len() >= headers {
            hoard.release(&node);
            filling = None;
        } else if filling.map_or_else(|| beat.strikes(), |_| executes_once) {
            let batch = junk.crowded(usize::MAX);
            filling = Some(batch.reference());
            junk.spread(batch);
        }
        if let Some(batch) = filling {
            while junk.fit(batch, &mut payload) {}
            hoard.rounds.insert(round);
        }
        next.send(Payload(round, payload));
    })
}

pub(super) fn install(node: NodeBuilder, switch: &Switch, every: Duration) -> NodeBuilder {
    let [filled, sent, certified] = std::array::repeat(Arc::<Mutex<Hoard>>::default());
    let node = switch
        .intercept(node, move |next, node| fill_headers(filled.clone(), every, next, node.clone()));
    let (node, earshot) = Earshot::install(node);
    let node = switch.intercept(node, move |next: Outlet<Outgoing>, node| {
        let (hoard, node, earshot) = (sent.clone(), node.clone(), earshot.clone());
        Relay::new(move |outgoing: Outgoing| match &outgoing.message {
            PeerMessage::Certificates(all)
                if all.iter().any(|each| hoard.lock().hides(each, &node)) => {}
            PeerMessage::Header(header, _)
                if earshot.are_votes_shared() && hoard.lock().rounds.contains(&header.round) =>
            {
                hoard.lock().headers.insert(header.round, outgoing.message.clone());
            }
            _ => next.send(outgoing),
        })
    });
    // It hides them from itself too, or its next header would link to them.
    switch.intercept(node, move |next: Outlet<Certified>, node| {
        let (hoard, node) = (certified.clone(), node.clone());
        Relay::new(move |message: Certified| {
            let mut hoard = hoard.lock();
            if hoard.hides(&message.0, &node) {
                hoard.certified.push(message)
            } else {
                next.send(message)
            }
        })
    })
}
