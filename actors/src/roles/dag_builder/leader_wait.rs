//! How long to wait for a round's leader. Waiting is local, and never changes the order.
//!
//! Too short a wait gets honest leaders struck, and too long a one lets a faulty leader slow every
//! round that it leads, by arriving just in time. No single timeout avoids both, so there are two:
//!
//! - The *expected* wait is what the leader should need, going by its other vertices.
//! - The *generous* wait covers an honest leader that has to fetch, or whose machine hiccups.
//!
//! A leader gets the generous wait while it has *credit*. Time beyond the expected wait uses that
//! up, and it returns only slowly. So however faulty leaders time their anchors, together they can
//! waste only a small share of a validator's time.
//!
//! Both rest on the leader's distance, which it can only overstate. So the quickest thing that it has
//! lately done counts, and what it withholds counts for nothing. To pass for far, it must be late
//! with every vote and every vertex, and then it earns no points.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::{Round, Stakes, ValidatorId, VertexId};
use tokio::time::Instant;

use crate::base::least::Least;
use crate::base::recent::Recent;
use crate::config::Tuning;
use crate::messages::RoundTrips;

/// Part of the expected wait, for the coarseness of timers.
const MARGIN: Duration = Duration::from_millis(5);
/// The generous wait exceeds the expected one by at least this much. On a LAN, a busy machine is
/// held up for far longer than any round trip.
const HICCUP: Duration = Duration::from_millis(250);
/// The whole committee regains credit at this share of the passing time, split by stake.
const CREDIT_RATE: f64 = 1.0 / 3.0;
/// Up to this many rounds above the last anchor, commits count as flowing.
const FLOWING_ROUNDS: u64 = 4;
/// The least wait doubles this often before it is the whole `leader_timeout`.
const DOUBLINGS: u64 = 6;
/// A vertex that comes this many quorums late is not timed.
const TIMED_QUORUMS: usize = 512;
/// A leader without a link counts as reachable while its vertices are at most this far behind.
const HEARD_ROUNDS: u64 = 4;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Reach {
    /// There has been no link since this node started.
    Unknown,
    Linked,
    /// The link went down in this round.
    Lost(Round),
}

struct Leader {
    reach: Reach,
    /// The round of its latest vertex.
    latest: Round,
    /// How long after a round's quorum its vertices come, when it does not lead.
    lags: Recent,
    /// How soon its vertices have come after a quorum of the round before. That takes at least a
    /// round trip to it, since they link to that quorum.
    response: Least<16>,
    /// The credit that it has used, as of when.
    debt: (Duration, Instant),
    /// Its part of the stake, from 0 to 1.
    share: f64,
}

impl Leader {
    fn debt_at(&self, time: Instant) -> Duration {
        let (debt, since) = self.debt;
        debt.saturating_sub((time - since).mul_f64(CREDIT_RATE * self.share))
    }

    /// Whether it goes on making vertices that reach this node by way of others.
    fn is_heard(&self, unlinked_since: Round, round: Round) -> bool {
        self.latest > unlinked_since + 2 && self.latest + HEARD_ROUNDS >= round
    }
}

pub(super) struct LeaderWait {
    timeout: Duration,
    fixed: bool,
    started: Instant,
    leaders: Vec<Leader>,
    /// When this node first held a quorum of each recent round.
    quorums: BTreeMap<Round, Instant>,
    round_trips: RoundTrips,
    /// When a quorum's round trips were first known, and whether the others have had time since.
    measured_since: Option<Instant>,
    all_could_answer: bool,
    /// Until then this node is making up for a stall of its own, and times nobody's response.
    catching_up_until: Instant,
}

impl LeaderWait {
    pub(super) fn new(me: ValidatorId, stakes: &Stakes, tuning: &Tuning, now: Instant) -> Self {
        let leader = |validator| Leader {
            reach: if validator == me { Reach::Linked } else { Reach::Unknown },
            latest: Round(0),
            lags: Recent::default(),
            response: Least::default(),
            debt: (Duration::ZERO, now),
            share: stakes.of(validator).0 as f64 / stakes.total().0 as f64,
        };
        Self {
            timeout: tuning.leader_timeout,
            fixed: tuning.fixed_leader_wait,
            started: now,
            leaders: stakes.everyone().iter().map(leader).collect(),
            quorums: BTreeMap::new(),
            round_trips: RoundTrips::new(Vec::new(), None),
            measured_since: None,
            all_could_answer: false,
            catching_up_until: now,
        }
    }

