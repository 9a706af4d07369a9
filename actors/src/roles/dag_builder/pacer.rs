//! When to propose, and in which round.
//!
//! A validator leaves round `r` once it holds a quorum of `r`, a minimum delay has passed, and it
//! holds the vertex of `r`'s leader or has waited long enough for it.

use std::sync::Arc;

use hammerhead_protocol::{CommitIndex, Dag, Round, Schedule, Stakes, ValidatorId, VertexId};
use tokio::time::Instant;

use super::cadence::Cadence;
use super::leader_wait::LeaderWait;
use crate::config::Tuning;
use crate::runtime::LAG_ROUNDS;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Nothing to do until a message comes, or until this time.
    Wait(Option<Instant>),
    /// Ask the Committer to catch up with the DAG.
    Settle,
    Propose {
        round: Round,
        timed_out: Option<VertexId>,
    },
}

/// Whether the schedule follows from all vertices so far. With an older one this node could wait
/// for the wrong leader, and get an honest anchor skipped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Settlement {
    Stale,
    Asked(Round),
    Answered(Round, CommitIndex),
}

pub(super) struct Pacer {
    me: ValidatorId,
    stakes: Stakes,
    pipelined: bool,
    tuning: Tuning,
    /// The round of the last proposal. `None` until the Certifier is ready to sign.
    proposed: Option<Round>,
    /// When that was, and how soon the next may follow if there is anything to order.
    proposed_at: Option<(Instant, Instant)>,
    /// The highest round with a quorum, and since when.
    quorum: (Round, Instant),
    schedule: Option<Arc<Schedule>>,
    settlement: Settlement,
    /// The leader that this node is waiting for, in the round of `quorum`.
    awaited: Option<ValidatorId>,
    pub(super) leader_wait: LeaderWait,
    pub(super) cadence: Cadence,
    pub(super) busy: bool,
    pub(super) network_round: Round,
}

impl Pacer {
    pub(super) fn new(
        me: ValidatorId,
        stakes: Stakes,
        pipelined: bool,
        tuning: Tuning,
        now: Instant,
    ) -> Self {
        Self {
            awaited: None,
            leader_wait: LeaderWait::new(me, &stakes, &tuning, now),
            cadence: Cadence::new(&tuning, now),
            me,
            stakes,
            pipelined,
            tuning,
            proposed: None,
            proposed_at: None,
            quorum: (Round(0), now),
            schedule: None,
            settlement: Settlement::Stale,
            busy: false,
            network_round: Round(0),
        }
    }

    pub(super) fn may_propose_above(&mut self, round: Round) {
        self.proposed = self.proposed.max(Some(round));
    }

    pub(super) fn vertex_added(&mut self, vertex: VertexId, dag: &Dag, now: Instant) {
        let round = vertex.round;
        let leads = |schedule: &Schedule| schedule.anchor(round) == vertex;
        let is_anchor = self.has_anchor(round) && self.schedule.as_deref().is_some_and(leads);
        self.leader_wait.vertex_added(vertex, is_anchor, now);
        if round > self.quorum.0 && self.stakes.is_quorum(&dag.authors(round)) {
            self.stop_waiting(now);
            self.quorum = (round, now);
            self.leader_wait.quorum_held(round, now);
        }
        if matches!(self.settlement, Settlement::Answered(..)) {
            self.settlement = Settlement::Stale;
        }
    }

    pub(super) fn scheduled(&mut self, schedule: Arc<Schedule>) {
        if self.schedule.as_ref().is_none_or(|known| known.commit < schedule.commit) {
            self.schedule = Some(schedule);
        }
    }

    pub(super) fn settled(&mut self, commit: CommitIndex) {
        if let Settlement::Asked(round) = self.settlement {
            self.settlement = Settlement::Answered(round, commit);
        }
    }

