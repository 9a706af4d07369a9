//! The BatchStore's rules: whose batches to take, and how to come by one that is needed for a vote,
//! to execute, or to propose for a peer. It is looked for in the cache, then in the store, and then
//! among the peers.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Duration;

use hammerhead_protocol::{
    Batch, BatchRef, Certificate, Commit, CommitIndex, Committee, Header, HeaderDigest, Identity,
    Round, ValidatorId, VertexId,
};
use tokio::time::Instant;

use super::account::Account;
use super::cache::Cache;
use super::guests::Guests;
use crate::base::budget::{Permit, footprint};
use crate::journal::Recovered;
use crate::messages::{BatchAdopted, Carriable, Item, NamedBatch, Wanted};
use crate::runtime::waitlist::{REMIND_INTERVAL, Reminder, Waitlist};

/// How long a peer has to deliver a batch that it asked this node to adopt.
const ADOPTION_TIMEOUT: Duration = Duration::from_secs(30);

/// What the BatchStore's actor must save or send, in this order.
#[derive(Debug)]
pub(super) enum Effect {
    Store(Batch),
    /// Look for these in the store, and answer with [`BatchStoreState::on_read`].
    Read(Vec<BatchRef>),
    Want(Wanted),
    Found(BatchRef),
    Held(VertexId, HeaderDigest),
    Loaded(Batch),
    Adopted(BatchAdopted),
    Carriable(Carriable),
    /// This header names more transactions than it may, and gets no vote.
    Overfull(VertexId),
    /// These were stored and have fallen below the floor unordered.
    Strays(Vec<BatchRef>),
    AwaitingOrder(bool),
}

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

pub(super) struct BatchStoreState {
    committee: Arc<Committee>,
    cache: Cache,
    floor: Round,
    /// The last commit that is known to be ordered.
    ordered: CommitIndex,
    needs: BTreeMap<BatchRef, Need>,
    headers: Waitlist<BatchRef>,
    /// The peers' batches that the Mempool was given. It holds each one's permit until it is done.
    adopted: BTreeMap<BatchRef, Weak<Permit>>,
    validators: Vec<Account>,
    observers: Account,
    guests: Guests,
    /// Vertices that were ordered before a restart, and are about to be announced again.
    already_ordered: BTreeSet<VertexId>,
    /// What was signed before a restart vouches for batches that the cache no longer lists. None
    /// is deleted until the floor has reached this round.
    vouched_until: Option<Round>,
    /// Pruning decides from what the store held when it started. Until it ends, the cache must
    /// keep listing the batches in use, or one could be deleted.
    pub(super) is_pruning: bool,
    /// Without a network key of its own, this node takes it that other validators lack one too.
    pub(super) expects_signatures: bool,
    /// What the Mempool believes about batches that wait for the order, if that is known.
    reported: Option<bool>,
    effects: Vec<Effect>,
}

impl BatchStoreState {
    /// `last` is the round of the last ordered anchor.
    pub(super) fn new(committee: Arc<Committee>, last: Round, now: Instant) -> Self {
        let account = || Account::new(committee.parameters(), now);
        Self {
            validators: committee.members().iter().map(|_| account()).collect(),
            observers: account(),
            guests: Guests::default(),
            committee,
            cache: Cache::new(last),
            floor: Round(0),
            ordered: CommitIndex(0),
            needs: BTreeMap::new(),
            headers: Waitlist::new(),
            adopted: BTreeMap::new(),
            already_ordered: BTreeSet::new(),
            vouched_until: None,
            is_pruning: false,
            expects_signatures: true,
            reported: Some(false),
            effects: Vec::new(),
        }
    }

    /// Takes note of what was ordered and signed before the start.
    pub(super) fn resume(&mut self, recovered: &Recovered) {
        self.ordered = recovered.position.index;
        self.already_ordered = recovered.ordered.iter().copied().collect();
        recovered.ordered_batches().for_each(|batch| self.cache.ordered(batch));
        let votes = recovered.votes.iter().map(|(vertex, _)| vertex.round);
        self.vouched_until = votes.chain(recovered.own_headers.iter().map(|own| own.round)).max();
    }

    /// What has followed from the events so far.
    pub(super) fn take_effects(&mut self) -> Vec<Effect> {
        let any = self.cache.any_awaits_order();
        if self.reported.replace(any) != Some(any) {
            self.effects.push(Effect::AwaitingOrder(any));
        }
        std::mem::take(&mut self.effects)
    }

    /// Whether pruning must leave `batch` alone.
    pub(super) fn is_in_use(&self, batch: &BatchRef) -> bool {
        self.vouched_until.is_some()
            || self.cache.contains(batch)
            || self.needs.contains_key(batch)
            || self.is_adopted(batch)
    }

    /// This node's own batch, which the Mempool has queued for the store.
    pub(super) fn on_sealed(&mut self, batch: &Batch) {
        self.cache.put(batch, None);
        self.deliver(batch);
        // The Mempool takes for granted that its batch waits, so it is told in any case.
        self.reported = None;
    }

