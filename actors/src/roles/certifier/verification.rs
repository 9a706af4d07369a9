//! The job that aggregates quorums of votes, and verifies them in one batch with peers'
//! certificates.

use hammerhead_protocol::crypto::{Claim, OwnSignatures, Scheme, Signature};
use hammerhead_protocol::{
    Certificate, Committee, Header, HeaderDigest, Identity, Round, ValidatorId, ValidatorSet,
    Verified, VertexId, Vote,
};

use crate::base::environment::Work;

/// A header with a quorum of votes, none of them verified yet.
pub(super) struct Quorum {
    pub(super) header: Header,
    pub(super) signers: ValidatorSet,
    votes: Vec<(ValidatorId, Signature)>,
}

impl Quorum {
    pub(super) fn new(header: Header, votes: Vec<(ValidatorId, Signature)>) -> Self {
        Self { header, signers: votes.iter().map(|(voter, _)| *voter).collect(), votes }
    }
}

/// What may turn out to be a vertex.
pub(super) enum Candidate {
    /// The votes for this validator's header.
    Own(Quorum),
    /// The votes for a peer's header.
    Overheard(Quorum),
    Received(Identity, Certificate),
}

impl Candidate {
    pub(super) fn header(&self) -> &Header {
        match self {
            Self::Own(quorum) | Self::Overheard(quorum) => &quorum.header,
            Self::Received(_, certificate) => certificate.header(),
        }
    }

    fn signers(&self) -> ValidatorSet {
        match self {
            Self::Own(quorum) | Self::Overheard(quorum) => quorum.signers,
            Self::Received(_, certificate) => certificate.signers(),
        }
    }

    fn votes(&self) -> &[(ValidatorId, Signature)] {
        match self {
            Self::Own(quorum) | Self::Overheard(quorum) => &quorum.votes,
            Self::Received(..) => &[],
        }
    }

    fn certificate(&self, scheme: &dyn Scheme) -> Certificate {
        match self {
            Self::Own(quorum) | Self::Overheard(quorum) => {
                Certificate::new(quorum.header.clone(), quorum.signers, sum(&quorum.votes, scheme))
            }
            Self::Received(_, certificate) => certificate.clone(),
        }
    }
}

/// A malformed vote leaves a signature that fails like any other bad one.
fn sum(votes: &[(ValidatorId, Signature)], scheme: &dyn Scheme) -> Signature {
    let signatures = Vec::from_iter(votes.iter().map(|(_, signature)| *signature));
    scheme.aggregate(&signatures).unwrap_or(Signature([0; 48]))
}

/// What came of one candidate.
pub(super) enum Finding {
    Own(Verified<Certificate>),
    /// The aggregate for an own header failed because of these voters.
    BadVotes(Round, ValidatorSet),
    Overheard(Verified<Certificate>),
    /// The aggregate for a peer's header failed, and these voters are known to be to blame.
    BadOverheard(VertexId, ValidatorSet),
    Received(Identity, Verified<Certificate>),
    Forged(Identity, VertexId),
}

pub(super) struct Job {
    candidates: Vec<Candidate>,
    own: OwnSignatures,
}

impl Job {
    /// `vote_for` gives the signature of validator `me` on a header, if it has made one.
    pub(super) fn new(
        candidates: Vec<Candidate>,
        committee: &Committee,
        me: Option<ValidatorId>,
        vote_for: impl Fn(VertexId, HeaderDigest) -> Option<Signature>,
    ) -> Self {
        let headers = candidates.iter().map(|each| (each.header().id(), each.header().digest()));
        let votes = headers.filter_map(|(vertex, digest)| {
            let signature = vote_for(vertex, digest)?;
            Some((Vote::statement(committee, vertex, digest), signature))
        });
        let own = me.map(|me| OwnSignatures::new(me, votes)).unwrap_or_default();
        Self { candidates, own }
    }

    pub(super) fn work(&self) -> Work {
        let signers = Vec::from_iter(self.candidates.iter().map(Candidate::signers));
        let is_first = |at: &usize| !signers[..*at].contains(&signers[*at]);
        Work::Certify {
            votes: self.candidates.iter().map(|candidate| candidate.votes().len()).sum(),
            certificates: signers.len(),
            signer_sets: (0..signers.len()).filter(is_first).count(),
        }
    }

