//! The search for a route that works.
//!
//! A *scout* is a probe that every node on its route answers, so it shows where the route ends.
//! One of the two ends of that link is at fault. Each further scout takes the route with the fewest
//! such links, which leaves only routes of honest relays after at most one scout for each link
//! that a faulty node has. No scout ever times out: a late answer just moves its end further on.
//! If a scout has come through, a link on which it has lost much time is suspected instead.
//!
//! A relay may pass scouts and drop frames. So a route that has lost frames gets a scout that lists
//! their envelopes, and only a node that has seen all of those answers it.
//!
//! A relay may also drop the answers of nodes behind it, to have an honest link suspected. So all
//! relays that a scout has passed in vain are suspected a little, and some scouts go at random.

use std::collections::{BTreeMap, VecDeque};

use super::frame::Label;
use super::limits::{MAX_SCOUTS, PATIENCE, Ticks};
use super::map::{Map, Path};
use crate::Lane;

/// What a route is charged for a link on which a scout has ended, for the node before that link,
/// and for a relay that a scout has passed in vain. A hop costs 1.
const DEAD_END: u64 = 1 << 40;
const LAST_TO_ANSWER: u64 = 1 << 14;
const PASSED: u64 = 1 << 10;
/// Once this many scouts have failed, every so many-th ignores what they have found.
const WILD_PERIOD: u64 = 4;

/// What a scout is sent for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Errand {
    /// To find out where the present route has lost frames.
    Trace,
    /// To find a better route than the present one.
    Explore,
    /// To see whether the shortest route works again.
    Return,
}

pub(super) struct Scout {
    pub(super) errand: Errand,
    pub(super) lane: Lane,
    /// The number of its envelope.
    pub(super) number: u64,
    pub(super) at: Ticks,
    pub(super) route: Path,
}

struct Finding {
    scout: Scout,
    /// How many nodes of the route it is known to have reached.
    reached: usize,
    answered_at: Ticks,
    /// The longest wait between two answers, and how many nodes had been reached before it.
    longest_wait: (Ticks, usize),
}

impl Finding {
    /// The place on the route of the node that the scout has not reached, or has reached late.
    fn hold_up(&self) -> Option<usize> {
        let (wait, place) = self.longest_wait;
        let has_ended = self.reached < self.scout.route.len();
        if has_ended { Some(self.reached) } else { (wait >= PATIENCE / 2).then_some(place) }
    }
}

/// What has been learnt of the routes to one peer. It holds for that peer only, which may itself be
/// the one that lies.
#[derive(Default)]
pub(super) struct Search(VecDeque<Finding>);

impl Search {
    pub(super) fn note_scout(&mut self, scout: Scout) {
        if self.0.len() >= MAX_SCOUTS {
            self.0.pop_front();
        }
        self.0.push_back(Finding {
            answered_at: scout.at,
            scout,
            reached: 0,
            longest_wait: (0, 0),
        });
    }

    /// Takes the answer of `node`. Returns the scout if that was the last on its route.
    pub(super) fn note_answer(
        &mut self,
        node: Label,
        envelope: (Lane, u64),
        now: Ticks,
    ) -> Option<&Scout> {
        let is_it = |each: &&mut Finding| (each.scout.lane, each.scout.number) == envelope;
        let Finding { scout, reached, answered_at, longest_wait } =
            self.0.iter_mut().find(is_it)?;
        let further = 1 + scout.route[*reached..].iter().position(|hop| *hop == node)?;
        *longest_wait = (now - *answered_at, *reached).max(*longest_wait);
        (*reached, *answered_at) = (*reached + further, now);
        (*reached == scout.route.len()).then_some(scout)
    }

    /// The least suspect route to `peer`, with the relays of `failed` among the suspects. `attempt`
    /// counts the scouts of this search.
    pub(super) fn best_route(
        &self,
        map: &Map,
        peer: Label,
        failed: &[Label],
        attempt: u64,
    ) -> Option<Path> {
        if attempt > WILD_PERIOD && attempt.is_multiple_of(WILD_PERIOD) {
            return map.cheapest_path(peer, |from, to| luck(attempt, from, to));
        }
        let (mut links, mut relays) = (BTreeMap::<_, u64>::new(), BTreeMap::<_, u64>::new());
        failed.iter().for_each(|relay| *relays.entry(*relay).or_default() += PASSED);
        for finding in &self.0 {
            let place = finding.hold_up().unwrap_or(finding.reached);
            let (passed, beyond) = finding.scout.route.split_at(place);
            passed.iter().for_each(|relay| *relays.entry(*relay).or_default() += PASSED);
            if let Some(silent) = beyond.first() {
                let last = passed.last().copied().unwrap_or(map.me());
                *links.entry((last, *silent)).or_default() += DEAD_END;
                *relays.entry(last).or_default() += LAST_TO_ANSWER;
            }
        }
        map.cheapest_path(peer, |from, to| {
            1 + links.get(&(from, to)).unwrap_or(&0) + relays.get(&from).unwrap_or(&0)
        })
    }
}

/// A cost that is arbitrary, yet the same in each run of a simulation. The costs differ by orders
/// of magnitude, so that a long route can be the cheapest too.
fn luck(attempt: u64, from: Label, to: Label) -> u64 {
    let seed = [attempt, from.0, to.0].map(u64::to_be_bytes);
    1 << (blake3::hash(seed.as_flattened()).as_bytes()[0] % 16)
}