    pub(super) fn step(&mut self, dag: &Dag, now: Instant) -> Step {
        let (round, held_since) = self.quorum;
        let catching_up = self.network_round > dag.top() + LAG_ROUNDS;
        let Some(proposed) = self.proposed.filter(|proposed| *proposed <= round && !catching_up)
        else {
            return Step::Wait(None);
        };
        let earliest = self.earliest().unwrap_or(now);
        // Once an honest validator has moved on, pausing would only leave this one behind.
        let overtaken = || self.stakes.sum(&dag.authors(round + 1)) > self.stakes.faulty();
        if now < earliest && proposed == round && !overtaken() && !self.skips_delay(round) {
            return Step::Wait(Some(earliest));
        }
        let anchor = match self.awaited_anchor(round) {
            Ok(anchor) => anchor.filter(|anchor| !dag.contains(*anchor)),
            Err(step) => return step,
        };
        let Some(anchor) = anchor else { return self.propose(round + 1, None, now) };
        if anchor.author == self.me && proposed < round {
            return self.propose(round, None, now);
        }
        let last = self.schedule.as_ref().map_or(Round(0), |schedule| schedule.last);
        let deadline = self.leader_wait.deadline(anchor, last, held_since);
        if now < deadline {
            self.awaited = Some(anchor.author);
            return Step::Wait(Some(deadline));
        }
        self.propose(round + 1, Some(anchor), now)
    }

    fn stop_waiting(&mut self, now: Instant) {
        if let Some(leader) = self.awaited.take() {
            self.leader_wait.waited(leader, self.quorum.1, now);
        }
    }

    fn has_anchor(&self, round: Round) -> bool {
        self.pipelined || round.0.is_multiple_of(2)
    }

    /// The anchor to wait for in `round`, or what to do first to find out.
    fn awaited_anchor(&mut self, round: Round) -> Result<Option<VertexId>, Step> {
        let commit = match self.settlement {
            Settlement::Answered(asked, commit) if asked == round => commit,
            Settlement::Asked(_) => return Err(Step::Wait(None)),
            Settlement::Answered(..) | Settlement::Stale => {
                self.settlement = Settlement::Asked(round);
                return Err(Step::Settle);
            }
        };
        let schedule = self.schedule.as_ref().filter(|schedule| schedule.commit >= commit);
        let schedule = schedule.ok_or(Step::Wait(None))?;
        Ok((round > schedule.last && self.has_anchor(round)).then(|| schedule.anchor(round)))
    }

    /// Whether to leave `round` at once, so as to lead the next. Never twice in a row, or a
    /// validator that is a quorum by itself could make rounds without a pause.
    fn skips_delay(&self, round: Round) -> bool {
        self.tuning.leader_skips_delay && self.leads(round + 1) && !self.leads(round)
    }

    pub(super) fn leads(&self, round: Round) -> bool {
        let is_mine = |schedule: &Schedule| schedule.leader(round) == self.me;
        self.has_anchor(round) && self.schedule.as_deref().is_some_and(is_mine)
    }

    /// When the pause after the last header ends.
    fn earliest(&self) -> Option<Instant> {
        let (at, if_busy) = self.proposed_at?;
        Some(if self.busy { if_busy } else { if_busy.max(at + self.tuning.idle_round_delay) })
    }

