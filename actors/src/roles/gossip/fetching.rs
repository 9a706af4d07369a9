//! Gossip's part in fetching: it tells the fetcher what is wanted and what has come, and wakes it.

use std::time::Duration;

use actix::{AsyncContext, Context, Handler};
use hammerhead_protocol::{Certificate, Round};
use tokio::time::Instant;

use super::Gossip;
use super::fetcher::VERIFYING;
use super::sources::{UNMEASURED_ROUND_TRIP, transfer_time};
use crate::messages::{BatchReceived, Destination, Found, Item, PeerMessage, Wanted};
use crate::runtime::LAG_ROUNDS;

/// The least time between two rounds of requests. A peer serves one request at a time and queues
/// few, so what falls due together has to leave together.
const SPACING: Duration = Duration::from_millis(4);
/// The longest wait for a batch whose broadcast may still be on its way.
const MAX_BROADCAST_GRACE: Duration = Duration::from_millis(150);

impl Gossip {
    /// Sends the requests that are due.
    pub(super) fn fetch_items(&mut self, context: &mut Context<Self>) {
        let now = Instant::now();
        for (peer, items) in self.fetcher.poll(&mut self.peers, self.node.committee(), now) {
            self.node.transmit(Destination::Peer(peer), PeerMessage::Fetch(items));
            self.next_fetch = now + SPACING;
        }
        self.set_fetch_alarm(context);
    }

    pub(super) fn set_fetch_alarm(&mut self, context: &mut Context<Self>) {
        let Some(due) = self.fetcher.next_due().map(|due| due.max(self.next_fetch)) else { return };
        let now = Instant::now();
        if self.fetch_alarm.is_none_or(|(set_for, _)| due.max(now) < set_for) {
            let alarm = context.run_later(due - now, |gossip, context| {
                gossip.fetch_alarm = None;
                gossip.fetch_items(context);
            });
            if let Some((_, later)) = self.fetch_alarm.replace((due.max(now), alarm)) {
                context.cancel_future(later);
            }
        }
    }

    /// Ends the search for `vertex`. Those of its batches that are wanted, for a vote so far, can
    /// now be had from its signers, well before they are needed to execute.
    pub(super) fn fetch_from_signers(&mut self, vertex: &Certificate, context: &mut Context<Self>) {
        self.fetcher.found(&Item::Vertex(vertex.id()), Instant::now());
        for batch in &vertex.batches {
            self.fetcher.certified(Item::Batch(*batch), vertex.signers());
        }
        self.set_fetch_alarm(context);
    }

    /// How long to leave a vertex of `round` to the votes that may be on their way. Where those go
    /// to everyone, a peer can link to a vertex a little before this node has made it.
    fn votes_grace(&self, round: Round) -> Duration {
        let is_recent = |round: Round| round + 1 >= self.top;
        let are_shared = is_recent(round) && self.shared_votes.is_some_and(is_recent);
        let round_trip = self.quorum_round_trip.filter(|_| are_shared).unwrap_or_default();
        (round_trip / 4).min(VERIFYING)
    }

    /// How long to leave batches to their author's broadcast. It travels behind the header that
    /// names them, and asking too soon would have them cross the link twice.
    fn broadcast_grace(&self, Wanted { items, first, named_by }: &Wanted) -> Duration {
        let author = self.node.committee().validator(first);
        let is_recent =
            named_by.as_ref().is_none_or(|vertex| vertex.round + LAG_ROUNDS >= self.top);
        if !is_recent || !author.is_some_and(|author| self.peers.reachable().contains(author)) {
            return Duration::ZERO;
        }
        let round_trip = self.quorum_round_trip.unwrap_or(UNMEASURED_ROUND_TRIP);
        (round_trip + items.iter().map(transfer_time).sum::<Duration>()).min(MAX_BROADCAST_GRACE)
    }
}

impl Handler<Wanted> for Gossip {
    type Result = ();

    fn handle(&mut self, wanted: Wanted, context: &mut Context<Self>) {
        let signers = wanted.named_by.as_ref().map(Certificate::signers);
        let (now, mut batch_grace) = (Instant::now(), None);
        for item in &wanted.items {
            let grace = match item {
                Item::Vertex(id) if self.held.contains(*id) => continue,
                Item::Vertex(id) if self.verifying.contains(*id) => VERIFYING,
                Item::Vertex(id) => self.votes_grace(id.round),
                Item::Batch(_) => *batch_grace.get_or_insert_with(|| self.broadcast_grace(&wanted)),
            };
            self.fetcher.want(*item, wanted.first, signers, now + grace);
        }
        self.set_fetch_alarm(context);
    }
}

impl Handler<BatchReceived> for Gossip {
    type Result = ();

    fn handle(&mut self, received: BatchReceived, _: &mut Context<Self>) {
        let item = Item::Batch(received.batch.reference());
        self.fetcher.arrived(received.from, &item, Instant::now());
    }
}

impl Handler<Found> for Gossip {
    type Result = ();

    fn handle(&mut self, Found(batch): Found, _: &mut Context<Self>) {
        self.fetcher.found(&Item::Batch(batch), Instant::now());
    }
}
