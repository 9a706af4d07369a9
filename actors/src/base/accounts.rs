//! Whom a labelled batch is charged to, and how a limit is shared out among the validators.

use std::collections::BTreeMap;

use hammerhead_protocol::{CommitIndex, Identity, Member, Stake, ValidatorId};
use serde::{Deserialize, Serialize};

/// For this many commits an executed transaction is *young*, and is not forgotten however many
/// others execute. So a validator that copies a transaction from a batch on its way to being
/// ordered cannot flush the copy from the deduplication window before that batch executes.
pub(crate) const YOUNG_COMMITS: u64 = 32;
/// How many unexpired batches an account may have executed, beside its latest.
pub(crate) const MAX_UNEXPIRED: usize = 1 << 16;
/// A validator's guests get its own share divided by this.
const GUEST_DIVISOR: u128 = 4;

/// Whether what executed in `then` is still young in commit `now`.
pub(crate) fn is_young(then: CommitIndex, now: CommitIndex) -> bool {
    now < then + YOUNG_COMMITS
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Account {
    /// The batches that this validator has sealed, whoever names them.
    Own(Identity),
    /// The batches that it names for nodes without stake, or for unproven authors. Anybody can
    /// invent those, so they must not use up the validator's own share.
    Guests(Identity),
}

/// The identities and stakes of one epoch's validators.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Roster {
    identities: Vec<Identity>,
    stakes: BTreeMap<Identity, Stake>,
    total: Stake,
}

impl Roster {
    pub(crate) fn new(members: &[Member]) -> Self {
        Self {
            identities: members.iter().map(|member| member.identity).collect(),
            stakes: members.iter().map(|member| (member.identity, member.stake)).collect(),
            total: members.iter().map(|member| member.stake).sum(),
        }
    }

    /// The identity of the author of a certified vertex.
    pub(crate) fn identity(&self, validator: ValidatorId) -> Identity {
        self.identities[validator.index()]
    }

    pub(crate) fn lists(&self, account: Account) -> bool {
        let (Account::Own(validator) | Account::Guests(validator)) = account;
        self.stakes.contains_key(&validator)
    }

    /// The part of `whole` that falls to `account`, rounded up. A former validator has none.
    pub(crate) fn share(&self, account: Account, whole: usize) -> usize {
        let (validator, divisor) = match account {
            Account::Own(validator) => (validator, 1),
            Account::Guests(validator) => (validator, GUEST_DIVISOR),
        };
        let stake = self.stakes.get(&validator).map_or(0, |stake| stake.0);
        (whole as u128 * u128::from(stake)).div_ceil(u128::from(self.total.0) * divisor) as usize
    }
}
