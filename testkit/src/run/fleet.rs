//! The validators of a run: starting and stopping them, and switching their faults.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use hammerhead_actors::apps::Counter;
use hammerhead_actors::config::Graph;
use hammerhead_actors::store::Store;
use hammerhead_actors::{Node, NodeBuilder, NodeError};
use hammerhead_protocol::{Epoch, ValidatorId, ValidatorSet};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::Instant;

use super::audit::Auditor;
use super::operator::Operator;
use super::{Host, Inspector, RunError, execution_time, memory, paths, witness};
use crate::Scenario;
use crate::fault::{Armed, Kind, SkewedClock, Trigger, split, tamper};
use crate::load::Load;

struct Timed {
    armed: Armed,
    started: Option<Duration>,
}

impl Timed {
    fn end(&self) -> Option<Duration> {
        let fault = &self.armed.fault;
        fault.until.or(self.started.zip(fault.lasts).map(|(start, length)| start + length))
    }
}

/// The validators and the relays.
fn everyone(graph: &Graph) -> ValidatorSet {
    (0..graph.nodes() as u16).map(ValidatorId).collect()
}

pub(super) struct Fleet<'a, H> {
    pub(super) host: &'a mut H,
    scenario: &'a Scenario,
    auditor: Arc<Mutex<Auditor>>,
    faults: Vec<Timed>,
    operator: Operator,
    graph: Graph,
    created: Instant,
    pub(super) honest: ValidatorSet,
    /// Each validator that is up, and its second copy if it is a twin.
    pub(super) nodes: BTreeMap<ValidatorId, Vec<Node>>,
    /// The simulated disk that each validator last started on.
    pub(super) disks: BTreeMap<ValidatorId, Arc<dyn Store>>,
}

impl<'a, H: Host> Fleet<'a, H> {
    pub(super) fn new(
        host: &'a mut H,
        scenario: &'a Scenario,
        auditor: Arc<Mutex<Auditor>>,
        seed: u64,
    ) -> Result<Self, RunError> {
        let operator = Operator::new(scenario, host.committee())?;
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let timed = |fault: &crate::Fault| Timed {
            armed: Armed::new(fault.clone(), random.random()),
            started: None,
        };
        let byzantine = scenario.faults.iter().filter(|fault| fault.is_byzantine());
        let graph = scenario.graph().map_err(RunError::Invalid)?;
        let honest = byzantine.fold(everyone(&graph), |honest, fault| honest - fault.members());
        let faults = scenario.faults.iter().map(timed).collect();
        Ok(Self {
            operator,
            graph,
            host,
            scenario,
            auditor,
            faults,
            created: Instant::now(),
            honest,
            nodes: BTreeMap::new(),
            disks: BTreeMap::new(),
        })
    }

    pub(super) fn due_epoch(&self) -> Epoch {
        self.operator.due
    }

    fn active(&self) -> impl Iterator<Item = &crate::Fault> + Clone {
        self.faults
            .iter()
            .filter(|timed| timed.armed.switch.is_on())
            .map(|timed| &timed.armed.fault)
    }

    /// When the last fault that has started, and that ends at all, does so.
    pub(super) fn healed_at(&self) -> Duration {
        self.faults
            .iter()
            .filter(|timed| timed.started.is_some())
            .filter_map(Timed::end)
            .max()
            .unwrap_or_default()
    }

    /// Whether nothing is wrong but lies and lasting crashes, within `f` stake together, and the
    /// committee has never been asked to change.
    pub(super) fn is_calm(&self) -> bool {
        let stakes = self.operator.committee(Epoch(0)).stakes();
        let up: ValidatorSet = self.nodes.keys().copied().collect();
        let ends = |fault: &crate::Fault| fault.until.or(fault.lasts).is_some();
        self.due_epoch().max(self.auditor.lock().epoch) == Epoch(0)
            && stakes.is_quorum(&(up & self.honest & stakes.everyone()))
            && self
                .active()
                .all(|fault| fault.is_bearable() && !(fault.stops_nodes() && ends(fault)))
    }

