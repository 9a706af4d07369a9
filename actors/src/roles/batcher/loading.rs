//! The Batcher's handling of batches that it needs and may not hold: for a vote, to execute, or
//! to propose for a peer. Each is looked for in the cache, then the store, then among the peers.

use std::collections::BTreeMap;
use std::time::Duration;

use actix::{AsyncContext, Context, Handler, Message};
use hammerhead_protocol::{Batch, BatchRef, Certificate, Header, Identity};
use tokio::time::Instant;

use super::outbox::Duty;
use super::shelf::footprint;
use super::{Account, Batcher};
use crate::base::budget::Permit;
use crate::messages::{
    AdoptionAsked, BatchLoaded, BatchReceived, BatchesHeld, CheckHeader, Found, Item, LoadBatches,
    NamedBatch, Wanted,
};
use crate::runtime::waitlist::{REMIND_INTERVAL, Reminder};

/// How long a peer has to deliver a batch that it asked this node to adopt.
const ADOPTION_TIMEOUT: Duration = Duration::from_secs(30);
/// The least that a batch counts for against a peer's budget.
const MIN_CHARGE_BYTES: usize = 1024;

struct Adoption {
    from: Identity,
    permit: Permit,
    deadline: Instant,
}

/// Why a batch is needed.
#[derive(Default)]
struct Need {
    to_execute: Option<Certificate>,
    to_adopt: Option<Adoption>,
    /// Set once the store has turned out not to hold it.
    reminder: Option<Reminder>,
}

#[derive(Default)]
pub(super) struct Needs(BTreeMap<BatchRef, Need>);

impl Needs {
    pub(super) fn contains(&self, batch: &BatchRef) -> bool {
        self.0.contains_key(batch)
    }
}

#[derive(Message)]
#[rtype(result = "()")]
struct FromStore {
    found: Vec<Batch>,
    missing: Vec<BatchRef>,
}

impl Batcher {
    fn read(&self, batches: Vec<BatchRef>, context: &Context<Self>) {
        if batches.is_empty() {
            return;
        }
        let (node, address) = (self.node.clone(), context.address());
        self.node.journal().read(move |records| {
            let (mut found, mut missing) = (Vec::new(), Vec::new());
            for name in batches {
                match records.batch(name, node.committee().parameters())? {
                    Some(batch) => found.push(batch),
                    None => missing.push(name),
                }
            }
            address.do_send(FromStore { found, missing });
            Ok(())
        });
    }

    fn confirm(&mut self, header: &Header) {
        self.shelf.vouch_for(&header.batches);
        self.node.send(BatchesHeld(header.id(), header.digest()));
    }

    /// Gives a stored batch to whatever needs it.
    pub(super) fn deliver(&mut self, batch: &Batch) {
        let name = batch.reference();
        let lacking = |header: &Header| {
            header.batches.iter().find(|batch| !self.shelf.is_stored(batch)).copied()
        };
        for header in self.headers.release(|blocker| *blocker == name, lacking) {
            self.confirm(&header);
        }
        let Some(need) = self.needs.0.remove(&name) else { return };
        if need.to_execute.is_some() {
            self.shelf.evict(&name);
            self.node.send(BatchLoaded(batch.clone()));
        } else if let Some(adoption) = need.to_adopt.filter(|_| !self.shelf.is_ordered(&name)) {
            self.shelf.put(batch, None);
            self.take_on(batch, Duty::Adopted, Some(adoption.permit));
        }
    }

    pub(super) fn ask_for_missing_batches(&mut self, now: Instant) {
        for header in self.headers.overdue(now) {
            let missing = header.batches.iter().filter(|batch| !self.shelf.is_stored(batch));
            let items = missing.copied().map(Item::Batch).collect();
            self.node.send(Wanted {
                items,
                first: self.node.identity_of(header.author),
                named_by: None,
            });
        }
        self.needs.0.retain(|_, need| {
            need.to_adopt.take_if(|adoption| adoption.deadline <= now);
            need.to_execute.is_some() || need.to_adopt.is_some()
        });
        let due = |(name, need): (&BatchRef, &mut Need)| {
            need.reminder.as_mut()?.fires(now).then_some(*name)
        };
        for name in self.needs.0.iter_mut().filter_map(due).collect::<Vec<_>>() {
            self.want(name);
        }
    }

