//! What every actor of a node is given.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use hammerhead_net::relay::Router;
use hammerhead_net::{Route, Topology, Transport, TransportError, WireVersion};
use hammerhead_protocol::crypto::{Scheme, SignError, SignRequest, Signature, Signer};
use hammerhead_protocol::{
    BatchRef, Commit, CommitIndex, Committee, Election, Identity, Orderer, Policies, PolicyContext,
    PolicyError, Position, Round, Swap, ValidatorId,
};
use parking_lot::Mutex;
use slog::Logger;
use tokio::sync::watch;

use super::authorship::Authorship;
use super::handles::HandleState;
use super::memo::Memo;
use super::outlets::{Edge, Outlet, Outlets};
use super::peering::admitting;
use super::state_machine::{Replica, StateMachine};
use super::submissions::Submissions;
use super::wrap::{Direction, Tap};
use crate::base::budget::Budget;
use crate::base::carry_over::CarryOver;
use crate::base::environment::{Clock, Work};
use crate::base::halt::{Halt, Offload};
use crate::base::vertex_set::VertexSet;
use crate::config::Tuning;
use crate::journal::{Journal, Records, Recovered, changes};
use crate::messages::introduction::Abilities;
use crate::messages::transition::Transition;
use crate::messages::{Destination, Forged, Outgoing, PeerMessage};
use crate::runtime::metrics::Metrics;
use crate::store::Change;
use crate::{Event, NodeError, Stopped};

/// What lasts as long as the node.
pub(crate) struct Core {
    pub(crate) genesis: Arc<Committee>,
    pub(crate) identity: Identity,
    pub(crate) tuning: Tuning,
    pub(crate) policies: Policies,
    pub(crate) abilities: Abilities,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) signer: Option<Arc<dyn Signer>>,
    pub(crate) scheme: Arc<dyn Scheme>,
    pub(crate) authorship: Authorship,
    pub(crate) transport: Router,
    pub(crate) offload: Offload,
    pub(crate) memo: Memo,
    pub(crate) journal: Journal,
    pub(crate) replica: CarryOver<Replica>,
    pub(crate) metrics: Arc<Metrics>,
    pub(crate) logger: Logger,
    pub(crate) client_budget: Budget,
    pub(crate) submissions: Arc<Submissions>,
    /// No query is answered from an earlier commit than this, which clients may have seen already.
    pub(crate) shown_before: CommitIndex,
    /// Whether the standard actors keep the status in step with execution.
    pub(crate) keeps_status: bool,
    /// Whether the standard History gives out the commits.
    pub(crate) has_history: bool,
}

impl Core {
    pub(crate) fn halt(&self) -> &Halt {
        self.offload.halt()
    }
}

/// What lasts as long as one set of actors.
pub(crate) struct Shared {
    pub(crate) core: Arc<Core>,
    pub(crate) validator: Option<ValidatorId>,
    pub(crate) topology: Topology,
    pub(crate) recovered: Recovered,
    /// The own batches on record that had executed by the start, perhaps in skipped history.
    pub(crate) executed_own: BTreeSet<BatchRef>,
    pub(crate) handles: HandleState,
    pub(crate) outlets: Outlets,
    pub(crate) may_skip: bool,
    /// Whether it takes no more transactions: see [`RequestError::Retired`](crate::RequestError).
    pub(crate) has_left_for_good: bool,
    /// Why these actors are to end, from when that is known until it is carried out.
    pub(crate) transition: Mutex<Option<Transition>>,
    pub(crate) retiring: watch::Sender<bool>,
}

/// An actor's view of its node: who it is, its environment, the edges to the other actors, and the
/// [`handles`](crate::handles) to the store. It serves one epoch. Clones share it.
#[derive(Clone)]
pub struct NodeContext(
    pub(crate) Arc<Shared>,
    /// The wrappers that this actor's messages pass on their way out, outermost first.
    Option<Arc<[Tap]>>,
);

impl NodeContext {
    pub(crate) fn new(shared: Shared) -> Self {
        Self(Arc::new(shared), None)
    }

    /// The context of an actor that stands inside one more wrapper.
    pub(super) fn inside(&self, wrapper: Tap) -> Self {
        let outer = self.1.iter().flat_map(|wrappers| wrappers.iter().cloned());
        Self(self.0.clone(), Some(outer.chain([wrapper]).collect()))
    }

    /// The committee.
    pub fn committee(&self) -> &Committee {
        &self.0.recovered.committee
    }

    /// The committee that this validator was endorsing when these actors started.
    pub fn staged(&self) -> Option<&Committee> {
        self.0.recovered.staged.as_deref()
    }

    /// Where the order stood when these actors started.
    pub fn position(&self) -> Position {
        self.0.recovered.position
    }

