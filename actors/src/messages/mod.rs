//! The messages on the edges between a node's actors.
//!
//! A message goes to every actor that handles its type. Each one's page says who sends and who
//! handles it in the standard node; [`NodeBuilder::intercept`](crate::NodeBuilder::intercept) puts
//! your own actor in between. The actors rely on these messages arriving, if late: drop only
//! [`Incoming`] and [`Outgoing`] unless a stall is what you want to see.

macro_rules! messages {
    ($($item:item)*) => {$(
        #[derive(Debug, Clone, Message)]
        #[rtype(result = "()")]
        $item
    )*};
}

mod batches;
pub(crate) mod client;
pub(crate) mod event;
pub(crate) mod execution;
mod history;
pub(crate) mod introduction;
pub(crate) mod request;
pub(crate) mod review;
pub(crate) mod snapshot;
pub(crate) mod status;
pub(crate) mod transition;
pub(crate) mod wire;

use std::sync::Arc;
use std::time::Duration;

use actix::Message;
use bytes::Bytes;
use hammerhead_net::Link;
use hammerhead_protocol::{
    Batch, BatchRef, Certificate, CertifiedCheckpoint, Checkpoint, Commit, CommitIndex,
    CommitteeDigest, Header, HeaderDigest, Identity, Round, Schedule, StateDigest, TransactionId,
    ValidatorId, Verified, VertexId,
};

pub use self::batches::{AwaitingOrder, BatchAdopted, BatchSealed, BatchesAsked, Carriable};
pub use self::execution::{Applied, Execute, SnapshotTaken, TakeSnapshot};
pub use self::history::{Attested, Downloading, Prunable, Stage, Wasted};
pub use self::introduction::Introduction;
pub use self::request::{ClientReply, Reply};
pub use self::review::AskReview;
pub use self::transition::Succeed;
pub use self::wire::{
    FrameError, HistoryMessage, Holdings, Item, PeerMessage, Recollection, Standing,
};
use crate::base::budget::Permit;
use crate::{ClientId, CommitInfo, Outcome};

/// Whom an [`Outgoing`] message is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Destination {
    /// Every connected validator.
    Everyone,
    /// One node.
    Peer(Identity),
    /// One connected validator or upstream, a different one each time.
    NextInTurn,
}

/// A batch, and the vertex that names it.
#[derive(Debug, Clone)]
pub struct NamedBatch {
    /// The batch.
    pub batch: BatchRef,
    /// Its signers have stored the batch.
    pub vertex: Certificate,
}

// The network.
messages! {
    /// Transport → Gossip: a frame, not yet decoded.
    pub struct Incoming {
        /// Who sent it.
        pub from: Identity,
        /// Its bytes.
        pub frame: Bytes,
        pub(crate) permit: Option<Arc<Permit>>,
    }

    /// Transport → Gossip, Certifier, DagBuilder, Syncer, Monitor: a connection has changed.
    pub struct LinkChanged {
        /// The other end.
        pub peer: Identity,
        /// What happened.
        pub link: Link,
    }

    /// Anyone → Gossip: a message to send. Gossip's own messages take this edge too.
    pub struct Outgoing {
        /// Whom it is for.
        pub to: Destination,
        /// What to say.
        pub message: PeerMessage,
    }

    /// DagBuilder, BatchStore → Gossip: fetch these. Repeated for as long as they are wanted.
    pub struct Wanted {
        /// What is missing.
        pub items: Vec<Item>,
        /// Who has named them, and so should hold them.
        pub first: Identity,
        /// The vertex that names them. With one, its signers are asked too, then anyone. Without,
        /// only those who name them vouch for them, and nobody else is troubled.
        pub named_by: Option<Certificate>,
    }

    /// BatchStore → Gossip: a wanted batch has come.
    pub struct Found(pub BatchRef);

    /// Certifier, Checkpointer, Syncer → Gossip: this peer sent a bad signature or hash.
    pub struct Forged(pub Identity);

    /// Gossip → DagBuilder, Monitor: a round that at least one honest peer has reached.
    pub struct NetworkRound(pub Round);

    /// Gossip → DagBuilder, Certifier: how long votes for this validator's headers usually take to
    /// come back. Without these, it waits the whole `leader_timeout` for any leader that it can
    /// reach, and never finds that it pays to send votes to everyone.
    #[non_exhaustive]
    pub struct RoundTrips {
        /// For each validator, once that has been measured.
        pub validators: Vec<Option<Duration>>,
        /// For the nearest quorum.
        pub quorum: Option<Duration>,
        /// The shortest to a quorum in a long time, which is what distance alone takes.
        pub shortest: Option<Duration>,
        /// By how much even the quickest of a quorum's latest round trips exceed their shortest.
        pub queueing: Option<Duration>,
        /// Whether any validator is reached only through other nodes.
        pub is_any_relayed: bool,
    }
}

