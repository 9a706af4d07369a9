//! Mailboxes do not bound memory, so work takes a permit where it enters the node.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hammerhead_protocol::Batch;

/// What a batch takes up in memory.
pub(crate) fn footprint(batch: &Batch) -> usize {
    batch.bytes().len() + size_of_val(batch.ids()) + 1024
}

/// A number of bytes that may be in use at once. Clones share them.
#[derive(Debug, Clone)]
pub(crate) struct Budget {
    limit: usize,
    used: Arc<AtomicUsize>,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, used: Arc::default() }
    }

    /// Takes `bytes` if they fit. An unused budget admits anything, so that no item is too large
    /// ever to pass.
    pub(crate) fn try_take(&self, bytes: usize) -> Option<Permit> {
        self.try_overdraw(bytes, 0)
    }

    /// The same, as if the limit were higher by `overdraft`.
    pub(crate) fn try_overdraw(&self, bytes: usize, overdraft: usize) -> Option<Permit> {
        let limit = self.limit.saturating_add(overdraft);
        let fit = |used: usize| (used == 0 || used + bytes <= limit).then_some(used + bytes);
        self.used.fetch_update(Ordering::Relaxed, Ordering::Relaxed, fit).ok()?;
        Some(Permit { bytes, used: self.used.clone() })
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// Takes `bytes` even beyond the limit, for what is already in use.
    pub(crate) fn take(&self, bytes: usize) -> Permit {
        self.used.fetch_add(bytes, Ordering::Relaxed);
        Permit { bytes, used: self.used.clone() }
    }
}

/// Part of a [`Budget`], given back when dropped.
#[derive(Debug)]
pub(crate) struct Permit {
    bytes: usize,
    used: Arc<AtomicUsize>,
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.used.fetch_sub(self.bytes, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn refuses_what_does_not_fit_until_a_permit_is_dropped() {
        let budget = Budget::new(10);
        let oversized = budget.try_take(50).unwrap();
        assert!(budget.try_take(1).is_none());
        drop(oversized);
        let _held = [budget.try_take(6).unwrap(), budget.try_take(4).unwrap()];
        assert!(budget.try_take(1).is_none());
    }
}