    fn propose(&mut self, round: Round, timed_out: Option<VertexId>, now: Instant) -> Step {
        self.stop_waiting(now);
        (self.proposed, self.proposed_at) = (Some(round), Some((now, self.cadence.proposed(now))));
        Step::Propose { round, timed_out }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::fixtures::{committee, first_schedule, place, vertex};

    /// Validator 0 of four, busy, where `leader` leads every round.
    struct Scene {
        pacer: Pacer,
        dag: Dag,
        start: Instant,
    }

    impl Scene {
        fn new(leader: u16) -> Self {
            let (committee, start) = (committee(4), Instant::now());
            let stakes = committee.stakes().clone();
            let mut pacer = Pacer::new(ValidatorId(0), stakes, true, Tuning::default(), start);
            let mut schedule = first_schedule(&committee);
            schedule.table = vec![ValidatorId(leader)].try_into().unwrap();
            pacer.scheduled(Arc::new(schedule));
            pacer.may_propose_above(Round(0));
            pacer.busy = true;
            let mut scene = Self { pacer, dag: Dag::default(), start };
            assert_eq!(scene.step(Duration::ZERO), propose(1));
            scene
        }

        fn add(&mut self, round: u64, authors: &[u16]) {
            for author in authors {
                self.dag.insert(vertex(round, *author, &[1, 2]));
                self.pacer.vertex_added(place(round, *author), &self.dag, self.start);
            }
        }

        /// The next step, with a Committer that has nothing to order.
        fn step(&mut self, after: Duration) -> Step {
            match self.pacer.step(&self.dag, self.start + after) {
                Step::Settle => self.pacer.settled(CommitIndex(0)),
                step => return step,
            }
            self.step(after)
        }
    }

    fn propose(round: u64) -> Step {
        Step::Propose { round: Round(round), timed_out: None }
    }

    #[test]
    fn waits_for_a_quorum_then_the_delay_then_the_leader() {
        let Tuning { min_round_delay, leader_timeout, .. } = Tuning::default();
        for leader_comes in [true, false] {
            let mut scene = Scene::new(3);
            scene.add(1, &[0, 1]);
            assert_eq!(scene.step(leader_timeout), Step::Wait(None));
            scene.add(1, &[2]);
            let start = scene.start;
            assert_eq!(scene.step(Duration::ZERO), Step::Wait(Some(start + min_round_delay)));
            assert_eq!(scene.step(min_round_delay), Step::Wait(Some(start + leader_timeout)));
            if leader_comes {
                scene.add(1, &[3]);
                assert_eq!(scene.step(min_round_delay), propose(2));
            } else {
                let timed_out = Some(place(1, 3));
                assert_eq!(
                    scene.step(leader_timeout),
                    Step::Propose { round: Round(2), timed_out }
                );
            }
        }
    }

    #[test]
    fn a_leader_may_skip_the_delay_but_not_in_two_rounds_running() {
        for (leader, allowed, pipelined, skips) in [
            (0, true, false, true),
            (0, false, false, false),
            (1, true, false, false),
            (0, true, true, false),
        ] {
            let mut scene = Scene::new(leader);
            (scene.pacer.tuning.leader_skips_delay, scene.pacer.pipelined) = (allowed, pipelined);
            scene.add(1, &[0, 1, 2]);
            assert_eq!(scene.step(Duration::ZERO) == propose(2), skips);
        }
    }

    #[test]
    fn idles_until_more_than_the_faulty_stake_has_moved_on() {
        let (mut scene, soon) = (Scene::new(1), Duration::from_millis(50));
        scene.pacer.busy = false;
        scene.add(1, &[0, 1, 2]);
        scene.add(2, &[1]);
        let wakes = scene.start + Tuning::default().idle_round_delay;
        assert_eq!(scene.step(soon), Step::Wait(Some(wakes)));
        scene.add(2, &[2]);
        assert_eq!(scene.step(soon), propose(2));
    }

    #[test]
    fn jumps_to_the_newest_quorum_and_proposes_there_first_if_it_leads() {
        for (leader, next) in [(1, 6), (0, 5)] {
            let mut scene = Scene::new(leader);
            (1..=5).for_each(|round| scene.add(round, &[1, 2, 3]));
            assert_eq!(scene.step(Duration::ZERO), propose(next));
        }
    }

    #[test]
    fn never_picks_a_leader_from_a_schedule_older_than_the_last_commit() {
        let (mut scene, later) = (Scene::new(1), Duration::from_secs(9));
        scene.add(1, &[0, 1, 2]);
        assert_eq!(scene.pacer.step(&scene.dag, scene.start + later), Step::Settle);
        scene.pacer.settled(CommitIndex(1));
        assert_eq!(scene.step(later), Step::Wait(None));
    }
}
