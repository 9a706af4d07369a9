//! What nodes say to each other, and its encoding.

use std::sync::Arc;

use bytes::Bytes;
use hammerhead_net::Lane;
use hammerhead_net::relay::MAX_ENVELOPE_BYTES;
use hammerhead_protocol::codec::{self, DecodeError};
use hammerhead_protocol::crypto::Signature;
use hammerhead_protocol::{
    BatchRef, Certificate, CertifiedCheckpoint, Checkpoint, ChunkDigest, CommitIndex, Epoch,
    Handover, Header, Label, Parameters, Round, Timestamp, ValidatorSet, VertexId, Vote,
};
use serde::{Deserialize, Serialize};

use super::Introduction;

/// The largest frame that is not a batch.
const MAX_CONTROL_BYTES: usize = 256 << 10;
/// How the frame of a batch starts: an array of two, and the first variant.
const BATCH_FRAME_START: [u8; 2] = [0x82, 0x00];
/// The same for a chunk of a snapshot.
const CHUNK_FRAME_START: [u8; 4] = [0x82, 0x02, 0x83, 0x07];
const ENVELOPE_BYTES: usize = 16;
/// The most items in one list of a request.
pub(crate) const MAX_ITEMS: usize = 512;
/// The same for checkpoints and chunks.
pub(crate) const MAX_HISTORY_ITEMS: usize = 32;

/// Whether `frame` claims to be a batch or a chunk, whose bytes take no work to decode.
pub(crate) fn is_bulk(frame: &[u8]) -> bool {
    frame.starts_with(&BATCH_FRAME_START) || frame.starts_with(&CHUNK_FRAME_START)
}

/// Something that can be fetched.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Item {
    /// A certificate.
    Vertex(VertexId),
    /// A batch.
    Batch(BatchRef),
}

/// Where a node stands. It makes up for lost certificates and starts a catch-up.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Standing {
    /// The highest round in its DAG.
    pub top: Round,
    /// The authors that it holds in that round.
    pub authors: ValidatorSet,
    /// The validators that it is not connected to, whose certificates it wants passed on.
    pub unreachable: ValidatorSet,
}

/// What a validator remembers of a peer that has just started.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Recollection {
    /// The request that this answers.
    pub started: Timestamp,
    /// The peer's latest votes: for its own header, and for ours.
    pub votes: Vec<Vote>,
    /// The peer's latest certificate, and the highest of anyone.
    pub certificates: Vec<Certificate>,
}

impl Recollection {
    /// The answer of a validator that remembers nothing.
    pub fn empty(started: Timestamp) -> Self {
        Self { started, votes: Vec::new(), certificates: Vec::new() }
    }
}

/// What a node says that it can give to one that is far behind.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Holdings {
    /// It keeps the commits after this one.
    pub pruned: CommitIndex,
    /// The last commit that it has applied.
    pub executed: CommitIndex,
    /// The checkpoint of its newest certified snapshot.
    pub snapshot: Option<CertifiedCheckpoint>,
}

/// A message about checkpoints, committees or snapshots. Nodes of any epochs can exchange these.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum HistoryMessage {
    /// The sender's signature on a checkpoint.
    Vote(Checkpoint, Signature),
    /// Asks for the certified checkpoints at these commits.
    AskCertified(Vec<CommitIndex>),
    /// One that was asked for.
    Certified(CertifiedCheckpoint),
    /// Asks for the receiver's holdings, and for the handover that ended this epoch.
    Inquire(Epoch),
    /// Answers [`Inquire`](Self::Inquire).
    Holdings(Holdings),
    /// Answers [`Inquire`](Self::Inquire), if that epoch has ended.
    Handover(Handover),
    /// Asks for chunks of a snapshot.
    AskChunks(Vec<ChunkDigest>),
    /// One that was asked for, if the sender holds it.
    Chunk(ChunkDigest, Option<Bytes>),
    /// What the sender can follow.
    Introduction(Introduction),
}

impl HistoryMessage {
    pub(crate) fn is_introduction(&self) -> bool {
        matches!(self, Self::Introduction(_))
    }
}

impl From<HistoryMessage> for PeerMessage {
    fn from(message: HistoryMessage) -> Self {
        Self::History(Arc::new(message))
    }
}

