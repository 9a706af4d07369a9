//! The Mempool's rules: when to seal a batch, what to propose, and when the node is busy.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_protocol::{Batch, BatchRef, Checkpoint, Commit, CommitIndex, Parameters, Round};
use tokio::time::Instant;

use super::intake::Intake;
use super::outbox::{Duty, Entry, Outbox};
use super::rhythm::Rhythm;
use crate::Outcome;
use crate::base::budget::{Budget, Permit};
use crate::base::carry_over::Borrowed;
use crate::messages::{ClientReply, Submitted};
use crate::runtime::handles::{OwnBatch, OwnBatches};

/// A batch is sealed when it is full or a header is made, and at the latest after this long.
const MAX_OPEN: Duration = Duration::from_millis(500);
/// The same when a client waits to hear that its transaction is on disk.
const MAX_OPEN_URGENT: Duration = Duration::from_millis(2);

/// Makes one batch of several: see [`OwnBatches::seal`].
pub(super) type Join = Box<dyn Fn(&[Batch]) -> Batch>;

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
    /// Seal its transactions again, and answer with [`MempoolState::on_sealed_again`].
    Expired(BatchRef),
    Payload(Round, Vec<BatchRef>),
    Busy(bool),
    /// Call [`MempoolState::on_seal_timer`] after this long.
    SetSealTimer(Duration),
}

pub(super) struct MempoolState {
    limits: Parameters,
    validates: bool,
    intake: Borrowed<Intake>,
    join: Join,
    /// There if leaders carry this node's batches.
    pub(super) rhythm: Option<Rhythm>,
    outbox: Outbox,
    /// Whether any validator's batch is known to wait for the order, which keeps rounds going.
    awaiting_order: bool,
    /// The epoch has ended, and a few more commits close it.
    closing: bool,
    busy: bool,
    /// When the earliest timer that has been set goes off.
    seal_timer: Option<Instant>,
    effects: Vec<Effect>,
}

impl MempoolState {
    /// `last` is the round of the last ordered anchor.
    pub(super) fn new(
        limits: Parameters,
        validates: bool,
        (intake, join): (Borrowed<Intake>, Join),
        last: Round,
    ) -> Self {
        Self {
            limits,
            validates,
            intake,
            join,
            rhythm: None,
            outbox: Outbox::new(last),
            awaiting_order: false,
            closing: false,
            busy: false,
            seal_timer: None,
            effects: Vec::new(),
        }
    }

    /// Takes up the batches that were on record at the start. One that no client waits for counts
    /// against `budget` all the same.
    pub(super) fn resume(&mut self, own: &[OwnBatch], budget: &Budget) {
        for own in own.iter().filter(|own| !own.is_ordered) {
            let mut entry = Entry::new(Duty::Own, own.transactions, own.expiry);
            let charge = || Arc::new(budget.take(own.batch.bytes as usize));
            entry.permit = (!self.intake.is_awaited(&own.batch)).then(charge);
            self.outbox.add(own.batch, entry.proposed_in(own.proposed_in));
        }
        // Those that were sealed before batches had labels count as expired from the start.
        self.on_applied(CommitIndex(0));
        let under_way: BTreeSet<_> = own.iter().map(|own| own.batch).collect();
        self.intake.retain(|batch| under_way.contains(batch));
    }

