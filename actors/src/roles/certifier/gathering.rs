//! When to verify the certificates that wait.
//!
//! Together they cost a fraction of what they cost one by one. So they wait for each other while
//! no round waits for them, and never for long.

use std::time::Duration;

use hammerhead_protocol::{Round, Stakes, VertexId};
use tokio::time::Instant;

use crate::base::vertex_set::VertexSet;

/// The longest that a certificate waits for its round to have a quorum.
const LONGEST_HOLD: Duration = Duration::from_millis(50);

pub(super) struct Gathering {
    stakes: Stakes,
    /// Whether less than a quorum of a round is of no use yet. Without the early commit, it can
    /// commit an anchor.
    needs_quorum: bool,
    /// The places whose certificates have come, verified or not.
    offered: VertexSet,
    /// The highest round that anyone has been seen in. It may link to anything below.
    reached: Round,
    /// When the certificates that wait are due, and their lowest round.
    waiting: Option<(Instant, Round)>,
}

impl Gathering {
    pub(super) fn new(stakes: Stakes, needs_quorum: bool) -> Self {
        let (offered, reached, waiting) = Default::default();
        Self { stakes, needs_quorum, offered, reached, waiting }
    }

    /// Notes a certificate that waits. Once its round has a quorum, it waits up to `patience` for
    /// the other authors of the round before.
    pub(super) fn offer(&mut self, vertex: VertexId, patience: Duration, now: Instant) {
        self.reach(vertex.round, now);
        self.offered.insert(vertex);
        let authors = self.offered.authors(vertex.round);
        let hold = if vertex.round < self.reached {
            Duration::ZERO
        } else if self.needs_quorum && !self.stakes.is_quorum(&authors) {
            LONGEST_HOLD
        } else if (self.offered.authors(vertex.round - 1) - authors).is_empty() {
            Duration::ZERO
        } else {
            patience
        };
        let (due, lowest) = self.waiting.unwrap_or((now + hold, vertex.round));
        self.waiting = Some((due.min(now + hold), lowest.min(vertex.round)));
    }

    /// Notes a header or a certificate of `round`.
    pub(super) fn reach(&mut self, round: Round, now: Instant) {
        self.reached = self.reached.max(round);
        if let Some((due, _)) = self.waiting.as_mut().filter(|(_, lowest)| *lowest < round) {
            *due = now.min(*due);
        }
    }

    pub(super) fn due(&self) -> Option<Instant> {
        self.waiting.map(|(due, _)| due)
    }

    /// Nothing waits any more.
    pub(super) fn clear(&mut self) {
        self.waiting = None;
    }

    pub(super) fn raise_floor(&mut self, floor: Round) {
        self.offered.raise_horizon(floor);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixtures::{committee, place};

    const PATIENCE: Duration = Duration::from_millis(3);

    /// How long certificates wait after each of those of round 2 by `authors`.
    fn holds(needs_quorum: bool, before: &[u16], authors: &[u16]) -> (Gathering, Vec<Duration>) {
        let now = Instant::now();
        let mut gathering = Gathering::new(committee(4).stakes().clone(), needs_quorum);
        before.iter().for_each(|author| gathering.offer(place(1, *author), PATIENCE, now));
        gathering.clear();
        let hold = |author: &u16| {
            gathering.offer(place(2, *author), PATIENCE, now);
            gathering.due().unwrap() - now
        };
        let holds = authors.iter().map(hold).collect();
        (gathering, holds)
    }

    #[test]
    fn certificates_wait_for_a_quorum_and_then_briefly_for_those_who_were_there_before() {
        let (all, none) = ([0, 1, 2, 3], Duration::ZERO);
        assert_eq!(holds(true, &all, &all).1, [LONGEST_HOLD, LONGEST_HOLD, PATIENCE, none]);
        assert_eq!(holds(true, &all[..3], &all[..3]).1, [LONGEST_HOLD, LONGEST_HOLD, none]);
        assert_eq!(holds(false, &all, &[0]).1, [PATIENCE]);
    }

    #[test]
    fn nothing_waits_that_a_later_round_may_link_to() {
        let (mut gathering, _) = holds(true, &[0, 1, 2, 3], &[0]);
        let now = Instant::now();
        gathering.reach(Round(3), now);
        assert!(gathering.due() <= Some(now));
        gathering.clear();
        gathering.offer(place(2, 1), PATIENCE, now);
        assert_eq!(gathering.due(), Some(now));
    }
}
