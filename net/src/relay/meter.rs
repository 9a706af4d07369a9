//! Counting and timing envelopes: which have been seen, how many come, and how long they take.

use super::limits::{Ticks, millis};

const WORDS: usize = 64;
/// How far an envelope may be overtaken by later ones of its origin and lane.
const WINDOW: u64 = 64 * WORDS as u64;

/// The numbers that have been seen lately, as in IPsec's anti-replay window (RFC 6479).
pub(super) struct Window {
    /// One above the highest number.
    end: u64,
    seen: Box<[u64; WORDS]>,
}

impl Default for Window {
    fn default() -> Self {
        Self { end: 0, seen: Box::new([0; WORDS]) }
    }
}

fn bit(number: u64) -> (usize, u64) {
    ((number % WINDOW / 64) as usize, 1 << (number % 64))
}

impl Window {
    pub(super) fn is_new(&self, number: u64) -> bool {
        let (word, mask) = bit(number);
        if number >= self.end {
            number < u64::MAX
        } else {
            self.end - number <= WINDOW && self.seen[word] & mask == 0
        }
    }

    /// Whether `number` was new. From now on it is not.
    pub(super) fn insert(&mut self, number: u64) -> bool {
        if !self.is_new(number) {
            return false;
        }
        if number.saturating_sub(self.end) >= WINDOW {
            self.seen.fill(0);
        } else {
            (self.end..number).map(bit).for_each(|(word, mask)| self.seen[word] &= !mask);
        }
        let (word, mask) = bit(number);
        self.seen[word] |= mask;
        self.end = self.end.max(number + 1);
        true
    }
}

/// Counts events within the current second.
#[derive(Default)]
pub(super) struct Rate {
    second: u64,
    count: u64,
}

impl Rate {
    pub(super) fn is_below(&self, per_second: u64, now: Ticks) -> bool {
        self.second != now / millis(1000) || self.count < per_second
    }

    pub(super) fn add(&mut self, events: u64, now: Ticks) {
        let second = now / millis(1000);
        if std::mem::replace(&mut self.second, second) != second {
            self.count = 0;
        }
        self.count += events;
    }

    /// Counts one event, unless there have been enough.
    pub(super) fn admits(&mut self, per_second: u64, now: Ticks) -> bool {
        let admits = self.is_below(per_second, now);
        self.add(admits.into(), now);
        admits
    }
}

/// How long answers take.
#[derive(Default)]
pub(super) struct RoundTrip {
    usual: Ticks,
    least: Option<Ticks>,
}

impl RoundTrip {
    /// A rise counts at once, since to underrate a full link is to fill it further.
    pub(super) fn record(&mut self, took: Ticks) {
        self.usual = took.max(self.usual.midpoint(took));
        self.least = Some(self.least.map_or(took, |least| least.min(took)));
    }

    pub(super) fn forget_least(&mut self) {
        self.least = None;
    }

    pub(super) fn usual(&self) -> Ticks {
        self.usual
    }

    /// The part of it that is spent in queues, and not on the way.
    pub(super) fn queueing(&self) -> Ticks {
        self.least.map_or(0, |least| self.usual - least)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_taken_once_in_any_order_unless_it_is_far_behind() {
        let mut window = Window::default();
        for (number, taken) in [
            (5, true),
            (3, true),
            (5, false),
            (WINDOW + 4, true),
            (WINDOW + 3, true),
            (4, false),
            (5, false),
            (6, true),
            (9 * WINDOW, true),
            (8 * WINDOW + 5, true),
            (u64::MAX, false),
        ] {
            assert_eq!(window.insert(number), taken, "{number}");
        }
    }

    #[test]
    fn a_rate_starts_afresh_each_second() {
        let mut rate = Rate::default();
        assert_eq!((0..5).filter(|_| rate.admits(3, 1)).count(), 3);
        assert_eq!([rate.is_below(3, 2), rate.is_below(3, millis(1000))], [false, true]);
    }
}
