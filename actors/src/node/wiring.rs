//! The standard node: its actors, and what each one receives.
//!
//! ```text
//! peers ◀─▶ Gossip ◀─▶ Certifier ◀─▶ DagBuilder ─▶ Committer ◀─▶ Scheduler ─▶ Executor
//!             ▲            ▲             ▲                                     ▲  ▲
//!             └────────────┴── Batcher ──┴─────────────────────────────────────┘  clients
//! ```
//!
//! The Checkpointer and the Syncer stand beside these, between the Executor and Gossip.

use std::collections::BTreeMap;

use hammerhead_protocol::{CommitIndex, Election};

use crate::Event;
use crate::base::carry_over::CarryOver;
use crate::messages::transition::Succeed;
use crate::messages::*;
use crate::roles::batcher::{Batcher, Intake, Prunable};
use crate::roles::certifier::Certifier;
use crate::roles::checkpointer::Checkpointer;
use crate::roles::committer::Committer;
use crate::roles::dag_builder::DagBuilder;
use crate::roles::executor::{Attested, Downloading, Executor, Machine, Wasted};
use crate::roles::gossip::Gossip;
use crate::roles::monitor::{Board, Monitor};
use crate::roles::scheduler::Scheduler;
use crate::roles::syncer::{Stage, Syncer};
use crate::runtime::component::{Mailbox, Outlets, Part, Recipe, Role};

/// An actor, with the thread that it asks for.
pub(super) type Placed = (Option<String>, Part);

/// What the standard actors of an epoch start from.
pub(super) struct Props {
    pub(super) election: Election,
    pub(super) machine: CarryOver<Machine>,
    pub(super) intake: CarryOver<Intake>,
    pub(super) board: Board,
    pub(super) applied: CommitIndex,
    pub(super) application_at: CommitIndex,
}

/// How a node's actors differ from the standard ones.
pub(crate) struct Cast {
    pub(super) replacements: BTreeMap<Role, Recipe>,
    pub(super) additions: Vec<Recipe>,
    pub(super) interceptions: Vec<Recipe>,
    pub(super) threads: BTreeMap<Role, String>,
}

impl Default for Cast {
    fn default() -> Self {
        let (replacements, additions, interceptions) = Default::default();
        let threads = BTreeMap::from([(Role::Executor, "executor".into())]);
        Self { replacements, additions, interceptions, threads }
    }
}

impl Cast {
    pub(super) fn is_standard(&self, role: Role) -> bool {
        !self.replacements.contains_key(&role)
    }

    /// One epoch's actors, and the edges between them.
    pub(super) fn wire(&self, props: Props) -> (Vec<Placed>, Outlets) {
        let Props { election, machine, intake, board, applied, application_at } = props;
        let (mut parts, mut outlets, metrics) =
            (Vec::new(), Outlets::default(), board.metrics.clone());
        macro_rules! standard {
            ($($role:ident = $make:expr => [$($message:ty),* $(,)?];)*) => {$(
                let part = match self.replacements.get(&Role::$role) {
                    Some(recipe) => recipe(&mut outlets),
                    None => {
                        let ((mailbox, part), backlog) = (Mailbox::new($make), metrics.backlog(Role::$role));
                        $(mailbox.queue::<$message>(&backlog, &mut outlets);)*
                        part
                    }
                };
                parts.push((self.threads.get(&Role::$role).cloned(), part));
            )*};
        }
        standard! {
            Gossip = Gossip::new => [
                Incoming, Outgoing, LinkChanged, Wanted, Found, Forged, Certified, VertexAdded,
                Committed,
            ];
            Certifier = Certifier::new => [
                FromValidator, CertificateReceived, LinksHeld, BatchesHeld, Propose, LinkChanged,
                Committed,
            ];
            DagBuilder = DagBuilder::new => [
                Certified, CheckHeader, Payload, MayPropose, Busy, NetworkRound, VerifyingTook,
                Settled, Scheduled, Committed, Endorse,
            ];
            Committer = Committer::new => [VertexAdded, HeaderSeen, Settle, Scheduled];
            Scheduler = |node| Scheduler::new(node, election) => [Ordered];
            Executor = move |node| Executor::new(node, machine.borrow()) => [
                Submitted, Query, Lookup, BatchLoaded, Committed, Succeed, Attested,
                Downloading, Wasted,
            ];
            Batcher = move |node| Batcher::new(node, intake.borrow()) => [
                Accepted, BatchReceived, AdoptionAsked, CheckHeader, PayloadWanted, LoadBatches,
                BatchExecuted, VertexAdded, Committed, Sealed, Prunable,
            ];
            Checkpointer = Checkpointer::new => [Sealed, FromPeer, HandedOver, Committed];
            Syncer = move |node| Syncer::new(node, applied) => [
                FromPeer, PeerAhead, EpochEnded, LinkChanged, Executed, Stage,
            ];
            Monitor = move |node| Monitor::new(node, board, application_at) => [
                Event, LinkChanged, NetworkRound, Scheduled, Committed, Executed,
            ];
        }
        let others = self.additions.iter().chain(&self.interceptions);
        parts.extend(others.map(|recipe| (None, recipe(&mut outlets))));
        (parts, outlets)
    }
}
