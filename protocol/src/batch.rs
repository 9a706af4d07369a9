//! Transactions, and the batches that carry them.
//!
//! A batch is one run of bytes, from the client to the disk: for each transaction, the length of
//! its payload (32 bits, little-endian), its nonce and its payload.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::digest::{Layout, fixed_bytes};
use crate::{BatchDigest, Parameters, TransactionId};

const LENGTH_BYTES: usize = 4;
const NONCE_BYTES: usize = 16;

/// How the nonce of a read barrier begins. The other half of it is random.
const BARRIER_PREFIX: &[u8; 8] = b"\0barrier";

fixed_bytes! {
    /// Tells apart two transactions with the same payload. A retry keeps its nonce.
    Nonce, 16
}

impl Nonce {
    /// The nonce that an idempotency key stands for, on every node.
    pub fn from_key(key: &[u8]) -> Self {
        Self(Layout::new("idempotency-key").fixed(key).draws().next().to_le_bytes())
    }
}

/// A client's request: a nonce, and a payload that only the application understands.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Transaction {
    /// Makes the transaction unique.
    pub nonce: Nonce,
    /// What the application executes.
    pub payload: Bytes,
}

impl Transaction {
    /// What a transaction takes up in a batch beside its payload.
    pub const OVERHEAD_BYTES: usize = LENGTH_BYTES + NONCE_BYTES;

    /// A transaction with this nonce and payload.
    pub fn new(nonce: Nonce, payload: impl Into<Bytes>) -> Self {
        Self { nonce, payload: payload.into() }
    }

    /// A [read barrier](crate::Rules::has_read_barriers) that `random` makes unique.
    pub fn read_barrier(random: Nonce) -> Self {
        let mut nonce = random;
        nonce.0[..BARRIER_PREFIX.len()].copy_from_slice(BARRIER_PREFIX);
        Self::new(nonce, Bytes::new())
    }

    /// The hash of the nonce and the payload.
    pub fn id(&self) -> TransactionId {
        let hash = blake3::Hasher::new().update(&self.nonce.0).update(&self.payload).finalize();
        TransactionId(hash.into())
    }

    /// Appends the transaction to the bytes of a batch.
    pub fn encode_into(&self, batch: &mut Vec<u8>) {
        // A length that does not fit is far above any limit, and is refused as such.
        let length = u32::try_from(self.payload.len()).unwrap_or(u32::MAX);
        batch.extend_from_slice(&length.to_le_bytes());
        batch.extend_from_slice(&self.nonce.0);
        batch.extend_from_slice(&self.payload);
    }
}

/// Bytes that are not a batch within the committee's limits.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BatchError {
    /// There is no transaction.
    #[error("the batch holds no transaction")]
    Empty,
    /// The bytes end inside the transaction at this position, counted from 0.
    #[error("the batch ends in the middle of transaction {0}")]
    Truncated(usize),
    /// One payload is above the limit.
    #[error("a transaction of {bytes} bytes is above the limit of {limit}")]
    TransactionTooLarge {
        /// The size of the payload.
        bytes: usize,
        /// The largest payload allowed.
        limit: usize,
    },
    /// The whole is above the limit.
    #[error("a batch of {bytes} bytes is above the limit of {limit}; send it in parts")]
    TooLarge {
        /// The size of the batch.
        bytes: usize,
        /// The largest batch allowed.
        limit: usize,
    },
}

/// How a header names a batch. The size lets a node budget for a batch before it holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BatchRef {
    /// The batch's digest.
    pub digest: BatchDigest,
    /// The batch's size.
    pub bytes: u32,
}

/// A well-formed list of transactions with their ids. Clones share the bytes.
#[derive(Clone)]
pub struct Batch {
    bytes: Bytes,
    ids: Arc<[TransactionId]>,
    reference: BatchRef,
}

impl Batch {
    /// Checks `bytes` and hashes each transaction: the only time that a node hashes a payload.
    pub fn parse(bytes: Bytes, limits: &Parameters) -> Result<Self, BatchError> {
        let mut ids = Vec::new();
        let mut rest = &bytes[..];
        check_size(rest.len(), limits)?;
        while !rest.is_empty() {
            let body = next_body(&mut rest).ok_or(BatchError::Truncated(ids.len()))?;
            check_payload(body.len() - NONCE_BYTES, limits)?;
            ids.push(TransactionId(blake3::hash(body).into()));
        }
        if ids.is_empty() {
            return Err(BatchError::Empty);
        }
        Ok(Self::seal(bytes, ids))
    }

    /// The batch of these transactions.
    pub fn of(transactions: &[Transaction], limits: &Parameters) -> Result<Self, BatchError> {
        let mut bytes = Vec::new();
        for transaction in transactions {
            check_payload(transaction.payload.len(), limits)?;
            transaction.encode_into(&mut bytes);
        }
        Self::parse(bytes.into(), limits)
    }

