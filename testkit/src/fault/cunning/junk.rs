//! What the cunning faults share: batches that no client sent, and a beat to send them by.

use std::collections::VecDeque;
use std::time::Duration;

use hammerhead_actors::messages::{BatchReceived, Destination, PeerMessage};
use hammerhead_actors::{Bytes, NodeContext};
use hammerhead_protocol::{Batch, BatchRef, Nonce, Parameters, Transaction};
use tokio::time::Instant;

/// Makes valid batches whose transactions nobody has seen before.
pub(super) struct Junk {
    node: NodeContext,
    next_nonce: u128,
    /// How many transactions each of its latest batches holds, as many as a header could name.
    made: VecDeque<(BatchRef, usize)>,
}

impl Junk {
    pub(super) fn new(node: &NodeContext) -> Self {
        // The time keeps a restarted validator from making the same ones again.
        let origin = [&node.identity().0[..], &node.clock().now().0.to_le_bytes()].concat();
        let next_nonce = u128::from_le_bytes(Nonce::from_key(&origin).0);
        Self { node: node.clone(), next_nonce, made: VecDeque::new() }
    }

    fn limits(&self) -> &Parameters {
        self.node.committee().parameters()
    }

    fn sealed(&mut self, transactions: usize) -> Batch {
        let content = self.unsealed(transactions, 0);
        self.node.own_batches().seal(&[content])
    }

    fn remember(&mut self, batch: Batch) -> Batch {
        self.made.push_front((batch.reference(), batch.ids().len()));
        self.made.truncate(Parameters::MAX_BATCHES_PER_HEADER);
        batch
    }

    /// Another's batch counts as the most transactions that its size allows.
    fn transactions_in(&self, batch: &BatchRef) -> usize {
        let made = self.made.iter().find(|(made, _)| made == batch);
        made.map_or(batch.bytes as usize / Transaction::OVERHEAD_BYTES, |(_, count)| *count)
    }

    fn unsealed(&mut self, transactions: usize, payload_bytes: usize) -> Batch {
        let (mut bytes, payload) = (Vec::new(), Bytes::from(vec![0; payload_bytes]));
        for _ in 0..transactions {
            self.next_nonce = self.next_nonce.wrapping_add(1);
            let nonce = Nonce(self.next_nonce.to_le_bytes());
            Transaction::new(nonce, payload.clone()).encode_into(&mut bytes);
        }
        Batch::parse(bytes.into(), self.limits()).expect("junk keeps to the limits")
    }

    /// The smallest batch that there is.
    pub(super) fn tiny(&mut self) -> Batch {
        let batch = self.sealed(1);
        self.remember(batch)
    }

    /// The batch that is most work to execute, or `transactions` empty ones if that is fewer.
    pub(super) fn crowded(&mut self, transactions: usize) -> Batch {
        let most = self.limits().max_batch_bytes() / Transaction::OVERHEAD_BYTES;
        let (batch, chain) =
            (self.sealed(transactions.clamp(1, most)), self.node.committee().chain());
        // Without a signature no leader carries it, so it is ordered only when its author chooses.
        let unsigned =
            |label| Batch::labelled(std::slice::from_ref(&batch), label, chain, |_| None);
        self.remember(batch.label().map(unsigned).unwrap_or(batch))
    }

    /// A large batch that is little work to make. It has no label, so no leader carries it.
    pub(super) fn heavy(&mut self) -> Batch {
        let batch = self.unsealed(1, self.limits().max_transaction_bytes);
        self.remember(batch)
    }

    /// Adds `batch` to `payload` if a header has room for it.
    pub(super) fn fit(&self, batch: BatchRef, payload: &mut Vec<BatchRef>) -> bool {
        let (all, limits) = (|| payload.iter().chain([&batch]), self.limits());
        let bytes: usize = all().map(|each| each.bytes as usize).sum();
        let is_uncrowded = || {
            all().map(|each| self.transactions_in(each)).sum::<usize>()
                <= limits.max_header_transactions()
        };
        let fits = payload.len() < Parameters::MAX_BATCHES_PER_HEADER
            && bytes <= limits.max_header_bytes
            && (bytes / Transaction::OVERHEAD_BYTES <= limits.max_header_transactions()
                || is_uncrowded());
        payload.extend(fits.then_some(batch));
        fits
    }

    /// Has this validator store `batch`, so that it can serve it, and sends it to all the others.
    pub(super) fn spread(&self, batch: Batch) {
        self.node.transmit(Destination::Everyone, PeerMessage::Batch(batch.bytes().clone()));
        self.node.send(BatchReceived::new(self.node.identity(), batch));
    }
}

/// Strikes at once, and from then on at most once in each period.
pub(super) struct Beat {
    every: Duration,
    next: Instant,
}

impl Beat {
    pub(super) fn new(every: Duration) -> Self {
        Self { every, next: Instant::now() }
    }

    pub(super) fn strikes(&mut self) -> bool {
        let due = self.next <= Instant::now();
        if due {
            self.next = Instant::now() + self.every;
        }
        due
    }
}