    pub(super) fn measured(&mut self, round_trips: RoundTrips, now: Instant) {
        if round_trips.quorum.is_some() {
            self.all_could_answer = now >= *self.measured_since.get_or_insert(now) + self.timeout;
        }
        self.round_trips = round_trips;
    }

    pub(super) fn link_changed(&mut self, validator: ValidatorId, is_up: bool) {
        let round = self.quorums.last_key_value().map_or(Round(0), |(round, _)| *round);
        self.leaders[validator.index()].reach =
            if is_up { Reach::Linked } else { Reach::Lost(round) };
    }

    pub(super) fn quorum_held(&mut self, round: Round, now: Instant) {
        // No round can be this quick. This node has held its quorums late, and a far leader's
        // vertices, which came with them, would pass for a near one's.
        let gap = self.quorums.last_key_value().map(|(_, held)| now - *held);
        if gap.zip(self.round_trips.quorum).is_some_and(|(gap, round_trip)| gap < round_trip / 4) {
            self.catching_up_until = now + self.timeout;
            self.leaders.iter_mut().for_each(|leader| leader.response = Least::default());
        }
        self.quorums.insert(round, now);
        if self.quorums.len() > TIMED_QUORUMS {
            self.quorums.pop_first();
        }
    }

    /// An anchor's lag is not timed, and neither is a vertex older than its author's latest. With either, a
    /// leader could teach this node to expect it late, and still earn all its points.
    pub(super) fn vertex_added(&mut self, vertex: VertexId, is_anchor: bool, now: Instant) {
        let author = &mut self.leaders[vertex.author.index()];
        let is_latest = vertex.round > author.latest;
        author.latest = author.latest.max(vertex.round);
        let since_quorum = |round: Round| {
            self.quorums.range(round..).next().map_or(Duration::ZERO, |(_, held)| now - *held)
        };
        if is_latest && !is_anchor {
            author.lags.record(since_quorum(vertex.round));
        }
        // Until this node takes part, vertices come from its store or in a catch-up, all at once.
        let takes_part = self.measured_since.is_some() && now >= self.catching_up_until;
        if is_latest && takes_part && vertex.round > Round(1) {
            author.response.record(since_quorum(vertex.round - 1));
        }
    }

    /// When to give up on `anchor`, if this node has held a quorum of its round since `held`, and
    /// the last ordered anchor is in round `last`.
    pub(super) fn deadline(&self, anchor: VertexId, last: Round, held: Instant) -> Instant {
        let (leader, latest) = (&self.leaders[anchor.author.index()], held + self.timeout);
        let unlinked_since = match leader.reach {
            _ if self.fixed => return latest,
            Reach::Linked => None,
            Reach::Lost(round) => Some(round),
            // Nodes that start together connect within this time, and none of them is to blame.
            Reach::Unknown if held < self.started + self.timeout => None,
            Reach::Unknown => Some(Round(0)),
        };
        let reachable = unlinked_since.is_none_or(|since| leader.is_heard(since, anchor.round));
        let wait = if reachable { self.earned(anchor.author, held) } else { Duration::ZERO };
        latest.min(held + wait.max(self.least(anchor.round, last)))
    }

    /// Notes that this node has waited for `leader` from `held` until `now`.
    pub(super) fn waited(&mut self, leader: ValidatorId, held: Instant, now: Instant) {
        let Some(expected) = self.expected(leader) else { return };
        let (most, leader) = (self.full_credit(), &mut self.leaders[leader.index()]);
        let debt = leader.debt_at(now) + (now - held).saturating_sub(expected);
        leader.debt = (debt.min(most), now);
    }

    /// The round trip that `leader` has shown itself to need. Votes that take longer than any wait,
    /// or never come, show nothing.
    fn distance(&self, leader: ValidatorId) -> Option<Duration> {
        let by_votes = self.round_trips.to(leader).filter(|time| *time <= self.timeout);
        let by_votes = by_votes.or(self.all_could_answer.then_some(Duration::ZERO))?;
        Some(
            self.leaders[leader.index()].response.get().map_or(by_votes, |time| time.min(by_votes)),
        )
    }

    /// What an honest leader may need: a fetch, three one-way delays to this node, and a quorum's
    /// votes.
    fn honest(&self, leader: ValidatorId) -> Duration {
        let round_trips = self.distance(leader).zip(self.round_trips.quorum);
        round_trips.map_or(self.timeout, |(to_it, quorum)| to_it * 5 / 2 + quorum)
    }

