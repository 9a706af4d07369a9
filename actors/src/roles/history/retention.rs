//! How much history a node keeps.

use hammerhead_protocol::CommitIndex;

use crate::config::Tuning;
use crate::journal::checkpoints::Mark;

/// History has reached `head`, and all after `limit` is needed for a replay.
#[derive(Clone, Copy)]
pub(super) struct Reach {
    pub(super) head: Mark,
    pub(super) limit: CommitIndex,
}

impl Reach {
    /// Whether history that begins after `start` should, and can, be cut.
    pub(super) fn exceeds(&self, start: Mark, tuning: &Tuning) -> bool {
        (self.is_too_large(start, tuning) || self.is_too_old(start, tuning))
            && !tuning.archive
            && self.limit > start.position.index
    }

    /// Where history should start, of `start` and the `marks` after it.
    pub(super) fn cut(
        &self,
        start: Mark,
        marks: impl Iterator<Item = Mark>,
        tuning: &Tuning,
    ) -> Mark {
        let mut cut = start;
        for mark in marks.take_while(|mark| mark.position.index <= self.limit) {
            if !(self.is_too_large(cut, tuning) || self.is_too_old(mark, tuning)) {
                break;
            }
            cut = mark;
        }
        cut
    }

    fn is_too_large(&self, start: Mark, tuning: &Tuning) -> bool {
        self.head.bytes.saturating_sub(start.bytes) > tuning.keep_bytes
    }

    fn is_too_old(&self, mark: Mark, tuning: &Tuning) -> bool {
        let age = self.head.position.time.0.saturating_sub(mark.position.time.0);
        tuning.keep_for.is_some_and(|keep| u128::from(age) > keep.as_millis())
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use hammerhead_protocol::Timestamp;

    use super::*;

    /// Marks are ten commits, a second and a hundred bytes apart, up to commit 100.
    fn cut(keep_bytes: u64, keep_seconds: Option<u64>, limit: u64) -> u64 {
        let mark = |step: u64| {
            let mut mark = Mark { bytes: step * 100, ..Mark::START };
            (mark.position.index, mark.position.time) =
                (CommitIndex(step * 10), Timestamp(step * 1000));
            mark
        };
        let keep_for = keep_seconds.map(Duration::from_secs);
        let tuning = Tuning { keep_bytes, keep_for, ..Tuning::default() };
        let reach = Reach { head: mark(10), limit: CommitIndex(limit) };
        reach.cut(mark(0), (1..=10).map(mark), &tuning).position.index.0
    }

    #[test]
    fn history_is_cut_by_size_or_age_but_never_past_what_a_replay_needs() {
        assert_eq!(cut(1000, None, 100), 0);
        assert_eq!(cut(350, None, 100), 70);
        assert_eq!(cut(1000, Some(4), 100), 50);
        assert_eq!(cut(0, Some(0), 25), 20);
    }
}
