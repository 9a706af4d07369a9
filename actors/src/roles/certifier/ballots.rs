//! The record of votes: at most one for each round and author, ever.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use hammerhead_protocol::crypto::Signature;
use hammerhead_protocol::{HeaderDigest, Round, VertexId, Vote};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Waiting to hear that what the header names is stored.
    Checking {
        links: bool,
        batches: bool,
    },
    /// The record is on its way to the disk, and the signature follows.
    Signing,
    /// The record is on disk, from before a restart.
    Recorded,
    Voted(Signature),
}

const UNCHECKED: Stage = Stage::Checking { links: false, batches: false };
const CHECKED: Stage = Stage::Checking { links: true, batches: true };

struct Ballot {
    /// The first header seen. No other is ever considered.
    digest: HeaderDigest,
    stage: Stage,
    equivocated: bool,
}

/// What to do about a header.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// It is the first of its round and author: check it.
    First,
    /// It is known, and still lacks something: check it again.
    Recheck,
    /// Its vote is on record, but has to be signed again.
    Sign,
    Resend(Vote),
    /// It differs from the first of its round and author.
    Equivocation,
    Ignore,
}

#[derive(Debug, Clone, Copy)]
pub(super) enum Held {
    Links,
    Batches,
}

pub(super) struct Ballots {
    /// Nothing at or below this round is signed. It stands in for the records that were forgotten.
    fence: Round,
    ballots: BTreeMap<VertexId, Ballot>,
}

impl Ballots {
    pub(super) fn new(
        fence: Round,
        recorded: impl IntoIterator<Item = (VertexId, HeaderDigest)>,
    ) -> Self {
        let ballot = |digest| Ballot { digest, stage: Stage::Recorded, equivocated: false };
        Self {
            fence,
            ballots: recorded.into_iter().map(|(id, digest)| (id, ballot(digest))).collect(),
        }
    }

    pub(super) fn fence(&self) -> Round {
        self.fence
    }

    pub(super) fn see(&mut self, vertex: VertexId, digest: HeaderDigest) -> Verdict {
        if vertex.round <= self.fence {
            return Verdict::Ignore;
        }
        if self.contradict(vertex, digest) {
            return Verdict::Equivocation;
        }
        let ballot = match self.ballots.entry(vertex) {
            Entry::Occupied(known) if known.get().digest == digest => known.into_mut(),
            Entry::Occupied(_) => return Verdict::Ignore,
            Entry::Vacant(place) => {
                place.insert(Ballot { digest, stage: UNCHECKED, equivocated: false });
                return Verdict::First;
            }
        };
        match ballot.stage {
            Stage::Checking { .. } => Verdict::Recheck,
            Stage::Signing => Verdict::Ignore,
            Stage::Voted(signature) => Verdict::Resend(Vote { vertex, digest, signature }),
            Stage::Recorded => {
                ballot.stage = Stage::Signing;
                Verdict::Sign
            }
        }
    }

    /// Whether `digest` is the first evidence that the author of `vertex` has equivocated there.
    pub(super) fn contradict(&mut self, vertex: VertexId, digest: HeaderDigest) -> bool {
        let other = self.ballots.get_mut(&vertex).filter(|ballot| ballot.digest != digest);
        other.is_some_and(|ballot| !std::mem::replace(&mut ballot.equivocated, true))
    }

    pub(super) fn note(&mut self, vertex: VertexId, digest: HeaderDigest, held: Held) {
        if let Some(ballot) = self.ballots.get_mut(&vertex).filter(|ballot| ballot.digest == digest)
            && let Stage::Checking { links, batches } = &mut ballot.stage
        {
            match held {
                Held::Links => *links = true,
                Held::Batches => *batches = true,
            }
        }
    }

    /// Commits to the header at `vertex` if it has passed both checks, and returns its digest.
    pub(super) fn cast(&mut self, vertex: VertexId) -> Option<HeaderDigest> {
        let ballot = self.ballots.get_mut(&vertex)?;
        (ballot.stage == CHECKED && vertex.round > self.fence).then(|| {
            ballot.stage = Stage::Signing;
            ballot.digest
        })
    }

    /// The headers that have passed both checks.
    pub(super) fn checked(&self) -> Vec<VertexId> {
        self.ballots
            .iter()
            .filter(|(_, ballot)| ballot.stage == CHECKED)
            .map(|(id, _)| *id)
            .collect()
    }

    pub(super) fn signed(&mut self, vote: &Vote) {
        if let Some(ballot) = self.ballots.get_mut(&vote.vertex) {
            ballot.stage = Stage::Voted(vote.signature);
        }
    }

    /// This validator's vote for the header with `digest`, if it has been signed.
    pub(super) fn signature(&self, vertex: VertexId, digest: HeaderDigest) -> Option<Signature> {
        let ballot = self.ballots.get(&vertex).filter(|ballot| ballot.digest == digest)?;
        if let Stage::Voted(signature) = ballot.stage { Some(signature) } else { None }
    }

    /// Whether this record accounts for a signature on `digest`.
    pub(super) fn explains(&self, vertex: VertexId, digest: HeaderDigest) -> bool {
        let voted = |ballot: &Ballot| !matches!(ballot.stage, Stage::Checking { .. });
        vertex.round <= self.fence
            || self
                .ballots
                .get(&vertex)
                .is_some_and(|ballot| ballot.digest == digest && voted(ballot))
    }

    pub(super) fn raise_fence(&mut self, round: Round) {
        self.fence = self.fence.max(round);
        self.ballots = self.ballots.split_off(&VertexId::first_above(self.fence));
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::ValidatorId;

    use super::*;

    const PLACE: VertexId = VertexId::new(Round(5), ValidatorId(1));
    const FIRST: HeaderDigest = HeaderDigest([1; 32]);
    const SECOND: HeaderDigest = HeaderDigest([2; 32]);

    #[test]
    fn only_the_first_header_is_voted_for_and_only_after_both_checks() {
        let mut ballots = Ballots::new(Round(0), []);
        assert_eq!(ballots.see(PLACE, FIRST), Verdict::First);
        assert_eq!(ballots.see(PLACE, SECOND), Verdict::Equivocation);
        assert_eq!(ballots.see(PLACE, SECOND), Verdict::Ignore);
        ballots.note(PLACE, FIRST, Held::Links);
        ballots.note(PLACE, SECOND, Held::Batches);
        assert_eq!(ballots.cast(PLACE), None);
        ballots.note(PLACE, FIRST, Held::Batches);
        assert_eq!([ballots.cast(PLACE), ballots.cast(PLACE)], [Some(FIRST), None]);

        let vote = Vote { vertex: PLACE, digest: FIRST, signature: Signature([7; 48]) };
        ballots.signed(&vote);
        assert_eq!(ballots.see(PLACE, FIRST), Verdict::Resend(vote));
    }

    #[test]
    fn a_recorded_vote_binds_until_the_fence_replaces_it() {
        let mut ballots = Ballots::new(Round(0), [(PLACE, FIRST)]);
        assert_eq!(ballots.see(PLACE, SECOND), Verdict::Equivocation);
        assert_eq!(ballots.see(PLACE, FIRST), Verdict::Sign);
        assert!(!ballots.explains(PLACE, SECOND));
        ballots.raise_fence(PLACE.round);
        assert_eq!(ballots.see(PLACE, SECOND), Verdict::Ignore);
    }
}