    /// The usual lag, as far as distance explains it, and twice the round trip to a quorum. `None`
    /// until that is measured.
    fn expected(&self, leader: ValidatorId) -> Option<Duration> {
        let lag = self.leaders[leader.index()].lags.median().unwrap_or(self.timeout);
        let lag = lag.min(self.honest(leader));
        Some(lag + self.round_trips.quorum? * 2 + MARGIN)
    }

    /// The wait for a leader that can be reached.
    fn earned(&self, leader: ValidatorId, held: Instant) -> Duration {
        let honest = self.honest(leader);
        let Some(expected) = self.expected(leader) else { return honest.max(HICCUP) };
        // It can make itself look far by holding back its votes, but its prompt vertices belie that.
        let generous = honest.clamp(expected + HICCUP, expected * 2 + HICCUP);
        let credit = self.full_credit().saturating_sub(self.leaders[leader.index()].debt_at(held));
        generous.min(expected + credit)
    }

    fn full_credit(&self) -> Duration {
        self.timeout / 2
    }

    /// The wait for any leader at all while commits have stopped. One impatient honest validator
    /// can keep every anchor from its support, so this is what keeps the protocol live. It rests on
    /// the rounds alone, and so holds after a jump or a restart too.
    fn least(&self, round: Round, last: Round) -> Duration {
        match (round - last.0).0.checked_sub(FLOWING_ROUNDS + 1) {
            Some(further) => self.timeout / (1 << DOUBLINGS.saturating_sub(further)),
            None => Duration::ZERO,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{committee, place};

    const MS: Duration = Duration::from_millis(1);
    const NEAR: ValidatorId = ValidatorId(1);
    const FAR: ValidatorId = ValidatorId(3);

    /// Validator 0 of four, ten rounds and ten seconds after its start. A quorum is 10 ms away, and
    /// `FAR` is 300 ms away, so that its vertices lag by 600 ms.
    fn settled(tuning: &Tuning) -> (LeaderWait, Instant) {
        let start = Instant::now();
        let mut wait = LeaderWait::new(ValidatorId(0), committee(4).stakes(), tuning, start);
        let round_trips = [0, 10, 10, 300].map(|millis| Some(MS * millis));
        let round_trips = RoundTrips::new(round_trips.into(), Some(MS * 10));
        [start, start + MS * 1000]
            .into_iter()
            .for_each(|at| wait.measured(round_trips.clone(), at));
        (1..4).for_each(|peer| wait.link_changed(ValidatorId(peer), true));
        for round in 1..=10 {
            let now = start + Duration::from_secs(round);
            (0..3).for_each(|author| wait.vertex_added(place(round, author), false, now));
            wait.quorum_held(Round(round), now);
            wait.vertex_added(place(round, FAR.0), false, now + MS * 600);
        }
        (wait, start + Duration::from_secs(11))
    }

    /// The wait in round 11, while commits flow.
    fn millis(wait: &LeaderWait, leader: ValidatorId, now: Instant) -> u128 {
        (wait.deadline(place(11, leader.0), Round(10), now) - now).as_millis()
    }

    #[test]
    fn the_wait_follows_the_distance_unless_it_is_fixed() {
        let mut tuning = Tuning::default();
        let (wait, now) = settled(&tuning);
        assert_eq!([NEAR, FAR].map(|leader| millis(&wait, leader, now)), [275, 875]);
        tuning.leader_timeout = MS * 500;
        let (wait, now) = settled(&tuning);
        assert_eq!([NEAR, FAR].map(|leader| millis(&wait, leader, now)), [275, 500]);
        tuning.fixed_leader_wait = true;
        let (mut wait, now) = settled(&tuning);
        wait.link_changed(FAR, false);
        assert_eq!([NEAR, FAR].map(|leader| millis(&wait, leader, now)), [500, 500]);
    }

    #[test]
    fn a_leader_without_a_link_is_waited_for_only_if_its_vertices_still_come() {
        let (mut wait, now) = settled(&Tuning::default());
        wait.link_changed(NEAR, false);
        assert_eq!(millis(&wait, NEAR, now), 0);
        wait.vertex_added(place(13, NEAR.0), false, now);
        assert!(wait.deadline(place(14, NEAR.0), Round(13), now) > now);
        assert_eq!(wait.deadline(place(20, NEAR.0), Round(19), now), now);
    }

    #[test]
    fn a_leader_that_has_never_connected_is_waited_for_only_just_after_the_start() {
        let (tuning, start) = (Tuning::default(), Instant::now());
        let wait = LeaderWait::new(ValidatorId(0), committee(4).stakes(), &tuning, start);
        assert_eq!([0, 1000].map(|after| millis(&wait, FAR, start + MS * after)), [1000, 0]);
    }

    #[test]
    fn lateness_shortens_the_wait_and_is_forgotten_in_time() {
        let (mut wait, mut now) = settled(&Tuning::default());
        for _ in 0..6 {
            let deadline = wait.deadline(place(11, NEAR.0), Round(10), now);
            wait.vertex_added(place(11, NEAR.0), true, deadline);
            wait.waited(NEAR, now, deadline);
            now = deadline;
        }
        assert!((25..40).contains(&millis(&wait, NEAR, now)), "{}", millis(&wait, NEAR, now));
        assert_eq!(millis(&wait, NEAR, now + Duration::from_secs(4)), 275);
    }

    #[test]
    fn old_vertices_and_a_lag_that_distance_does_not_explain_earn_no_longer_wait() {
        let (mut wait, now) = settled(&Tuning::default());
        (1..10).for_each(|round| wait.vertex_added(place(round, NEAR.0), false, now));
        assert_eq!(millis(&wait, NEAR, now), 275);
        wait.round_trips.validators[FAR.index()] = Some(MS * 10);
        assert_eq!(millis(&wait, FAR, now), 310);
    }

    #[test]
    fn a_prompt_validator_cannot_earn_the_whole_timeout_by_withholding_its_votes() {
        let (mut wait, now) = settled(&Tuning::default());
        wait.round_trips.validators[NEAR.index()] = None;
        assert_eq!(millis(&wait, NEAR, now), 275);
    }

    /// The wait for a leader once it has used up its credit.
    fn free_millis(wait: &mut LeaderWait, leader: ValidatorId, now: Instant) -> u128 {
        wait.waited(leader, now - MS * 5000, now);
        millis(wait, leader, now)
    }

    #[test]
    fn a_leader_that_has_stopped_voting_or_never_did_is_not_taken_for_far() {
        for round_trip in [None, Some(MS * 1001)] {
            for lags in [Recent::default(), settled(&Tuning::default()).0.leaders[3].lags.clone()] {
                let (mut wait, now) = settled(&Tuning::default());
                wait.round_trips.validators[FAR.index()] = round_trip;
                wait.leaders[FAR.index()].lags = lags;
                assert_eq!(free_millis(&mut wait, FAR, now), 35);
            }
        }
    }

    #[test]
    fn one_prompt_vertex_undoes_a_lag_that_has_been_taught() {
        let (mut wait, now) = settled(&Tuning::default());
        assert_eq!(free_millis(&mut wait, FAR, now), 625);
        wait.quorum_held(Round(11), now);
        wait.vertex_added(place(12, FAR.0), false, now + MS * 10);
        assert_eq!(free_millis(&mut wait, FAR, now), 60);
    }

    #[test]
    fn a_stall_of_this_node_does_not_make_a_far_leader_look_near() {
        let (mut wait, now) = settled(&Tuning::default());
        for round in 11..=13 {
            wait.quorum_held(Round(round), now);
            wait.vertex_added(place(round + 1, FAR.0), false, now);
        }
        assert_eq!(millis(&wait, FAR, now), 875);
    }

    #[test]
    fn a_far_leader_that_is_as_late_as_ever_loses_no_credit() {
        let (mut wait, mut now) = settled(&Tuning::default());
        for _ in 0..100 {
            wait.waited(FAR, now, now + MS * 610);
            now += MS * 610;
        }
        assert_eq!(millis(&wait, FAR, now), 875);
    }

    #[test]
    fn while_commits_have_stopped_even_an_unreachable_leader_is_waited_for_ever_longer() {
        let (mut wait, now) = settled(&Tuning::default());
        wait.link_changed(NEAR, false);
        let least = |ahead: u64| wait.deadline(place(10 + ahead, NEAR.0), Round(10), now) - now;
        let waits = [4, 5, 6, 7, 10, 11, 1 << 40].map(|ahead| least(ahead).as_millis());
        assert_eq!(waits, [0, 15, 31, 62, 500, 1000, 1000]);
    }
}
