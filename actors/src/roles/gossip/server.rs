//! Answering peers' fetches from the store: one request at a time for each peer, at a fixed rate.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hammerhead_protocol::{Certificate, Epoch, Identity, Round};

use super::catch_up::chunk_rounds;
use super::fetcher::{self, MAX_ASKED_BYTES};
use super::history_server::{self, Question};
use crate::NodeContext;
use crate::journal::{Lost, Records};
use crate::messages::wire::MAX_ITEMS;
use crate::messages::{Item, PeerMessage};
use crate::store::StoreError;

const MAX_QUEUED_PER_PEER: usize = 64;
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
    pub(super) fn admit(&mut self, peer: Identity, request: Request) -> Option<Request> {
        let Some(queue) = self.0.get_mut(&peer) else {
            self.0.insert(peer, VecDeque::new());
            return Some(request);
        };
        if queue.len() < MAX_QUEUED_PER_PEER {
            queue.push_back(request);
        }
        None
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
    let cost = found.len() * LOOKUP_BYTES;
    (frames(found).collect(), cost)
}

fn items(epoch: Epoch, wanted: Vec<Item>, records: Records, node: &NodeContext) -> Answer {
    let (mut messages, mut certificates, mut missing) = (Vec::new(), Vec::new(), Vec::new());
    let (mut asked, mut cost) = (0, 0);
    for item in wanted {
        if asked >= MAX_ASKED_BYTES {
            break;
        }
        asked += fetcher::size(&item);
        cost += LOOKUP_BYTES;
        let found = match item {
            Item::Vertex(id) => node
                .or_lacking(records.certificate(epoch, id), Lost::Certificate(epoch, id))
                .map(|found| certificates.push(found)),
            Item::Batch(batch) => {
                node.or_lacking(records.batch_bytes(batch), Lost::Batch(batch)).map(|bytes| {
                    cost += bytes.len();
                    messages.push(PeerMessage::Batch(bytes));
                })
            }
        };
        missing.extend(found.is_none().then_some(item));
    }
    messages.extend(frames(certificates));
    messages.extend((!missing.is_empty()).then_some(PeerMessage::NotHeld(missing)));
    (messages, cost)
}

fn frames(certificates: Vec<Certificate>) -> impl Iterator<Item = PeerMessage> {
    let mut certificates = certificates.into_iter().peekable();
    std::iter::from_fn(move || {
        let (mut frame, mut bytes) = (Vec::new(), 0);
        while let Some(next) =
            certificates.next_if(|_| bytes < FRAME_BYTES && frame.len() < MAX_ITEMS)
        {
            // An upper bound on its CBOR.
            bytes += 320 + 48 * next.batches.len() + 16 * next.weak_links.len();
            frame.push(next);
        }
        (!frame.is_empty()).then_some(PeerMessage::Certificates(frame))
    })
}
