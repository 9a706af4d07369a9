//! Finding out, at each start, whether the store has lost something that was signed.
//!
//! A wiped or restored store looks like any other, so a validator signs nothing until a quorum has
//! told it what they last saw from it. A signature of its own that the store does not explain
//! proves the loss; a mere claim could let one liar silence it.
//!
//! The answers also bound what was lost. To sign in round `r` it must have held a certificate of
//! `r − 1`, whose signers stored round `r − 2`, and an honest one of those is in any quorum. So it
//! stays silent up to two rounds above the highest certificate that it is shown.

use hammerhead_protocol::crypto::Scheme;
use hammerhead_protocol::{
    Certificate, Committee, HeaderDigest, Round, Stakes, Timestamp, ValidatorId, ValidatorSet,
    VertexId, Vote,
};

use crate::messages::Recollection;

#[derive(Clone, Default)]
struct Latest {
    own_vote: Option<Vote>,
    vote_for_us: Option<Vote>,
    certificate: Option<Certificate>,
}

/// The latest that each peer has signed, kept in case that it asks. Votes are not verified: a
/// false one only misleads its own sender.
pub(super) struct Memory(Vec<Latest>);

impl Memory {
    pub(super) fn new(validators: usize) -> Self {
        Self(vec![Latest::default(); validators])
    }

    pub(super) fn note_vote(&mut self, voter: ValidatorId, vote: Vote) {
        let latest = &mut self.0[voter.index()];
        let slot = if vote.vertex.author == voter {
            &mut latest.own_vote
        } else {
            &mut latest.vote_for_us
        };
        if slot.is_none_or(|known| known.vertex.round < vote.vertex.round) {
            *slot = Some(vote);
        }
    }

    pub(super) fn note_certificate(&mut self, certificate: &Certificate) {
        let slot = &mut self.0[certificate.author.index()].certificate;
        if slot.as_ref().is_none_or(|known| known.round < certificate.round) {
            *slot = Some(certificate.clone());
        }
    }

    pub(super) fn of(&self, peer: ValidatorId, started: Timestamp) -> Recollection {
        let latest = &self.0[peer.index()];
        let all = self.0.iter().filter_map(|latest| latest.certificate.as_ref());
        let highest = all.max_by_key(|certificate| certificate.round);
        Recollection {
            started,
            votes: latest.own_vote.into_iter().chain(latest.vote_for_us).collect(),
            certificates: latest.certificate.iter().chain(highest).cloned().collect(),
        }
    }
}

/// The part of a recollection that its signatures bear out.
pub(super) struct Testimony {
    pub(super) witness: ValidatorId,
    /// Headers that this validator has signed.
    pub(super) signed: Vec<(VertexId, HeaderDigest)>,
    pub(super) highest: Round,
}

impl Testimony {
    pub(super) fn verify(
        witness: ValidatorId,
        told: Recollection,
        me: ValidatorId,
        committee: &Committee,
        scheme: &dyn Scheme,
    ) -> Self {
        let certificates = Certificate::verify_all(told.certificates, committee, scheme);
        let certificates: Vec<_> = certificates.into_iter().flatten().collect();
        let mine = certificates.iter().filter(|each| each.signers().contains(me));
        let votes =
            told.votes.iter().filter(|vote| scheme.verify(committee, &[vote.claim(committee, me)]));
        let signed: Vec<_> = (votes.map(|vote| (vote.vertex, vote.digest)))
            .chain(mine.map(|each| (each.id(), each.digest())))
            .collect();
        let rounds = certificates
            .iter()
            .map(|each| each.round)
            .chain(signed.iter().map(|(id, _)| id.round - 2));
        Self { witness, highest: rounds.max().unwrap_or_default(), signed }
    }
}

/// This validator's own asking.
pub(super) struct Recall {
    /// Tells answers to this start from late answers to an earlier one.
    pub(super) started: Timestamp,
    heard: ValidatorSet,
    verified: ValidatorSet,
    highest: Round,
    unexplained: bool,
}

impl Recall {
    pub(super) fn new(me: ValidatorId, started: Timestamp) -> Self {
        Self {
            started,
            heard: me.into(),
            verified: me.into(),
            highest: Round(0),
            unexplained: false,
        }
    }

    pub(super) fn unheard(&self, stakes: &Stakes) -> ValidatorSet {
        stakes.everyone() - self.heard
    }

    /// Whether `told` is worth verifying. Each peer is heard once.
    pub(super) fn hear(&mut self, witness: ValidatorId, told: &Recollection) -> bool {
        told.started == self.started && self.heard.insert(witness)
    }

    pub(super) fn weigh(
        &mut self,
        testimony: Testimony,
        explains: impl Fn(VertexId, HeaderDigest) -> bool,
    ) {
        self.verified.insert(testimony.witness);
        self.highest = self.highest.max(testimony.highest);
        self.unexplained |= testimony.signed.iter().any(|(id, digest)| !explains(*id, *digest));
    }

    pub(super) fn is_complete(&self, stakes: &Stakes) -> bool {
        stakes.is_quorum(&self.verified)
    }

    /// The round up to which to stay silent, if a loss has come to light since the last call.
    pub(super) fn take_fence(&mut self) -> Option<Round> {
        std::mem::take(&mut self.unexplained).then_some(self.highest + 2)
    }
}
