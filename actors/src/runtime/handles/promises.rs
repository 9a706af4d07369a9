//! Signing headers and votes: record, sync, and only then sign.

use std::collections::BTreeMap;

use hammerhead_protocol::crypto::SignRequest;
use hammerhead_protocol::{Header, HeaderDigest, Round, VertexId, Vote};

use crate::journal::{Recovered, changes};
use crate::store::Change;
use crate::{NodeContext, NodeError};

/// A signature was refused, because this validator has signed another header for that round and
/// author, or may have and has forgotten.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("signing the header of {0} could contradict an earlier signature")]
pub struct WouldEquivocate(VertexId);

impl From<WouldEquivocate> for NodeError {
    fn from(error: WouldEquivocate) -> Self {
        Self::Crashed(error.to_string())
    }
}

/// The record that vouches for a signature.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Record {
    Vote,
    OwnHeader,
}

/// What this validator has put on record in this epoch.
pub(super) struct Signed {
    fence: Round,
    records: BTreeMap<VertexId, (HeaderDigest, Record)>,
}

impl Signed {
    pub(super) fn new(recovered: &Recovered) -> Self {
        let votes = recovered.votes.iter().map(|(id, digest)| (*id, (*digest, Record::Vote)));
        let own = |header: &Header| (header.id(), (header.digest(), Record::OwnHeader));
        let records = votes.chain(recovered.own_headers.iter().map(own)).collect();
        let fence = if recovered.has_signed_later { Round(u64::MAX) } else { recovered.fence };
        Self { fence, records }
    }

    fn admit(&mut self, vertex: VertexId, entry: (HeaderDigest, Record)) -> bool {
        vertex.round > self.fence && *self.records.entry(vertex).or_insert(entry) == entry
    }
}

/// What this validator has signed. It signs at most one header for each round and author, across
/// restarts too. An observer signs nothing, and its callbacks are never called.
#[derive(Clone, Copy)]
pub struct Promises<'a>(pub(super) &'a NodeContext);

impl<'a> Promises<'a> {
    /// Records a vote for a peer's header, syncs it with all that was queued before, signs, and
    /// calls `then` on another thread. The header's links and batches must have been queued.
    pub fn vote(
        self,
        vertex: VertexId,
        digest: HeaderDigest,
        then: impl FnOnce(Vote) + Send + 'static,
    ) -> Result<(), WouldEquivocate> {
        let change = changes::vote(self.0.committee().epoch(), vertex, digest);
        self.sign(vertex, (digest, Record::Vote), change, then)
    }

    /// The same for this validator's own header, which is stored whole so that it can be sent
    /// again after a restart.
    pub fn propose(
        self,
        header: &Header,
        then: impl FnOnce(Vote) + Send + 'static,
    ) -> Result<(), WouldEquivocate> {
        let entry = (header.digest(), Record::OwnHeader);
        self.sign(header.id(), entry, changes::own_header(header), then)
    }

    fn sign(
        self,
        vertex: VertexId,
        entry @ (digest, _): (HeaderDigest, Record),
        change: Change,
        then: impl FnOnce(Vote) + Send + 'static,
    ) -> Result<(), WouldEquivocate> {
        // The lock is held while the record is queued, so that it cannot land behind its deletion.
        let mut signed = self.0.0.handles.signed.lock();
        if !signed.admit(vertex, entry) {
            return Err(WouldEquivocate(vertex));
        }
        let request = SignRequest::vote(self.0.committee(), vertex, digest);
        let node = self.0.clone();
        self.0.sync_and_sign(Some(change), request, move |answer| match answer {
            Ok(signature) => then(Vote { vertex, digest, signature }),
            Err(error) => node.fail(error),
        });
        Ok(())
    }

    /// The round at and below which nothing is signed any more.
    pub fn fence(self) -> Round {
        self.0.0.handles.signed.lock().fence
    }

    /// Signs nothing at or below `round` from now on, and forgets the records there. Both are one
    /// write, so a crash cannot lose the records and keep the old fence.
    pub fn raise_fence(self, round: Round) {
        // The store has room for one fence, and the one that it holds for a later epoch must stay.
        if self.0.recovered().has_signed_later {
            return;
        }
        let (epoch, mut signed) = (self.0.committee().epoch(), self.0.0.handles.signed.lock());
        let fence = signed.fence.max(round);
        signed.fence = fence;
        let kept = signed.records.split_off(&VertexId::first_above(fence));
        let forget = |(vertex, (_, record)): (VertexId, _)| match record {
            Record::Vote => changes::forget_vote(epoch, vertex),
            Record::OwnHeader => changes::forget_own_header(epoch, vertex.round),
        };
        let forgotten = std::mem::replace(&mut signed.records, kept).into_iter().map(forget);
        self.0.journal().write(forgotten.chain([changes::fence(epoch, fence)]));
    }

    /// This validator's headers that were on record when these actors started, oldest first.
    pub fn recovered_headers(self) -> &'a [Header] {
        &self.0.recovered().own_headers
    }

    /// The same for its votes.
    pub fn recovered_votes(self) -> &'a [(VertexId, HeaderDigest)] {
        &self.0.recovered().votes
    }
}