    /// One batch with the transactions of all `parts`, without hashing a payload again. The
    /// caller keeps the total within the limit.
    pub fn join(parts: &[Self]) -> Self {
        if let [only] = parts {
            return only.clone();
        }
        let bytes = parts.iter().map(|part| &part.bytes[..]).collect::<Vec<_>>().concat();
        Self::seal(bytes.into(), parts.iter().map(Self::ids).collect::<Vec<_>>().concat())
    }

    /// Checks a batch that may have been made under other limits.
    pub fn check(&self, limits: &Parameters) -> Result<(), BatchError> {
        check_size(self.bytes.len(), limits)?;
        if self.ids.is_empty() {
            return Err(BatchError::Empty);
        }
        self.payloads().try_for_each(|payload| check_payload(payload.len(), limits))
    }

    fn seal(bytes: Bytes, ids: Vec<TransactionId>) -> Self {
        let layout = &mut Layout::new("batch");
        let digest = BatchDigest(ids.iter().fold(layout, |layout, id| layout.fixed(&id.0)).hash());
        let reference = BatchRef { digest, bytes: u32::try_from(bytes.len()).unwrap_or(u32::MAX) };
        Self { bytes, ids: ids.into(), reference }
    }

    /// How a header names this batch.
    pub fn reference(&self) -> BatchRef {
        self.reference
    }

    /// The batch as it is sent and stored.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// The ids of the transactions, in order.
    pub fn ids(&self) -> &[TransactionId] {
        &self.ids
    }

    /// The payloads of the transactions, in order.
    pub fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        self.parts().map(|(_, payload)| payload)
    }

    /// The transactions, in order. Their payloads share the batch's bytes.
    pub fn transactions(&self) -> impl Iterator<Item = Transaction> {
        self.parts()
            .map(|(nonce, payload)| Transaction::new(Nonce(*nonce), self.bytes.slice_ref(payload)))
    }

    /// For each transaction in turn, whether it has the form of a read barrier.
    pub fn read_barriers(&self) -> impl Iterator<Item = bool> {
        self.parts().map(|(nonce, payload)| payload.is_empty() && nonce.starts_with(BARRIER_PREFIX))
    }

    fn parts(&self) -> impl Iterator<Item = (&[u8; NONCE_BYTES], &[u8])> {
        let mut rest = &self.bytes[..];
        std::iter::from_fn(move || next_body(&mut rest)?.split_first_chunk())
    }
}

fn check_size(bytes: usize, limits: &Parameters) -> Result<(), BatchError> {
    let limit = limits.max_batch_bytes();
    if bytes > limit { Err(BatchError::TooLarge { bytes, limit }) } else { Ok(()) }
}

fn check_payload(bytes: usize, limits: &Parameters) -> Result<(), BatchError> {
    let limit = limits.max_transaction_bytes;
    if bytes > limit { Err(BatchError::TransactionTooLarge { bytes, limit }) } else { Ok(()) }
}

/// Takes one transaction off the front of `rest`, and returns its nonce and payload together.
fn next_body<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (length, tail) = rest.split_first_chunk::<LENGTH_BYTES>()?;
    let length = usize::try_from(u32::from_le_bytes(*length)).ok()?.checked_add(NONCE_BYTES)?;
    let (body, tail) = tail.split_at_checked(length)?;
    *rest = tail;
    Some(body)
}

impl fmt::Debug for Batch {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "batch {:?} of {} transactions", self.reference.digest, self.ids.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> [Transaction; 3] {
        [(1, "one"), (2, ""), (3, "three")]
            .map(|(nonce, payload)| Transaction::new(Nonce([nonce; 16]), payload))
    }

    #[test]
    fn a_joined_batch_is_what_a_peer_parses_from_its_bytes() {
        let (limits, transactions) = (Parameters::default(), sample());
        let parts = transactions.chunks(2).map(|part| Batch::of(part, &limits).unwrap());
        let joined = Batch::join(&parts.collect::<Vec<_>>());
        let parsed = Batch::parse(joined.bytes().clone(), &limits).unwrap();
        assert_eq!(parsed.reference(), joined.reference());
        assert_eq!(parsed.transactions().collect::<Vec<_>>(), transactions);
        assert_eq!(parsed.ids(), transactions.map(|transaction| transaction.id()));
    }

    #[test]
    fn malformed_and_oversized_batches_say_why() {
        let limits = Parameters::default();
        let bytes = Batch::of(&sample(), &limits).unwrap().bytes().clone();
        let error = |bytes: Bytes, limits: &Parameters| Batch::parse(bytes, limits).unwrap_err();
        assert_eq!(error(Bytes::new(), &limits), BatchError::Empty);
        assert_eq!(error(bytes.slice(..bytes.len() - 1), &limits), BatchError::Truncated(2));
        assert_eq!(error(vec![0xFF; 30].into(), &limits), BatchError::Truncated(0));
        assert!(matches!(error(vec![0; 2 << 20].into(), &limits), BatchError::TooLarge { .. }));
        let strict = Parameters { max_transaction_bytes: 4, ..limits };
        assert_eq!(error(bytes, &strict), BatchError::TransactionTooLarge { bytes: 5, limit: 4 });
    }
}
