//! Clients' transactions, from their acceptance until their outcome.

use std::collections::BTreeMap;
use std::ops::Range;

use hammerhead_protocol::{Batch, BatchRef};
use tokio::time::Instant;

use crate::Outcome;
use crate::messages::{ClientReply, Submitted};

/// It outlives the Batcher, so that clients go on waiting across epochs.
#[derive(Default)]
pub(crate) struct Intake {
    open: Vec<Submitted>,
    open_bytes: usize,
    pub(super) open_since: Option<Instant>,
    /// For each sealed batch, who waits for which of its transactions.
    waiting: BTreeMap<BatchRef, Vec<(ClientReply, Range<usize>)>>,
}

impl Intake {
    pub(super) fn open_bytes(&self) -> usize {
        self.open_bytes
    }

    pub(super) fn push(&mut self, submitted: Submitted, now: Instant) {
        self.open_since.get_or_insert(now);
        self.open_bytes += submitted.batch.bytes().len();
        self.open.push(submitted);
    }

    /// Makes one batch of all that is open, and returns it with its clients.
    pub(super) fn seal(&mut self) -> Option<(Batch, Vec<ClientReply>)> {
        self.open_since.take()?;
        self.open_bytes = 0;
        let (parts, clients): (Vec<Batch>, Vec<ClientReply>) =
            self.open.drain(..).map(|submitted| (submitted.batch, submitted.reply)).unzip();
        let batch = Batch::join(&parts);
        let mut start = 0;
        for (part, client) in parts.iter().zip(&clients) {
            let end = start + part.ids().len();
            self.waiting.entry(batch.reference()).or_default().push((client.clone(), start..end));
            start = end;
        }
        Some((batch, clients))
    }

    pub(super) fn is_awaited(&self, batch: &BatchRef) -> bool {
        self.waiting.contains_key(batch)
    }

    /// Lets go of the clients of all other batches, who then ask again.
    pub(super) fn retain(&mut self, under_way: impl Fn(&BatchRef) -> bool) {
        self.waiting.retain(|batch, _| under_way(batch));
    }

    pub(super) fn answer(&mut self, batch: &BatchRef, outcomes: &[Outcome]) {
        for (client, share) in self.waiting.remove(batch).unwrap_or_default() {
            client.executed(outcomes.get(share).unwrap_or_default());
        }
    }
}
