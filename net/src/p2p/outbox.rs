//! The frames that wait for one stream.
//!
//! This node's own frames and those that it relays have a budget each, and are sent by turns.
//! Among relayed frames the origins take turns as well, and the one with the most waiting is the
//! one that loses a frame when there is no room. So nobody's flood holds up anybody else.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use hammerhead_protocol::Identity;
use parking_lot::{Mutex, MutexGuard};

use super::limits::FRAME_OVERHEAD_BYTES;

fn charge(frame: &Bytes) -> usize {
    frame.len() + FRAME_OVERHEAD_BYTES
}

/// One origin's frames, oldest first.
#[derive(Default)]
struct Queue {
    frames: VecDeque<Bytes>,
    bytes: usize,
}

impl Queue {
    fn push(&mut self, frame: Bytes) {
        self.bytes += charge(&frame);
        self.frames.push_back(frame);
    }
}

#[derive(Default)]
struct Waiting {
    own: Queue,
    /// No queue in here is empty.
    relayed: BTreeMap<Identity, Queue>,
    relayed_bytes: usize,
    /// The origin that was served last.
    last_origin: Option<Identity>,
    is_own_turn: bool,
    writer: Option<Waker>,
}

impl Waiting {
    fn pop_own(&mut self) -> Option<Bytes> {
        self.own.frames.pop_front().inspect(|frame| self.own.bytes -= charge(frame))
    }

    fn take_relayed(
        &mut self,
        origin: Identity,
        take: fn(&mut VecDeque<Bytes>) -> Option<Bytes>,
    ) -> Option<Bytes> {
        let queue = self.relayed.get_mut(&origin)?;
        let frame = take(&mut queue.frames)?;
        queue.bytes -= charge(&frame);
        self.relayed_bytes -= charge(&frame);
        if queue.frames.is_empty() {
            self.relayed.remove(&origin);
        }
        Some(frame)
    }

    fn pop_relayed(&mut self) -> Option<Bytes> {
        let after = self.last_origin.map_or(Bound::Unbounded, Bound::Excluded);
        let (origin, _) =
            self.relayed.range((after, Bound::Unbounded)).chain(&self.relayed).next()?;
        self.last_origin = Some(*origin);
        self.take_relayed(*origin, VecDeque::pop_front)
    }
}

#[derive(Default)]
pub(super) struct Outbox(Mutex<Waiting>);

fn wake_writer(mut waiting: MutexGuard<Waiting>) {
    let writer = waiting.writer.take();
    drop(waiting);
    writer.into_iter().for_each(Waker::wake);
}

impl Outbox {
    /// Drops `frame` if it would exceed `budget`. An empty queue takes a frame of any size.
    pub(super) fn push(&self, frame: Bytes, budget: usize) {
        let mut waiting = self.0.lock();
        if waiting.own.frames.is_empty() || waiting.own.bytes + charge(&frame) <= budget {
            waiting.own.push(frame);
            wake_writer(waiting);
        }
    }

    pub(super) fn push_relayed(&self, origin: Identity, frame: Bytes, budget: usize) {
        let mut waiting = self.0.lock();
        let limit = budget.max(charge(&frame));
        waiting.relayed_bytes += charge(&frame);
        waiting.relayed.entry(origin).or_default().push(frame);
        while waiting.relayed_bytes > limit
            && let Some((&greediest, _)) =
                waiting.relayed.iter().max_by_key(|(_, queue)| queue.bytes)
        {
            waiting.take_relayed(greediest, VecDeque::pop_back);
        }
        wake_writer(waiting);
    }

    pub(super) fn poll_pop(&self, context: &mut Context<'_>) -> Poll<Bytes> {
        let mut waiting = self.0.lock();
        waiting.is_own_turn ^= true;
        let frame = if waiting.is_own_turn {
            waiting.pop_own().or_else(|| waiting.pop_relayed())
        } else {
            waiting.pop_relayed().or_else(|| waiting.pop_own())
        };
        if frame.is_none() {
            waiting.writer = Some(context.waker().clone());
        }
        frame.map_or(Poll::Pending, Poll::Ready)
    }

    pub(super) fn is_empty(&self) -> bool {
        let waiting = self.0.lock();
        waiting.own.frames.is_empty() && waiting.relayed.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_that_is_relayed_is_bounded_and_delays_nobody_else() {
        let (outbox, budget) = (Outbox::default(), 10 * (1 + FRAME_OVERHEAD_BYTES));
        let relay =
            |origin: u8| outbox.push_relayed(Identity([origin; 32]), vec![origin].into(), budget);
        (0..1000).for_each(|_| relay(1));
        relay(2);
        outbox.push(vec![0].into(), budget);

        let context = &mut Context::from_waker(Waker::noop());
        let next = || {
            if let Poll::Ready(frame) = outbox.poll_pop(context) { Some(frame[0]) } else { None }
        };
        assert_eq!(Vec::from_iter(std::iter::from_fn(next)), [0, 1, 2, 1, 1, 1, 1, 1, 1, 1, 1]);
        assert!(outbox.is_empty());
    }
}
