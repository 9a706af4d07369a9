//! `stray-batches`: fills a header with large batches, which peers store in order to vote, and
//! throws their votes away. Where votes go to everyone, it shows the header to less than a quorum.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::messages::{Destination, FromValidator, Outgoing, Payload, PeerMessage};
use hammerhead_actors::{NodeBuilder, Outlet};
use hammerhead_protocol::{Batch, Round, ValidatorSet};
use parking_lot::Mutex;

use super::earshot::{Earshot, bare_quorum};
use super::junk::{Beat, Junk};
use crate::fault::Switch;
use crate::fault::links::send_to;
use crate::fault::valve::Relay;

#[derive(Default)]
struct Decoys {
    /// The rounds whose headers are never to be certified.
    rounds: BTreeSet<Round>,
    /// The batches of the latest, until it has left.
    unsent: Vec<Batch>,
}

pub(super) fn install(node: NodeBuilder, switch: &Switch, every: Duration) -> NodeBuilder {
    let [made, sent, voted] = std::array::repeat(Arc::<Mutex<Decoys>>::default());
    let node = switch.intercept(node, move |next: Outlet<Payload>, node| {
        let (decoys, mut junk, mut beat) = (made.clone(), Junk::new(node), Beat::new(every));
        let gc_depth = node.committee().parameters().gc_depth;
        *decoys.lock() = Decoys::default();
        Relay::new(move |Payload(round, mut payload)| {
            if beat.strikes() {
                let mut decoys = decoys.lock();
                decoys.rounds.retain(|old| *old + 2 * gc_depth > round);
                decoys.rounds.insert(round);
                while let batch = junk.heavy()
                    && junk.fit(batch.reference(), &mut payload)
                {
                    decoys.unsent.push(batch);
                }
            }
            next.send(Payload(round, payload));
        })
    });
    let (node, earshot) = Earshot::install(node);
    // A peer that has had enough of an author's batches still takes those that a header waits for.
    let node = switch.intercept(node, move |next: Outlet<Outgoing>, node| {
        let (decoys, junk) = (sent.clone(), Junk::new(node));
        let (node, earshot, me) =
            (node.clone(), earshot.clone(), ValidatorSet::from_iter(node.validator()));
        let (quorum, last) = bare_quorum(me, &node);
        let too_few = quorum - me - last.into_iter().collect();
        Relay::new(move |outgoing: Outgoing| {
            let is_header = matches!(outgoing.message, PeerMessage::Header(..));
            match &outgoing.message {
                PeerMessage::Header(header, _)
                    if earshot.are_votes_shared()
                        && decoys.lock().rounds.contains(&header.round) =>
                {
                    if outgoing.to == Destination::Everyone {
                        send_to(too_few, &outgoing.message, &next, &node);
                    }
                }
                _ => next.send(outgoing),
            }
            if is_header {
                decoys.lock().unsent.drain(..).for_each(|batch| junk.spread(batch));
            }
        })
    });
    switch.intercept(node, move |next: Outlet<FromValidator>, _| {
        let decoys = voted.clone();
        Relay::new(move |received: FromValidator| match &received.message {
            PeerMessage::Vote(vote) if decoys.lock().rounds.contains(&vote.vertex.round) => {}
            _ => next.send(received),
        })
    })
}
