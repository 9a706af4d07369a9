//! Certificates waiting for their pairing, and the job that verifies a batch of them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use hammerhead_protocol::crypto::{Scheme, Signature};
use hammerhead_protocol::{
    Certificate, Committee, Identity, Round, ValidatorSet, Verified, VertexId, Vote,
};

use super::tallies::Quorum;
use crate::base::vertex_set::VertexSet;

/// Larger batches are hardly cheaper for each certificate, and keep the first one waiting.
const MAX_BATCH: usize = 32;
/// More than a catch-up asks of one peer at a time.
const MAX_QUEUED_PER_PEER: usize = 8192;

/// Peers' certificates, in a queue for each peer so that none can crowd out the others.
pub(super) struct Backlog {
    queues: BTreeMap<Identity, VecDeque<Certificate>>,
    /// The peer whose turn was last.
    served: Identity,
    in_progress: BTreeSet<VertexId>,
    pub(super) verified: VertexSet,
}

impl Backlog {
    pub(super) fn new(verified: VertexSet) -> Self {
        let (queues, in_progress) = Default::default();
        Self { queues, served: Identity([0; 32]), in_progress, verified }
    }

    pub(super) fn push(&mut self, from: Identity, certificate: Certificate) {
        let queue = self.queues.entry(from).or_default();
        if queue.len() < MAX_QUEUED_PER_PEER {
            queue.push_back(certificate);
        }
    }

    /// Whether enough is waiting to be worth a further core.
    pub(super) fn is_long(&self) -> bool {
        self.queues.values().map(VecDeque::len).sum::<usize>() >= MAX_BATCH / 4
    }

    /// The next batch. A second certificate for one place stays queued until the first has
    /// passed, because the first may be a forgery.
    pub(super) fn take(&mut self) -> Vec<(Identity, Certificate)> {
        let mut batch = Vec::new();
        let mut peers: Vec<Identity> = self.queues.keys().copied().collect();
        let done = peers.partition_point(|peer| *peer <= self.served);
        peers.rotate_left(done);
        while !peers.is_empty() {
            peers.retain(|peer| {
                let next = (batch.len() < MAX_BATCH).then(|| self.next_from(peer)).flatten();
                next.map(|certificate| batch.push((*peer, certificate))).is_some()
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
}

/// What came of one certificate.
pub(super) enum Finding {
    Own(Verified<Certificate>),
    /// The aggregate for an own header failed because of these voters.
    BadVotes(Round, ValidatorSet),
    Received(Verified<Certificate>),
    Forged(Identity, VertexId),
}

/// Aggregates own quorums, and verifies them in one batch with peers' certificates.
pub(super) fn verify(
    own: Vec<Quorum>,
    received: Vec<(Identity, Certificate)>,
    committee: &Committee,
    scheme: &dyn Scheme,
) -> Vec<Finding> {
    let aggregate = |quorum: &Quorum| {
        let signatures: Vec<Signature> = quorum.votes.values().copied().collect();
        // A malformed vote leaves a signature that fails like any other bad one.
        let signature = scheme.aggregate(&signatures).unwrap_or(Signature([0; 48]));
        Certificate::new(quorum.header.clone(), quorum.votes.keys().copied().collect(), signature)
    };
    let all = own.iter().map(aggregate).chain(received.iter().map(|(_, each)| each.clone()));
    let mut outcomes = Certificate::verify_all(all.collect(), committee, scheme).into_iter();

    let mut findings = Vec::new();
    findings.extend(own.iter().zip(&mut outcomes).map(|(quorum, outcome)| match outcome {
        Ok(certificate) => Finding::Own(certificate),
        Err(_) => Finding::BadVotes(quorum.header.round, forgers(quorum, committee, scheme)),
    }));
    findings.extend(received.iter().zip(outcomes).map(|((from, sent), outcome)| {
        outcome.map_or(Finding::Forged(*from, sent.id()), Finding::Received)
    }));
    findings
}

/// The only place where votes are verified one by one.
fn forgers(quorum: &Quorum, committee: &Committee, scheme: &dyn Scheme) -> ValidatorSet {
    let (vertex, digest) = (quorum.header.id(), quorum.header.digest());
    let forged = quorum.votes.iter().filter(|(voter, signature)| {
        let vote = Vote { vertex, digest, signature: **signature };
        !scheme.verify(committee, &[vote.claim(committee, **voter)])
    });
    forged.map(|(voter, _)| *voter).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{place, vertex};

    const LIAR: Identity = Identity([1; 32]);
    const HONEST: Identity = Identity([2; 32]);

    fn senders(batch: Vec<(Identity, Certificate)>) -> Vec<Identity> {
        batch.into_iter().map(|(from, _)| from).collect()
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
