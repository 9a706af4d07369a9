//! The bulk lane of one simulated sender.
//!
//! A real connection interleaves its streams, so a vote never waits for a whole chunk of a
//! snapshot, and neither does another peer. Here a long bulk frame goes out in slices, between
//! which other frames take their turn, and the receivers take turns too.

use std::collections::{BTreeMap, VecDeque};

/// What waits for one receiver before frames are dropped, as in the real transport.
const QUEUE_BYTES: usize = 40 << 20;

/// Frames of type `F` that wait, each with how many of its bytes are still to be sent.
pub(super) struct Backlog<F> {
    queues: BTreeMap<usize, VecDeque<(usize, F)>>,
    /// The receiver that was served last.
    served: usize,
}

pub(super) struct Slice<F> {
    pub(super) bytes: usize,
    /// The frame that this slice completes.
    pub(super) completes: Option<F>,
}

impl<F> Backlog<F> {
    pub(super) fn new() -> Self {
        Self { queues: BTreeMap::new(), served: 0 }
    }

    pub(super) fn push(&mut self, to: usize, bytes: usize, frame: F) {
        let queue = self.queues.entry(to).or_default();
        if queue.iter().map(|(unsent, _)| unsent).sum::<usize>() < QUEUE_BYTES {
            queue.push_back((bytes, frame));
        }
    }

    /// Drops what waits for a receiver whose connection has ended.
    pub(super) fn forget(&mut self, to: usize) {
        self.queues.remove(&to);
    }

    /// Up to `limit` bytes for the next receiver in turn.
    pub(super) fn next(&mut self, limit: usize) -> Option<Slice<F>> {
        let later = self.queues.range(self.served + 1..).next();
        self.served = *later.or(self.queues.first_key_value())?.0;
        let queue = self.queues.get_mut(&self.served)?;
        let (unsent, _) = queue.front_mut()?;
        let bytes = limit.min(*unsent);
        *unsent -= bytes;
        let completes = queue.pop_front_if(|(unsent, _)| *unsent == 0).map(|(_, frame)| frame);
        if queue.is_empty() {
            self.forget(self.served);
        }
        Some(Slice { bytes, completes })
    }
}
