//! Answering peers' fetches from the store: one request at a time for each peer, at a fixed rate.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hammerhead_protocol::{Certificate, Epoch, Identity, Round};

use super::catch_up::chunk_rounds;
use super::fetcher::{self, MAX_ASKED_BYTES};
use super::history_server::{self, Question};
use super::peers::{Kind, Peers};
use crate::NodeContext;
use crate::journal::{Lost, Records};
use crate::messages::wire::MAX_ITEMS;
use crate::messages::{Item, PeerMessage};
use crate::store::StoreError;

const MAX_QUEUED_PER_PEER: usize = 64;
/// Identities are free, so a guest could leave a request behind under each of many.
const MAX_SERVED_AFTER_LEAVING: usize = 16;
const BYTES_PER_SECOND: u64 = 64 << 20;
/// What looking anything up counts as, found or not.
pub(super) const LOOKUP_BYTES: usize = 2 << 10;
/// The most certificates in answer to a request for rounds, whatever that epoch's committee was.
const MAX_CERTIFICATES: usize = 768;
/// A peer in an earlier epoch is sent this many rounds unasked. It fetches larger gaps itself.
const PUSHED_ROUNDS: u64 = 4;
/// Certificates are sent in frames of about this size.
const FRAME_BYTES: usize = 96 << 10;

pub(super) enum Request {
    Items(Epoch, Vec<Item>),
    Rounds(Epoch, Round, Round),
    /// What comes after this round of an epoch that has ended.
    Rest(Epoch, Round),
    History(Question),
}

/// The requests behind the one that each peer is being served.
#[derive(Default)]
pub(super) struct Server(BTreeMap<Identity, VecDeque<Request>>);

impl Server {
    /// Takes a request, and returns it if it can be served at once.
    pub(super) fn admit(
        &mut self,
        peer: Identity,
        request: Request,
        peers: &Peers,
    ) -> Option<Request> {
        let is_crowded = self.0.len() >= peers.count() + MAX_SERVED_AFTER_LEAVING;
        let Some(queue) = self.0.get_mut(&peer) else {
            if is_crowded && peers.get(&peer).is_none_or(|peer| peer.kind == Kind::Guest) {
                return None;
            }
            self.0.insert(peer, VecDeque::new());
            return Some(request);
        };
        if queue.len() < MAX_QUEUED_PER_PEER {
            queue.push_back(request);
        }
        None
    }

    /// Drops the waiting requests of a peer that has left.
    pub(super) fn forget(&mut self, peer: &Identity) {
        self.0.get_mut(peer).into_iter().for_each(VecDeque::clear);
    }

    /// The next request of a peer whose last one is done.
    pub(super) fn next(&mut self, peer: &Identity) -> Option<Request> {
        let next = self.0.get_mut(peer)?.pop_front();
        if next.is_none() {
            self.0.remove(peer);
        }
        next
    }
}

/// The messages that answer `request`, and how long its peer must then wait.
pub(super) fn answer(
    request: Request,
    records: Records,
    node: &NodeContext,
) -> Result<(Vec<PeerMessage>, Duration), StoreError> {
    let committee = node.committee();
    let rounds = |epoch, first: Round, last: Round| {
        let last = last.min(first + chunk_rounds(committee.stakes().count()));
        records.certificates(epoch, first..=last, MAX_CERTIFICATES)
    };
    let (epoch, (messages, cost)) = match request {
        Request::History(question) => {
            (committee.epoch(), history_server::answer(question, records, node)?)
        }
        Request::Items(epoch, wanted) => (epoch, items(epoch, wanted, records, node)),
        Request::Rounds(epoch, first, last) => (epoch, certificates(rounds(epoch, first, last)?)),
        Request::Rest(epoch, reached) => {
            // A peer that is past this node's last anchor may lack a vote for it.
            let top = records.top(epoch)?.unwrap_or(reached);
            let first = reached.min(top);
            let mut rest = rounds(epoch, first, first + PUSHED_ROUNDS)?;
            // One from the top tells the peer how much there is to fetch.
            if top > first + PUSHED_ROUNDS {
                rest.extend(records.certificates(epoch, top..=top, 1)?);
            }
            (epoch, certificates(rest))
        }
    };
    let dated = |message| {
        if epoch == committee.epoch() {
            message
        } else {
            PeerMessage::Past(epoch, Box::new(message))
        }
    };
    let pause = Duration::from_micros((LOOKUP_BYTES + cost) as u64 * 1_000_000 / BYTES_PER_SECOND);
    Ok((messages.into_iter().map(dated).collect(), pause))
}