    pub(super) fn on_received(&mut self, from: Identity, batch: Batch, now: Instant) {
        let name = batch.reference();
        let charge = self.account(&from).charge_unordered(footprint(&batch));
        let sender = self.committee.validator(&from);
        if self.needs.contains_key(&name)
            || sender.is_some() && (charge.is_some() || self.take_on_credit(name, now))
        {
            if !self.cache.is_stored(&name) {
                self.effects.push(Effect::Store(batch.clone()));
                if let Some(author) = sender.filter(|_| self.is_carriable(&batch, from)) {
                    let offer = Carriable::new(name, author, batch.ids().len());
                    self.effects.push(Effect::Carriable(offer));
                }
            }
            self.cache.put(&batch, charge);
            self.effects.push(Effect::Found(name));
            self.deliver(&batch);
        }
    }

    /// The signature is checked when the batch executes. If it is false, the batch is passed over.
    fn is_carriable(&self, batch: &Batch, from: Identity) -> bool {
        let is_signed = batch.label().is_some_and(|it| it.author == from && it.signature.is_some());
        is_signed && self.may_yet_execute(batch) && !self.cache.is_certified(&batch.reference())
    }

    fn may_yet_execute(&self, batch: &Batch) -> bool {
        let is_in_time = match batch.label() {
            Some(label) => label.expiry > self.ordered,
            None => !self.committee.rules().labels_batches(),
        };
        is_in_time && !self.is_done(&batch.reference())
    }

    /// A labelled batch can be ordered and then passed over, and must then be named again.
    fn is_done(&self, batch: &BatchRef) -> bool {
        match self.committee.rules().labels_batches() {
            true => self.cache.is_executed(batch),
            false => self.cache.is_ordered(batch),
        }
    }

    /// Whether to propose `batch` for the peer that has asked. One that no validator has signed is
    /// charged to this validator's account for guests, which another validator must not fill.
    fn adopts(&mut self, batch: &Batch, asker: &Identity) -> bool {
        let is_validator = |node: &Identity| self.committee.validator(node).is_some();
        match batch.label() {
            _ if !self.may_yet_execute(batch) => false,
            None => true,
            Some(label) if label.signature.is_some() && is_validator(&label.author) => true,
            Some(_) if self.expects_signatures && is_validator(asker) => false,
            Some(label) => self.guests.admit(label.expiry, self.ordered),
        }
    }

    /// A validator over its budget can still get a batch in by naming it in a header.
    fn take_on_credit(&mut self, name: BatchRef, now: Instant) -> bool {
        let naming = self.headers.iter().filter(|header| header.batches.contains(&name));
        let mut authors = naming.map(|header| header.author.index());
        // A certificate that has come already would never repay the debt.
        let is_free = self.cache.is_certified(&name);
        let has_credit =
            |author: usize| is_free || self.validators[author].borrow(name.bytes as usize, now);
        !self.cache.is_stored(&name) && authors.any(has_credit)
    }

    pub(super) fn on_header(&mut self, header: Header, now: Instant) {
        match header.batches.iter().find(|batch| !self.cache.is_stored(batch)).copied() {
            Some(missing) => {
                self.headers.park(header, missing, now);
                self.ask_for_blockers(now);
            }
            None => self.confirm(&header),
        }
    }

    pub(super) fn on_vertex(&mut self, vertex: &Certificate) {
        if !self.already_ordered.remove(&vertex.id()) {
            // Naming a batch that has been certified before earns nothing.
            let new_bytes = self.cache.named(vertex.round, &vertex.batches);
            self.validators[vertex.author.index()].repay(new_bytes);
        }
    }

    pub(super) fn on_commit(&mut self, commit: &Commit) {
        commit.batches().for_each(|batch| self.cache.ordered(batch));
        self.ordered = commit.index;
        self.floor = commit.position().floor(self.committee.parameters().gc_depth);
        self.vouched_until.take_if(|round| *round <= self.floor);
        self.headers.raise_floor(self.floor);
        if !self.is_pruning {
            self.forget_old_batches();
        }
    }

    pub(super) fn on_executed(&mut self, batch: &BatchRef) {
        self.cache.executed(batch);
    }

    /// One search for garbage can follow another without end, so the cache shrinks between them.
    pub(super) fn on_pruned(&mut self) {
        self.is_pruning = false;
        self.forget_old_batches();
    }

    fn forget_old_batches(&mut self) {
        let strays = self.cache.raise_floor(self.floor);
        self.is_pruning = !strays.is_empty();
        self.effects.extend(self.is_pruning.then_some(Effect::Strays(strays)));
    }

    pub(super) fn on_load(&mut self, batches: Vec<NamedBatch>) {
        let mut uncached = Vec::new();
        for NamedBatch { batch, vertex } in batches {
            if let Some(cached) = self.cache.evict(&batch) {
                self.effects.push(Effect::Loaded(cached));
            } else {
                self.needs.entry(batch).or_default().to_execute = Some(vertex);
                uncached.push(batch);
            }
        }
        self.read(uncached);
    }

