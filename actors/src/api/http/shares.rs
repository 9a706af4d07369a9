//! Limits that clients share fairly.
//!
//! A client that is alone may use all of a limit but its reserve. The reserve is for clients that
//! hold less than an equal share, so one that arrives finds room however much the others have
//! taken. As work ends, only those below their share can take its place, and the shares even out.
//!
//! That does not help clients that look alike, such as those behind one proxy: the smallest
//! requests would take each bit of room before a large one fits. So a request may also wait in
//! line, where room is kept for it.

use std::collections::{BTreeMap, HashMap};
use std::hash::Hash;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, timeout};

/// What tells clients apart.
pub(super) trait Holder: Clone + Eq + Hash {}

impl<T: Clone + Eq + Hash> Holder for T {}

/// An amount, of bytes or of places, that holders take parts of.
pub(super) struct Shares<H: Holder>(Arc<Mutex<Ledger<H>>>);

/// A part of [`Shares`], given back when dropped.
pub(super) struct Share<H: Holder> {
    holder: H,
    amount: usize,
    shares: Shares<H>,
}

/// How a request may wait for room.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Line {
    /// How many requests of one holder may wait in this way.
    pub(super) length: usize,
    pub(super) patience: Duration,
}

struct Waiter<H: Holder> {
    holder: H,
    amount: usize,
    line: Line,
    granted: oneshot::Sender<Share<H>>,
}

struct Ledger<H: Holder> {
    limit: usize,
    reserve: usize,
    used: usize,
    /// Only those that hold something are listed.
    held: HashMap<H, usize>,
    /// By order of arrival.
    waiters: BTreeMap<u64, Waiter<H>>,
    arrivals: u64,
    /// When something was last given back, or nothing was in use.
    moved_at: Instant,
}

impl<H: Holder> Ledger<H> {
    fn held_by(&self, holder: &H) -> usize {
        self.held.get(holder).copied().unwrap_or(0)
    }

    fn fits(&self, holder: &H, amount: usize) -> bool {
        let (common, held) = (self.limit - self.reserve, self.held_by(holder));
        let ceiling = match held {
            // Half of the reserve is left for newcomers.
            0 => self.limit,
            _ if held < common / self.held.len() && self.held.len() > 1 => {
                common + self.reserve / 2
            }
            _ => common,
        };
        // While nothing is in use anything fits, so that no request is too large ever to pass.
        self.used == 0 || self.used + amount <= ceiling
    }

    /// The earliest waiter of the holder that has least.
    fn next_waiter(&self) -> Option<(u64, &Waiter<H>)> {
        let waiters = self.waiters.iter().map(|(number, waiter)| (*number, waiter));
        waiters.min_by_key(|(_, waiter)| self.held_by(&waiter.holder))
    }

    fn has_room_now(&self, holder: &H, amount: usize) -> bool {
        let comes_first =
            |(_, next): (_, &Waiter<H>)| self.held_by(holder) < self.held_by(&next.holder);
        self.fits(holder, amount) && self.next_waiter().is_none_or(comes_first)
    }

    /// Waiting is pointless if nothing has been given back for as long, as when there is no quorum.
    fn may_wait(&self, holder: &H, line: Line) -> bool {
        let alike =
            self.waiters.values().filter(|each| each.holder == *holder && each.line == line);
        self.moved_at.elapsed() < line.patience && alike.count() < line.length
    }

    fn add(&mut self, holder: &H, amount: usize) {
        if self.used == 0 {
            self.moved_at = Instant::now();
        }
        self.used += amount;
        if amount > 0 {
            *self.held.entry(holder.clone()).or_default() += amount;
        }
    }

    fn remove(&mut self, holder: &H, amount: usize) {
        (self.used, self.moved_at) = (self.used - amount, Instant::now());
        match self.held.get_mut(holder) {
            Some(held) if *held > amount => *held -= amount,
            _ => drop(self.held.remove(holder)),
        }
    }
}

impl<H: Holder> Shares<H> {
    /// `reserve` is a part of `limit`.
    pub(super) fn new(limit: usize, reserve: usize) -> Self {
        let (used, held, waiters, arrivals) = Default::default();
        let moved_at = Instant::now();
        Self(Arc::new(Mutex::new(Ledger {
            limit,
            reserve,
            used,
            held,
            waiters,
            arrivals,
            moved_at,
        })))
    }

    pub(super) fn try_take(&self, holder: &H, amount: usize) -> Option<Share<H>> {
        let mut ledger = self.0.lock();
        ledger.has_room_now(holder, amount).then(|| self.grant(&mut ledger, holder, amount))
    }

    /// The reserve if several holders have something, and otherwise 0.
    pub(super) fn usable_reserve(&self) -> usize {
        let ledger = self.0.lock();
        if ledger.held.len() > 1 { ledger.reserve } else { 0 }
    }

    /// Whether [`take`](Self::take) would now give up without waiting.
    pub(super) fn would_refuse(&self, holder: &H, amount: usize, line: Line) -> bool {
        let ledger = self.0.lock();
        !ledger.has_room_now(holder, amount) && !ledger.may_wait(holder, line)
    }

