//! `slow-server`: names many tiny batches, gives them to a bare quorum, and lets its answers to
//! the others' fetches trickle out.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_actors::messages::{Destination, Outgoing, Payload, PeerMessage};
use hammerhead_actors::{NodeBuilder, NodeContext, Outlet};
use hammerhead_protocol::{Identity, ValidatorSet};
use tokio::time::Instant;

use super::junk::{Beat, Junk};
use crate::fault::Switch;
use crate::fault::links::{Delay, others, send_to};
use crate::fault::valve::Relay;

/// How long the same peers go without its batches.
const TURN: Duration = Duration::from_secs(1);
/// A peer gets one answer this often, so that it never finds the server silent for long,
const DRIP: Duration = Duration::from_millis(500);
/// and each within this time, before it would give up on even a server that keeps answering.
const LATEST: Duration = Duration::from_millis(2200);

/// The peers that make a quorum with this validator: conspirators, then the honest in `turn`.
fn bare_quorum(turn: usize, conspirators: ValidatorSet, node: &NodeContext) -> ValidatorSet {
    let (peers, me) = (others(node), ValidatorSet::from_iter(node.validator()));
    let mut honest = Vec::from_iter((peers - conspirators).iter());
    let shift = turn.checked_rem(honest.len()).unwrap_or(0);
    honest.rotate_left(shift);
    let mut chosen = peers & conspirators;
    for peer in honest {
        if !node.committee().stakes().is_quorum(&(chosen | me)) {
            chosen.insert(peer);
        }
    }
    chosen
}

fn trickle(next: Outlet<Outgoing>, _: &NodeContext) -> Delay<Outgoing> {
    let last_answers = RefCell::new(BTreeMap::<Identity, Instant>::new());
    Delay::new(next, move |outgoing: &Outgoing| match (outgoing.to, &outgoing.message) {
        (Destination::Peer(peer), PeerMessage::Batch(_) | PeerMessage::Certificates(_)) => {
            let (mut last_answers, now) = (last_answers.borrow_mut(), Instant::now());
            let last = last_answers.entry(peer).or_insert(now);
            *last = (now.max(*last) + DRIP).min(now + LATEST);
            *last - now
        }
        _ => Duration::ZERO,
    })
}

pub(super) fn install(
    node: NodeBuilder,
    switch: &Switch,
    conspirators: ValidatorSet,
    batches: usize,
) -> NodeBuilder {
    let node = switch.intercept(node, move |next: Outlet<Outgoing>, node| {
        let (node, mut beat, mut turn) = (node.clone(), Beat::new(TURN), 0);
        let mut favoured = ValidatorSet::default();
        Relay::new(move |outgoing: Outgoing| match (outgoing.to, &outgoing.message) {
            (Destination::Everyone, PeerMessage::Batch(_)) => {
                if beat.strikes() {
                    (favoured, turn) = (bare_quorum(turn, conspirators, &node), turn + 1);
                }
                send_to(favoured, &outgoing.message, &next, &node);
            }
            _ => next.send(outgoing),
        })
    });
    // This comes first on the edge, where broadcasts can still be told from answers.
    let node = switch.intercept(node, trickle);
    switch.intercept(node, move |next: Outlet<Payload>, node| {
        let mut junk = Junk::new(node);
        Relay::new(move |Payload(round, mut payload)| {
            for _ in 0..batches {
                let batch = junk.tiny();
                if junk.fit(batch.reference(), &mut payload) {
                    junk.spread(batch);
                }
            }
            next.send(Payload(round, payload));
        })
    })
}
