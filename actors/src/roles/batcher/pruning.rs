//! The Batcher's pruning of history. Nearly all of that is batches, and only the Batcher knows
//! which of them are still in use.
//!
//! The start of history moves first, and what lies before it is then deleted bit by bit. So a
//! reader or a crash never finds a hole after the start.

use actix::{AsyncContext, Context, Handler, Message};
use hammerhead_protocol::{Batch, BatchRef, CommitIndex, Round};

use super::Batcher;
use crate::Event;
use crate::config::Tuning;
use crate::journal::checkpoints::Mark;
use crate::journal::garbage::{self, Cursors, Garbage};
use crate::journal::{Recovered, changes};
use crate::store::Change;

const MARKS_PER_PASS: usize = 1024;

/// Executor → Batcher: history has reached `head`, and all after `limit` is needed for a replay.
#[derive(Clone, Copy, Message)]
#[rtype(result = "()")]
pub(crate) struct Prunable {
    pub(crate) head: Mark,
    pub(crate) limit: CommitIndex,
}

impl Prunable {
    /// Where history should start, of `start` and the `marks` after it.
    fn cut(&self, start: Mark, marks: impl Iterator<Item = Mark>, tuning: &Tuning) -> Mark {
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

#[derive(Message)]
#[rtype(result = "()")]
struct Planned(Mark);

#[derive(Message)]
#[rtype(result = "()")]
struct Swept(Garbage, Cursors);

pub(super) struct Pruning {
    start: Mark,
    cursors: Cursors,
    pub(super) under_way: bool,
    pub(super) next_commit: CommitIndex,
    /// What was signed before a restart vouches for batches that the shelf no longer lists. None
    /// is deleted until the floor has reached this round.
    pub(super) vouched_until: Option<Round>,
}

impl Pruning {
    pub(super) fn new(recovered: &Recovered) -> Self {
        let votes = recovered.votes.iter().map(|(vertex, _)| vertex.round);
        Self {
            start: recovered.pruned,
            cursors: Cursors::default(),
            under_way: false,
            next_commit: recovered.position.index + 1,
            vouched_until: votes.chain(recovered.own_headers.iter().map(|own| own.round)).max(),
        }
    }
}

impl Batcher {
    /// The changes that store `batch`, so that it is pruned even if it is never ordered.
    pub(super) fn record_of(&self, batch: &Batch) -> [Change; 2] {
        [changes::batch(batch), garbage::stray(self.pruning.next_commit, batch.reference())]
    }

    /// Deletes what a crash or a skip to a snapshot has left before the start of history.
    pub(super) fn finish_pruning(&mut self, context: &Context<Self>) {
        if self.pruning.start != Mark::START {
            self.sweep(context);
        }
    }

    fn sweep(&mut self, context: &Context<Self>) {
        self.pruning.under_way = true;
        let (start, mut cursors) = (self.pruning.start, std::mem::take(&mut self.pruning.cursors));
        let (gc_depth, address) = (self.limits().gc_depth, context.address());
        self.node.journal().read(move |records| {
            address.do_send(Swept(records.sweep(start, gc_depth, &mut cursors)?, cursors));
            Ok(())
        });
    }

    fn is_in_use(&self, batch: &BatchRef) -> bool {
        self.pruning.vouched_until.is_some()
            || self.shelf.contains(batch)
            || self.outbox.contains(batch)
            || self.unexecuted.contains(batch)
            || self.needs.contains(batch)
    }
}

impl Handler<Prunable> for Batcher {
    type Result = ();

    fn handle(&mut self, prunable: Prunable, context: &mut Context<Self>) {
        let (start, tuning) = (self.pruning.start, self.node.tuning().clone());
        let due = prunable.is_too_large(start, &tuning) || prunable.is_too_old(start, &tuning);
        if !due
            || tuning.archive
            || self.pruning.under_way
            || prunable.limit <= start.position.index
        {
            return;
        }
        self.pruning.under_way = true;
        let address = context.address();
        self.node.journal().read(move |records| {
            let marks = records.marks(start.position.index + 1, MARKS_PER_PASS)?.into_iter();
            address.do_send(Planned(prunable.cut(start, marks.map(|(mark, _)| mark), &tuning)));
            Ok(())
        });
    }
}

impl Handler<Planned> for Batcher {
    type Result = ();

    fn handle(&mut self, Planned(start): Planned, context: &mut Context<Self>) {
        self.pruning.under_way = false;
        if std::mem::replace(&mut self.pruning.start, start) != start {
            self.node.journal().write([garbage::pruned(start)]);
            self.node.emit(Event::Pruned(start.position.index + 1));
            self.sweep(context);
        }
    }
}

impl Handler<Swept> for Batcher {
    type Result = ();

    fn handle(&mut self, Swept(garbage, cursors): Swept, context: &mut Context<Self>) {
        let Garbage { deletions, batches, more } = garbage;
        let (kept, unused): (Vec<_>, Vec<_>) =
            batches.into_iter().partition(|each| self.is_in_use(each));
        let kept = kept.into_iter().map(|batch| garbage::stray(self.pruning.next_commit, batch));
        let unused = unused.iter().flat_map(garbage::forget_batch);
        self.node.journal().write(unused.chain(deletions).chain(kept));
        (self.pruning.cursors, self.pruning.under_way) = (cursors, false);
        if more {
            self.sweep(context);
        }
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
        let prunable = Prunable { head: mark(10), limit: CommitIndex(limit) };
        prunable.cut(mark(0), (1..=10).map(mark), &tuning).position.index.0
    }

    #[test]
    fn history_is_cut_by_size_or_age_but_never_past_what_a_replay_needs() {
        assert_eq!(cut(1000, None, 100), 0);
        assert_eq!(cut(350, None, 100), 70);
        assert_eq!(cut(1000, Some(4), 100), 50);
        assert_eq!(cut(0, Some(0), 25), 20);
    }
}
