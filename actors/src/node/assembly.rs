//! From a builder's plan to each epoch's actors: check, recover, wire.

use std::collections::BTreeSet;
use std::sync::Arc;

use hammerhead_net::relay::Router;
use hammerhead_protocol::{BatchRef, CommitIndex, Committee, Epoch, Member, Position, ValidatorId};
use parking_lot::Mutex;
use tokio::sync::{broadcast, oneshot, watch};

use super::builder::Plan;
use super::cast::{Cast, Placed};
use super::needs::Situation;
use super::relaying::router_config;
use super::resume::{last_shown, resume};
use super::wiring::Props;
use crate::Role;
use crate::base::budget::Budget;
use crate::base::carry_over::CarryOver;
use crate::base::environment::ThreadPools;
use crate::base::halt::Offload;
use crate::journal::triage::set_damage_aside;
use crate::journal::{Journal, Records, Recovered, claim};
use crate::messages::introduction::Abilities;
use crate::messages::transition::Transition;
use crate::roles::history::ExecutionLog;
use crate::roles::mempool::Intake;
use crate::roles::monitor::Board;
use crate::runtime::authorship::Authorship;
use crate::runtime::context::{Core, NodeContext, Shared, resume_election};
use crate::runtime::handles::HandleState;
use crate::runtime::metrics::Metrics;
use crate::runtime::peering::{Peering, bypassed};
use crate::runtime::state_machine::NotInstalled;
use crate::{Event, Health, NodeError, Status, Stopped};

/// How far a reader of the events may fall behind.
const EVENT_BACKLOG: usize = 4096;

/// Actors that are ready to run.
pub(super) struct Generation {
    pub(super) context: NodeContext,
    pub(super) parts: Vec<Placed>,
}

/// Makes a node's actors, anew for each epoch.
pub(super) struct Assembly {
    pub(super) core: Arc<Core>,
    pub(super) board: Board,
    cast: Cast,
    peering: Peering,
    log: CarryOver<ExecutionLog>,
    intake: CarryOver<Intake>,
    may_skip: bool,
}

pub(super) fn assemble(plan: Plan) -> Result<(Assembly, Generation), NodeError> {
    plan.tuning.check().map_err(|error| NodeError::Setup(error.to_string()))?;
    plan.policies.check(&plan.committee.parameters().policy)?;
    check_place(&plan)?;
    check_cast(&plan)?;
    let relaying = router_config(&plan)?;
    let missing = |part: &str| NodeError::Setup(format!("the node builder was given no {part}"));
    let store = plan.store.ok_or_else(|| missing("store"))?(&plan.logger)?;
    let transport = plan.transport.ok_or_else(|| missing("transport"))?(&plan.logger)?;

    claim(&*store, &plan.committee, plan.identity)?;
    let to_fetch = set_damage_aside(&*store, &plan.logger)?;
    let recovered = Recovered::read(Records(&*store), &plan.committee)?;
    let (application, signer) = ((plan.application)()?, plan.signer.as_deref());
    let abilities = Abilities::of(
        &plan.committee,
        plan.cast.newest_protocol(),
        &*application,
        &plan.policies,
        &*transport,
        signer,
    );
    abilities.check(&recovered.committee)?;
    let election = resume_election(&recovered.committee, &plan.policies, &recovered)?;
    let (policies, committee) = (plan.policies.clone(), recovered.committee.clone());
    let (found_at, committees) = (application.last_applied(), (&*plan.committee, committee));
    let take_up = || resume(application, policies, committees, Records(&*store));
    let (replica, log) = NodeError::catch("the application", take_up).flatten()?;
    let shown_before = last_shown(found_at, &replica, &recovered);
    let kept_chunks = log.kept_chunks();
    let abandoned = Records(&*store).forget_abandoned_chunks(&kept_chunks)?;

    let offload = Offload::new(match plan.workers {
        Some(workers) => workers,
        None => Arc::new(ThreadPools::new().map_err(|error| NodeError::System(error.to_string()))?),
    });
    let metrics = Arc::<Metrics>::default();
    let board = Board {
        status: watch::Sender::new(blank_status()),
        schedule: watch::Sender::new(election.schedule().clone()),
        events: broadcast::Sender::new(EVENT_BACKLOG),
        metrics: metrics.clone(),
    };
    let executes = plan.cast.is_standard(Role::History);
    let assembly = Assembly {
        may_skip: executes && !plan.tuning.archive,
        core: Arc::new(Core {
            authorship: Authorship::new(plan.committee.chain(), plan.peering.key.clone()),
            genesis: plan.committee,
            identity: plan.identity,
            client_budget: Budget::new(plan.tuning.pending_bytes),
            tuning: plan.tuning,
            policies: plan.policies,
            abilities,
            clock: plan.clock,
            signer: plan.signer,
            scheme: plan.scheme,
            memo: plan.memo,
            transport: Router::new(transport, relaying),
            journal: Journal::new(store, offload.clone(), metrics.sync_time.clone()),
            replica: CarryOver::new(replica),
            metrics,
            offload,
            logger: plan.logger,
            submissions: Arc::default(),
            shown_before,
            has_history: executes,
            keeps_status: executes && plan.cast.is_standard(Role::Monitor),
        }),
        board,
        cast: plan.cast,
        peering: plan.peering,
        log: CarryOver::new(log),
        intake: CarryOver::new(Intake::new(plan.mempool)),
    };
    assembly.core.journal.keep_chunks(kept_chunks, abandoned);
    assembly.core.journal.losses().report(to_fetch);
    let generation = assembly.generation(recovered)?;
    Ok((assembly, generation))
}

