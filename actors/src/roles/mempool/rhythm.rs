//! How often to seal between headers, so that the next leader finds a batch to carry.
//!
//! A transaction waits for its batch to be sealed, so more batches mean less latency. But each one
//! costs every node a message and a write, and all validators' together must fit one anchor.

use std::time::Duration;

use hammerhead_protocol::Parameters;
use tokio::time::Instant;

const MOST_PER_ROUND: usize = 8;
/// The rest of an anchor is left for the leader's own batches, and for rounds that take longer.
const CARRIED_PER_ANCHOR: usize = Parameters::MAX_BATCHES_PER_HEADER * 3 / 4;
/// Rounds that are about this short gain too little from more batches.
const LEAST_PAUSE: Duration = Duration::from_millis(10);
/// How many rounds the average is taken over, roughly.
const SMOOTHING: u32 = 4;

pub(super) struct Rhythm {
    per_round: u32,
    round: Duration,
    /// When the last header was made, unless the node has been idle since.
    proposed_at: Option<Instant>,
    sealed_at: Option<Instant>,
}

impl Rhythm {
    pub(super) fn new(validators: usize) -> Self {
        let per_round = (CARRIED_PER_ANCHOR / validators).clamp(1, MOST_PER_ROUND) as u32;
        Self { per_round, round: Duration::ZERO, proposed_at: None, sealed_at: None }
    }

    /// Notes a header. Only rounds in which the node is busy say how long a round must take.
    pub(super) fn proposed(&mut self, is_busy: bool, now: Instant) {
        if let Some(before) = std::mem::replace(&mut self.proposed_at, is_busy.then_some(now)) {
            self.round = (self.round * (SMOOTHING - 1) + (now - before)) / SMOOTHING;
        }
    }

    pub(super) fn sealed(&mut self, now: Instant) {
        self.sealed_at = Some(now);
    }

    /// How long until the next batch is due. After a lull that is at once.
    pub(super) fn wait(&self, now: Instant) -> Duration {
        let pause = (self.round / self.per_round).max(LEAST_PAUSE);
        self.sealed_at.map_or(Duration::ZERO, |at| (at + pause).saturating_duration_since(now))
    }
}