    /// A peer asks this node to get `batches` ordered. None of them is this node's own.
    pub(super) fn on_adoption_asked(&mut self, from: Identity, batches: &[BatchRef], now: Instant) {
        let (deadline, mut uncached) = (now + ADOPTION_TIMEOUT, Vec::new());
        for name in batches {
            let bytes = name.bytes as usize;
            let known =
                self.is_done(name) || self.is_adopted(name) || self.needs.contains_key(name);
            if known || bytes > self.committee.parameters().max_batch_bytes() {
                continue;
            }
            let Some(permit) = self.account(&from).charge_adoption(from, bytes) else {
                break;
            };
            self.needs.entry(*name).or_default().to_adopt =
                Some(Adoption { from, permit, deadline });
            match self.cache.cached(name) {
                Some(batch) => self.deliver(&batch),
                None => uncached.push(*name),
            }
        }
        self.read(uncached);
    }

    pub(super) fn on_read(&mut self, found: &[Batch], missing: &[BatchRef], now: Instant) {
        found.iter().for_each(|batch| self.deliver(batch));
        for name in missing {
            if let Some(need) = self.needs.get_mut(name) {
                need.reminder = Some(Reminder::after(now, REMIND_INTERVAL));
                self.want(*name);
            }
        }
    }

    /// Asks for the batches that are overdue, and gives up on adoptions that take too long.
    pub(super) fn on_tick(&mut self, now: Instant) {
        self.ask_for_blockers(now);
        self.adopted.retain(|_, permit| permit.strong_count() > 0);
        self.needs.retain(|_, need| {
            need.to_adopt.take_if(|adoption| adoption.deadline <= now);
            need.to_execute.is_some() || need.to_adopt.is_some()
        });
        let due = |(name, need): (&BatchRef, &mut Need)| {
            need.reminder.as_mut()?.fires(now).then_some(*name)
        };
        for name in self.needs.iter_mut().filter_map(due).collect::<Vec<_>>() {
            self.want(name);
        }
    }

    fn ask_for_blockers(&mut self, now: Instant) {
        for header in self.headers.overdue(now) {
            let missing = header.batches.iter().filter(|batch| !self.cache.is_stored(batch));
            let items = missing.copied().map(Item::Batch).collect();
            let first = self.identity_of(header.author);
            self.effects.push(Effect::Want(Wanted { items, first, named_by: None }));
        }
    }

    fn read(&mut self, batches: Vec<BatchRef>) {
        self.effects.extend((!batches.is_empty()).then_some(Effect::Read(batches)));
    }

    fn confirm(&mut self, header: &Header) {
        let limit = self.committee.parameters().max_header_transactions();
        if self.cache.transactions(&header.batches) > limit {
            return self.effects.push(Effect::Overfull(header.id()));
        }
        self.cache.vouch_for(&header.batches);
        self.effects.push(Effect::Held(header.id(), header.digest()));
    }

    /// Gives a stored batch to whatever needs it.
    fn deliver(&mut self, batch: &Batch) {
        let name = batch.reference();
        let lacking = |header: &Header| {
            header.batches.iter().find(|batch| !self.cache.is_stored(batch)).copied()
        };
        for header in self.headers.release(|blocker| *blocker == name, lacking) {
            self.confirm(&header);
        }
        let Some(need) = self.needs.remove(&name) else { return };
        if need.to_execute.is_some() {
            self.cache.evict(&name);
            self.effects.push(Effect::Loaded(batch.clone()));
        } else if let Some(adoption) = need.to_adopt.filter(|asked| self.adopts(batch, &asked.from))
        {
            self.cache.put(batch, None);
            let permit = Arc::new(adoption.permit);
            self.adopted.insert(name, Arc::downgrade(&permit));
            let adopted = BatchAdopted { batch: batch.clone(), permit: Some(permit) };
            self.effects.push(Effect::Adopted(adopted));
        }
    }

    fn want(&mut self, name: BatchRef) {
        let Some(need) = self.needs.get(&name) else { return };
        let author = need.to_execute.as_ref().map(|vertex| self.identity_of(vertex.author));
        if let Some(first) = author.or(need.to_adopt.as_ref().map(|adoption| adoption.from)) {
            let (items, named_by) = (vec![Item::Batch(name)], need.to_execute.clone());
            self.effects.push(Effect::Want(Wanted { items, first, named_by }));
        }
    }

    fn is_adopted(&self, batch: &BatchRef) -> bool {
        self.adopted.get(batch).is_some_and(|permit| permit.strong_count() > 0)
    }

    fn account(&mut self, peer: &Identity) -> &mut Account {
        let validator = self.committee.validator(peer);
        validator.map_or(&mut self.observers, |validator| &mut self.validators[validator.index()])
    }

    fn identity_of(&self, validator: ValidatorId) -> Identity {
        self.committee.members()[validator.index()].identity
    }
}