/// A node must say that it joins, so that a wrong key file is never taken for that.
pub(crate) fn check_place(plan: &Plan) -> Result<(), NodeError> {
    let listed = plan.committee.validator(&plan.identity).and_then(|id| plan.committee.member(id));
    let fault = match (listed, &plan.signer) {
        (_, Some(_)) if plan.peering.joins => return Ok(()),
        (_, None) if plan.peering.joins || listed.is_some() => {
            "a validator needs a signer: a `signing_seed` in its key file, or a program that \
             reaches its key elsewhere"
                .into()
        }
        (None, _) if plan.peering.upstreams.is_empty() && plan.peering.peers.is_empty() => format!(
            "node {} is not in the committee, follows nobody as an observer would, and is not set \
             to `join` a later committee",
            plan.identity
        ),
        (Some(member), Some(signer)) if signer.public_key() != member.public_key => {
            "the signing key is not the one that the committee lists for this identity".into()
        }
        _ => return Ok(()),
    };
    Err(NodeError::Setup(fault))
}

fn check_cast(plan: &Plan) -> Result<(), NodeError> {
    let listed = plan.committee.validator(&plan.identity).is_some();
    let has_peers = plan.committee.members().len() > usize::from(listed);
    let situation = Situation { validates: listed || plan.peering.joins, has_peers };
    plan.cast.check(situation).map_err(NodeError::Setup)?;
    if plan.mempool.is_some() && !plan.cast.is_standard(Role::Mempool) {
        let cause = "the node was given a `mempool`, and also a replacement for the actor that \
                     would use it";
        return Err(NodeError::Setup(cause.into()));
    }
    let rules = plan.committee.rules();
    if rules.labels_batches() && !plan.cast.can_label_batches() {
        let cause = "the node's Batcher is replaced, and this chain executes only labelled batches; \
                     make the chain with protocol 1, or seal with `own_batches().seal` and say so \
                     with `follows_protocol`";
        return Err(NodeError::Setup(cause.into()));
    }
    if plan.cast.executor_bypasses_history() {
        slog::warn!(
            plan.logger,
            "this node's Executor receives `Committed` and not `Execute`, so the node gives no \
             receipts, is never pruned and cannot enter another epoch"
        );
    }
    Ok(())
}

fn blank_status() -> Status {
    Status {
        validator: None,
        epoch: Epoch(0),
        round: Position::START.last,
        ordered_index: Position::START.index,
        commit_index: Position::START.index,
        commit_digest: Position::START.digest,
        state_digest: None,
        oldest_index: CommitIndex(1),
        certified_index: CommitIndex(0),
        staged: None,
        peers: 0,
        absent: Arc::default(),
        routes: Arc::default(),
        equivocations: 0,
        bad_messages: 0,
        health: Health::Starting,
    }
}

impl Assembly {
    /// This node's place in `committee`, if it holds the key for it.
    fn place(&self, committee: &Committee) -> Option<ValidatorId> {
        let (id, signer) = (committee.validator(&self.core.identity)?, self.core.signer.as_ref()?);
        let holds_key = committee.member(id)?.public_key == signer.public_key();
        if !holds_key {
            let epoch = committee.epoch();
            slog::warn!(
                self.core.logger,
                "epoch {epoch} lists this node with another signing key, so it only observes"
            );
        }
        holds_key.then_some(id)
    }

    /// The own batches on record that have executed. Their clients are answered now, since no
    /// commit that is still to be applied will tell of them.
    fn settle_own_batches(&self, recovered: &Recovered) -> BTreeSet<BatchRef> {
        let (log, replica) = (self.log.borrow(), self.core.replica.borrow());
        let settle = |batch: &BatchRef| {
            let commit = log.batches.executed_in(batch)?;
            self.intake
                .borrow()
                .answer_without_results(batch, |id| replica.commit_of(id).unwrap_or(commit));
            Some(*batch)
        };
        recovered.pending.iter().map(|own| &own.batch).filter_map(settle).collect()
    }

