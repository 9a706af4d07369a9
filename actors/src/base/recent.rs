//! The usual value of a duration that is measured again and again.

use std::collections::VecDeque;
use std::time::Duration;

/// Few enough to follow a change within some rounds, and enough to outvote a hiccup.
const KEPT: usize = 9;

/// The latest few measurements.
#[derive(Debug, Clone, Default)]
pub(crate) struct Recent(VecDeque<Duration>);

impl Recent {
    pub(crate) fn record(&mut self, measured: Duration) {
        if self.0.len() == KEPT {
            self.0.pop_front();
        }
        self.0.push_back(measured);
    }

    /// `None` until something has been measured.
    pub(crate) fn median(&self) -> Option<Duration> {
        let mut sorted = Vec::from_iter(self.0.iter().copied());
        sorted.sort_unstable();
        sorted.get(sorted.len() / 2).copied()
    }
}
