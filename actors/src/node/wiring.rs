//! The standard node: its actors, and what each one receives. `docs/architecture.md` draws it.

use std::any::{TypeId, type_name};

use actix::{Context, Handler};
use hammerhead_protocol::{CommitIndex, Election};

use crate::base::carry_over::CarryOver;
use crate::messages::*;
use crate::roles::batch_store::BatchStore;
use crate::roles::certifier::Certifier;
use crate::roles::checkpointer::Checkpointer;
use crate::roles::committer::Committer;
use crate::roles::dag_builder::DagBuilder;
use crate::roles::executor::Executor;
use crate::roles::gossip::Gossip;
use crate::roles::history::{ExecutionLog, History};
use crate::roles::mempool::{Intake, MempoolActor};
use crate::roles::monitor::{Board, Monitor};
use crate::roles::scheduler::Scheduler;
use crate::roles::syncer::Syncer;
use crate::runtime::backlog::Queued;
use crate::runtime::component::{Mailbox, Part, short_name};
use crate::runtime::outlets::Outlets;
use crate::{Event, NodeContext, Role};

/// What the standard actors of an epoch start from.
pub(super) struct Props {
    pub(super) election: Election,
    pub(super) log: CarryOver<ExecutionLog>,
    pub(super) intake: CarryOver<Intake>,
    pub(super) board: Board,
    pub(super) applied: CommitIndex,
    pub(super) application_at: CommitIndex,
    pub(super) takes_blocks: bool,
}

/// A type of message.
#[derive(Clone, Copy)]
pub(super) struct EdgeType {
    pub(super) id: TypeId,
    pub(super) name: &'static str,
}

impl EdgeType {
    pub(super) fn of<M: 'static>() -> Self {
        Self { id: TypeId::of::<M>(), name: short_name(type_name::<M>()) }
    }
}

/// A standard actor that has its mailbox, and the edges that lead to it.
pub(super) struct Standard {
    pub(super) role: Role,
    pub(super) part: Part,
    pub(super) inbox: Outlets,
}

macro_rules! standard_node {
    (|$node:ident, $props:pat_param| $($role:ident: $actor:ty = $make:expr => [$($message:ty),* $(,)?];)*) => {
        pub(super) fn standard_actors(props: Props) -> Vec<Standard> {
            let metrics = props.board.metrics.clone();
            let $props = props;
            vec![$({
                let (role, mut inbox) = (Role::$role, Outlets::default());
                let (mailbox, part) = Mailbox::<$actor>::new(move |$node: &NodeContext| $make);
                $(mailbox.queue::<$message>(&metrics.backlog(role), &mut inbox);)*
                Standard { role, part: Part { name: stringify!($role), ..part }, inbox }
            }),*]
        }

        /// What each standard actor receives.
        pub(super) fn inboxes() -> Vec<(Role, Vec<EdgeType>)> {
            vec![$((Role::$role, vec![$(EdgeType::of::<$message>()),*])),*]
        }

        $(impl<M> Handler<Queued<Self, M>> for $actor {
            type Result = ();

            fn handle(&mut self, queued: Queued<Self, M>, context: &mut Context<Self>) {
                queued.deliver(self, context)
            }
        })*
    };
}

standard_node! {
    |node, Props { election, log, intake, board, applied, application_at, takes_blocks }|
    Gossip: Gossip = Gossip::new(node) => [
        Incoming, Outgoing, LinkChanged, Wanted, Found, Forged, Certified, VertexAdded, Committed,
        BatchReceived,
    ];
    Certifier: Certifier = Certifier::new(node) => [
        FromValidator, CertificateReceived, LinksHeld, BatchesHeld, Propose, LinkChanged, Committed,
        RoundTrips,
    ];
    DagBuilder: DagBuilder = DagBuilder::new(node) => [
        Certified, CheckHeader, Payload, MayPropose, Busy, NetworkRound, VerifyingTook, Settled,
        Scheduled, Committed, Endorse, LinkChanged, RoundTrips, Executed, Carriable, BatchesAsked,
    ];
    Committer: Committer = Committer::new(node) => [VertexAdded, HeaderSeen, Settle, Scheduled];
    Scheduler: Scheduler = Scheduler::new(node, election) => [Ordered];
    History: History = History::new(node, log.borrow(), takes_blocks) => [
        Committed, BatchLoaded, Applied, SnapshotTaken, Succeed, Attested, Downloading, Wasted,
    ];
    Executor: Executor = Executor::new(node) => [Submitted, Query, Lookup, Execute, TakeSnapshot];
    Mempool: MempoolActor = MempoolActor::new(node, intake.borrow()) => [
        Accepted, BatchAdopted, AwaitingOrder, PayloadWanted, Committed, BatchExecuted, Executed,
        Sealed,
    ];
    BatchStore: BatchStore = BatchStore::new(node) => [
        BatchSealed, BatchReceived, AdoptionAsked, CheckHeader, VertexAdded, Committed, LoadBatches,
        BatchExecuted, Prunable,
    ];
    Checkpointer: Checkpointer = Checkpointer::new(node) => [Sealed, FromPeer, HandedOver, Committed];
    Syncer: Syncer = Syncer::new(node, applied) => [
        FromPeer, PeerAhead, EpochEnded, LinkChanged, Executed, Stage, AskReview,
    ];
    Monitor: Monitor = Monitor::new(node, board, application_at) => [
        Event, LinkChanged, NetworkRound, Scheduled, Committed, Executed,
    ];
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_manuals_table_of_edges_is_the_wiring() {
        let manual = include_str!("../../../docs/architecture.md");
        let (_, edges) = manual.split_once("### Edges").unwrap();
        let (edges, _) = edges.split_once("\n#").unwrap();
        let names = |cell: &'static str| Vec::from_iter(cell.split('`').skip(1).step_by(2));
        let rows = edges.lines().filter(|line| line.starts_with("| `")).skip(1);
        let rows: Vec<Vec<_>> = rows.map(|row| row.split('|').map(names).collect()).collect();

        let documented = rows.iter().map(|row| (row[1].concat(), row[2].clone()));
        let wired = inboxes().into_iter().map(|(role, inbox)| {
            (format!("{role:?}"), Vec::from_iter(inbox.iter().map(|edge| edge.name)))
        });
        assert_eq!(Vec::from_iter(documented), Vec::from_iter(wired));

        // The senders that are no role are named below the table.
        let others =
            edges.lines().skip_while(|line| !line.starts_with("Any actor")).flat_map(names);
        let sent = rows.iter().flat_map(|row| row[3].clone()).chain(others);
        let received = rows.iter().flat_map(|row| row[2].clone()).chain(["Node"]);
        assert_eq!(BTreeSet::from_iter(sent), BTreeSet::from_iter(received));
    }
}
