//! What a node tells about itself.

use std::sync::Arc;

use actix::Message;
use hammerhead_net::Link;
use hammerhead_protocol::{
    Checkpoint, Commit, CommitIndex, Committee, CommitteeDigest, Identity, Round, Schedule,
    VertexId,
};

use crate::Health;
use crate::messages::Executed;

/// Something that a node did or saw. [`Node::events`](crate::Node::events) streams these, and the
/// log is written from them.
#[derive(Debug, Clone, Message)]
#[rtype(result = "()")]
#[non_exhaustive]
pub enum Event {
    /// It made a header for this round.
    Proposed(Round),
    /// It gave up waiting for this leader's vertex.
    LeaderTimedOut(VertexId),
    /// Its DAG has reached this round.
    Reached(Round),
    /// It ordered a commit, which is void if the epoch turns out to have ended before it.
    Committed(Arc<Commit>),
    /// It applied a commit.
    Executed(Executed),
    /// The schedule has swapped its table or changed who is demoted or benched.
    Swapped(Arc<Schedule>),
    /// A connection has changed.
    Link(Identity, Link),
    /// It saw two different headers for this round and author.
    Equivocation(VertexId),
    /// It dropped a peer's message, for this reason.
    BadMessage(Identity, String),
    /// Its store lacks something that it has signed, so it signs nothing up to this round.
    Amnesia(Round),
    /// It holds a quorum's certificate for this checkpoint.
    Checkpointed(Checkpoint),
    /// It has pruned the history before this commit.
    Pruned(CommitIndex),
    /// It is downloading the snapshot taken after this commit.
    FetchingSnapshot(CommitIndex),
    /// It has skipped to the snapshot taken after this commit.
    Restored(CommitIndex),
    /// Its peers have pruned what it needs, and it cannot use a snapshot.
    Stranded,
    /// It now endorses this committee, or none.
    Staged(Option<CommitteeDigest>),
    /// It has entered this committee's epoch.
    Epoch(Arc<Committee>),
    /// Its health has changed.
    Health(Health),
    /// The reader of the stream fell behind and missed this many events.
    Missed(u64),
    /// A read met this damage in its store, and it goes on.
    Damaged(String),
    /// A peer has supplied this record, which was damaged.
    Mended(String),
    /// No peer has supplied this damaged record. It asks again when the record is next needed.
    Unmended(String),
    /// It could not dial a peer that is down, for this reason. It goes on trying.
    Unreachable(Identity, String),
}
