//! The commits that wait for the Executor, with their batches loaded a little ahead.
//!
//! Only so many are kept in memory. The rest are read back from the store, which is also how a
//! restart replays them.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use foldhash::HashMap;
use hammerhead_protocol::{Batch, BatchRef, Commit, CommitIndex, ValidatorId};

use crate::messages::NamedBatch;

/// How many vertices and batches may be planned.
const MAX_PLANNED: usize = 16_384;
const COMMITS_PER_READ: u64 = 64;
const AHEAD_BYTES: usize = 24 << 20;
const AHEAD_BATCHES: usize = 2048;

enum Planned {
    Begin(Arc<Commit>),
    Batch(NamedBatch),
    Repeat(BatchRef),
    End,
}

pub(super) enum Step {
    Begin(Arc<Commit>),
    /// A batch, and the author of the vertex that names it.
    Batch(Batch, ValidatorId),
    /// A batch that has executed before, and so was not loaded.
    Repeat(BatchRef),
    End,
}

pub(super) struct Feed {
    plan: VecDeque<Planned>,
    /// How many vertices its commits hold.
    vertices: usize,
    /// The last commit in the plan.
    planned: CommitIndex,
    /// The last commit in the store.
    stored: CommitIndex,
    reading: bool,
    /// How many steps at the front of the plan have had their batch asked for.
    asked: usize,
    asked_bytes: usize,
    /// How many of the first batches of the commit that waits to begin are known to be loaded.
    ready: usize,
    /// Each batch asked for: its content once loaded, and how many steps use it.
    batches: HashMap<BatchRef, (Option<Batch>, usize)>,
}

impl Feed {
    pub(super) fn new(applied: CommitIndex, stored: CommitIndex) -> Self {
        let (plan, batches) = Default::default();
        let (vertices, asked, asked_bytes) = (0, 0, 0);
        Self {
            plan,
            vertices,
            planned: applied,
            stored,
            reading: false,
            asked,
            asked_bytes,
            ready: 0,
            batches,
        }
    }

    pub(super) fn committed(&mut self, commit: &Arc<Commit>) {
        self.stored = self.stored.max(commit.index);
        if commit.index != self.planned + 1 || self.size() >= MAX_PLANNED {
            return;
        }
        self.planned = commit.index;
        self.vertices += commit.certificates.len();
        self.plan.push_back(Planned::Begin(commit.clone()));
        for vertex in &commit.certificates {
            let named = |batch: &BatchRef| {
                Planned::Batch(NamedBatch { batch: *batch, vertex: vertex.clone() })
            };
            self.plan.extend(vertex.batches.iter().map(named));
        }
        self.plan.push_back(Planned::End);
    }

    fn size(&self) -> usize {
        self.plan.len() + self.vertices
    }

    /// The commits to read from the store now, if any.
    pub(super) fn start_reading(&mut self) -> Option<RangeInclusive<CommitIndex>> {
        let due = !self.reading && self.planned < self.stored && self.size() < MAX_PLANNED / 2;
        self.reading |= due;
        due.then(|| self.planned + 1..=self.stored.min(self.planned + COMMITS_PER_READ))
    }

    pub(super) fn finish_reading(&mut self, commits: &[Arc<Commit>]) {
        self.reading = false;
        commits.iter().for_each(|commit| self.committed(commit));
    }

    /// The batches to ask for now. A carried batch is named again by its author, and one that
    /// `has_executed` by then would have to be read back from the disk for nothing.
    pub(super) fn batches_to_load(
        &mut self,
        has_executed: impl Fn(&BatchRef) -> bool,
    ) -> Vec<NamedBatch> {
        let mut wanted = Vec::new();
        while self.asked_bytes < AHEAD_BYTES
            && self.batches.len() < AHEAD_BATCHES
            && let Some(step) = self.plan.get_mut(self.asked)
        {
            self.asked += 1;
            if let Planned::Batch(NamedBatch { batch, .. }) = *step
                && has_executed(&batch)
            {
                *step = Planned::Repeat(batch);
            }
            if let Planned::Batch(named) = step {
                self.asked_bytes += named.batch.bytes as usize;
                let (_, uses) = self.batches.entry(named.batch).or_default();
                *uses += 1;
                wanted.extend((*uses == 1).then(|| named.clone()));
            }
        }
        wanted
    }

    pub(super) fn loaded(&mut self, batch: Batch) {
        if let Some((content, _)) = self.batches.get_mut(&batch.reference()) {
            *content = Some(batch);
        }
    }

    /// The next step, unless its batch is still missing.
    pub(super) fn next(&mut self) -> Option<Step> {
        // Queries wait during a commit, so it does not begin before it can be finished.
        if matches!(self.plan.front(), Some(Planned::Begin(_))) && !self.first_commit_is_loaded() {
            return None;
        }
        let step = match self.plan.front().filter(|_| self.asked > 0)? {
            Planned::Begin(commit) => {
                self.ready = 0;
                self.vertices -= commit.certificates.len();
                Step::Begin(commit.clone())
            }
            Planned::End => Step::End,
            Planned::Repeat(name) => Step::Repeat(*name),
            Planned::Batch(NamedBatch { batch: name, vertex }) => {
                let (content, uses) = self.batches.get_mut(name)?;
                let batch = content.clone()?;
                *uses -= 1;
                if *uses == 0 {
                    self.batches.remove(name);
                }
                self.asked_bytes -= name.bytes as usize;
                Step::Batch(batch, vertex.author)
            }
        };
        self.plan.pop_front();
        self.asked -= 1;
        Some(step)
    }

