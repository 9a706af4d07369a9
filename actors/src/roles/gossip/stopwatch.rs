//! Measures the round trip to each validator: from sending a header until its vote arrives.
//!
//! That costs no message, and includes the voter's disk and processor, which a ping would leave
//! out. A peer can only make itself look far. It cannot stretch the round trip to a quorum beyond
//! that of the farthest honest validator.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::{Round, Stake, Stakes, ValidatorId};
use tokio::time::Instant;

use crate::base::least::Least;
use crate::base::recent::Recent;
use crate::messages::RoundTrips;

/// A vote for an older header than these is not timed.
const TIMED_HEADERS: usize = 256;
/// A voter that is further behind the quickest than this has stopped voting.
const ACTIVE_ROUNDS: u64 = 8;

#[derive(Clone, Default)]
struct Voter {
    round_trips: Recent,
    /// What a round trip takes without queues. It is kept long enough to outlast a busy spell.
    shortest: Least<1024>,
    /// A queue that stands lengthens even this. A vote that had to wait for a fetch does not.
    shortest_lately: Least<6>,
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
            voter.shortest.record(now - *sent);
            voter.shortest_lately.record(now - *sent);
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
        let everyone = stakes.everyone().iter();
        let validators: Vec<_> = everyone.map(|each| self.round_trip(each, now)).collect();
        let quorum = for_a_quorum(validators.iter().copied(), stakes);
        // Those who have stopped voting say nothing of the links, however near they were.
        let newest = self.voters.iter().map(|voter| voter.answered).max().unwrap_or_default();
        let among_active = |measure: fn(&Voter) -> Option<Duration>| {
            let each = stakes.everyone().iter().zip(&self.voters).map(|(id, voter)| {
                let is_active = voter.answered + ACTIVE_ROUNDS >= newest;
                let own = (Some(id) == self.me).then_some(Duration::ZERO);
                own.or(measure(voter).filter(|_| is_active))
            });
            for_a_quorum(each, stakes)
        };
        RoundTrips {
            shortest: among_active(|voter| voter.shortest.get()),
            queueing: among_active(|voter| {
                Some(voter.shortest_lately.get()?.saturating_sub(voter.shortest.get()?))
            }),
            ..RoundTrips::new(validators, quorum)
        }
    }
}

/// The least duration that the validators of a quorum stay within, given `each` one's own.
fn for_a_quorum(each: impl Iterator<Item = Option<Duration>>, stakes: &Stakes) -> Option<Duration> {
    let known = each.zip(stakes.as_slice()).filter_map(|(time, stake)| Some((time?, *stake)));
    let mut shortest_first = Vec::from_iter(known);
    shortest_first.sort_unstable();
    let mut reached = Stake(0);
    shortest_first.into_iter().find_map(|(time, stake)| {
        reached = reached + stake;
        (reached >= stakes.quorum()).then_some(time)
    })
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
