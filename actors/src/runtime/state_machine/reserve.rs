//! Each validator's share of the deduplication window, which no other can take from it.
//!
//! The window itself holds the latest transactions, whoever brought them, so one validator could
//! flush it. An id that leaves the window therefore goes into the reserve, and stays there while it
//! is young, or is among the latest that its account has a share for. Under an even load the window
//! already holds each account's share, and the reserve is nearly empty.
//!
//! An account also keeps the duplicates that it brings. Otherwise a validator could order a copy of
//! a transaction first, and then forget it for everybody by flushing its own share.

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use hammerhead_protocol::{CommitIndex, TransactionId};
use serde::{Deserialize, Serialize};

use crate::base::accounts::{Account, Roster, is_young};

/// A number that stands for an account beside each id in the window.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Owner(u32);

impl Owner {
    /// Whoever brought a transaction under rules that had no shares.
    pub(super) const NOBODY: Self = Self(0);
}

/// A transaction, and the commit that executed it.
type Kept = (TransactionId, CommitIndex);

#[derive(Serialize, Deserialize)]
struct Share {
    account: Account,
    /// What has left the window, oldest first.
    evicted: VecDeque<Kept>,
    duplicates: VecDeque<Kept>,
    #[serde(skip)]
    capacity: usize,
    #[serde(skip)]
    in_window: usize,
}

/// Each id of any share, with how many places hold it. Its order differs from run to run.
#[derive(Default)]
struct Index(HashMap<TransactionId, (CommitIndex, u32)>);

impl Index {
    fn hold(&mut self, (id, commit): Kept) {
        self.0.entry(id).or_insert((commit, 0)).1 += 1;
    }

    fn release(&mut self, (id, _): Kept) {
        if let Entry::Occupied(mut held) = self.0.entry(id) {
            held.get_mut().1 -= 1;
            if held.get().1 == 0 {
                held.remove();
            }
        }
    }
}

impl Share {
    fn trim(&mut self, now: CommitIndex, index: &mut Index) {
        while self.in_window + self.evicted.len() > self.capacity
            && let Some(oldest) = self.evicted.pop_front_if(|(_, then)| !is_young(*then, now))
        {
            index.release(oldest);
        }
        let excess = self.duplicates.len().saturating_sub(self.capacity);
        self.duplicates.drain(..excess).for_each(|oldest| index.release(oldest));
    }
}

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Reserve {
    shares: BTreeMap<Owner, Share>,
    last_owner: Owner,
    #[serde(skip)]
    index: Index,
}

impl Reserve {
    pub(super) fn is_unused(&self) -> bool {
        self.last_owner == Owner::NOBODY
    }

    /// Works out what a snapshot leaves out, or a resize has changed, given whose each id in the
    /// window is.
    pub(super) fn rebuild(&mut self, in_window: impl Iterator<Item = Owner>) {
        self.index = Index::default();
        for share in self.shares.values_mut() {
            share.in_window = 0;
            share.evicted.iter().chain(&share.duplicates).for_each(|kept| self.index.hold(*kept));
        }
        in_window.for_each(|owner| self.entered(owner));
    }

    /// Shares out a window of `capacity` for the commit `now`.
    pub(super) fn begin(&mut self, now: CommitIndex, roster: &Roster, capacity: usize) {
        self.shares.retain(|_, share| {
            share.capacity = roster.share(share.account, capacity);
            share.trim(now, &mut self.index);
            share.in_window + share.evicted.len() + share.duplicates.len() > 0
        });
    }

    pub(super) fn owner(&mut self, account: Account, roster: &Roster, capacity: usize) -> Owner {
        if let Some((owner, _)) = self.shares.iter().find(|(_, share)| share.account == account) {
            return *owner;
        }
        // Numbers are used again only after four billion others, when the window has long lost them.
        self.last_owner = Owner(self.last_owner.0.checked_add(1).unwrap_or(1));
        let (evicted, duplicates) = Default::default();
        let capacity = roster.share(account, capacity);
        let share = Share { account, evicted, duplicates, capacity, in_window: 0 };
        self.shares.insert(self.last_owner, share);
        self.last_owner
    }

    pub(super) fn commit_of(&self, id: &TransactionId) -> Option<CommitIndex> {
        self.index.0.get(id).map(|(commit, _)| *commit)
    }

    /// An id of `owner` has entered the window.
    pub(super) fn entered(&mut self, owner: Owner) {
        if let Some(share) = self.shares.get_mut(&owner) {
            share.in_window += 1;
        }
    }

    /// An id of `owner`, which executed in `then`, has left the window.
    pub(super) fn left(
        &mut self,
        id: &TransactionId,
        owner: Owner,
        then: CommitIndex,
        now: CommitIndex,
    ) {
        let Some(share) = self.shares.get_mut(&owner) else { return };
        share.in_window -= 1;
        if share.in_window < share.capacity || is_young(then, now) {
            share.evicted.push_back((*id, then));
            self.index.hold((*id, then));
            share.trim(now, &mut self.index);
        }
    }

    /// `owner` has brought a transaction again, which executed in `then`.
    pub(super) fn repeated(
        &mut self,
        id: &TransactionId,
        owner: Owner,
        then: CommitIndex,
        now: CommitIndex,
    ) {
        let Some(share) = self.shares.get_mut(&owner) else { return };
        share.duplicates.push_back((*id, then));
        self.index.hold((*id, then));
        share.trim(now, &mut self.index);
    }
}
