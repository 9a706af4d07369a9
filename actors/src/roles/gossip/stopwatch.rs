//! Measures the round trip to each validator: from sending a header until its vote arrives.
//!
//! That costs no message, and includes the voter's disk and processor, which a ping would leave
//! out. A peer can only make itself look far. It cannot stretch the round trip to a quorum beyond
//! that of the farthest honest validator.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::{Round, Stake, Stakes, ValidatorId};
use tokio::time::Instant;

use crate::base::recent::Recent;
use crate::messages::RoundTrips;

/// A vote for an older header than these is not timed.
const TIMED_HEADERS: usize = 256;

#[derive(Clone, Default)]
struct Voter {
    round_trips: Recent,
    /// The highest round that it has voted in.
    answered: Round,
}

pub(super) struct Stopwatch {
    me: Option<ValidatorId>,
    /// When each of this validator's latest headers first left.
    sent: BTreeMap<Round, Instant>,
    voters: Vec<Voter>,
}

impl Stopwatch {
    pub(super) fn new(me: Option<ValidatorId>, validators: usize) -> Self {
        Self { me, sent: BTreeMap::new(), voters: vec![Voter::default(); validators] }
    }

    pub(super) fn header_sent(&mut self, round: Round, now: Instant) {
        self.sent.entry(round).or_insert(now);
        if self.sent.len() > TIMED_HEADERS {
            self.sent.pop_first();
        }
    }

    pub(super) fn vote_received(&mut self, from: ValidatorId, round: Round, now: Instant) {
        if let Some(voter) = self.voters.get_mut(from.index())
            && round > voter.answered
            && let Some(sent) = self.sent.get(&round)
        {
            voter.answered = round;
            voter.round_trips.record(now - *sent);
        }
    }

    /// A voter that has fallen silent counts as being as far as its silence is long. Otherwise
    /// crashed neighbours would make a quorum look near for good.
    fn round_trip(&self, validator: ValidatorId, now: Instant) -> Option<Duration> {
        if Some(validator) == self.me {
            return Some(Duration::ZERO);
        }
        let voter = &self.voters[validator.index()];
        let unanswered = self.sent.range(voter.answered + 1..).next();
        let silence = unanswered.map_or(Duration::ZERO, |(_, sent)| now - *sent);
        Some(voter.round_trips.median()?.max(silence))
    }

    pub(super) fn read(&self, stakes: &Stakes, now: Instant) -> RoundTrips {
        let everyone = || stakes.everyone().iter();
        let validators: Vec<_> = everyone().map(|each| self.round_trip(each, now)).collect();
        let known = everyone().filter_map(|id| Some((validators[id.index()]?, stakes.of(id))));
        let mut nearest_first = Vec::from_iter(known);
        nearest_first.sort_unstable();
        let mut reached = Stake(0);
        let quorum = nearest_first.into_iter().find_map(|(round_trip, stake)| {
            reached = reached + stake;
            (reached >= stakes.quorum()).then_some(round_trip)
        });
        RoundTrips::new(validators, quorum)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::committee;

    const MS: Duration = Duration::from_millis(1);

    #[test]
    fn a_quorum_is_as_far_as_its_farthest_member_that_still_votes() {
        let (committee, start) = (committee(4), Instant::now());
        let mut stopwatch = Stopwatch::new(Some(ValidatorId(0)), 4);
        assert_eq!(stopwatch.read(committee.stakes(), start).quorum, None);
        let mut quorum_after = |round: u32, votes: &[(u16, u32)]| {
            let (sent, round) = (start + MS * 1000 * round, Round(round.into()));
            stopwatch.header_sent(round, sent);
            for &(voter, millis) in votes {
                stopwatch.vote_received(ValidatorId(voter), round, sent + MS * millis);
            }
            stopwatch.read(committee.stakes(), sent + MS * 900).quorum
        };
        // A repeated vote is no second measurement.
        assert_eq!(quorum_after(1, &[(1, 5), (2, 20), (3, 300), (2, 800)]), Some(MS * 20));
        assert_eq!(quorum_after(2, &[(1, 5), (3, 300)]), Some(MS * 300));
    }
}
