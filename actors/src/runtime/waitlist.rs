//! Peers' headers that wait for something that they name.

use std::time::Duration;

use hammerhead_protocol::{Header, Round};
use tokio::time::Instant;

/// How often Gossip is reminded of what is still wanted.
pub(crate) const REMIND_INTERVAL: Duration = Duration::from_secs(1);
/// Beyond this, an author's oldest header is dropped. It is sent again if it still needs votes.
const MAX_PER_AUTHOR: usize = 32;

/// When to ask next for something that is missing.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Reminder(Instant);

impl Reminder {
    pub(crate) fn after(now: Instant, delay: Duration) -> Self {
        Self(now + delay)
    }

    /// Whether to ask now. If so, it will not be again for a while.
    pub(crate) fn fires(&mut self, now: Instant) -> bool {
        let due = self.0 <= now;
        if due {
            self.0 = now + REMIND_INTERVAL;
        }
        due
    }
}

struct Waiter<K> {
    header: Header,
    blocker: K,
    reminder: Reminder,
}

/// Headers, each blocked by the first `K` that it lacks.
pub(crate) struct Waitlist<K>(Vec<Waiter<K>>);

impl<K> Waitlist<K> {
    pub(crate) fn new() -> Self {
        Self(Vec::new())
    }

    /// Keeps `header`, which is [`overdue`](Self::overdue) at once. Gossip knows the round trips
    /// and what is on its way, so any pause before a fetch is left to it.
    pub(crate) fn park(&mut self, header: Header, blocker: K, now: Instant) {
        let siblings = || self.0.iter().filter(|waiter| waiter.header.author == header.author);
        if siblings().any(|waiter| waiter.header.round == header.round) {
            return;
        }
        if siblings().count() >= MAX_PER_AUTHOR {
            let oldest = siblings().map(|waiter| waiter.header.id()).min();
            self.0.retain(|waiter| Some(waiter.header.id()) != oldest);
        }
        self.0.push(Waiter { header, blocker, reminder: Reminder::after(now, Duration::ZERO) });
    }

    /// Looks again at the headers whose blocker has `arrived`, and returns those that now lack
    /// nothing.
    pub(crate) fn release(
        &mut self,
        arrived: impl Fn(&K) -> bool,
        next_blocker: impl Fn(&Header) -> Option<K>,
    ) -> Vec<Header> {
        let unblocked = |waiter: &mut Waiter<K>| {
            arrived(&waiter.blocker)
                && next_blocker(&waiter.header).map(|next| waiter.blocker = next).is_none()
        };
        self.0.extract_if(.., unblocked).map(|waiter| waiter.header).collect()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Header> {
        self.0.iter().map(|waiter| &waiter.header)
    }

    /// The headers whose missing items should be asked for now.
    pub(crate) fn overdue(&mut self, now: Instant) -> Vec<Header> {
        let due =
            |waiter: &mut Waiter<K>| waiter.reminder.fires(now).then(|| waiter.header.clone());
        self.0.iter_mut().filter_map(due).collect()
    }

    pub(crate) fn raise_floor(&mut self, floor: Round) {
        self.0.retain(|waiter| waiter.header.round > floor);
    }
}