impl RoundTrips {
    /// Round trips to each of the `validators`, and to the nearest `quorum` of them.
    pub fn new(validators: Vec<Option<Duration>>, quorum: Option<Duration>) -> Self {
        Self { validators, quorum, shortest: None, queueing: None, is_any_relayed: false }
    }

    /// The round trip to `validator`, if it is known.
    pub fn to(&self, validator: ValidatorId) -> Option<Duration> {
        *self.validators.get(validator.index())?
    }
}

impl Incoming {
    /// A frame that counts against no peer's budget.
    pub fn new(from: Identity, frame: Bytes) -> Self {
        Self { from, frame, permit: None }
    }
}

impl BatchReceived {
    /// A batch that counts against no peer's budget.
    pub fn new(from: Identity, batch: Batch) -> Self {
        Self { from, batch, _permit: None }
    }
}

impl FromPeer {
    /// A message that counts against no peer's budget.
    pub fn new(from: Identity, message: HistoryMessage) -> Self {
        Self { from, message: message.into(), _permit: None }
    }
}

impl Executed {
    /// The news that `commit` has been applied.
    pub fn new(
        commit: CommitInfo,
        transactions: Arc<[TransactionId]>,
        state: Option<StateDigest>,
    ) -> Self {
        Self { commit, count: transactions.len() as u64, transactions, state }
    }
}

// Certifying.
messages! {
    /// Gossip → Certifier: a validator's header, votes, recall or recollection.
    pub struct FromValidator {
        /// Who sent it.
        pub from: ValidatorId,
        /// What it said. A header is well formed, and its sender's own.
        pub message: PeerMessage,
    }

    /// Gossip → Certifier: a well-formed certificate whose signature is still to be verified.
    pub struct CertificateReceived {
        /// Who sent it.
        pub from: Identity,
        /// The certificate.
        pub certificate: Certificate,
    }

    /// Certifier → DagBuilder, BatchStore: say when all that this header names is stored.
    pub struct CheckHeader(pub Header);

    /// DagBuilder → Certifier: this header's links are stored.
    pub struct LinksHeld(pub VertexId, pub HeaderDigest);

    /// BatchStore → Certifier: this header's batches are stored.
    pub struct BatchesHeld(pub VertexId, pub HeaderDigest);

    /// Certifier → Committer: the first header of its round and author, for the early commit.
    pub struct HeaderSeen(pub Header);

    /// Certifier → DagBuilder, Gossip: a new vertex.
    pub struct Certified(pub Verified<Certificate>);

    /// Certifier → DagBuilder: headers above this round will be signed.
    pub struct MayPropose(pub Round);

    /// Certifier → DagBuilder: verifying kept a round waiting for this long.
    pub struct VerifyingTook(pub Duration);
}

// Proposing.
messages! {
    /// Mempool → DagBuilder: whether any known batch still waits to be ordered.
    pub struct Busy(pub bool);

    /// DagBuilder → Mempool: asks for the batches of the header in this round.
    pub struct PayloadWanted(pub Round);

    /// Mempool → DagBuilder: answers [`PayloadWanted`].
    pub struct Payload(pub Round, pub Vec<BatchRef>);

    /// DagBuilder → Certifier: this validator's next header.
    pub struct Propose(pub Header);
}

