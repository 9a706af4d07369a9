//! The Batcher seals clients' transactions into batches and sees that they get ordered. It also
//! stores its peers' batches, hands batches to the Executor, and prunes history.

mod intake;
mod loading;
mod outbox;
mod pruning;
mod shelf;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use hammerhead_protocol::{Batch, BatchRef, CommitIndex, Parameters, VertexId};
use tokio::time::Instant;

pub(crate) use self::intake::Intake;
use self::loading::Needs;
use self::outbox::{Duty, Outbox};
pub(crate) use self::pruning::Prunable;
use self::pruning::Pruning;
use self::shelf::Shelf;
pub(crate) use self::shelf::footprint;
use crate::NodeContext;
use crate::base::budget::{Budget, Permit};
use crate::base::carry_over::Borrowed;
use crate::journal::{Pending, changes};
use crate::messages::wire::MAX_ITEMS;
use crate::messages::{
    Accepted, BatchExecuted, Busy, ClientReply, Committed, Destination, Payload, PayloadWanted,
    PeerMessage, Sealed, VertexAdded,
};
use crate::roles::executor::Wasted;
use crate::runtime::waitlist::Waitlist;

const TICK: Duration = Duration::from_millis(50);
/// A batch is sealed when it is full or a header is made, and at the latest after this long.
const MAX_OPEN: Duration = Duration::from_millis(500);
/// The same when a client waits to hear that its transaction is on disk.
const MAX_OPEN_URGENT: Duration = Duration::from_millis(2);
/// What one validator's unordered batches may take up here.
const UNORDERED_BYTES: usize = 64 << 20;
/// What this node proposes at a time for one validator, or for all its observers together.
const ADOPTED_BYTES: usize = 16 << 20;

/// What a peer may cost.
struct Account {
    unordered: Budget,
    adopted: Budget,
}

impl Account {
    fn new() -> Self {
        Self { unordered: Budget::new(UNORDERED_BYTES), adopted: Budget::new(ADOPTED_BYTES) }
    }
}

pub(crate) struct Batcher {
    node: NodeContext,
    intake: Borrowed<Intake>,
    outbox: Outbox,
    /// Own batches that are ordered. They stay on record until they execute, since the epoch may
    /// turn out to have ended before.
    unexecuted: BTreeSet<BatchRef>,
    pruning: Pruning,
    shelf: Shelf,
    needs: Needs,
    headers: Waitlist<BatchRef>,
    validators: Vec<Account>,
    observers: Account,
    /// Vertices that were ordered before a restart, and are about to be announced again.
    already_ordered: BTreeSet<VertexId>,
    busy: bool,
    /// The epoch has ended, and a few more commits close it.
    closing: bool,
    seal_timer_set: bool,
}

impl Batcher {
    pub(crate) fn new(node: &NodeContext, intake: Borrowed<Intake>) -> Self {
        let recovered = node.recovered();
        let mut batcher = Self {
            node: node.clone(),
            intake,
            unexecuted: BTreeSet::new(),
            pruning: Pruning::new(recovered),
            outbox: Outbox::new(recovered.position.last),
            shelf: Shelf::new(recovered.position.last),
            needs: Needs::default(),
            headers: Waitlist::new(),
            validators: node.committee().members().iter().map(|_| Account::new()).collect(),
            observers: Account::new(),
            already_ordered: recovered.ordered.iter().copied().collect(),
            busy: false,
            closing: false,
            seal_timer_set: false,
        };
        batcher.resume();
        batcher
    }

    /// Takes up the batches that were on record at the start.
    fn resume(&mut self) {
        let node = self.node.clone();
        let recovered = node.recovered();
        let proposed_in: BTreeMap<_, _> = (recovered.own_headers.iter())
            .flat_map(|header| header.batches.iter().map(|batch| (*batch, header.round)))
            .collect();
        for Pending { batch, ordered } in &recovered.pending {
            match ordered {
                Some((_, commit)) if *commit <= recovered.executed => {
                    node.journal().write([changes::forget_pending(*batch)]);
                }
                Some(_) => drop(self.unexecuted.insert(*batch)),
                None => {
                    let charge = || node.client_budget().take(batch.bytes as usize);
                    let permit = (!self.intake.is_awaited(batch)).then(charge);
                    self.outbox.add(*batch, Duty::Own, proposed_in.get(batch).copied(), permit);
                }
            }
        }
        // A crash can come between a commit and the note on its batches' records.
        let ordered =
            recovered.certificates.iter().filter(|each| self.already_ordered.contains(&each.id()));
        for batch in ordered.flat_map(|vertex| &vertex.batches).collect::<Vec<_>>() {
            self.ordered(*batch, recovered.position.index);
        }
        // After a skip to a snapshot, they have executed in history that this node never sees.
        if recovered.position.index <= recovered.executed {
            let executed = std::mem::take(&mut self.unexecuted);
            node.journal().write(executed.into_iter().map(changes::forget_pending));
        }
        self.intake.retain(|batch| self.outbox.contains(batch) || self.unexecuted.contains(batch));
    }

    fn limits(&self) -> &Parameters {
        self.node.committee().parameters()
    }

