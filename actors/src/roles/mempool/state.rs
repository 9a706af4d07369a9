//! The Mempool's rules: when to seal a batch, what to propose, and when the node is busy.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_protocol::{Batch, BatchRef, Checkpoint, Commit, CommitIndex, Parameters, Round};
use tokio::time::Instant;

use super::intake::Intake;
use super::outbox::{Duty, Outbox};
use crate::Outcome;
use crate::base::budget::{Budget, Permit};
use crate::base::carry_over::Borrowed;
use crate::messages::{ClientReply, Submitted};
use crate::runtime::handles::OwnBatch;

/// A batch is sealed when it is full or a header is made, and at the latest after this long.
const MAX_OPEN: Duration = Duration::from_millis(500);
/// The same when a client waits to hear that its transaction is on disk.
const MAX_OPEN_URGENT: Duration = Duration::from_millis(2);

/// What the Mempool's actor must save or send, in this order.
#[derive(Debug)]
pub(super) enum Effect {
    /// Store a new batch, and tell its clients once it is on disk.
    Accept(Batch, Vec<ClientReply>),
    Broadcast(Batch),
    /// Ask a peer to adopt these.
    Offer(Vec<BatchRef>),
    Ordered(BatchRef, CommitIndex),
    Executed(BatchRef),
    Payload(Round, Vec<BatchRef>),
    Busy(bool),
    /// Call [`MempoolState::on_seal_timer`] after this long.
    SetSealTimer(Duration),
}

pub(super) struct MempoolState {
    limits: Parameters,
    validates: bool,
    intake: Borrowed<Intake>,
    outbox: Outbox,
    /// Whether any validator's batch is known to wait for the order, which keeps rounds going.
    awaiting_order: bool,
    /// The epoch has ended, and a few more commits close it.
    closing: bool,
    busy: bool,
    seal_timer_set: bool,
    effects: Vec<Effect>,
}

impl MempoolState {
    /// `last` is the round of the last ordered anchor.
    pub(super) fn new(
        limits: Parameters,
        validates: bool,
        intake: Borrowed<Intake>,
        last: Round,
    ) -> Self {
        Self {
            limits,
            validates,
            intake,
            outbox: Outbox::new(last),
            awaiting_order: false,
            closing: false,
            busy: false,
            seal_timer_set: false,
            effects: Vec::new(),
        }
    }

    /// Takes up the batches that were on record at the start. One that no client waits for counts
    /// against `budget` all the same.
    pub(super) fn resume(&mut self, own: &[OwnBatch], budget: &Budget) {
        for OwnBatch { batch, proposed_in, .. } in own.iter().filter(|own| !own.is_ordered) {
            let charge = || Arc::new(budget.take(batch.bytes as usize));
            let permit = (!self.intake.is_awaited(batch)).then(charge);
            self.outbox.add(*batch, Duty::Own, *proposed_in, permit);
        }
        let under_way: BTreeSet<_> = own.iter().map(|own| own.batch).collect();
        self.intake.retain(|batch| under_way.contains(batch));
    }

    /// What has followed from the events so far.
    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        let busy = self.closing
            || self.awaiting_order
            || !self.outbox.is_empty()
            || self.intake.open_since.is_some();
        if std::mem::replace(&mut self.busy, busy) != busy {
            self.effects.push(Effect::Busy(busy));
        }
        std::mem::take(&mut self.effects)
    }

    pub(super) fn on_accepted(&mut self, submitted: Submitted, now: Instant) {
        let urgent = submitted.urgent || !self.validates;
        self.intake.push(submitted, now);
        while self.intake.unsealed_bytes() >= self.limits.full_batch_bytes() && self.seal(now) {}
        if !self.awaiting_order {
            // Only a batch can wake peers that are idle, or about to be.
            self.seal_all(now);
        } else if urgent
            && self.intake.open_since.is_some()
            && !std::mem::replace(&mut self.seal_timer_set, true)
        {
            self.effects.push(Effect::SetSealTimer(MAX_OPEN_URGENT));
        }
    }

    pub(super) fn on_seal_timer(&mut self, now: Instant) {
        self.seal_timer_set = false;
        self.seal_all(now);
    }

    pub(super) fn on_adopted(&mut self, batch: Batch, permit: Option<Arc<Permit>>, now: Instant) {
        self.take_on(batch, Duty::Adopted, permit, now);
    }

    pub(super) fn on_awaiting_order(&mut self, any: bool, now: Instant) {
        self.awaiting_order = any;
        if !any {
            self.seal_all(now);
        }
    }

    pub(super) fn on_payload_wanted(&mut self, round: Round, now: Instant) {
        self.seal_all(now);
        self.effects.push(Effect::Payload(round, self.outbox.propose(round, &self.limits)));
    }

    pub(super) fn on_commit(&mut self, commit: &Commit, now: Instant) {
        let own = commit.batches().filter(|batch| self.outbox.remove(batch));
        self.effects.extend(own.map(|batch| Effect::Ordered(batch, commit.index)));
        self.outbox.raise_floor(commit.position().floor(self.limits.gc_depth), now);
    }

    pub(super) fn on_executed(&mut self, batch: BatchRef, outcomes: &[Outcome]) {
        self.intake.answer(&batch, outcomes);
        self.outbox.remove(&batch);
        self.effects.push(Effect::Executed(batch));
    }

    pub(super) fn on_checkpoint(&mut self, checkpoint: &Checkpoint) {
        self.closing |= checkpoint.next.is_some();
    }

    pub(super) fn on_tick(&mut self, now: Instant) {
        if self.intake.open_since.is_some_and(|since| since + MAX_OPEN <= now) {
            self.seal_all(now);
        }
        self.offer(now);
    }

    fn seal_all(&mut self, now: Instant) {
        while self.seal(now) {}
    }

    /// Seals one batch, and says whether it did.
    fn seal(&mut self, now: Instant) -> bool {
        let mut limit = self.limits.full_batch_bytes();
        if self.intake.is_selective {
            let room = self.limits.max_header_bytes.saturating_sub(self.outbox.unproposed_bytes());
            limit = limit.min(room);
        }
        let Some((batch, clients)) = self.intake.seal(limit, now) else { return false };
        self.effects.push(Effect::Accept(batch.clone(), clients));
        self.awaiting_order = true;
        self.take_on(batch, Duty::Own, None, now);
        true
    }

    /// Sets out to get a stored batch ordered.
    fn take_on(&mut self, batch: Batch, duty: Duty, permit: Option<Arc<Permit>>, now: Instant) {
        self.outbox.add(batch.reference(), duty, None, permit);
        if self.validates {
            self.effects.push(Effect::Broadcast(batch));
        } else {
            self.offer(now);
        }
    }

    fn offer(&mut self, now: Instant) {
        if !self.validates {
            self.outbox.offer_all(now);
        }
        let due = self.outbox.offers(now);
        self.effects.extend((!due.is_empty()).then_some(Effect::Offer(due)));
    }
}
