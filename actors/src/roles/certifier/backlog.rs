//! Peers' vertices, waiting for their pairing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use hammerhead_protocol::{Certificate, Identity, ValidatorSet, VertexId};

use super::verification::{Candidate, Quorum};
use crate::base::vertex_set::VertexSet;

/// Larger batches are hardly cheaper for each certificate, and keep the first one waiting.
const MAX_BATCH: usize = 32;
/// More than a catch-up asks of one peer at a time.
const MAX_QUEUED_PER_PEER: usize = 8192;

/// Peers' certificates, in a queue for each peer so that none can crowd out the others.
pub(super) struct Backlog {
    queues: BTreeMap<Identity, VecDeque<Certificate>>,
    /// Quorums of votes that went to everyone. They go first, since only the newest rounds have any.
    overheard: VecDeque<Quorum>,
    /// The peer whose turn was last.
    served: Identity,
    in_progress: BTreeSet<VertexId>,
    pub(super) verified: VertexSet,
}

impl Backlog {
    pub(super) fn new(verified: VertexSet) -> Self {
        let (queues, overheard, in_progress) = Default::default();
        Self { queues, overheard, served: Identity([0; 32]), in_progress, verified }
    }

    pub(super) fn push(&mut self, from: Identity, certificate: Certificate) {
        let queue = self.queues.entry(from).or_default();
        if queue.len() < MAX_QUEUED_PER_PEER {
            queue.push_back(certificate);
        }
    }

    pub(super) fn push_overheard(&mut self, quorum: Quorum) {
        if self.overheard.len() < MAX_QUEUED_PER_PEER {
            self.overheard.push_back(quorum);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.queues.values().map(VecDeque::len).sum::<usize>() + self.overheard.len()
    }

    /// The next batch. A second certificate for one place stays queued until the first has
    /// passed, because the first may be a forgery.
    pub(super) fn take(&mut self) -> Vec<Candidate> {
        let mut batch = Vec::new();
        while batch.len() < MAX_BATCH
            && let Some(quorum) = self.overheard.pop_front()
        {
            let id = quorum.header.id();
            if !self.verified.contains(id) && self.in_progress.insert(id) {
                batch.push(Candidate::Overheard(quorum));
            }
        }
        let mut peers: Vec<Identity> = self.queues.keys().copied().collect();
        let done = peers.partition_point(|peer| *peer <= self.served);
        peers.rotate_left(done);
        while !peers.is_empty() {
            peers.retain(|peer| {
                let next = (batch.len() < MAX_BATCH).then(|| self.next_from(peer)).flatten();
                next.map(|certificate| batch.push(Candidate::Received(*peer, certificate)))
                    .is_some()
            });
        }
        self.queues.retain(|_, queue| !queue.is_empty());
        batch
    }

    fn next_from(&mut self, peer: &Identity) -> Option<Certificate> {
        let queue = self.queues.get_mut(peer)?;
        while queue.pop_front_if(|next| self.verified.contains(next.id())).is_some() {}
        let next = queue.pop_front_if(|next| self.in_progress.insert(next.id()))?;
        self.served = *peer;
        Some(next)
    }

    pub(super) fn finish(&mut self, id: VertexId) {
        self.in_progress.remove(&id);
    }

    pub(super) fn drop_all_from(&mut self, peer: &Identity) {
        self.queues.remove(peer);
    }

    pub(super) fn drop_votes_of(&mut self, forgers: ValidatorSet) {
        self.overheard.retain(|quorum| (quorum.signers & forgers).is_empty());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{place, vertex};

    const LIAR: Identity = Identity([1; 32]);
    const HONEST: Identity = Identity([2; 32]);

    fn senders(batch: Vec<Candidate>) -> Vec<Identity> {
        let sender = |each| if let Candidate::Received(from, _) = each { Some(from) } else { None };
        batch.into_iter().filter_map(sender).collect()
    }

    #[test]
    fn a_second_certificate_for_a_place_is_verified_only_if_the_first_fails() {
        for (first_holds, then) in [(true, vec![]), (false, vec![HONEST])] {
            let mut backlog = Backlog::new(VertexSet::default());
            backlog.push(LIAR, vertex(1, 0, &[]));
            backlog.push(HONEST, vertex(1, 0, &[]));
            assert_eq!([senders(backlog.take()), senders(backlog.take())], [vec![LIAR], vec![]]);
            backlog.finish(place(1, 0));
            if first_holds {
                backlog.verified.insert(place(1, 0));
            }
            assert_eq!(senders(backlog.take()), then);
        }
    }

    #[test]
    fn a_flood_is_bounded_and_crowds_nobody_out() {
        let mut backlog = Backlog::new(VertexSet::default());
        for round in 1..=MAX_QUEUED_PER_PEER as u64 + 10 {
            backlog.push(LIAR, vertex(round, 0, &[]));
        }
        backlog.push(HONEST, vertex(1, 1, &[]));
        assert_eq!(backlog.queues[&LIAR].len(), MAX_QUEUED_PER_PEER);
        let batch = senders(backlog.take());
        assert!(batch.len() == MAX_BATCH && batch.contains(&HONEST));
    }
}