/// One message between two nodes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum PeerMessage {
    /// The sender's header, with the signature of its own vote.
    Header(Header, Signature),
    /// The sender's vote for the receiver's header.
    Vote(Vote),
    /// Certificates: new, passed on or asked for.
    Certificates(Vec<Certificate>),
    /// Asks for items.
    Fetch(Vec<Item>),
    /// Asks for all certificates from one round to another.
    FetchRounds(Round, Round),
    /// The sender lacks these items that it was asked for.
    NotHeld(Vec<Item>),
    /// Asks the receiver to get these batches ordered.
    Adopt(Vec<BatchRef>),
    /// Where the sender stands.
    Standing(Standing),
    /// Asks what the sender, which started at this time, has signed before.
    Recall(Timestamp),
    /// Answers [`Recall`](Self::Recall).
    Recollection(Recollection),
    /// The sender's votes for anyone's headers, where votes go to everyone. Each author also gets
    /// its [`Vote`](Self::Vote). It needs wire version 2.
    Votes(Arc<[Vote]>),
    /// The bytes of a batch.
    // These have frames of their own. Skipped variants must stay last, or they renumber the others.
    #[serde(skip)]
    Batch(Bytes),
    /// A message about checkpoints, committees or snapshots.
    #[serde(skip)]
    History(Arc<HistoryMessage>),
    /// An answer to a peer that is still in this earlier epoch. It arrives as the inner message.
    #[serde(skip)]
    Past(Epoch, Box<PeerMessage>),
}

/// Batches belong to no epoch, and are decoded without copying.
#[derive(Serialize, Deserialize)]
enum Frame<'a, M> {
    Batch(#[serde(borrow)] &'a serde_bytes::Bytes),
    Control(Epoch, M),
    History(Arc<HistoryMessage>),
}

/// A frame that is no message of this epoch.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// It is not the CBOR of a message.
    #[error(transparent)]
    Undecodable(#[from] DecodeError),
    /// It is larger than any message of its kind.
    #[error("a message of {0} bytes is above the limits")]
    TooLarge(usize),
    /// It belongs to another committee's term.
    #[error("a message of epoch {0}")]
    Epoch(Epoch),
}

impl PeerMessage {
    /// The largest frame that a transport must carry under `parameters`, relayed or not.
    pub fn max_frame_bytes(parameters: &Parameters) -> usize {
        // Room for a label is left under any protocol, so that the chain can switch.
        let largest = (parameters.max_batch_bytes() + Label::BYTES).max(MAX_CONTROL_BYTES);
        largest + ENVELOPE_BYTES + MAX_ENVELOPE_BYTES
    }

    /// The largest frame under any parameters. A transport that carries this much lets the chain
    /// raise its limits.
    pub fn max_frame_bytes_ever() -> usize {
        let mut highest = Parameters::newest();
        highest.max_transaction_bytes = Parameters::MAX_TRANSACTION_BYTES;
        Self::max_frame_bytes(&highest)
    }

    /// The frame that carries this message in `epoch`.
    pub fn encode(&self, epoch: Epoch) -> Bytes {
        codec::encode(&match self {
            Self::Batch(bytes) => Frame::Batch(serde_bytes::Bytes::new(bytes)),
            Self::History(message) => Frame::History(message.clone()),
            Self::Past(then, message) => return message.encode(*then),
            message => Frame::Control(epoch, message),
        })
    }

    /// The message in `frame`, which must be of `epoch`.
    pub fn decode(frame: &Bytes, epoch: Epoch) -> Result<Self, FrameError> {
        match Self::decode_any(frame)? {
            (Some(other), _) if other != epoch => Err(FrameError::Epoch(other)),
            (_, message) => Ok(message),
        }
    }

    /// The message in `frame`, and its epoch if it belongs to one.
    pub(crate) fn decode_any(frame: &Bytes) -> Result<(Option<Epoch>, Self), FrameError> {
        // A decoded message can take many times the memory of its frame.
        if frame.len() > MAX_CONTROL_BYTES && !frame.starts_with(&BATCH_FRAME_START) {
            return Err(FrameError::TooLarge(frame.len()));
        }
        let (epoch, message) = match codec::decode::<Frame<Self>>(frame)? {
            Frame::Batch(bytes) => return Ok((None, Self::Batch(frame.slice_ref(bytes)))),
            Frame::Control(epoch, message) => (Some(epoch), message),
            Frame::History(message) => (None, Self::History(message)),
        };
        let fits = frame.len() <= MAX_CONTROL_BYTES && message.is_short();
        fits.then_some((epoch, message)).ok_or(FrameError::TooLarge(frame.len()))
    }