    fn seal(&mut self) {
        let Some((batch, clients)) = self.intake.seal() else { return };
        let records =
            self.record_of(&batch).into_iter().chain([changes::pending(batch.reference(), None)]);
        self.node.journal().sync(records, move || clients.iter().for_each(ClientReply::stored));
        self.shelf.put(&batch, None);
        self.take_on(&batch, Duty::Own, None);
        self.deliver(&batch);
    }

    /// Sets out to get a stored batch ordered.
    fn take_on(&mut self, batch: &Batch, duty: Duty, permit: Option<Permit>) {
        self.outbox.add(batch.reference(), duty, None, permit);
        if self.node.validator().is_some() {
            self.node.transmit(Destination::Everyone, PeerMessage::Batch(batch.bytes().clone()));
        } else {
            self.hand_over(Instant::now());
        }
        self.report_busy();
    }

    fn hand_over(&mut self, now: Instant) {
        if self.node.validator().is_none() {
            self.outbox.hand_over_all(now);
        }
        for batches in self.outbox.handovers(now).chunks(MAX_ITEMS) {
            self.node.transmit(Destination::NextInTurn, PeerMessage::Adopt(batches.to_vec()));
        }
    }

    /// Notes a batch that `commit`, or an earlier one, has ordered.
    fn ordered(&mut self, batch: BatchRef, commit: CommitIndex) {
        self.shelf.ordered(batch);
        if self.outbox.remove(&batch) {
            self.unexecuted.insert(batch);
            let ordered = (self.node.committee().epoch(), commit);
            self.node.journal().write([changes::pending(batch, Some(ordered))]);
        }
    }

    fn report_busy(&mut self) {
        let busy = self.closing
            || self.shelf.is_busy()
            || !self.outbox.is_empty()
            || self.intake.open_since.is_some();
        if std::mem::replace(&mut self.busy, busy) != busy {
            self.node.send(Busy(busy));
        }
    }

    fn tick(&mut self, now: Instant) {
        if self.intake.open_since.is_some_and(|since| since + MAX_OPEN <= now) {
            self.seal();
        }
        self.hand_over(now);
        self.ask_for_missing_batches(now);
    }
}

impl Actor for Batcher {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.report_busy();
        self.finish_pruning(context);
        context.run_interval(TICK, |batcher, _| batcher.tick(Instant::now()));
    }
}

impl Handler<Accepted> for Batcher {
    type Result = ();

    fn handle(&mut self, Accepted(submitted): Accepted, context: &mut Context<Self>) {
        let full = self.limits().full_batch_bytes();
        if self.intake.open_bytes() + submitted.batch.bytes().len() > full {
            self.seal();
        }
        // Only a batch can wake peers that are idle, or about to be.
        let wakes = !self.shelf.is_busy();
        let urgent = submitted.urgent || self.node.validator().is_none();
        self.intake.push(submitted, Instant::now());
        if wakes || self.intake.open_bytes() >= full {
            self.seal();
        } else if urgent && !std::mem::replace(&mut self.seal_timer_set, true) {
            context.run_later(MAX_OPEN_URGENT, |batcher, _| {
                batcher.seal_timer_set = false;
                batcher.seal();
            });
        }
    }
}

impl Handler<PayloadWanted> for Batcher {
    type Result = ();

    fn handle(&mut self, PayloadWanted(round): PayloadWanted, _: &mut Context<Self>) {
        self.seal();
        let batches = self.outbox.propose(round, self.node.committee().parameters());
        self.node.send(Payload(round, batches));
    }
}

impl Handler<VertexAdded> for Batcher {
    type Result = ();

    fn handle(&mut self, VertexAdded(vertex): VertexAdded, _: &mut Context<Self>) {
        if !self.already_ordered.remove(&vertex.id()) {
            self.shelf.named(vertex.round, &vertex.batches);
            self.report_busy();
        }
    }
}

impl Handler<Committed> for Batcher {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, _: &mut Context<Self>) {
        commit.batches().for_each(|batch| self.ordered(batch, commit.index));
        let floor = self.node.floor(commit.position());
        self.outbox.raise_floor(floor, Instant::now());
        self.pruning.vouched_until.take_if(|round| *round <= floor);
        // A sweep goes by what the store held when it began, so the shelf must remember the rest.
        let wasted = if self.pruning.under_way { 0 } else { self.shelf.raise_floor(floor) };
        if wasted > 0 {
            self.node.send(Wasted(wasted));
        }
        self.pruning.next_commit = commit.index + 1;
        self.headers.raise_floor(floor);
        if !self.shelf.is_busy() {
            self.seal();
        }
        self.report_busy();
    }
}

impl Handler<BatchExecuted> for Batcher {
    type Result = ();

    fn handle(&mut self, BatchExecuted(batch, outcomes): BatchExecuted, _: &mut Context<Self>) {
        self.intake.answer(&batch, &outcomes);
        if self.outbox.remove(&batch) | self.unexecuted.remove(&batch) {
            self.node.journal().write([changes::forget_pending(batch)]);
        }
    }
}

impl Handler<Sealed> for Batcher {
    type Result = ();

    fn handle(&mut self, Sealed(checkpoint): Sealed, _: &mut Context<Self>) {
        self.closing |= checkpoint.next.is_some();
        self.report_busy();
    }
}
