//! What one peer may make this node store and propose.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::{Identity, Parameters};
use tokio::time::Instant;

use crate::base::budget::{Budget, Permit};

/// What a validator's unordered batches may take up here without a header that names them.
const UNORDERED_BYTES: usize = 64 << 20;
/// What this node proposes at a time for one peer. All observers together get twice that, so one
/// that keeps its own part full shuts out no other.
const ADOPTED_BYTES: usize = 16 << 20;
const ADOPTED_BATCHES: usize = 1024;
/// How many full headers a validator may have stored on credit.
const HEADERS_ON_CREDIT: usize = 4;
/// Debt is forgiven at one full header in this time, so that no validator is shut out for good.
const FORGIVENESS: Duration = Duration::from_secs(16);

pub(super) struct Account {
    unordered: Budget,
    adopted: Budget,
    /// The part of that for each peer that shares this account.
    adopted_for: BTreeMap<Identity, Budget>,
    header_bytes: usize,
    /// The bytes that were stored beyond `unordered` because a header named them, and that no
    /// certificate has named since. Without a limit, an author that never certifies its headers
    /// would leave a full payload on every disk in every round.
    debt: usize,
    forgiven_at: Instant,
}

impl Account {
    pub(super) fn new(limits: &Parameters, now: Instant) -> Self {
        Self {
            unordered: Budget::new(UNORDERED_BYTES),
            adopted: Budget::new(2 * ADOPTED_BYTES),
            adopted_for: BTreeMap::new(),
            header_bytes: limits.max_header_bytes,
            debt: 0,
            forgiven_at: now,
        }
    }

    pub(super) fn charge_unordered(&self, bytes: usize) -> Option<Permit> {
        self.unordered.try_take(bytes)
    }

    pub(super) fn charge_adoption(&mut self, peer: Identity, bytes: usize) -> Option<Permit> {
        self.adopted_for.retain(|_, part| part.used() > 0);
        let part = self.adopted_for.entry(peer).or_insert_with(|| self.adopted.part(ADOPTED_BYTES));
        part.try_take(bytes.max(ADOPTED_BYTES / ADOPTED_BATCHES))
    }

    /// Adds `bytes` to the debt, if there is credit for them.
    pub(super) fn borrow(&mut self, bytes: usize, now: Instant) -> bool {
        let waited = now.saturating_duration_since(self.forgiven_at).as_millis();
        let forgiven = waited * self.header_bytes as u128 / FORGIVENESS.as_millis();
        if forgiven > 0 {
            self.repay(forgiven.try_into().unwrap_or(usize::MAX));
            self.forgiven_at = now;
        }
        let has_credit = self.debt + bytes <= HEADERS_ON_CREDIT * self.header_bytes;
        self.debt += if has_credit { bytes } else { 0 };
        has_credit
    }

    pub(super) fn repay(&mut self, bytes: usize) {
        self.debt = self.debt.saturating_sub(bytes);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_observer_that_asks_for_all_the_adoptions_that_it_can_leaves_as_many_to_the_others() {
        let mut account = Account::new(&Parameters::default(), Instant::now());
        let granted = [1, 2, 3].map(|peer| {
            Vec::from_iter(std::iter::from_fn(|| account.charge_adoption(Identity([peer; 32]), 1)))
        });
        assert_eq!(granted.map(|permits| permits.len()), [ADOPTED_BATCHES, ADOPTED_BATCHES, 0]);
    }

    #[test]
    fn credit_runs_out_and_comes_back_with_a_certificate_or_with_time() {
        let (limits, now) = (Parameters::default(), Instant::now());
        let (mut account, header) = (Account::new(&limits, now), limits.max_header_bytes);
        assert!((0..HEADERS_ON_CREDIT).all(|_| account.borrow(header, now)));
        assert!(!account.borrow(1, now));
        account.repay(header);
        assert!(account.borrow(header, now) && !account.borrow(header, now + FORGIVENESS / 2));
        assert!(account.borrow(header, now + FORGIVENESS));
    }
}
