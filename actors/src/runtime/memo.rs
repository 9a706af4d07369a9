//! Decoding, hashing and encoding that the nodes of one simulation would each repeat.
//!
//! Every answer is that of a pure function of all its input, so no node can tell whether it was
//! remembered. What depends on a node's state or keys is never shared.

use std::hash::Hash;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use hammerhead_protocol::{
    Batch, BatchError, Certificate, Epoch, HeaderDigest, LinksDigest, Parameters,
};
use parking_lot::Mutex;

use crate::journal::changes;
use crate::messages::wire::{FrameError, PeerMessage};
use crate::store::Change;

/// A table holds about twice this much input at the most.
const GENERATION_BYTES: usize = 16 << 20;
/// What an entry counts as beside its input.
const ENTRY_BYTES: usize = 4 << 10;

/// Lets the nodes that are [given](crate::NodeBuilder::memo) it decode and hash a broadcast once
/// for all of them. They behave as they would without it. [`Memo::default`] makes an empty one,
/// and clones share it.
#[derive(Clone)]
pub struct Memo(Option<Arc<Tables>>);

/// A message, and its epoch if it belongs to one.
type Decoded = (Option<Epoch>, PeerMessage);

#[derive(Default)]
struct Tables {
    frames: Mutex<Recent<Buffer, (Bytes, Decoded)>>,
    batches: Mutex<Recent<Buffer, Batch>>,
    links: Mutex<Recent<LinksDigest, Vec<HeaderDigest>>>,
    records: Mutex<Recent<HeaderDigest, (Certificate, Change)>>,
}

impl Default for Memo {
    fn default() -> Self {
        Self(Some(Arc::default()))
    }
}

impl Memo {
    /// Remembers nothing, for a node that has nobody to share with.
    pub(crate) const NONE: Self = Self(None);

    pub(crate) fn decode(&self, frame: &Bytes) -> Result<Decoded, FrameError> {
        // A frame that nobody else holds, such as a vote, will not be asked for again.
        let Some(tables) = self.0.as_ref().filter(|_| !frame.is_unique()) else {
            return PeerMessage::decode_any(frame);
        };
        if let Some((_, decoded)) = tables.frames.lock().get(&Buffer::of(frame)) {
            return Ok(decoded.clone());
        }
        let decoded = PeerMessage::decode_any(frame)?;
        let entry = (frame.clone(), decoded.clone());
        tables.frames.lock().insert(Buffer::of(frame), entry, frame.len());
        Ok(decoded)
    }

    pub(crate) fn parse(&self, bytes: Bytes, limits: &Parameters) -> Result<Batch, BatchError> {
        let Some(tables) = &self.0 else { return Batch::parse(bytes, limits) };
        let (buffer, size) = (Buffer::of(&bytes), bytes.len());
        if let Some(batch) = tables.batches.lock().get(&buffer) {
            return batch.check(limits).map(|()| batch.clone());
        }
        let batch = Batch::parse(bytes, limits)?;
        tables.batches.lock().insert(buffer, batch.clone(), size);
        Ok(batch)
    }

    /// Whether all of `links` are there, and `digest` is theirs.
    pub(crate) fn covers<I>(&self, digest: LinksDigest, links: impl Fn() -> I) -> bool
    where
        I: Iterator<Item = Option<HeaderDigest>>,
    {
        if let Some(tables) = &self.0
            && let Some(known) = tables.links.lock().get(&digest)
            && links().eq(known.iter().copied().map(Some))
        {
            return true;
        }
        let Some(links) = links().collect::<Option<Vec<_>>>() else { return false };
        let (covers, size) =
            (LinksDigest::of(links.iter().copied()) == digest, size_of_val(&*links));
        if let Some(tables) = self.0.as_ref().filter(|_| covers) {
            tables.links.lock().insert(digest, links, size);
        }
        covers
    }

    /// The change that stores `vertex`.
    pub(crate) fn record(&self, vertex: &Certificate) -> Change {
        let Some(tables) = &self.0 else { return changes::certificate(vertex) };
        if let Some((known, record)) = tables.records.lock().get(&vertex.digest())
            && known == vertex
        {
            return record.clone();
        }
        let record = changes::certificate(vertex);
        let size = record.value.as_ref().map_or(0, Bytes::len);
        tables.records.lock().insert(vertex.digest(), (vertex.clone(), record.clone()), size);
        record
    }
}

/// Where some bytes lie. It stands for their content as long as they are held, so an entry under
/// it must hold them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Buffer {
    address: usize,
    length: usize,
}

impl Buffer {
    fn of(bytes: &Bytes) -> Self {
        Self { address: bytes.as_ptr().addr(), length: bytes.len() }
    }
}