    fn generation(&self, recovered: Recovered) -> Result<Generation, NodeError> {
        let (core, committee) = (self.core.clone(), &recovered.committee);
        let election = resume_election(committee, &core.policies, &recovered)?;
        let (validator, applied) = (self.place(committee), self.log.borrow().applied());
        let application_at = core.replica.borrow().application_at();
        let state_digest = core.replica.borrow().state_digest();
        self.board.schedule.send_replace(election.schedule().clone());
        self.board.status.send_modify(|status| {
            *status = Status {
                validator,
                epoch: committee.epoch(),
                round: recovered.position.last,
                ordered_index: recovered.position.index,
                commit_index: applied.index,
                commit_digest: applied.digest,
                state_digest,
                oldest_index: recovered.pruned.position.index + 1,
                staged: recovered.staged.as_ref().map(|next| next.digest()),
                ..status.clone()
            }
        });
        let executed_own = self.settle_own_batches(&recovered);
        let (parts, outlets) = self.cast.wire(Props {
            election,
            log: self.log.clone(),
            intake: self.intake.clone(),
            board: self.board.clone(),
            applied: applied.index,
            application_at,
            takes_blocks: core.replica.borrow().takes_blocks(),
        });
        let topology =
            self.peering.topology(core.identity, validator.is_some(), committee, &core.genesis);
        for Member { name, .. } in bypassed(&topology, &core.genesis) {
            slog::warn!(
                core.logger,
                "{name} is dialled where the chain says, and no longer where the committee file \
                 does; an address under `[[peer]]` would hold in every epoch"
            );
        }
        let context = NodeContext::new(Shared {
            topology,
            has_left_for_good: recovered.retired.contains(&core.identity)
                && self.peering.upstreams.is_empty(),
            core,
            validator,
            executed_own,
            handles: HandleState::new(&recovered),
            recovered,
            outlets,
            may_skip: self.may_skip,
            transition: Mutex::default(),
            retiring: watch::Sender::new(false),
        });
        Ok(Generation { context, parts })
    }

    /// The actors that follow those of `ended`, which are all gone. None do if the node stops.
    pub(super) async fn succeed(&mut self, ended: &NodeContext) -> Result<Generation, Stopped> {
        let transition = ended.0.transition.lock().take().ok_or(Stopped)?;
        self.core.abilities.check(transition.committee()).map_err(|error| self.fail(error))?;
        let restored = self.carry_out(transition).await?;
        let genesis = self.core.genesis.clone();
        let recovered =
            self.core.journal.ask(move |records| Recovered::read(records, &genesis)).await?;
        let next = NodeError::catch("starting an epoch", || self.generation(recovered)).flatten();
        let next = next.map_err(|error| self.fail(error))?;
        restored.into_iter().for_each(|commit| next.context.emit(Event::Restored(commit)));
        if next.context.committee().epoch() != ended.committee().epoch() {
            next.context.emit(Event::Epoch(next.context.shared_committee()));
        }
        Ok(next)
    }

    /// Gives the commit that the node has skipped to, if it has.
    async fn carry_out(&mut self, transition: Transition) -> Result<Option<CommitIndex>, Stopped> {
        let epoch = transition.committee().epoch();
        let read = move |records: Records| {
            let before = records.order()?;
            let mut obsolete = records.forget_promises(epoch)?;
            if epoch != before.epoch {
                obsolete.extend(records.forget_candidates()?);
            }
            Ok((before, obsolete))
        };
        let (before, obsolete) = self.core.journal.ask(read).await?;
        let restored = match &transition {
            Transition::Epoch(_) => None,
            Transition::Snapshot(skip) => Some(skip.commit()),
        };
        // The application's database may leap ahead, and a restart then needs the handovers.
        self.sync().await?;
        let (replica, log) = (&self.core.replica, &self.log);
        let apply = |records: Records| {
            let state = (&mut *replica.borrow(), &mut *log.borrow());
            NodeError::catch("the application", || transition.apply(state, (records, &before)))
        };
        let (changes, hold) = match self.core.journal.read_here(apply).ok_or(Stopped)? {
            Ok(Ok(applied)) => applied,
            Ok(Err(NotInstalled::Refused(cause))) => {
                slog::warn!(self.core.logger, "the application refused a snapshot: {cause}");
                self.may_skip = false;
                return Ok(None);
            }
            Ok(Err(NotInstalled::Failed(error))) | Err(error) => return Err(self.fail(error)),
        };
        self.core.journal.keep_chunks(log.borrow().kept_chunks(), [changes, obsolete].concat());
        drop(hold);
        self.sync().await?;
        Ok(restored)
    }

    async fn sync(&self) -> Result<(), Stopped> {
        let (done, synced) = oneshot::channel();
        self.core.journal.sync([], move || done.send(()).unwrap_or_default());
        self.core.halt().unless_stopped(synced).await?.map_err(|_| Stopped)
    }

    fn fail(&self, error: NodeError) -> Stopped {
        self.core.halt().fail(error);
        Stopped
    }
}