    /// This node's name on the network.
    pub fn identity(&self) -> Identity {
        self.0.core.identity
    }

    /// This node's place in the committee. An observer has none.
    pub fn validator(&self) -> Option<ValidatorId> {
        self.0.validator
    }

    /// This node's timing and limits.
    pub fn tuning(&self) -> &Tuning {
        &self.0.core.tuning
    }

    /// Whom this node connects to.
    pub fn topology(&self) -> &Topology {
        &self.0.topology
    }

    /// The time of day.
    pub fn clock(&self) -> &dyn Clock {
        &*self.0.core.clock
    }

    /// The signing key. An observer has none.
    pub fn signer(&self) -> Option<Arc<dyn Signer>> {
        self.0.core.signer.clone().filter(|_| self.0.validator.is_some())
    }

    /// Checks signatures.
    pub fn scheme(&self) -> &dyn Scheme {
        &*self.0.core.scheme
    }

    /// The network, for raw frames. Messages go through [`transmit`](Self::transmit).
    pub fn transport(&self) -> &dyn Transport {
        &self.0.core.transport
    }

    /// Which messages a connected peer understands. Where the transport cannot tell, it is the
    /// least that any peer in this epoch does.
    pub fn wire_version(&self, peer: &Identity) -> WireVersion {
        self.transport().wire_version(peer).unwrap_or(self.topology().oldest_wire)
    }

    /// Whether any validator is reached only through other nodes.
    pub(crate) fn is_any_validator_relayed(&self) -> bool {
        self.0.core.transport.routes().iter().any(|(peer, route)| {
            matches!(route, Route::Relayed { .. }) && self.committee().validator(peer).is_some()
        })
    }

    /// The log.
    pub fn logger(&self) -> &Logger {
        &self.0.core.logger
    }

    /// The actors that receive `M`.
    pub fn outlet<M: Edge>(&self) -> Outlet<M> {
        let wrappers = self.1.iter().flat_map(|wrappers| wrappers.iter());
        wrappers.fold(self.0.outlets.outlet(), |next, tap| tap.before(Direction::Outbound, next))
    }

    /// Sends `message` to the actors that receive its type.
    pub fn send<M: Edge>(&self, message: M) {
        if self.1.is_some() {
            self.outlet().send(message);
        } else if let Some(outlet) = self.0.outlets.get() {
            outlet.send(message);
        }
    }

    /// Whether any actor receives `M`.
    pub(crate) fn is_received<M: Edge>(&self) -> bool {
        self.0.outlets.get::<M>().is_some()
    }

    /// Sends `message` to peers.
    pub fn transmit(&self, to: Destination, message: PeerMessage) {
        self.send(Outgoing { to, message });
    }

    /// Tells the node's watchers.
    pub fn emit(&self, event: Event) {
        self.send(event);
    }

    /// Runs `job` off the actors' threads.
    pub fn offload(&self, work: Work, job: impl FnOnce() + Send + 'static) {
        self.0.core.offload.run(work, job);
    }

    /// Stops the whole node.
    pub fn fail(&self, error: impl Into<NodeError>) {
        self.halt().fail(error.into());
    }

    /// For a Committer: the commit rule as it stood when the node last stopped.
    pub fn orderer(&self) -> Orderer {
        let (committee, recovered) = (self.committee(), self.recovered());
        let (stakes, parameters) = (committee.stakes().clone(), committee.parameters().clone());
        Orderer::resume(stakes, parameters, recovered.position, recovered.ordered.iter().copied())
    }

    /// For a Scheduler: the policy as it stood when the node last stopped.
    pub fn election(&self) -> Result<Election, PolicyError> {
        resume_election(self.committee(), &self.0.core.policies, self.recovered())
    }

    /// For a Scheduler: queues a commit for the store, with its swap and the policy's state after
    /// it. This must come before [`Committed`](crate::messages::Committed).
    pub fn store_commit(&self, commit: &Commit, swap: Option<Swap>, policy: Bytes) {
        self.journal().write(changes::commit(commit, swap, policy));
        self.0.handles.note_commit(commit.index);
    }

    /// For an Executor: the application and the deduplication window, which are that actor's
    /// alone until it ends.
    ///
    /// # Panics
    /// If another actor holds them.
    pub fn state_machine(&self) -> StateMachine {
        StateMachine::new(self.0.core.replica.borrow(), self.shared_committee())
    }

    /// A commit from the store, if the node has ordered it and keeps it.
    /// [`Committed`](crate::messages::Committed) is not repeated after a restart.
    pub async fn load_commit(&self, index: CommitIndex) -> Result<Option<Commit>, Stopped> {
        let read = move |records: Records| {
            let last = records.order()?.position.index;
            let load = || records.commit(records.stored_commit(index)?.summary);
            (records.pruned()?.position.index + 1..=last).contains(&index).then(load).transpose()
        };
        self.journal().ask(read).await
    }