    /// The honest validators that are up and in a network that can make progress. There are none if
    /// a committee that is about to take over cannot.
    pub(super) fn connected(&self) -> ValidatorSet {
        let current = self.auditor.lock().epoch;
        let mut coming = (current + 1).through(self.due_epoch());
        let can_go_on = coming.all(|epoch| !self.connected_in(epoch).is_empty());
        if can_go_on { self.connected_in(current) } else { ValidatorSet::default() }
    }

    fn connected_in(&self, epoch: Epoch) -> ValidatorSet {
        let stakes = self.operator.committee(epoch).stakes();
        let is_quorum = |nodes: ValidatorSet| stakes.is_quorum(&(nodes & stakes.everyone()));
        let (up, faults) = (self.nodes.keys().copied().collect(), Vec::from_iter(self.active()));
        let neighbours = |one| paths::reached_from(one, &self.graph, (up, self.honest), &faults);
        let proposers: ValidatorSet = self
            .nodes
            .keys()
            .copied()
            .filter(|each| stakes.everyone().contains(*each) && is_quorum(neighbours(*each)))
            .collect();
        let near = self
            .nodes
            .keys()
            .copied()
            .filter(|each| !(neighbours(*each) & proposers & self.honest).is_empty());
        let near: ValidatorSet = near.filter(|_| is_quorum(proposers)).collect();
        (near - self.operator.shut_out()) & self.honest
    }

    /// Brings the faults, and who is up, in line with the time. Nothing new starts once `closing`.
    pub(super) async fn update(
        &mut self,
        elapsed: Duration,
        closing: bool,
        load: &Load,
    ) -> Result<(), NodeError> {
        for Timed { armed, started } in
            self.faults.iter_mut().filter(|timed| timed.started.is_none())
        {
            let auditor = self.auditor.lock();
            let due = match armed.fault.start {
                Trigger::Step(number) => {
                    self.host.has_reached_step(armed.fault.validators[0], number)
                }
                _ if closing => false,
                Trigger::Time(at) => elapsed >= at,
                Trigger::Round(round) => auditor.round >= round,
                Trigger::Commit(index) => auditor.commit >= index,
                Trigger::Swap(number) => auditor.history.standings.len() as u64 >= number,
            };
            if due {
                *started = Some(elapsed);
                armed.switch.set(true);
            }
        }
        // A fault that ends as it starts still strikes once.
        self.stop_stricken(load).await;
        for timed in
            self.faults.iter().filter(|timed| timed.end().is_some_and(|end| end <= elapsed))
        {
            timed.armed.switch.set(false);
        }
        let down = self
            .active()
            .filter(|fault| fault.stops_nodes())
            .fold(ValidatorSet::default(), |all, fault| all | fault.members());
        if !closing {
            self.operator.advance(elapsed);
        }
        let (first, due) = (self.scenario.stakes.len(), self.operator.seats_due());
        let absent = first - self.scenario.crashed..first;
        let waiting = due..self.host.committee().members().len();
        for validator in (everyone(&self.graph) - down)
            .iter()
            .filter(|each| !waiting.contains(&each.index()) && !absent.contains(&each.index()))
        {
            if !self.nodes.contains_key(&validator) {
                let nodes = self.start(validator).await?;
                let target = self.host.target(validator, &nodes[0]);
                load.borrow_mut()
                    .set_target(validator, self.scenario.loads(validator).then_some(target));
                self.nodes.insert(validator, nodes);
            }
        }
        self.operator.stage(&self.nodes);
        self.note_failures();
        Ok(())
    }

    async fn stop_stricken(&mut self, load: &Load) {
        let stricken = self.active().filter(|fault| fault.stops_nodes());
        let stricken: Vec<_> = stricken
            .map(|fault| (fault.members(), matches!(fault.kind, Kind::PowerLoss)))
            .collect();
        for (validators, power_loss) in stricken {
            for validator in validators.iter() {
                if let Some(nodes) = self.nodes.remove(&validator) {
                    load.borrow_mut().set_target(validator, None);
                    self.host.stop(validator, nodes, power_loss).await;
                }
            }
        }
    }

    fn note_failures(&self) {
        for (validator, nodes) in
            self.nodes.iter().filter(|(validator, _)| self.honest.contains(**validator))
        {
            if let Some(Err(error)) = nodes[0].stopped().now_or_never()
                && self.host.is_powered(*validator)
            {
                self.auditor
                    .lock()
                    .violate("stays-up", format!("validator {validator} stopped: {error}"));
            }
        }
    }

