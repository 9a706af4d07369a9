//! The records of consensus and execution.
//!
//! | column | key | value |
//! | --- | --- | --- |
//! | state | `owner`, `order`, `fence`, `executed` | one record each |
//! | promises | `h`, epoch, round | an own header |
//! | promises | `v`, epoch, round, author | the digest voted for |
//! | promises | `b`, digest | an own batch that has not executed yet |
//! | certificates | epoch, round, author | a certificate |
//! | commits | index | a commit's summary and swap |
//! | batches | digest | a batch's bytes |

use std::ops::RangeInclusive;

use bytes::Bytes;
use hammerhead_protocol::{
    Batch, BatchRef, Certificate, ChainId, Commit, CommitIndex, CommitSummary, Epoch, Header,
    HeaderDigest, Identity, Parameters, Position, Round, Swap, VertexId, codec,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::garbage;
use crate::store::{Change, Column, Store, StoreError};

const OWNER: &[u8] = b"owner";
const ORDER: &[u8] = b"order";
const FENCE: &[u8] = b"fence";
const EXECUTED: &[u8] = b"executed";
const HEADER: &[u8] = b"h";
const VOTE: &[u8] = b"v";
const PENDING: &[u8] = b"b";

/// Whose store this is. `format` stays the first field in every version.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Owner {
    pub(crate) format: u32,
    pub(crate) chain: ChainId,
    pub(crate) identity: Identity,
}

/// The end of the order, and the policy's state there.
#[derive(Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) epoch: Epoch,
    pub(crate) position: Position,
    /// `None` before the epoch's first commit.
    pub(crate) policy: Option<Bytes>,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct StoredCommit {
    pub(crate) summary: CommitSummary,
    pub(crate) swap: Option<Swap>,
}

/// An own batch that has been accepted.
#[derive(Serialize, Deserialize)]
pub(crate) struct Pending {
    pub(crate) batch: BatchRef,
    /// The commit that ordered it, which is void if its epoch ended earlier.
    pub(crate) ordered: Option<(Epoch, CommitIndex)>,
}

pub(super) fn numbered(prefix: &[u8], number: u64) -> Vec<u8> {
    [prefix, &number.to_be_bytes()].concat()
}

pub(super) fn round_key(prefix: &[u8], epoch: Epoch, round: Round) -> Vec<u8> {
    [prefix, &epoch.0.to_be_bytes(), &round.0.to_be_bytes()].concat()
}

fn vertex_key(prefix: &[u8], epoch: Epoch, id: VertexId) -> Vec<u8> {
    [prefix, &epoch.0.to_be_bytes(), &id.round.0.to_be_bytes(), &id.author.0.to_be_bytes()].concat()
}

pub(super) fn put(column: Column, key: impl Into<Vec<u8>>, value: &impl Serialize) -> Change {
    Change { column, key: key.into(), value: Some(codec::encode(value)) }
}

pub(super) fn delete(column: Column, key: Vec<u8>) -> Change {
    Change { column, key, value: None }
}

/// The changes that write each kind of record.
pub(crate) mod changes {
    use super::*;

    pub(crate) fn owner(owner: &Owner) -> Change {
        put(Column::State, OWNER, owner)
    }

    /// This validator signs nothing at or below `round`.
    pub(crate) fn fence(epoch: Epoch, round: Round) -> Change {
        put(Column::State, FENCE, &(epoch, round))
    }

    pub(crate) fn own_header(header: &Header) -> Change {
        put(Column::Promises, round_key(HEADER, header.epoch, header.round), header)
    }

    pub(crate) fn forget_own_header(epoch: Epoch, round: Round) -> Change {
        delete(Column::Promises, round_key(HEADER, epoch, round))
    }

    pub(crate) fn vote(epoch: Epoch, id: VertexId, digest: HeaderDigest) -> Change {
        put(Column::Promises, vertex_key(VOTE, epoch, id), &(id, digest))
    }

    pub(crate) fn forget_vote(epoch: Epoch, id: VertexId) -> Change {
        delete(Column::Promises, vertex_key(VOTE, epoch, id))
    }

    pub(crate) fn pending(batch: BatchRef, ordered: Option<(Epoch, CommitIndex)>) -> Change {
        put(Column::Promises, [PENDING, &batch.digest.0].concat(), &Pending { batch, ordered })
    }

    pub(crate) fn forget_pending(batch: BatchRef) -> Change {
        delete(Column::Promises, [PENDING, &batch.digest.0].concat())
    }