    /// Syncs `record` with all that was queued before it, and only then signs. An observer does
    /// neither.
    pub(crate) fn sync_and_sign(
        &self,
        record: Option<Change>,
        request: SignRequest,
        answered: impl FnOnce(Result<Signature, SignError>) + Send + 'static,
    ) {
        let (Some(signer), node) = (self.signer(), self.clone()) else { return };
        self.journal().sync(record, move || {
            node.offload(Work::Sign, move || answered(signer.sign_request(&request)));
        });
    }

    /// Reports a peer that sent a bad signature or hash, and has it muted.
    pub(crate) fn blame(&self, peer: Identity, cause: impl Into<String>) {
        self.send(Forged(peer));
        self.emit(Event::BadMessage(peer, cause.into()));
    }

    pub(crate) fn shared_committee(&self) -> Arc<Committee> {
        self.0.recovered.committee.clone()
    }

    /// Connects to the peers, and admits the members of recent committees and of the `coming` ones.
    pub(crate) fn connect<'a>(
        &self,
        coming: impl IntoIterator<Item = &'a Committee>,
    ) -> Result<(), TransportError> {
        let coming = coming.into_iter().flat_map(Committee::members).map(|member| member.identity);
        let others = coming.chain(self.recovered().former.iter().copied());
        let others = others.filter(|other| *other != self.identity());
        self.transport().connect(admitting(self.topology().clone(), others))
    }

    /// Whether this validator carries others' batches when it leads, and seals its own for that.
    /// Without History, nothing would pass over a batch that is named twice.
    pub(crate) fn carries(&self) -> bool {
        self.validator().is_some()
            && self.committee().rules().labels_batches()
            && !self.tuning().no_carrying
            && self.0.core.has_history
    }

    /// Whether the node can, and may, skip history by way of a snapshot.
    pub(crate) fn may_skip(&self) -> bool {
        self.0.may_skip
    }

    /// Ends these actors. New ones start after `transition`.
    pub(crate) fn retire(&self, transition: Transition) {
        if !self.is_retiring() {
            *self.0.transition.lock() = Some(transition);
            self.0.core.submissions.close();
            self.0.retiring.send_replace(true);
        }
    }

    pub(crate) fn is_retiring(&self) -> bool {
        *self.0.retiring.borrow()
    }

    /// Waits until these actors are to end, with or without successors.
    pub(crate) async fn ending(&self) {
        let mut retiring = self.0.retiring.subscribe();
        self.halt().unless_stopped(retiring.wait_for(|retiring| *retiring)).await.ok();
    }

    pub(crate) fn abilities(&self) -> &Abilities {
        &self.0.core.abilities
    }

    pub(crate) fn journal(&self) -> &Journal {
        &self.0.core.journal
    }

    pub(crate) fn memo(&self) -> &Memo {
        &self.0.core.memo
    }

    pub(crate) fn metrics(&self) -> &Arc<Metrics> {
        &self.0.core.metrics
    }

    pub(crate) fn halt(&self) -> &Halt {
        self.0.core.offload.halt()
    }

    pub(crate) fn cores(&self) -> usize {
        self.0.core.offload.cores()
    }

    pub(crate) fn recovered(&self) -> &Recovered {
        &self.0.recovered
    }

    pub(crate) fn client_budget(&self) -> &Budget {
        &self.0.core.client_budget
    }

    /// The identity of a validator that a checked message names.
    pub(crate) fn identity_of(&self, validator: ValidatorId) -> Identity {
        self.committee().members()[validator.index()].identity
    }

    pub(crate) fn floor(&self, position: Position) -> Round {
        position.floor(self.committee().parameters().gc_depth)
    }

    /// No header above the floor can link to this round or a lower one.
    pub(crate) fn horizon(&self, position: Position) -> Round {
        self.floor(position) - self.committee().parameters().gc_depth
    }

    /// The certificates that the store held at the start.
    pub(crate) fn stored_vertices(&self) -> VertexSet {
        let mut stored = VertexSet::default();
        stored.raise_horizon(self.horizon(self.recovered().position));
        for certificate in &self.recovered().certificates {
            stored.insert(certificate.id());
        }
        stored
    }
}

pub(crate) fn resume_election(
    committee: &Committee,
    policies: &Policies,
    recovered: &Recovered,
) -> Result<Election, PolicyError> {
    Election::new(
        PolicyContext::new(committee),
        policies,
        recovered.position,
        recovered.policy.as_deref(),
    )
}
