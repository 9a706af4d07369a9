//! Fetches again the records that the store has lost, and stores them.
//!
//! These may be of any age and any epoch, and no actor need be waiting for them. So they take a
//! path of their own: each is asked of one peer after another, until one supplies it or all have
//! been tried.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hammerhead_protocol::{Batch, Certificate, ChunkDigest, Epoch, Identity};
use tokio::time::Instant;

use crate::journal::{Lost, changes, chunks, garbage};
use crate::messages::{Destination, HistoryMessage, Item, PeerMessage};
use crate::store::Change;
use crate::{Event, NodeContext};

/// How many records are asked for at a time.
const AT_ONCE: usize = 8;
/// How long the first peer may be silent. The link may be slow, so each silence doubles it.
const FIRST_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_TIMEOUT: Duration = Duration::from_secs(64);
/// Nothing is given up this soon after the start, since more peers may be about to connect.
const CONNECTING: Duration = Duration::from_secs(5);

struct Pursuit {
    /// Everyone who has been asked, and whether their answer is still to come.
    asked: BTreeMap<Identity, bool>,
    /// Until when the last one is waited for.
    deadline: Option<Instant>,
    timeout: Duration,
}

pub(super) struct Mender {
    node: NodeContext,
    started_at: Instant,
    pursuits: BTreeMap<Lost, Pursuit>,
}

impl Mender {
    pub(super) fn new(node: &NodeContext) -> Self {
        Self { node: node.clone(), started_at: Instant::now(), pursuits: BTreeMap::new() }
    }

    /// Asks the connected `sources` for what is due.
    pub(super) fn poll(&mut self, sources: impl Iterator<Item = Identity>, now: Instant) {
        let due = self.node.journal().losses().first(AT_ONCE);
        self.pursuits.retain(|lost, _| due.contains(lost));
        if due.is_empty() {
            return;
        }
        let sources: BTreeSet<Identity> = sources.collect();
        let is_cut_off = sources.is_empty() && self.node.has_sources();
        for lost in due {
            let new = Pursuit { asked: [].into(), deadline: None, timeout: FIRST_TIMEOUT };
            let pursuit = self.pursuits.entry(lost).or_insert(new);
            if pursuit.deadline.take_if(|deadline| *deadline <= now).is_some() {
                pursuit.timeout = (pursuit.timeout * 2).min(MAX_TIMEOUT);
            }
            if pursuit.deadline.is_some() {
                continue;
            }
            if let Some(peer) = sources.iter().find(|peer| !pursuit.asked.contains_key(peer)) {
                pursuit.asked.insert(*peer, true);
                pursuit.deadline = Some(now + pursuit.timeout);
                self.node.transmit(Destination::Peer(*peer), request(lost));
            } else if !is_cut_off && self.started_at + CONNECTING <= now {
                self.pursuits.remove(&lost);
                self.node.journal().losses().settle(&lost);
                self.node.emit(Event::Unmended(lost.to_string()));
            }
        }
    }

    /// Looks for answers in a peer's message of `epoch`.
    pub(super) fn hear(&mut self, from: Identity, epoch: Epoch, message: &PeerMessage) {
        if self.pursuits.is_empty() {
            return;
        }
        match message {
            PeerMessage::Certificates(all) => {
                for certificate in all {
                    if self.answered(from, Lost::Certificate(epoch, certificate.id()), true) {
                        self.verify_and_store(epoch, certificate.clone());
                    }
                }
            }
            PeerMessage::NotHeld(items) => {
                for item in items {
                    let lost = match item {
                        Item::Vertex(id) => Lost::Certificate(epoch, *id),
                        Item::Batch(batch) => Lost::Batch(*batch),
                    };
                    self.answered(from, lost, false);
                }
            }
            PeerMessage::History(message) => {
                if let HistoryMessage::Chunk(name, chunk) = &**message
                    && self.answered(from, Lost::Chunk(*name), false)
                    && let Some(chunk) =
                        chunk.clone().filter(|chunk| ChunkDigest::of(chunk) == *name)
                {
                    store(&self.node, Lost::Chunk(*name), chunks::store(*name, chunk));
                }
            }
            _ => {}
        }
    }

    /// Whether `from` owed an answer about `lost`. Each peer is heard once, which bounds the work
    /// that it can cause. Unless its answer has yet to be checked, the next peer can be asked.
    fn answered(&mut self, from: Identity, lost: Lost, needs_checking: bool) -> bool {
        let Some(pursuit) = self.pursuits.get_mut(&lost) else { return false };
        let owed = pursuit.asked.get_mut(&from).is_some_and(std::mem::take);
        pursuit.deadline.take_if(|_| owed && !needs_checking);
        owed
    }

    /// Stores `batch` if it is one of the lost, and says whether it was.
    pub(super) fn hear_batch(&mut self, batch: &Batch) -> bool {
        let lost = Lost::Batch(batch.reference());
        let was_lost = self.pursuits.remove(&lost).is_some();
        if was_lost {
            // A store may pass over a batch that it believes it has, so the damaged one goes first.
            store(&self.node, lost, [garbage::discard(&batch.reference()), changes::batch(batch)]);
        }
        was_lost
    }

    fn verify_and_store(&self, epoch: Epoch, certificate: Certificate) {
        let node = self.node.clone();
        self.node.read(move |records| {
            let Ok(committee) = records.committee(&node.0.core.genesis, epoch) else {
                return Ok(());
            };
            let lost = Lost::Certificate(epoch, certificate.id());
            if certificate.check(&committee).is_err() {
                return Ok(());
            }
            let outcomes = Certificate::verify_all(vec![certificate], &committee, node.scheme());
            if let Some(verified) = outcomes.into_iter().flatten().next() {
                store(&node, lost, [changes::certificate(&verified)]);
            }
            Ok(())
        });
    }
}

fn request(lost: Lost) -> PeerMessage {
    match lost {
        Lost::Batch(batch) => PeerMessage::Fetch(vec![Item::Batch(batch)]),
        Lost::Certificate(epoch, id) => {
            PeerMessage::Past(epoch, Box::new(PeerMessage::Fetch(vec![Item::Vertex(id)])))
        }
        Lost::Chunk(digest) => HistoryMessage::AskChunks(vec![digest]).into(),
    }
}

fn store(node: &NodeContext, lost: Lost, changes: impl IntoIterator<Item = Change>) {
    node.journal().write(changes);
    node.journal().losses().settle(&lost);
    node.emit(Event::Mended(lost.to_string()));
}