    /// What has followed from the events so far.
    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        let busy = self.closing
            || self.awaiting_order
            || self.outbox.any_awaits_order()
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
        let for_a_leader = self.rhythm.as_ref().map(|rhythm| rhythm.wait(now));
        let wait = for_a_leader.into_iter().chain(urgent.then_some(MAX_OPEN_URGENT)).min();
        // Only a batch can wake peers that are idle, or about to be.
        if !self.awaiting_order || wait == Some(Duration::ZERO) {
            self.seal_all(now);
        } else if let Some(wait) = wait.filter(|_| self.intake.open_since.is_some())
            && self.seal_timer.is_none_or(|set| now + wait < set)
        {
            self.seal_timer = Some(now + wait);
            self.effects.push(Effect::SetSealTimer(wait));
        }
    }

    /// A timer that was set before the last batch was sealed means nothing.
    pub(super) fn on_seal_timer(&mut self, now: Instant) {
        if self.seal_timer.take_if(|due| *due <= now).is_some() {
            self.seal_all(now);
        }
    }

    pub(super) fn on_adopted(&mut self, batch: Batch, permit: Option<Arc<Permit>>, now: Instant) {
        self.take_on(Entry::of(&batch, Duty::Adopted, permit), batch, now);
    }

    pub(super) fn on_awaiting_order(&mut self, any: bool, now: Instant) {
        self.awaiting_order = any;
        if !any {
            self.seal_all(now);
        }
    }

    pub(super) fn on_payload_wanted(&mut self, round: Round, now: Instant) {
        self.seal_all(now);
        self.rhythm.iter_mut().for_each(|rhythm| rhythm.proposed(self.busy, now));
        self.effects.push(Effect::Payload(round, self.outbox.propose(round, &self.limits)));
    }

    pub(super) fn on_commit(&mut self, commit: &Commit, now: Instant) {
        let own = commit.batches().filter(|batch| self.outbox.ordered(batch, commit.index));
        self.effects.extend(own.map(|batch| Effect::Ordered(batch, commit.index)));
        self.outbox.raise_floor(commit.position().floor(self.limits.gc_depth), now);
    }

    pub(super) fn on_executed(&mut self, batch: BatchRef, outcomes: &[Outcome]) {
        self.intake.answer(&batch, outcomes);
        self.outbox.remove(&batch);
        self.effects.push(Effect::Executed(batch));
    }

    /// Every batch that executed up to `commit` has been told of.
    pub(super) fn on_applied(&mut self, commit: CommitIndex) {
        self.effects.extend(self.outbox.applied(commit).into_iter().map(Effect::Expired));
    }

    /// `successor` is on its way to the store in place of `expired`.
    pub(super) fn on_sealed_again(&mut self, expired: &BatchRef, successor: BatchRef) {
        self.intake.pass_on(expired, successor);
    }

    /// It is on disk, and others may hear of it. This node was too slow to get the first one
    /// ordered, so it asks for help at once.
    pub(super) fn on_successor_stored(
        &mut self,
        expired: &BatchRef,
        successor: Batch,
        now: Instant,
    ) {
        let permit = self.outbox.remove(expired).and_then(|entry| entry.permit);
        let mut entry = Entry::of(&successor, Duty::Own, permit);
        entry.start_offering(now);
        self.take_on(entry, successor, now);
    }

    /// `batch` has expired and cannot be read, so there is nothing left to try.
    pub(super) fn on_lost(&mut self, batch: BatchRef) {
        self.outbox.remove(&batch);
        self.intake.retain(|other| *other != batch);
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
        if self.limits.rules().labels_batches() && self.outbox.has_own(OwnBatches::MAX_OUTSTANDING)
        {
            return false;
        }
        let mut limit = self.limits.full_batch_bytes();
        if self.intake.is_selective {
            let room = self.limits.max_header_bytes.saturating_sub(self.outbox.unproposed_bytes());
            limit = limit.min(room);
        }
        let Some((batch, clients)) = self.intake.seal(limit, &self.join, now) else { return false };
        self.rhythm.iter_mut().for_each(|rhythm| rhythm.sealed(now));
        self.seal_timer.take_if(|_| self.intake.open_since.is_none());
        self.effects.push(Effect::Accept(batch.clone(), clients));
        self.awaiting_order = true;
        self.take_on(Entry::of(&batch, Duty::Own, None), batch, now);
        true
    }

    /// Sets out to get a stored batch ordered.
    fn take_on(&mut self, entry: Entry, batch: Batch, now: Instant) {
        self.outbox.add(batch.reference(), entry);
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