    /// Takes `amount`, after waiting in `line` if need be.
    pub(super) async fn take(&self, holder: &H, amount: usize, line: Line) -> Option<Share<H>> {
        let (granted, grant) = oneshot::channel();
        let _place = {
            let mut ledger = self.0.lock();
            if ledger.has_room_now(holder, amount) {
                return Some(self.grant(&mut ledger, holder, amount));
            } else if !ledger.may_wait(holder, line) {
                return None;
            }
            ledger.arrivals += 1;
            let number = ledger.arrivals;
            ledger.waiters.insert(number, Waiter { holder: holder.clone(), amount, line, granted });
            PlaceInLine { shares: self, number }
        };
        timeout(line.patience, grant).await.ok()?.ok()
    }

    fn grant(&self, ledger: &mut Ledger<H>, holder: &H, amount: usize) -> Share<H> {
        ledger.add(holder, amount);
        Share { holder: holder.clone(), amount, shares: Self(self.0.clone()) }
    }

    /// Makes a change that may leave room, and hands that to the waiters whose turn it is.
    fn change(&self, change: impl FnOnce(&mut Ledger<H>)) {
        let (mut ledger, mut grants) = (self.0.lock(), Vec::new());
        change(&mut ledger);
        while let Some((number, next)) = ledger.next_waiter()
            && ledger.fits(&next.holder, next.amount)
            && let Some(Waiter { holder, amount, granted, .. }) = ledger.waiters.remove(&number)
        {
            grants.push((granted, self.grant(&mut ledger, &holder, amount)));
        }
        // The share of a waiter that has just left is dropped, which takes the lock again.
        drop(ledger);
        grants.into_iter().for_each(|(granted, share)| drop(granted.send(share)));
    }
}

impl<H: Holder> Share<H> {
    /// Raises it to `amount`, even beyond the limit, for what has turned out larger.
    pub(super) fn grow_to(&mut self, amount: usize) {
        let more = amount.saturating_sub(self.amount);
        self.shares.0.lock().add(&self.holder, more);
        self.amount += more;
    }
}

impl<H: Holder> Drop for Share<H> {
    fn drop(&mut self) {
        self.shares.change(|ledger| ledger.remove(&self.holder, self.amount));
    }
}

/// Takes a waiter out of the line when it gives up, or its client leaves.
struct PlaceInLine<'a, H: Holder> {
    shares: &'a Shares<H>,
    number: u64,
}

impl<H: Holder> Drop for PlaceInLine<'_, H> {
    fn drop(&mut self) {
        self.shares.change(|ledger| drop(ledger.waiters.remove(&self.number)));
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;
    use std::pin::pin;

    use futures::poll;

    use super::*;

    const LINE: Line = Line { length: 1, patience: Duration::from_secs(3600) };

    fn fill(shares: &Shares<char>, holder: char) -> VecDeque<Share<char>> {
        std::iter::from_fn(|| shares.try_take(&holder, 1)).collect()
    }

    #[test]
    fn a_latecomer_finds_room_and_gains_its_half() {
        let shares = Shares::new(100, 20);
        let (mut greedy, mut late) = (fill(&shares, 'g'), fill(&shares, 'l'));
        assert_eq!((greedy.len(), late.len()), (80, 10));
        assert!(shares.try_take(&'n', 10).is_some() && shares.try_take(&'n', 11).is_none());
        for _ in 0..100 {
            greedy.pop_front();
            greedy.extend(fill(&shares, 'g'));
            late.extend(fill(&shares, 'l'));
        }
        assert_eq!((greedy.len(), late.len()), (40, 40));
        drop((greedy, late));
        assert!(shares.0.lock().held.is_empty() && shares.try_take(&'n', 500).is_some());
    }

    #[tokio::test]
    async fn room_is_kept_for_a_large_request_until_it_has_it_or_leaves() {
        let shares = Shares::new(10, 0);
        let mut small = fill(&shares, 'a');
        let mut large = pin!(shares.take(&'a', 4, LINE));
        for _ in 0..4 {
            assert!(poll!(&mut large).is_pending());
            assert!(shares.would_refuse(&'a', 1, LINE) && shares.try_take(&'a', 1).is_none());
            small.pop_front();
        }
        drop(large.await.unwrap());

        let mut leaving = Box::pin(shares.take(&'a', 5, LINE));
        assert!(poll!(&mut leaving).is_pending() && shares.try_take(&'a', 1).is_none());
        drop(leaving);
        assert!(shares.try_take(&'a', 4).is_some());
    }

    #[tokio::test]
    async fn whoever_holds_least_is_served_first() {
        let shares = Shares::new(10, 0);
        let mut greedy = fill(&shares, 'g');
        let (mut first, mut second) =
            (pin!(shares.take(&'g', 1, LINE)), pin!(shares.take(&'m', 1, LINE)));
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_pending());
        greedy.pop_front();
        assert!(poll!(&mut first).is_pending() && poll!(&mut second).is_ready());
    }
}
