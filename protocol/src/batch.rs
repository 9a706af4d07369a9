//! Transactions, and the batches that carry them.
//!
//! A batch is one run of bytes, from the client to the disk: for each transaction, the length of
//! its payload (32 bits, little-endian), its nonce and its payload. Under protocol 2, sealing puts
//! a [`Label`] in front.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::digest::{Layout, fixed_bytes};
use crate::{BatchDigest, ChainId, Label, Parameters, TransactionId};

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
    /// A client has sent a batch that a node has sealed.
    #[error("the batch starts with a label; send its transactions alone")]
    Labelled,
}

/// How a header names a batch. The size lets a node budget for a batch before it holds it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct BatchRef {
    /// The batch's digest.
    pub digest: BatchDigest,
    /// The size of its transactions.
    pub bytes: u32,
}

impl BatchRef {
    /// Whether `bytes` are of the right size to be this batch.
    pub fn has_size_of(&self, bytes: &[u8]) -> bool {
        without_label(bytes).len() == self.bytes as usize
    }
}

/// A well-formed list of transactions with their ids. Clones share the bytes.
#[derive(Clone)]
pub struct Batch {
    bytes: Bytes,
    ids: Arc<[TransactionId]>,
    /// The digest of the transactions alone.
    contents: BatchDigest,
    reference: BatchRef,
}

impl Batch {
    /// Checks `bytes` and hashes each transaction: the only time that a node hashes a payload.
    pub fn parse(bytes: Bytes, limits: &Parameters) -> Result<Self, BatchError> {
        let mut ids = Vec::new();
        let mut rest = if limits.rules().labels_batches() { without_label(&bytes) } else { &bytes };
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
    /// caller keeps the total within the limit. It has no label.
    pub fn join(parts: &[Self]) -> Self {
        match parts {
            [only] if only.label().is_none() => only.clone(),
            _ => Self::seal(bytes_of(&[], parts), ids_of(parts)),
        }
    }

    /// The same under `label`. `sign` is given the [`statement`](Self::statement).
    pub fn labelled(
        parts: &[Self],
        mut label: Label,
        chain: ChainId,
        sign: impl FnOnce(&[u8; 32]) -> Option<[u8; 64]>,
    ) -> Self {
        let ids = ids_of(parts);
        let contents = digest_of(&ids);
        label.signature = sign(&label.statement(chain, contents));
        Self::assemble(bytes_of(&label.to_bytes(), parts), ids, contents)
    }

    /// Its label, if a node has sealed it under protocol 2.
    pub fn label(&self) -> Option<Label> {
        Label::read(&self.bytes)
    }

    /// What the signature in its label must cover on `chain`.
    pub fn statement(&self, chain: ChainId) -> Option<[u8; 32]> {
        Some(self.label()?.statement(chain, self.contents))
    }

    /// Checks a batch that may have been made under other limits.
    pub fn check(&self, limits: &Parameters) -> Result<(), BatchError> {
        if self.label().is_some() && !limits.rules().labels_batches() {
            return Err(BatchError::Labelled);
        }
        check_size(without_label(&self.bytes).len(), limits)?;
        if self.ids.is_empty() {
            return Err(BatchError::Empty);
        }
        self.payloads().try_for_each(|payload| check_payload(payload.len(), limits))
    }

    fn seal(bytes: Bytes, ids: Vec<TransactionId>) -> Self {
        let contents = digest_of(&ids);
        Self::assemble(bytes, ids, contents)
    }

    fn assemble(bytes: Bytes, ids: Vec<TransactionId>, contents: BatchDigest) -> Self {
        let digest = Label::read(&bytes).map_or(contents, |label| label.digest(contents));
        let size = u32::try_from(without_label(&bytes).len()).unwrap_or(u32::MAX);
        Self { bytes, ids: ids.into(), contents, reference: BatchRef { digest, bytes: size } }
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
        let mut rest = without_label(&self.bytes);
        std::iter::from_fn(move || next_body(&mut rest)?.split_first_chunk())
    }
}

fn without_label(bytes: &[u8]) -> &[u8] {
    &bytes[Label::read(bytes).map_or(0, |_| Label::BYTES)..]
}

fn bytes_of(label: &[u8], parts: &[Batch]) -> Bytes {
    let transactions = parts.iter().map(|part| without_label(&part.bytes));
    Vec::from_iter([label].into_iter().chain(transactions)).concat().into()
}

fn ids_of(parts: &[Batch]) -> Vec<TransactionId> {
    Vec::from_iter(parts.iter().map(Batch::ids)).concat()
}

fn digest_of(ids: &[TransactionId]) -> BatchDigest {
    let layout = &mut Layout::new("batch");
    BatchDigest(ids.iter().fold(layout, |layout, id| layout.fixed(&id.0)).hash())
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
    fn a_label_changes_the_digest_and_nothing_else_and_protocol_1_refuses_it() {
        let (limits, chain) = (Parameters::newest(), ChainId([1; 32]));
        let plain = Batch::of(&sample(), &limits).unwrap();
        let label = Label::new(crate::Identity([2; 32]), crate::CommitIndex(3), 4);
        let signed = |statement: &[u8; 32]| [*statement; 2].as_flattened().try_into().ok();
        let batch = Batch::labelled(std::slice::from_ref(&plain), label, chain, signed);
        let parsed = Batch::parse(batch.bytes().clone(), &limits).unwrap();
        assert_eq!(parsed.reference(), batch.reference());
        assert_eq!(parsed.label().unwrap().signature, signed(&parsed.statement(chain).unwrap()));
        assert_ne!(parsed.statement(chain), parsed.statement(ChainId([9; 32])));
        assert_eq!(Vec::from_iter(parsed.transactions()), sample());
        assert_eq!(Batch::join(&[parsed]).reference(), plain.reference());
        assert!(plain.reference().has_size_of(batch.bytes()));

        for place in 4..Label::BYTES {
            let mut altered = batch.bytes().to_vec();
            altered[place] ^= 1;
            assert_ne!(
                Batch::parse(altered.into(), &limits).unwrap().reference(),
                batch.reference()
            );
        }
        let error = |bytes: Bytes, limits: &Parameters| Batch::parse(bytes, limits).unwrap_err();
        assert_eq!(error(batch.bytes().slice(..Label::BYTES), &limits), BatchError::Empty);
        assert_eq!(error(batch.bytes().slice(..50), &limits), BatchError::Truncated(0));
        assert_eq!(error(batch.bytes().clone(), &Parameters::default()), BatchError::Truncated(0));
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