    pub(crate) fn batch(batch: &Batch) -> Change {
        batch_bytes(batch.reference(), batch.bytes().clone())
    }

    pub(crate) fn batch_bytes(name: BatchRef, bytes: Bytes) -> Change {
        Change { column: Column::Batches, key: name.digest.0.into(), value: Some(bytes) }
    }

    pub(crate) fn certificate(vertex: &Certificate) -> Change {
        put(Column::Certificates, vertex_key(b"", vertex.epoch, vertex.id()), vertex)
    }

    pub(crate) fn order(order: &Order) -> Change {
        put(Column::State, ORDER, order)
    }

    pub(crate) fn commit(commit: &Commit, swap: Option<Swap>, policy: Bytes) -> Vec<Change> {
        let stored = StoredCommit { summary: commit.summary.clone(), swap };
        let mut changes = garbage::leases(commit);
        changes.push(put(Column::Commits, commit.index.0.to_be_bytes(), &stored));
        let (epoch, position) = (commit.epoch, commit.position());
        changes.push(order(&Order { epoch, position, policy: Some(policy) }));
        changes
    }

    pub(crate) fn executed(index: CommitIndex) -> Change {
        put(Column::State, EXECUTED, &index)
    }
}

pub(super) fn damaged(cause: impl std::fmt::Display) -> StoreError {
    StoreError::damaged(cause)
}

pub(super) fn decode<T: DeserializeOwned>(column: Column, value: &[u8]) -> Result<T, StoreError> {
    codec::decode(value).map_err(|error| damaged(format_args!("in `{}`: {error}", column.name())))
}

/// Reads what a node has stored. [`NodeContext::read`](crate::NodeContext::read) gives one.
#[derive(Clone, Copy)]
pub struct Records<'a>(pub(crate) &'a dyn Store);