    async fn start(&mut self, me: ValidatorId) -> Result<Vec<Node>, NodeError> {
        let own = self.faults.iter().filter(|timed| timed.armed.fault.validators.contains(&me));
        let faults: Vec<Armed> = own.map(|timed| timed.armed.clone()).collect();
        let genesis = self.operator.committee(Epoch(0)).clone();
        let transport = self.host.transport(me, &genesis)?;
        let identities = self.host.contacts().iter().map(|contact| contact.identity).collect();
        let transport =
            tamper(transport, me, identities, self.faults.iter().map(|timed| &timed.armed));
        let transports =
            match faults.iter().find(|armed| matches!(armed.fault.kind, Kind::Twin { .. })) {
                Some(twin) => {
                    split(transport, self.host.committee().clone(), me, twin, self.created).into()
                }
                None => vec![transport],
            };
        let is_twin = transports.len() > 1;
        let (hooks, mut nodes) = (&self.scenario.hooks, Vec::new());
        for (copy, transport) in transports.into_iter().enumerate() {
            let (node, disk) = self.host.prepare(me, copy, &genesis)?;
            let joins = genesis.member(me).is_none() && self.host.committee().member(me).is_some();
            let node = self.place(me, if joins { node.join() } else { node }, is_twin);
            if H::IS_SIMULATED {
                self.disks.insert(me, disk.clone());
            }
            let store = hooks.stores.iter().fold(disk, |store, wrap| wrap(me, store));
            let clock = SkewedClock {
                origin: (self.host.time_at_start(), self.created),
                faults: faults.clone(),
            };
            let node = node.store(store).transport(transport).clock(clock);
            let mut node = self.customize(me, node.tuning(self.scenario.tuning.clone()))?;
            // Faults of the links sit nearest to the network, behind any misbehaviour.
            let (byzantine, benign): (Vec<_>, Vec<_>) =
                faults.iter().partition(|armed| armed.fault.is_byzantine());
            node = benign
                .into_iter()
                .chain(byzantine)
                .fold(node, |node, armed| armed.install(node, me));
            if self.honest.contains(me) {
                node = witness::attach(node, me, self.auditor.clone());
                if H::IS_SIMULATED {
                    node = memory::attach(node, me, self.auditor.clone());
                }
            }
            nodes.push(self.host.start(me, node).await?);
        }
        Ok(nodes)
    }

    /// Gives a node the user's application, and all else that the user's code changes.
    fn customize(&self, me: ValidatorId, node: NodeBuilder) -> Result<NodeBuilder, NodeError> {
        let hooks = &self.scenario.hooks;
        let invariants = if self.honest.contains(me) { &hooks.state_invariants[..] } else { &[] };
        let inspector = Inspector::new(me, invariants, self.auditor.clone());
        let node = execution_time::charge(node, self.scenario.execution_time);
        let node = inspector.install(node, Counter::default());
        let node = hooks.nodes.iter().fold(node, |node, customize| customize(me, node, &inspector));
        self.scenario.vet(&node)?;
        inspector.check_installed().map(|()| node)
    }

    /// Gives a node its peers. Twins do not relay: their two announcements would cancel out, and
    /// leave only one of them to be heard.
    fn place(&self, me: ValidatorId, node: NodeBuilder, is_twin: bool) -> NodeBuilder {
        let mut neighbours = self.graph.neighbours(me.index()).peekable();
        if is_twin {
            return node.links(neighbours.map(|number| ValidatorId(number as u16)).collect());
        }
        let (node, contacts) = (self.host.give_network_key(me, node), self.host.contacts());
        if self.graph.is_plain_mesh() || neighbours.peek().is_none() {
            return node;
        }
        neighbours.fold(node.only_peers(), |node, number| node.peer(contacts[number].clone()))
    }

    pub(super) async fn stop_all(&mut self) {
        self.note_failures();
        while let Some((validator, nodes)) = self.nodes.pop_first() {
            self.host.stop(validator, nodes, false).await;
        }
    }
}