/// Messages, and what they count as against their receiver's rate.
pub(super) type Answer = (Vec<PeerMessage>, usize);

fn certificates(found: Vec<Certificate>) -> Answer {
    let cost = found.iter().map(|each| encoded_bytes(each).max(LOOKUP_BYTES)).sum();
    (frames(found).collect(), cost)
}

fn items(epoch: Epoch, wanted: Vec<Item>, records: Records, node: &NodeContext) -> Answer {
    let (mut messages, mut certificates, mut missing) = (Vec::new(), Vec::new(), Vec::new());
    let (mut asked, mut cost) = (0, 0);
    for item in wanted {
        if asked >= MAX_ASKED_BYTES {
            break;
        }
        let (found, read_bytes) = match item {
            Item::Vertex(id) => {
                let found =
                    node.or_lacking(records.certificate(epoch, id), Lost::Certificate(epoch, id));
                let read_bytes = found.as_ref().map_or(0, encoded_bytes);
                (found.map(|found| certificates.push(found)), read_bytes)
            }
            Item::Batch(batch) => {
                let read = records.batch_bytes_and_cost(batch).map(Some);
                let (found, read_bytes) =
                    node.or_lacking(read, Lost::Batch(batch)).unwrap_or_default();
                (found.map(|bytes| messages.push(PeerMessage::Batch(bytes))), read_bytes)
            }
        };
        asked += fetcher::size(&item).max(read_bytes);
        cost += LOOKUP_BYTES + read_bytes;
        missing.extend(found.is_none().then_some(item));
    }
    messages.extend(frames(certificates));
    messages.extend((!missing.is_empty()).then_some(PeerMessage::NotHeld(missing)));
    (messages, cost)
}

/// An upper bound on the size of a certificate's CBOR.
fn encoded_bytes(certificate: &Certificate) -> usize {
    320 + 48 * certificate.batches.len() + 16 * certificate.weak_links.len()
}

fn frames(certificates: Vec<Certificate>) -> impl Iterator<Item = PeerMessage> {
    let mut certificates = certificates.into_iter().peekable();
    std::iter::from_fn(move || {
        let (mut frame, mut bytes) = (Vec::new(), 0);
        while let Some(next) =
            certificates.next_if(|_| bytes < FRAME_BYTES && frame.len() < MAX_ITEMS)
        {
            bytes += encoded_bytes(&next);
            frame.push(next);
        }
        (!frame.is_empty()).then_some(PeerMessage::Certificates(frame))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::committee;

    #[test]
    fn guests_that_leave_take_their_requests_along_and_crowd_out_no_validator() {
        let committee = committee(4);
        let (mut server, mut peers) = (Server::default(), Peers::all_at(&committee, Round(1)));
        let request = || Request::Rest(Epoch(0), Round(1));
        let mut served = 0;
        for guest in (0..100).map(|number| Identity([number; 32])) {
            peers.connect(guest);
            served += (0..10).filter_map(|_| server.admit(guest, request(), &peers)).count();
            peers.disconnect(&guest);
            server.forget(&guest);
        }
        assert_eq!(served, 5 + MAX_SERVED_AFTER_LEAVING);
        assert!(server.admit(committee.members()[0].identity, request(), &peers).is_some());
        assert!(server.next(&Identity([0; 32])).is_none());
    }
}
