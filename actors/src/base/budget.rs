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
    /// The budget that this is a [part](Self::part) of.
    whole: Option<Arc<Budget>>,
}

impl Budget {
    pub(crate) fn new(limit: usize) -> Self {
        Self { limit, used: Arc::default(), whole: None }
    }

    /// A budget of `limit` whose permits count against this one too, so that one of those who
    /// share this one cannot take it all.
    pub(crate) fn part(&self, limit: usize) -> Self {
        Self { whole: Some(Arc::new(self.clone())), ..Self::new(limit) }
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
        let mut permit = Permit { bytes, used: self.used.clone(), _of_whole: None };
        if let Some(whole) = &self.whole {
            permit._of_whole = Some(Box::new(whole.try_take(bytes)?));
        }
        Some(permit)
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Ordering::Relaxed)
    }

    /// Takes `bytes` even beyond the limit, for what is already in use.
    pub(crate) fn take(&self, bytes: usize) -> Permit {
        self.used.fetch_add(bytes, Ordering::Relaxed);
        let _of_whole = self.whole.as_ref().map(|whole| Box::new(whole.take(bytes)));
        Permit { bytes, used: self.used.clone(), _of_whole }
    }
}

/// Part of a [`Budget`], given back when dropped.
#[derive(Debug)]
pub(crate) struct Permit {
    bytes: usize,
    used: Arc<AtomicUsize>,
    _of_whole: Option<Box<Permit>>,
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
    fn a_part_is_held_to_its_own_limit_and_to_that_of_the_whole() {
        let whole = Budget::new(10);
        let [first, second] = [whole.part(6), whole.part(6)];
        let held = first.try_take(6).unwrap();
        assert!(first.try_take(1).is_none() && second.try_take(5).is_none());
        assert!(second.try_take(4).is_some());
        drop(held);
        assert_eq!([whole, first, second].map(|budget| budget.used()), [0; 3]);
    }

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