    pub(super) fn run(self, committee: &Committee, scheme: &dyn Scheme) -> Vec<Finding> {
        let all = self.candidates.iter().map(|candidate| candidate.certificate(scheme)).collect();
        let outcomes = Certificate::verify_knowing(all, committee, scheme, &self.own);
        let search =
            |Quorum { header, votes, .. }: &Quorum| forgers(header, votes, committee, scheme);
        // One forger spoils every aggregate that it is in, and one search is enough to bar it.
        let mut has_searched = false;
        let judge = |(candidate, outcome)| match (candidate, outcome) {
            (Candidate::Own(_), Ok(certificate)) => Finding::Own(certificate),
            (Candidate::Overheard(_), Ok(certificate)) => Finding::Overheard(certificate),
            (Candidate::Received(from, _), Ok(certificate)) => Finding::Received(from, certificate),
            (Candidate::Own(quorum), _) => Finding::BadVotes(quorum.header.round, search(&quorum)),
            (Candidate::Overheard(quorum), _) => {
                let is_first = !std::mem::replace(&mut has_searched, true);
                let forgers = if is_first { search(&quorum) } else { ValidatorSet::default() };
                Finding::BadOverheard(quorum.header.id(), forgers)
            }
            (Candidate::Received(from, sent), _) => Finding::Forged(from, sent.id()),
        };
        self.candidates.into_iter().zip(outcomes).map(judge).collect()
    }
}

/// Halves `votes` until the bad ones stand alone. Nobody is named unless its own vote has failed.
fn forgers(
    header: &Header,
    votes: &[(ValidatorId, Signature)],
    committee: &Committee,
    scheme: &dyn Scheme,
) -> ValidatorSet {
    let statement = Vote::statement(committee, header.id(), header.digest());
    let signers = votes.iter().map(|(voter, _)| *voter).collect();
    if scheme.verify(committee, &[Claim { statement, signers, signature: sum(votes, scheme) }]) {
        return ValidatorSet::default();
    }
    if votes.len() <= 1 {
        return signers;
    }
    let (left, right) = votes.split_at(votes.len() / 2);
    forgers(header, left, committee, scheme) | forgers(header, right, committee, scheme)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering};

    use hammerhead_protocol::crypto::{Bls, Signer};

    use super::*;
    use crate::config::Keys;
    use crate::fixtures::{committee, header};

    #[derive(Default)]
    struct Counting(AtomicUsize);

    impl Scheme for Counting {
        fn aggregate(&self, signatures: &[Signature]) -> Option<Signature> {
            Bls.aggregate(signatures)
        }

        fn verify(&self, committee: &Committee, claims: &[Claim]) -> bool {
            self.0.fetch_add(1, Ordering::Relaxed);
            Bls.verify(committee, claims)
        }
    }

    #[test]
    fn one_bad_vote_in_several_aggregates_costs_one_short_search_and_only_its_voter_is_named() {
        let (committee, forger) = (committee(32), ValidatorId(21));
        let overheard = |author| {
            let header = Header::from(header(1, author, &[]));
            let vote = |voter: ValidatorId| {
                let mut statement = Vote::statement(&committee, header.id(), header.digest());
                statement.0[0] ^= u8::from(voter == forger);
                (voter, Keys::from_seed(&[voter.0 as u8; 32]).signer().sign(&statement).unwrap())
            };
            let votes = committee.stakes().everyone().iter().map(vote).collect();
            Candidate::Overheard(Quorum::new(header, votes))
        };
        let (candidates, scheme) = ((1..=3).map(overheard).collect(), Counting::default());
        let findings = Job::new(candidates, &committee, None, |_, _| None).run(&committee, &scheme);
        let named = findings.iter().map(|finding| match finding {
            Finding::BadOverheard(_, forgers) => Vec::from_iter(forgers.iter()),
            _ => panic!("an aggregate with a bad vote has passed"),
        });
        assert_eq!(Vec::from_iter(named), [vec![forger], vec![], vec![]]);
        // The batch, each of its three, and two halves at each of five steps after the whole.
        assert_eq!(scheme.0.into_inner(), 1 + 3 + 11);
    }
}
