//! Clients' transactions, from their acceptance until their outcome.

use std::collections::{BTreeMap, VecDeque};

use hammerhead_protocol::{Batch, BatchRef, CommitIndex, TransactionId};
use tokio::time::Instant;

use super::pool::{FirstCome, Mempool, Submission, TurnAway};
use crate::Outcome;
use crate::base::budget::Budget;
use crate::messages::{ClientReply, Submitted};

/// It outlives the Mempool's actor, so that clients go on waiting across epochs.
pub(crate) struct Intake {
    pool: Box<dyn Mempool>,
    /// Whether the pool has an order of its own, which sealing too early would take away.
    pub(super) is_selective: bool,
    /// What goes before the pool's choice: a submission that was too large for the batch that it
    /// was selected for, and the node's read barrier, which is not the pool's to refuse.
    next: VecDeque<Submission>,
    unsealed: Budget,
    /// When the last batch was sealed, or the first submission came after it.
    pub(super) open_since: Option<Instant>,
    /// For each sealed batch, the submissions that it was joined from, each with its offset.
    sealed: BTreeMap<BatchRef, Vec<(Submitted, usize)>>,
}

impl Intake {
    pub(crate) fn new(pool: Option<Box<dyn Mempool>>) -> Self {
        Self {
            is_selective: pool.is_some(),
            pool: pool.unwrap_or_else(|| Box::new(FirstCome::default())),
            next: VecDeque::new(),
            unsealed: Budget::new(usize::MAX),
            open_since: None,
            sealed: BTreeMap::new(),
        }
    }

    pub(super) fn unsealed_bytes(&self) -> usize {
        self.unsealed.used()
    }

    pub(super) fn push(&mut self, submitted: Submitted, now: Instant) {
        let _waiting = self.unsealed.take(submitted.batch.bytes().len());
        let on_drop = TurnAway(Some(submitted.reply.clone()));
        let submission = Submission { submitted, on_drop, _waiting };
        if submission.submitted.is_barrier {
            self.next.push_back(submission);
        } else {
            self.pool.admit(submission);
        }
        self.open_since = (self.unsealed_bytes() > 0).then(|| self.open_since.unwrap_or(now));
    }

    /// Joins submissions into one batch of up to `limit` bytes, or of one larger submission alone,
    /// and returns it with its clients.
    pub(super) fn seal(
        &mut self,
        limit: usize,
        join: impl FnOnce(&[Batch]) -> Batch,
        now: Instant,
    ) -> Option<(Batch, Vec<ClientReply>)> {
        self.open_since?;
        let (mut parts, mut bytes) = (Vec::new(), 0);
        while bytes < limit
            && let Some(next) = self.next.pop_front().or_else(|| self.pool.select())
        {
            bytes += next.transactions().bytes().len();
            if bytes > limit && !parts.is_empty() {
                self.next.push_front(next);
            } else {
                parts.push(next.into_submitted());
            }
        }
        self.open_since = (self.unsealed_bytes() > 0).then_some(now);
        parts.first()?;
        let batch = join(&Vec::from_iter(parts.iter().map(|part| part.batch.clone())));
        let clients = parts.iter().map(|part| part.reply.clone()).collect();
        let (waiting, mut offset) = (self.sealed.entry(batch.reference()).or_default(), 0);
        for part in parts {
            let count = part.batch.ids().len();
            waiting.push((part, offset));
            offset += count;
        }
        Some((batch, clients))
    }

    pub(super) fn is_awaited(&self, batch: &BatchRef) -> bool {
        self.sealed.contains_key(batch)
    }

    /// The clients of `expired` wait for `successor` from now on, which has the same transactions.
    pub(super) fn pass_on(&mut self, expired: &BatchRef, successor: BatchRef) {
        let clients = self.sealed.remove(expired);
        self.sealed.extend(clients.map(|clients| (successor, clients)));
    }

    /// Lets go of the clients of all other batches, who are then submitted again.
    pub(super) fn retain(&mut self, under_way: impl Fn(&BatchRef) -> bool) {
        let lost = self.sealed.extract_if(.., |batch, _| !under_way(batch));
        for (part, _) in lost.flat_map(|(_, parts)| parts) {
            finish(&mut *self.pool, &part);
        }
    }

    /// For a batch whose execution this node did not see, or saw only before a restart.
    pub(crate) fn answer_without_results(
        &mut self,
        batch: &BatchRef,
        commit_of: impl Fn(&TransactionId) -> CommitIndex,
    ) {
        let parts = self.sealed.get(batch).into_iter().flatten();
        let ids = parts.flat_map(|(part, _)| part.batch.ids());
        let outcomes = Vec::from_iter(ids.map(|id| Outcome::new(*id, commit_of(id), None)));
        self.answer(batch, &outcomes);
    }

    pub(super) fn answer(&mut self, batch: &BatchRef, outcomes: &[Outcome]) {
        for (part, offset) in self.sealed.remove(batch).unwrap_or_default() {
            finish(&mut *self.pool, &part);
            let share = outcomes.get(offset..offset + part.batch.ids().len());
            part.reply.executed(share.unwrap_or_default());
        }
    }
}

fn finish(pool: &mut dyn Mempool, part: &Submitted) {
    if !part.is_barrier {
        pool.finished(part.client.as_ref(), &part.batch);
    }
}