/// A map that forgets its older half whenever the newer one is full.
struct Recent<K, V> {
    newer: HashMap<K, V>,
    older: HashMap<K, V>,
    newer_bytes: usize,
}

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self { newer: HashMap::default(), older: HashMap::default(), newer_bytes: 0 }
    }
}

impl<K: Eq + Hash, V> Recent<K, V> {
    fn get(&self, key: &K) -> Option<&V> {
        self.newer.get(key).or_else(|| self.older.get(key))
    }

    fn insert(&mut self, key: K, value: V, input_bytes: usize) {
        if self.newer_bytes >= GENERATION_BYTES {
            (self.older, self.newer_bytes) = (std::mem::take(&mut self.newer), 0);
        }
        self.newer.insert(key, value);
        self.newer_bytes += input_bytes + ENTRY_BYTES;
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{Nonce, Round, Transaction, ValidatorId};

    use super::*;
    use crate::fixtures::vertex;

    #[test]
    fn a_broadcast_is_decoded_once_for_all_who_share_the_memo() {
        let sent = PeerMessage::Certificates(vec![vertex(1, 0, &[])]);
        let frame = sent.encode(Epoch(3));
        let frames = [frame.clone(), frame];
        for (memo, shares) in [(Memo::default(), true), (Memo::NONE, false)] {
            let decoded = frames.each_ref().map(|frame| memo.clone().decode(frame).unwrap());
            assert!(decoded.iter().all(|each| *each == (Some(Epoch(3)), sent.clone())));
            let [(_, PeerMessage::Certificates(one)), (_, PeerMessage::Certificates(other))] =
                decoded
            else {
                panic!("{decoded:?}")
            };
            assert_eq!(std::ptr::eq(one[0].header(), other[0].header()), shares);
        }
    }

    #[test]
    fn a_frame_is_not_taken_for_an_earlier_one_or_for_its_own_beginning() {
        let memo = Memo::default();
        for round in 0..3 * GENERATION_BYTES / ENTRY_BYTES {
            let sent = PeerMessage::FetchRounds(Round(round as u64), Round(0));
            let frame = sent.encode(Epoch(0));
            assert_eq!(memo.decode(&frame.clone()).unwrap().1, sent);
            assert!(memo.decode(&frame.slice(..frame.len() - 1)).is_err());
        }
    }

    #[test]
    fn a_remembered_batch_is_still_held_to_the_limits() {
        let (limits, mut strict) = (Parameters::default(), Parameters::default());
        strict.max_transaction_bytes = 4;
        let batch = Batch::of(&[Transaction::new(Nonce([1; 16]), "three")], &limits).unwrap();
        for (memo, shares) in [(Memo::default(), true), (Memo::NONE, false)] {
            let parse = |limits| memo.parse(batch.bytes().clone(), limits);
            let [first, second] = [(); 2].map(|()| parse(&limits).unwrap());
            assert_eq!([first.reference(), second.reference()], [batch.reference(); 2]);
            assert_eq!(std::ptr::eq(first.ids(), second.ids()), shares);
            let refusal = BatchError::TransactionTooLarge { bytes: 5, limit: 4 };
            assert_eq!(parse(&strict).unwrap_err(), refusal);
        }
    }

    #[test]
    fn a_digest_covers_only_its_own_links_whatever_was_asked_before() {
        let [first, second] = [1, 2].map(|byte| HeaderDigest([byte; 32]));
        let digest = LinksDigest::of([first, second]);
        let [first, second] = [first, second].map(Some);
        let others: [&[_]; 4] = [&[first, first], &[first, None], &[first], &[first, second, None]];
        for memo in [Memo::default(), Memo::NONE] {
            let covers = |links: &[_]| memo.covers(digest, || links.iter().copied());
            for other in others {
                let answers = [other, other, &[first, second], &[first, second]].map(covers);
                assert_eq!(answers, [false, false, true, true], "{other:?}");
            }
        }
    }

    #[test]
    fn two_certificates_of_one_header_keep_their_own_records() {
        let one = vertex(1, 0, &[]);
        let other = Certificate::new(one.header().clone(), ValidatorId(1).into(), one.signature());
        for memo in [Memo::default(), Memo::NONE] {
            for each in [&one, &one, &other, &one] {
                assert_eq!(memo.record(each), changes::certificate(each));
            }
        }
    }

    #[test]
    fn only_the_latest_entries_are_kept() {
        let mut recent = Recent::default();
        (0..100).for_each(|key| recent.insert(key, (), GENERATION_BYTES / 2));
        let kept: Vec<_> = (0..100).filter(|key| recent.get(key).is_some()).collect();
        assert_eq!(kept, [96, 97, 98, 99]);
    }
}