    /// As far as its batches fit in memory at once. They arrive one by one and can be thousands, so
    /// this goes on from where it stopped.
    fn first_commit_is_loaded(&mut self) -> bool {
        let is_loaded = |name: &BatchRef| matches!(self.batches.get(name), Some((Some(_), _)));
        for step in self.plan.range(..self.asked).skip(1 + self.ready) {
            match step {
                Planned::Batch(named) if !is_loaded(&named.batch) => return false,
                Planned::Batch(_) | Planned::Repeat(_) => self.ready += 1,
                Planned::Begin(_) | Planned::End => break,
            }
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{Nonce, Parameters, Transaction};

    use super::*;
    use crate::fixtures::{self, batch};

    fn commits(payloads: &[&[Batch]]) -> Vec<Arc<Commit>> {
        fixtures::commits(payloads).into_iter().map(Arc::new).collect()
    }

    /// The steps that are ready, as letters.
    fn drain(feed: &mut Feed) -> String {
        let letter = |step| match step {
            Step::Begin(_) => '(',
            Step::Batch(..) => 'b',
            Step::Repeat(_) => '-',
            Step::End => ')',
        };
        std::iter::from_fn(|| feed.next()).map(letter).collect()
    }

    #[test]
    fn a_commit_begins_once_its_batches_are_loaded_and_each_is_loaded_once() {
        let mut feed = Feed::new(CommitIndex(0), CommitIndex(0));
        let history = commits(&[&[], &[batch(1), batch(2)], &[batch(1)]]);
        history.iter().for_each(|commit| feed.committed(commit));
        assert_eq!(feed.batches_to_load(|_| false).len(), 2);
        feed.loaded(batch(1));
        assert_eq!(drain(&mut feed), "()");
        feed.loaded(batch(2));
        assert_eq!(drain(&mut feed), "(bb)(b)");
        assert!(feed.batches.is_empty() && feed.asked_bytes == 0);
    }

    #[test]
    fn a_batch_that_has_executed_is_neither_loaded_nor_waited_for() {
        let mut feed = Feed::new(CommitIndex(0), CommitIndex(0));
        feed.committed(&commits(&[&[batch(1), batch(2)]])[0]);
        let asked = feed.batches_to_load(|name| *name == batch(1).reference());
        assert_eq!((asked.len(), drain(&mut feed)), (1, String::new()));
        feed.loaded(batch(2));
        assert_eq!(drain(&mut feed), "(-b)");
    }

    #[test]
    fn a_batch_that_is_ordered_again_later_is_waited_for_again() {
        let mut feed = Feed::new(CommitIndex(0), CommitIndex(0));
        for commit in commits(&[&[batch(1)], &[batch(1)]]) {
            feed.committed(&commit);
            assert_eq!(
                (feed.batches_to_load(|_| false).len(), drain(&mut feed)),
                (1, String::new())
            );
            feed.loaded(batch(1));
            assert_eq!(drain(&mut feed), "(b)");
        }
    }

    #[test]
    fn a_commit_too_large_for_memory_begins_once_what_fits_is_loaded() {
        let batches: Vec<Batch> = (0..=AHEAD_BATCHES as u128)
            .map(|number| [Transaction::new(Nonce(number.to_le_bytes()), "")])
            .map(|transactions| Batch::of(&transactions, &Parameters::default()).unwrap())
            .collect();
        let mut feed = Feed::new(CommitIndex(0), CommitIndex(0));
        feed.committed(&commits(&[&batches])[0]);
        assert_eq!(feed.batches_to_load(|_| false).len(), AHEAD_BATCHES);
        for batch in &batches[..AHEAD_BATCHES] {
            assert_eq!(drain(&mut feed), "");
            feed.loaded(batch.clone());
        }
        assert_eq!(drain(&mut feed), format!("({}", "b".repeat(AHEAD_BATCHES)));
        assert_eq!((feed.batches_to_load(|_| false).len(), drain(&mut feed)), (1, String::new()));
        feed.loaded(batches[AHEAD_BATCHES].clone());
        feed.batches_to_load(|_| false);
        assert_eq!(drain(&mut feed), "b)");
    }

    #[test]
    fn a_gap_is_read_from_the_store_and_nothing_is_planned_twice() {
        let mut feed = Feed::new(CommitIndex(1), CommitIndex(2));
        let history = commits(&[&[], &[], &[], &[]]);
        feed.committed(&history[2]);
        assert_eq!(feed.start_reading(), Some(CommitIndex(2)..=CommitIndex(3)));
        assert_eq!(feed.start_reading(), None);
        feed.finish_reading(&history[1..3]);
        history.iter().for_each(|commit| feed.committed(commit));
        feed.batches_to_load(|_| false);
        assert_eq!((drain(&mut feed), feed.start_reading()), ("()()()".into(), None));
    }
}
