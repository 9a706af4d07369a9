//! Holding back a frame while an equal one is still on its way.
//!
//! Actors ask again for whatever has not been answered, each by a timer of its own. On a link that
//! is full, those repeats would fill it further until nothing else passed. Only the router knows how
//! long the way to each peer takes, so it makes all of the timers back off here.

use std::collections::{BTreeMap, VecDeque};

use hammerhead_protocol::Identity;

use super::limits::{MAX_REMEMBERED_FRAMES, SLOW_WAY, Ticks};
use crate::Lane;

/// The recipient, or nobody for a broadcast, and the hash of the frame.
type Key = (Option<Identity>, [u8; 32]);

/// How things stand on the way to one peer.
pub(super) struct Way<D> {
    /// When it, or the peer, was last a new one. What left before then may well be lost.
    pub(super) renewed_at: Ticks,
    /// How long an answer takes, by the lane of the question.
    pub(super) delay: D,
}

#[derive(Default)]
pub(super) struct Repeats {
    sent: BTreeMap<Key, (Ticks, Lane)>,
    oldest_first: VecDeque<Key>,
}

impl Repeats {
    fn remember(&mut self, key: Key, lane: Lane, now: Ticks) {
        if self.sent.insert(key, (now, lane)).is_none() {
            self.oldest_first.push_back(key);
        }
        if self.oldest_first.len() > MAX_REMEMBERED_FRAMES
            && let Some(oldest) = self.oldest_first.pop_front()
        {
            self.sent.remove(&oldest);
        }
    }

    pub(super) fn note_broadcast(&mut self, frame: &[u8], now: Ticks) {
        self.remember((None, blake3::hash(frame).into()), Lane::Bulk, now);
    }

    /// Whether `frame` is worth sending, and then it counts as sent. On a quick way any frame is.
    pub(super) fn admit(
        &mut self,
        (to, lane, frame): (Identity, Lane, &[u8]),
        way: Way<impl Fn(Lane) -> Ticks>,
        now: Ticks,
    ) -> bool {
        if (way.delay)(lane) < SLOW_WAY {
            return true;
        }
        let hash = blake3::hash(frame).into();
        let mut copies = [Some(to), None].into_iter().filter_map(|to| self.sent.get(&(to, hash)));
        if copies.any(|(at, lane)| *at > way.renewed_at && now < at + 2 * (way.delay)(*lane)) {
            return false;
        }
        self.remember((Some(to), hash), lane, now);
        true
    }
}