// Ordering.
messages! {
    /// DagBuilder → Committer, BatchStore, Gossip: a vertex has joined the DAG.
    pub struct VertexAdded(pub Certificate);

    /// DagBuilder → Committer: say when the vertices so far give no further commit.
    pub struct Settle;

    /// Committer → DagBuilder: answers [`Settle`] with the last commit.
    pub struct Settled(pub CommitIndex);

    /// Committer → Scheduler: the next commit.
    pub struct Ordered(pub Arc<Commit>);

    /// Scheduler → Committer, DagBuilder, Monitor: the schedule, at the start and after each commit.
    pub struct Scheduled(pub Arc<Schedule>);

    /// Scheduler → History, and all who follow the floor: a commit that is on its way to the
    /// store. It is void if its epoch turns out to have ended before it, and its index is then
    /// used again: only [`Execute`] and [`Executed`] are final.
    pub struct Committed(pub Arc<Commit>);
}

// Transactions.
messages! {
    /// Client → Executor: transactions to check.
    #[non_exhaustive]
    pub struct Submitted {
        /// The transactions.
        pub batch: Batch,
        /// Who submits them, if the node knows.
        pub client: Option<ClientId>,
        /// Whether the client waits to hear that they are on disk.
        pub urgent: bool,
        /// Whether this is the node's own [read barrier](crate::Node::query_fresh), which is to be
        /// ordered without any check.
        pub is_barrier: bool,
        /// Tells the client how far they have come.
        pub reply: ClientReply,
    }

    /// Executor → Mempool: transactions that the application accepts.
    pub struct Accepted(pub Submitted);

    /// Gossip → BatchStore, Gossip: a peer's batch.
    pub struct BatchReceived {
        /// Who sent it.
        pub from: Identity,
        /// The batch.
        pub batch: Batch,
        pub(crate) _permit: Option<Arc<Permit>>,
    }

    /// Gossip → BatchStore: a peer that cannot get its batches ordered asks this node to.
    pub struct AdoptionAsked {
        /// Who asks, and holds them.
        pub from: Identity,
        /// The batches.
        pub batches: Vec<BatchRef>,
    }

    /// History → BatchStore: asks for ordered batches.
    pub struct LoadBatches(pub Vec<NamedBatch>);

    /// BatchStore → History: answers [`LoadBatches`], in any order.
    pub struct BatchLoaded(pub Batch);

    /// History → Mempool, BatchStore: what became of each transaction of a batch.
    pub struct BatchExecuted(pub BatchRef, pub Arc<[Outcome]>);

    /// History → Mempool, Syncer, Monitor, DagBuilder: a commit has been applied. The last of its
    /// [`BatchExecuted`] follow, and come before the next commit's news.
    #[non_exhaustive]
    pub struct Executed {
        /// The commit.
        pub commit: CommitInfo,
        /// The transactions that it executed, without duplicates, up to the first 1,048,576.
        pub transactions: Arc<[TransactionId]>,
        /// How many it executed in all.
        pub count: u64,
        /// The application's digest after it.
        pub state: Option<StateDigest>,
    }

    /// Client → Executor: asks the application.
    pub struct Query(pub String, pub Reply<Option<Bytes>>);

    /// Client → Executor: asks in which commit a transaction executed.
    pub struct Lookup(pub TransactionId, pub Reply<Option<CommitIndex>>);
}

// Checkpoints and epochs.
messages! {
    /// History → Checkpointer, Mempool: this node's next checkpoint.
    pub struct Sealed(pub Checkpoint);

    /// Gossip → Checkpointer, Syncer: a vote or an answer from a validator or an upstream.
    pub struct FromPeer {
        /// Who sent it.
        pub from: Identity,
        /// What it said.
        pub message: Arc<HistoryMessage>,
        pub(crate) _permit: Option<Arc<Permit>>,
    }

    /// Gossip → Syncer: this peer claims to be in a later epoch.
    pub struct PeerAhead(pub Identity);

    /// Syncer → DagBuilder: the committee that this validator's headers endorse from now on.
    pub struct Endorse(pub Option<CommitteeDigest>);

    /// Syncer → Checkpointer: the epoch's last checkpoint, verified. Repeated until it is reached.
    pub struct HandedOver(pub CertifiedCheckpoint);

    /// Checkpointer → Syncer: the epoch's last checkpoint, which this node agrees with.
    pub struct EpochEnded(pub CertifiedCheckpoint);
}