impl Records<'_> {
    pub(super) fn get<T: DeserializeOwned>(
        self,
        column: Column,
        key: &[u8],
    ) -> Result<Option<T>, StoreError> {
        self.0.get(column, key)?.map(|value| decode(column, &value)).transpose()
    }

    pub(super) fn scan<T: DeserializeOwned>(
        self,
        column: Column,
        from: &[u8],
        below: &[u8],
        limit: usize,
    ) -> Result<Vec<T>, StoreError> {
        let entries = self.0.scan(column, from..below, limit)?;
        entries.iter().map(|(_, value)| decode(column, value)).collect()
    }

    pub(super) fn deletions(
        self,
        column: Column,
        from: &[u8],
        below: &[u8],
    ) -> Result<Vec<Change>, StoreError> {
        let entries = self.0.scan(column, from..below, usize::MAX)?;
        Ok(entries.into_iter().map(|(key, _)| delete(column, key.into())).collect())
    }

    /// Deletes the headers and votes of the epochs before `epoch`.
    pub(crate) fn forget_promises(self, epoch: Epoch) -> Result<Vec<Change>, StoreError> {
        let before =
            |kind| self.deletions(Column::Promises, kind, &round_key(kind, epoch, Round(0)));
        Ok([before(HEADER)?, before(VOTE)?].concat())
    }

    fn promises<T: DeserializeOwned>(
        self,
        kind: &[u8],
        epoch: Epoch,
    ) -> Result<Vec<T>, StoreError> {
        let [from, below] = [epoch, epoch + 1].map(|epoch| round_key(kind, epoch, Round(0)));
        self.scan(Column::Promises, &from, &below, usize::MAX)
    }

    /// The format version alone, which can be read whatever else has changed.
    pub(crate) fn format(self) -> Result<Option<u32>, StoreError> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        Ok(self.get(Column::State, OWNER)?.map(|Versioned { format }| format))
    }

    pub(crate) fn owner(self) -> Result<Option<Owner>, StoreError> {
        self.get(Column::State, OWNER)
    }

    pub(crate) fn order(self) -> Result<Order, StoreError> {
        let start = Order { epoch: Epoch(0), position: Position::START, policy: None };
        Ok(self.get(Column::State, ORDER)?.unwrap_or(start))
    }

    pub(crate) fn fence(self, epoch: Epoch) -> Result<Round, StoreError> {
        let fence: Option<(Epoch, Round)> = self.get(Column::State, FENCE)?;
        Ok(fence.filter(|(of, _)| *of == epoch).map_or(Round(0), |(_, round)| round))
    }

    /// Whether this validator has signed in a later epoch than `epoch`, and then lost its history.
    pub(crate) fn has_signed_after(self, epoch: Epoch) -> Result<bool, StoreError> {
        let fence: Option<(Epoch, Round)> = self.get(Column::State, FENCE)?;
        Ok(fence.is_some_and(|(of, _)| of > epoch))
    }

    /// The changes that bind another store to all that this validator has signed.
    #[cfg(feature = "rocksdb")]
    pub(crate) fn signed(self) -> Result<Vec<Change>, StoreError> {
        let fence = self.0.get(Column::State, FENCE)?;
        let mut changes = vec![Change { column: Column::State, key: FENCE.into(), value: fence }];
        for kind in [HEADER, VOTE] {
            for (key, value) in self.0.scan(Column::Promises, kind..&[kind[0] + 1], usize::MAX)? {
                changes.push(Change {
                    column: Column::Promises,
                    key: key.into(),
                    value: Some(value),
                });
            }
        }
        Ok(changes)
    }

    pub(crate) fn own_headers(self, epoch: Epoch) -> Result<Vec<Header>, StoreError> {
        self.promises(HEADER, epoch)
    }

    pub(crate) fn votes(self, epoch: Epoch) -> Result<Vec<(VertexId, HeaderDigest)>, StoreError> {
        self.promises(VOTE, epoch)
    }

    pub(crate) fn pending(self) -> Result<Vec<Pending>, StoreError> {
        self.scan(Column::Promises, PENDING, &[PENDING[0] + 1], usize::MAX)
    }

    /// The bytes of a batch, to send to a peer, who checks them.
    pub fn batch_bytes(self, batch: BatchRef) -> Result<Option<Bytes>, StoreError> {
        Ok(self.batch_bytes_and_cost(batch)?.0)
    }

    /// The same with how much was read. A name with a wrong size finds nothing, and costs as much.
    pub(crate) fn batch_bytes_and_cost(
        self,
        batch: BatchRef,
    ) -> Result<(Option<Bytes>, usize), StoreError> {
        let bytes = self.0.get(Column::Batches, &batch.digest.0)?;
        let cost = bytes.as_ref().map_or(0, Bytes::len);
        Ok((bytes.filter(|bytes| batch.has_size_of(bytes)), cost))
    }

    /// A batch, checked against its name.
    pub fn batch(self, name: BatchRef, limits: &Parameters) -> Result<Option<Batch>, StoreError> {
        let parse = |bytes| {
            let batch = Batch::parse(bytes, limits).ok().filter(|batch| batch.reference() == name);
            batch.ok_or_else(|| damaged(format_args!("batch {} has other content", name.digest)))
        };
        self.batch_bytes(name)?.map(parse).transpose()
    }

    /// The certificate at a place in the DAG of `epoch`.
    pub fn certificate(
        self,
        epoch: Epoch,
        id: VertexId,
    ) -> Result<Option<Certificate>, StoreError> {
        self.get(Column::Certificates, &vertex_key(b"", epoch, id))
    }

    /// The first `limit` certificates of `rounds`, in order.
    pub fn certificates(
        self,
        epoch: Epoch,
        rounds: RangeInclusive<Round>,
        limit: usize,
    ) -> Result<Vec<Certificate>, StoreError> {
        let (first, last) = rounds.into_inner();
        let [from, below] = [first, first.max(last + 1)].map(|round| round_key(b"", epoch, round));
        self.scan(Column::Certificates, &from, &below, limit)
    }

    /// A commit that is known to have been stored.
    pub(crate) fn stored_commit(self, index: CommitIndex) -> Result<StoredCommit, StoreError> {
        self.get(Column::Commits, &index.0.to_be_bytes())?
            .ok_or_else(|| damaged(format_args!("commit {index} is missing")))
    }

    /// The same with its certificates.
    pub(crate) fn commit(self, summary: CommitSummary) -> Result<Commit, StoreError> {
        let load = |id: &VertexId| {
            self.certificate(summary.epoch, *id)?
                .ok_or_else(|| damaged(format_args!("the certificate of {id} is missing")))
        };
        let certificates = summary.vertices.iter().map(load).collect::<Result<_, _>>()?;
        Ok(Commit { summary, certificates })
    }

    /// The last commit whose execution was recorded.
    pub(crate) fn executed(self) -> Result<CommitIndex, StoreError> {
        Ok(self.get(Column::State, EXECUTED)?.unwrap_or_default())
    }
}