    fn want(&self, name: BatchRef) {
        let Some(need) = self.needs.0.get(&name) else { return };
        let author = need.to_execute.as_ref().map(|vertex| self.node.identity_of(vertex.author));
        if let Some(first) = author.or(need.to_adopt.as_ref().map(|adoption| adoption.from)) {
            let named_by = need.to_execute.clone();
            self.node.send(Wanted { items: vec![Item::Batch(name)], first, named_by });
        }
    }

    fn account(&self, peer: &Identity) -> &Account {
        let validator = self.node.committee().validator(peer);
        validator.map_or(&self.observers, |validator| &self.validators[validator.index()])
    }
}

impl Handler<BatchReceived> for Batcher {
    type Result = ();

    fn handle(
        &mut self,
        BatchReceived { from, batch, permit }: BatchReceived,
        _: &mut Context<Self>,
    ) {
        let name = batch.reference();
        let needed = self.needs.contains(&name);
        let charge = self.account(&from).unordered.try_take(footprint(&batch));
        // A validator over its budget can still get a batch in by naming it in a header.
        let named = || self.headers.any(|header| header.batches.contains(&name));
        let from_validator = self.node.committee().validator(&from).is_some();
        if needed || from_validator && (charge.is_some() || named()) {
            if !self.shelf.is_stored(&name) {
                self.node.journal().write(self.record_of(&batch));
            }
            self.shelf.put(&batch, charge);
            self.node.send(Found(name));
            self.deliver(&batch);
            self.report_busy();
        }
        drop(permit);
    }
}

impl Handler<CheckHeader> for Batcher {
    type Result = ();

    fn handle(&mut self, CheckHeader(header): CheckHeader, _: &mut Context<Self>) {
        match header.batches.iter().find(|batch| !self.shelf.is_stored(batch)).copied() {
            Some(missing) => self.headers.park(header, missing, Instant::now()),
            None => self.confirm(&header),
        }
    }
}

impl Handler<LoadBatches> for Batcher {
    type Result = ();

    fn handle(&mut self, LoadBatches(batches): LoadBatches, context: &mut Context<Self>) {
        let mut uncached = Vec::new();
        for NamedBatch { batch, vertex } in batches {
            if let Some(cached) = self.shelf.evict(&batch) {
                self.node.send(BatchLoaded(cached));
            } else {
                self.needs.0.entry(batch).or_default().to_execute = Some(vertex);
                uncached.push(batch);
            }
        }
        self.read(uncached, context);
    }
}

impl Handler<AdoptionAsked> for Batcher {
    type Result = ();

    fn handle(
        &mut self,
        AdoptionAsked { from, batches }: AdoptionAsked,
        context: &mut Context<Self>,
    ) {
        let (deadline, mut uncached) = (Instant::now() + ADOPTION_TIMEOUT, Vec::new());
        for name in batches {
            let bytes = name.bytes as usize;
            let known = self.shelf.is_ordered(&name) || self.outbox.contains(&name);
            if known || self.needs.contains(&name) || bytes > self.limits().max_batch_bytes() {
                continue;
            }
            let Some(permit) = self.account(&from).adopted.try_take(bytes.max(MIN_CHARGE_BYTES))
            else {
                break;
            };
            self.needs.0.entry(name).or_default().to_adopt =
                Some(Adoption { from, permit, deadline });
            match self.shelf.cached(&name) {
                Some(batch) => self.deliver(&batch),
                None => uncached.push(name),
            }
        }
        self.read(uncached, context);
    }
}

impl Handler<FromStore> for Batcher {
    type Result = ();

    fn handle(&mut self, FromStore { found, missing }: FromStore, _: &mut Context<Self>) {
        found.iter().for_each(|batch| self.deliver(batch));
        for name in missing {
            if let Some(need) = self.needs.0.get_mut(&name) {
                need.reminder = Some(Reminder::after(Instant::now(), REMIND_INTERVAL));
                self.want(name);
            }
        }
    }
}
