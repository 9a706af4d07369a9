//! The votes for this validator's own headers.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::crypto::Signature;
use hammerhead_protocol::{
    Header, HeaderDigest, Round, Stakes, ValidatorId, ValidatorSet, VertexId, Vote,
};
use tokio::time::Instant;

use super::verification::Quorum;

/// How long a header waits for votes before it is sent again.
const RESEND_INTERVAL: Duration = Duration::from_millis(400);
/// Only the newest headers are sent again. No round waits for older ones, and their batches are
/// proposed anew.
const RESENT_HEADERS: usize = 8;

struct Tally {
    header: Header,
    votes: BTreeMap<ValidatorId, Signature>,
    voters: ValidatorSet,
    /// Those who voted for the header before. If every author waits a moment for them, a round's
    /// certificates have the same signers, and share their pairings.
    expected: ValidatorSet,
    verifying: bool,
    resend_at: Instant,
}

#[derive(Default)]
pub(super) struct Tallies {
    open: BTreeMap<Round, Tally>,
    /// Rounds whose tally may have a quorum.
    changed: Vec<Round>,
    /// Rounds whose tally has one, and until when it waits for further votes.
    ready: BTreeMap<Round, Instant>,
    /// The newest header's round, and who has voted for it, also after it was certified.
    newest: (Round, ValidatorSet),
}

impl Tallies {
    /// Starts on a header that is on record. It counts for nothing until its author's own vote.
    pub(super) fn open(&mut self, header: Header, now: Instant) {
        let (votes, voters, verifying) = Default::default();
        let (_, expected) = std::mem::replace(&mut self.newest, (header.round, voters));
        let resend_at = now + RESEND_INTERVAL;
        let tally = Tally { header, votes, voters, expected, verifying, resend_at };
        self.open.insert(tally.header.round, tally);
    }

    pub(super) fn header(&self, round: Round) -> Option<&Header> {
        self.open.get(&round).map(|tally| &tally.header)
    }

    /// The author's own vote for the header with `digest`.
    pub(super) fn signature(&self, vertex: VertexId, digest: HeaderDigest) -> Option<Signature> {
        let tally = self.open.get(&vertex.round).filter(|tally| tally.header.digest() == digest)?;
        tally.votes.get(&tally.header.author).copied()
    }

    pub(super) fn count(&mut self, voter: ValidatorId, vote: &Vote) {
        if vote.vertex.round == self.newest.0 {
            self.newest.1.insert(voter);
        }
        if let Some(tally) = self.open.get_mut(&vote.vertex.round)
            && (tally.header.id(), tally.header.digest()) == (vote.vertex, vote.digest)
            && tally.voters.insert(voter)
        {
            tally.votes.insert(voter, vote.signature);
            self.changed.push(vote.vertex.round);
        }
    }

    /// When the next quorum is to be verified. A new one waits up to `patience` for further votes.
    pub(super) fn due(
        &mut self,
        stakes: &Stakes,
        patience: Duration,
        now: Instant,
    ) -> Option<Instant> {
        for round in self.changed.drain(..) {
            if let Some(tally) = self.open.get(&round).filter(|tally| !tally.verifying)
                && tally.voters.contains(tally.header.author)
                && stakes.is_quorum(&tally.voters)
            {
                let due = self.ready.entry(round).or_insert(now + patience);
                if (tally.expected - tally.voters).is_empty() {
                    *due = now;
                }
            }
        }
        self.ready.values().min().copied()
    }

    /// The headers that are [`due`](Self::due) to be aggregated and verified.
    pub(super) fn take_quorums(&mut self, now: Instant) -> Vec<Quorum> {
        let take = |(round, _)| {
            let tally = self.open.get_mut(&round)?;
            tally.verifying = true;
            Some(Quorum::new(tally.header.clone(), Vec::from_iter(tally.votes.clone())))
        };
        self.ready.extract_if(.., |_, due| *due <= now).filter_map(take).collect()
    }

    /// Goes on without the votes of `forgers`.
    pub(super) fn strike(&mut self, round: Round, forgers: ValidatorSet) {
        if let Some(tally) = self.open.get_mut(&round) {
            tally.votes.retain(|voter, _| !forgers.contains(*voter));
            tally.voters = tally.voters - forgers;
            tally.expected = tally.expected - forgers;
            tally.verifying = false;
            self.changed.push(round);
        }
    }

    pub(super) fn close(&mut self, round: Round) {
        self.open.remove(&round);
    }

    pub(super) fn raise_floor(&mut self, floor: Round) {
        self.open = self.open.split_off(&(floor + 1));
    }

    /// The headers to send again, each with its author's signature and those who have answered.
    /// Without a time, all of them.
    pub(super) fn unanswered(
        &mut self,
        now: Option<Instant>,
    ) -> Vec<(Header, Signature, ValidatorSet)> {
        let due = |tally: &mut Tally| {
            let signature = *tally.votes.get(&tally.header.author)?;
            if let Some(now) = now {
                (tally.resend_at <= now).then(|| tally.resend_at = now + RESEND_INTERVAL)?;
            }
            Some((tally.header.clone(), signature, tally.voters))
        };
        self.open.values_mut().rev().take(RESENT_HEADERS).filter_map(due).collect()
    }
}
