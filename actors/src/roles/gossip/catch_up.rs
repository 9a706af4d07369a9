//! Catching up: the rounds ahead are fetched in chunks, from several peers at once.
//!
//! A chunk is done when the DAG has grown past it, whoever sent what. So a peer that lies, stalls
//! or sends only part of one simply times out, and its chunks go to the others.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::{Identity, Round};
use tokio::time::Instant;

use super::peers::Peers;

const CHUNK_VERTICES: u64 = 256;
/// About how many vertices may wait above the top of the DAG.
const WINDOW_VERTICES: u64 = 2048;
const MIN_WINDOW_ROUNDS: u64 = 32;
const CHUNKS_PER_PEER: usize = 2;
/// How long the lowest chunk may take. Asking again over a slow link only makes it slower, so this
/// doubles with each chunk that is late, and halves with each that takes much less.
const TIMEOUT: Duration = Duration::from_millis(1500);
const MAX_TIMEOUT: Duration = Duration::from_secs(12);
/// A gap this small is closed by fetching single links.
const SMALL_GAP_ROUNDS: u64 = 2;

/// How many rounds one request may cover.
pub(super) fn chunk_rounds(validators: usize) -> u64 {
    (CHUNK_VERTICES / validators as u64).max(1)
}

/// How far above the top of its DAG a node takes headers and certificates.
pub(super) fn window_rounds(validators: usize) -> u64 {
    (WINDOW_VERTICES / validators as u64).max(MIN_WINDOW_ROUNDS)
}

struct Chunk {
    last: Round,
    peer: Identity,
    /// Set once it is the lowest.
    deadline: Option<Instant>,
}

pub(super) struct CatchUp {
    validators: usize,
    /// By first round.
    chunks: BTreeMap<Round, Chunk>,
    timeout: Duration,
}

impl CatchUp {
    pub(super) fn new(validators: usize) -> Self {
        Self { validators, chunks: BTreeMap::new(), timeout: TIMEOUT }
    }

    /// The requests to send now: whom to ask, from which round to which.
    pub(super) fn poll(
        &mut self,
        top: Round,
        peers: &mut Peers,
        now: Instant,
    ) -> Vec<(Identity, Round, Round)> {
        self.retire(top, peers, now);
        let (length, mut requests) = (chunk_rounds(self.validators), Vec::new());
        let mut first = top + 1;
        while first + length <= top + window_rounds(self.validators) {
            let covering = self.chunks.range(..=first).next_back();
            if let Some((_, chunk)) = covering.filter(|(_, chunk)| chunk.last >= first) {
                first = chunk.last + 1;
                continue;
            }
            let Some((peer, held)) = self.source(first.max(top + SMALL_GAP_ROUNDS + 1), peers, now)
            else {
                break;
            };
            let next = self.chunks.range(first..).next().map_or(held, |(next, _)| *next - 1);
            let last = (first + (length - 1)).min(held).min(next);
            self.chunks.insert(first, Chunk { last, peer, deadline: None });
            // The top round itself is likely to be incomplete.
            requests.push((peer, if first == top + 1 { top } else { first }, last));
        }
        requests
    }

    fn retire(&mut self, top: Round, peers: &mut Peers, now: Instant) {
        let connected = |chunk: &Chunk| peers.get(&chunk.peer).is_some_and(|peer| peer.connected);
        let is_early = |deadline: Instant| now + self.timeout * 3 / 4 < deadline;
        let mut done = self.chunks.values().filter(|chunk| chunk.last <= top);
        if done.any(|chunk| chunk.deadline.is_some_and(is_early)) {
            self.timeout = TIMEOUT.max(self.timeout / 2);
        }
        self.chunks.retain(|_, chunk| chunk.last > top && connected(chunk));
        if let Some((first, lowest)) = self.chunks.iter_mut().next()
            && *first <= top + 1
            && *lowest.deadline.get_or_insert(now + self.timeout) <= now
        {
            let slow = lowest.peer;
            self.timeout = MAX_TIMEOUT.min(self.timeout * 2);
            self.chunks.retain(|_, chunk| chunk.peer != slow);
            peers.get_mut(&slow).into_iter().for_each(|peer| peer.shun(now));
        }
    }

    /// The least busy peer that holds `round`, with the highest round that it holds.
    fn source(&self, round: Round, peers: &Peers, now: Instant) -> Option<(Identity, Round)> {
        let load =
            |peer: &Identity| self.chunks.values().filter(|chunk| chunk.peer == *peer).count();
        let holders = peers.sources().filter(|(_, peer)| peer.ripe_top() >= round);
        let (identity, peer) =
            holders.min_by_key(|(identity, peer)| (peer.shunned_until(now), load(identity)))?;
        (load(&identity) < CHUNKS_PER_PEER).then(|| (identity, peer.ripe_top()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::committee;

    #[test]
    fn chunks_leave_no_gap_and_a_silent_peer_loses_its_own() {
        let (mut peers, now) = (Peers::all_at(&committee(4), Round(200)), Instant::now());
        let mut catch_up = CatchUp::new(4);
        let requests = catch_up.poll(Round(10), &mut peers, now);
        let ranges: Vec<_> = requests.iter().map(|(_, first, last)| (first.0, last.0)).collect();
        assert_eq!(ranges, [(10, 74), (75, 138), (139, 200)]);
        assert_eq!(catch_up.poll(Round(10), &mut peers, now), []);

        let retried = catch_up.poll(Round(10), &mut peers, now + TIMEOUT);
        let [(peer, Round(10), Round(74))] = retried[..] else { panic!("{retried:?}") };
        assert_ne!(peer, requests[0].0);

        // The link may be what is slow, so the next peer gets longer.
        let asked = now + TIMEOUT;
        for waited in [Duration::ZERO, TIMEOUT] {
            assert_eq!(catch_up.poll(Round(10), &mut peers, asked + waited), []);
        }
        assert_eq!(catch_up.poll(Round(10), &mut peers, asked + 2 * TIMEOUT).len(), 1);
    }

    #[test]
    fn a_wild_claim_costs_one_window_at_most() {
        let mut peers = Peers::all_at(&committee(4), Round(u64::MAX));
        let requests = CatchUp::new(4).poll(Round(0), &mut peers, Instant::now());
        assert!(requests.last().is_some_and(|(.., last)| last.0 <= window_rounds(4)));
    }
}
