//! The votes for this validator's own headers.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::crypto::Signature;
use hammerhead_protocol::{Header, Round, Stakes, ValidatorId, ValidatorSet, Vote};
use tokio::time::Instant;

/// How long a header waits for votes before it is sent again.
const RESEND_INTERVAL: Duration = Duration::from_millis(400);
/// Only the newest headers are sent again. No round waits for older ones, and their batches are
/// proposed anew.
const RESENT_HEADERS: usize = 8;

/// A header with a quorum of votes, none of them verified yet.
pub(super) struct Quorum {
    pub(super) header: Header,
    pub(super) votes: BTreeMap<ValidatorId, Signature>,
}

struct Tally {
    header: Header,
    votes: BTreeMap<ValidatorId, Signature>,
    voters: ValidatorSet,
    verifying: bool,
    resend_at: Instant,
}

#[derive(Default)]
pub(super) struct Tallies {
    open: BTreeMap<Round, Tally>,
    /// Rounds whose tally may have a quorum.
    changed: Vec<Round>,
}

impl Tallies {
    /// Starts on a header that is on record. It counts for nothing until its author's own vote.
    pub(super) fn open(&mut self, header: Header, now: Instant) {
        let (votes, voters) = Default::default();
        let resend_at = now + RESEND_INTERVAL;
        self.open
            .insert(header.round, Tally { header, votes, voters, verifying: false, resend_at });
    }

    pub(super) fn header(&self, round: Round) -> Option<&Header> {
        self.open.get(&round).map(|tally| &tally.header)
    }

    pub(super) fn count(&mut self, voter: ValidatorId, vote: &Vote) {
        if let Some(tally) = self.open.get_mut(&vote.vertex.round)
            && (tally.header.id(), tally.header.digest()) == (vote.vertex, vote.digest)
            && tally.voters.insert(voter)
        {
            tally.votes.insert(voter, vote.signature);
            self.changed.push(vote.vertex.round);
        }
    }

    /// The headers that are ready to be aggregated and verified.
    pub(super) fn take_quorums(&mut self, stakes: &Stakes) -> Vec<Quorum> {
        let take = |round| {
            let tally = self.open.get_mut(&round).filter(|tally| !tally.verifying)?;
            tally.verifying =
                tally.voters.contains(tally.header.author) && stakes.is_quorum(&tally.voters);
            tally
                .verifying
                .then(|| Quorum { header: tally.header.clone(), votes: tally.votes.clone() })
        };
        self.changed.drain(..).filter_map(take).collect()
    }

    /// Goes on without the votes of `forgers`.
    pub(super) fn strike(&mut self, round: Round, forgers: ValidatorSet) {
        if let Some(tally) = self.open.get_mut(&round) {
            tally.votes.retain(|voter, _| !forgers.contains(*voter));
            tally.voters = tally.voters - forgers;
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