    fn is_short(&self) -> bool {
        match self {
            Self::Certificates(certificates) => certificates.len() <= MAX_ITEMS,
            Self::Fetch(items) | Self::NotHeld(items) => items.len() <= MAX_ITEMS,
            Self::Votes(votes) => votes.len() <= MAX_ITEMS,
            Self::Adopt(batches) => batches.len() <= MAX_ITEMS,
            Self::Recollection(told) => told.votes.len() <= 2 && told.certificates.len() <= 2,
            Self::History(message) => match &**message {
                HistoryMessage::AskCertified(commits) => commits.len() <= MAX_HISTORY_ITEMS,
                HistoryMessage::AskChunks(chunks) => chunks.len() <= MAX_HISTORY_ITEMS,
                HistoryMessage::Introduction(introduction) => introduction.is_short(),
                _ => true,
            },
            _ => true,
        }
    }

    pub(crate) fn lane(&self) -> Lane {
        match self {
            Self::Batch(_) => Lane::Bulk,
            Self::Certificates(certificates) if certificates.len() > 1 => Lane::Bulk,
            Self::History(message) if matches!(**message, HistoryMessage::Chunk(..)) => Lane::Bulk,
            Self::Past(_, message) => message.lane(),
            _ => Lane::Urgent,
        }
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::ValidatorId;

    use super::*;

    #[test]
    fn the_encoding_is_pinned() {
        let item = Item::Vertex(VertexId::new(Round(7), ValidatorId(2)));
        for (message, encoded) in [
            (PeerMessage::Batch("abc".into()), "820043616263"),
            (PeerMessage::Fetch(vec![item]), "8301008203818200820702"),
            (PeerMessage::FetchRounds(Round(1), Round(9)), "83010083040109"),
            (PeerMessage::Recall(Timestamp(5)), "830100820805"),
            (HistoryMessage::Inquire(Epoch(7)).into(), "8202820307"),
        ] {
            let frame = message.encode(Epoch(0));
            assert_eq!(hex::encode(&frame), encoded);
            assert_eq!(PeerMessage::decode(&frame, Epoch(0)).unwrap(), message);
        }
    }

    #[test]
    fn only_a_batch_is_decoded_from_a_large_frame() {
        let batch = PeerMessage::Batch(vec![0; MAX_CONTROL_BYTES].into());
        assert_eq!(PeerMessage::decode(&batch.encode(Epoch(0)), Epoch(0)).unwrap(), batch);
        let junk = Bytes::from(vec![0xFF; MAX_CONTROL_BYTES + 1]);
        assert!(matches!(PeerMessage::decode(&junk, Epoch(0)), Err(FrameError::TooLarge(_))));
    }

    #[test]
    fn only_batches_and_chunks_are_bulk() {
        let chunk = HistoryMessage::Chunk(ChunkDigest([7; 32]), Some("abc".into())).into();
        let asked = HistoryMessage::AskChunks(vec![ChunkDigest([7; 32])]).into();
        let all = [PeerMessage::Batch("abc".into()), chunk, asked, PeerMessage::Adopt(vec![])];
        assert_eq!(all.map(|each| is_bulk(&each.encode(Epoch(0)))), [true, true, false, false]);
    }

    #[test]
    fn other_epochs_and_long_lists_are_refused() {
        let item = Item::Vertex(VertexId::new(Round(7), ValidatorId(2)));
        let decode = |count, epoch| {
            PeerMessage::decode(&PeerMessage::Fetch(vec![item; count]).encode(epoch), Epoch(0))
        };
        assert!(matches!(decode(1, Epoch(1)), Err(FrameError::Epoch(Epoch(1)))));
        assert!(matches!(decode(MAX_ITEMS + 1, Epoch(0)), Err(FrameError::TooLarge(_))));
    }
}
