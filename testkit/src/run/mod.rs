//! Runs a scenario. The simulator and the loopback testnet differ only in their [`Host`].

mod audit;
mod dag;
mod execution_time;
mod fleet;
mod harm;
mod inspect;
mod memory;
mod operator;
mod paths;
mod receipts;
mod utilization;
mod witness;

use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::store::Store;
use hammerhead_actors::{Node, NodeBuilder, NodeError, Status};
use hammerhead_net::{Contact, Transport};
use hammerhead_protocol::{Batch, CommitIndex, Committee, Timestamp, ValidatorId, ValidatorSet};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

pub(crate) use self::audit::AGREEMENT;
use self::audit::Auditor;
use self::fleet::Fleet;
use self::harm::Harm;
pub(crate) use self::inspect::{Inspector, StateInvariant};
use crate::load::{Generator, Ledger, Load, Target, Transactions, generate};
use crate::{Progress, Report, Scenario};

const TICK: Duration = Duration::from_millis(10);
const PROGRESS_INTERVAL: Duration = Duration::from_millis(200);
/// How long the load waits for a new network's first commit.
const START_LIMIT: Duration = Duration::from_secs(3);
/// How long the drain waits for answers that nobody is bound to give.
const COURTESY: Duration = Duration::from_secs(3);

/// A scenario that cannot run.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// The scenario is wrong, or asks for what cannot be done here.
    #[error("{0}")]
    Invalid(String),
    /// The machine or a node failed before the run began.
    #[error("{0}")]
    Failed(String),
}

impl From<NodeError> for RunError {
    fn from(error: NodeError) -> Self {
        match error {
            NodeError::Setup(cause) => Self::Invalid(cause),
            other => Self::Failed(other.to_string()),
        }
    }
}

/// Where the nodes of a run live.
pub(crate) trait Host {
    /// How often the load sends.
    const LOAD_TICK: Duration;
    /// Once load and faults have ended, how long the network has to finish its work, or else to
    /// enter the next of the epochs that are still to come.
    const DRAIN_LIMIT: Duration;
    /// Whether time is virtual, so that a bound on it says something about the nodes alone.
    const IS_SIMULATED: bool = false;

    /// All who are ever validators, as if they were one committee.
    fn committee(&self) -> &Arc<Committee>;
    fn time_at_start(&self) -> Timestamp;
    /// The validators and then the relays, with where to dial them.
    fn contacts(&self) -> Vec<Contact>;
    /// Lets a node sign what is relayed for it.
    fn give_network_key(&self, validator: ValidatorId, node: NodeBuilder) -> NodeBuilder;
    fn transport(
        &mut self,
        validator: ValidatorId,
        genesis: &Committee,
    ) -> Result<Arc<dyn Transport>, NodeError>;
    /// The builder and the disk of a validator, or of its twin if `copy` is 1.
    fn prepare(
        &mut self,
        validator: ValidatorId,
        copy: usize,
        genesis: &Arc<Committee>,
    ) -> Result<(NodeBuilder, Arc<dyn Store>), NodeError>;
    async fn start(&mut self, validator: ValidatorId, node: NodeBuilder)
    -> Result<Node, NodeError>;
    async fn stop(&mut self, validator: ValidatorId, nodes: Vec<Node>, power_loss: bool);
    fn target(&self, validator: ValidatorId, node: &Node) -> Target;

    fn has_reached_step(&self, _validator: ValidatorId, _number: u64) -> bool {
        false
    }

    /// False from when a crash has struck until the fleet notices.
    fn is_powered(&self, _validator: ValidatorId) -> bool {
        true
    }
}

/// How a run's caller follows and ends it.
pub(crate) struct Controls<'a> {
    /// `None` runs until `interrupted`.
    pub(crate) measured: Option<Duration>,
    pub(crate) rate: u64,
    pub(crate) ready: &'a mut dyn FnMut(),
    pub(crate) progress: &'a mut dyn FnMut(&Progress),
    pub(crate) interrupted: &'a dyn Fn() -> bool,
}

struct Run<'a, H> {
    fleet: Fleet<'a, H>,
    auditor: Arc<Mutex<Auditor>>,
    load: Load,
    started: Instant,
}

pub(crate) async fn run<H: Host>(
    scenario: &Scenario,
    host: &mut H,
    seed: u64,
    mut controls: Controls<'_>,
) -> Result<Report, RunError> {
    let ledger = |started| Ledger::new(controls.rate, started, scenario.warmup, controls.measured);
    let transactions =
        Transactions { seed, size: scenario.tx_size, workload: scenario.hooks.workload.clone() };
    let load = Generator::new(transactions, ledger(Instant::now()), &scenario.parameters);
    let auditor = Arc::new(Mutex::new(Auditor::new(scenario, Instant::now())));
    auditor.lock().harm = H::IS_SIMULATED.then(|| Harm::new(scenario));
    let mut fleet = Fleet::new(host, scenario, auditor.clone(), seed)?;
    if let Err(error) = fleet.update(Duration::ZERO, false, &load).await {
        fleet.stop_all().await;
        return Err(error.into());
    }
    // Connecting is not what a run measures.
    let deadline = Instant::now() + START_LIMIT;
    while auditor.lock().round.0 == 0 && Instant::now() < deadline {
        sleep(TICK).await;
    }

    let started = Instant::now();
    load.borrow_mut().ledger = ledger(started);
    let end = controls.measured.map_or(Duration::MAX, |measured| scenario.warmup + measured);
    auditor.lock().begin(started, scenario.warmup..end);
    (controls.ready)();
    let mut run = Run { fleet, auditor, load, started };
    run.apply_load(&mut controls).await;
    let connected = run.drain(scenario.drain_limit.unwrap_or(H::DRAIN_LIMIT)).await;
    let mut report = run.conclude(scenario, connected);
    if scenario.keep_dag {
        let honest =
            run.fleet.nodes.iter().filter(|(validator, _)| run.fleet.honest.contains(**validator));
        let furthest =
            honest.map(|(_, nodes)| &nodes[0]).max_by_key(|node| node.status().commit_index);
        if let Some(node) = furthest {
            report.dag = dag::view(node, &report).await.ok().map(Arc::new);
        }
    }
    run.fleet.stop_all().await;
    Ok(report)
}

/// Has the user's code make each node's builder, only to [`vet`](Scenario::vet) it.
#[cfg(feature = "loopback")]
pub(crate) fn vet_nodes(scenario: &Scenario) {
    let keys = hammerhead_actors::config::Keys::from_seed(&[0; 32]);
    let member = keys.member("", hammerhead_protocol::Stake(1));
    let Ok(committee) = Committee::new(vec![member], scenario.parameters.clone()) else { return };
    let auditor = Arc::new(Mutex::new(Auditor::new(scenario, Instant::now())));
    for me in (0..).map(ValidatorId).take(scenario.seats().len()) {
        let inspector = Inspector::new(me, &[], auditor.clone());
        let node = NodeBuilder::new(committee.clone(), keys.identity());
        let node = scenario.hooks.nodes.iter().fold(node, |node, hook| hook(me, node, &inspector));
        // The scenario remembers a refusal.
        scenario.vet(&node).unwrap_or_default();
    }
}

impl<H: Host> Run<'_, H> {
    /// Lets a moment pass. False if the run is pointless from here on.
    async fn tick(&mut self, closing: bool) -> bool {
        sleep(TICK).await;
        if let Err(error) = self.fleet.update(self.started.elapsed(), closing, &self.load).await {
            self.auditor.lock().violate("stays-up", format!("a validator cannot restart: {error}"));
        }
        self.adopt_orphans();
        self.look_for_harm();
        self.auditor.lock().violations.is_empty()
    }

    fn look_for_harm(&self) {
        let (is_calm, auditor) = (self.fleet.is_calm(), &mut *self.auditor.lock());
        let Some(harm) = &mut auditor.harm else { return };
        if !is_calm {
            harm.disturbed();
        }
        let (ledger, mut breaches) = (&self.load.borrow().ledger, Vec::new());
        let is_judged = |validator: &ValidatorId| {
            self.fleet.honest.contains(*validator) && self.fleet.nodes.contains_key(validator)
        };
        for (validator, disk) in self.fleet.disks.iter().filter(|(owner, _)| is_judged(owner)) {
            breaches.extend(harm.execution(*validator));
            breaches.extend(harm.disk(*validator, &**disk));
        }
        if let Some(oldest) = ledger.open().find(|request| is_judged(&request.validator)) {
            breaches.extend(harm.latency(oldest.validator, ledger.due_at(oldest)));
        }
        breaches.into_iter().for_each(|(invariant, detail)| auditor.violate(invariant, detail));
    }

    /// Has the auditor watch for the transactions whose clients will get no answer.
    fn adopt_orphans(&self) {
        let generator = &mut *self.load.borrow_mut();
        for request in generator.ledger.take_orphans() {
            let (bytes, _) = generator.transactions.encode(request.numbers.clone(), usize::MAX);
            let Ok(batch) = Batch::parse(bytes, self.fleet.host.committee().parameters()) else {
                continue;
            };
            for (id, number) in batch.ids().iter().zip(request.numbers) {
                let measured = generator.ledger.measured(&(number..number + 1)) > 0;
                self.auditor.lock().expect(id, request.validator, measured);
            }
        }
    }

    async fn apply_load(&mut self, controls: &mut Controls<'_>) {
        let sending = tokio::task::spawn_local(generate(self.load.clone(), H::LOAD_TICK));
        let mut reported = self.started;
        while !self.load.borrow().ledger.is_over(Instant::now()) {
            if !self.tick(false).await || (controls.interrupted)() {
                let end = self.started.elapsed().min(self.auditor.lock().window.end);
                (self.load.borrow_mut().ledger.end, self.auditor.lock().window.end) =
                    (Some(end), end);
            }
            if reported.elapsed() >= PROGRESS_INTERVAL {
                reported = Instant::now();
                (controls.progress)(&self.progress());
            }
        }
        if let Err(error) = sending.await {
            std::panic::resume_unwind(error.into_panic());
        }
    }

    fn progress(&self) -> Progress {
        let (auditor, ledger) = (self.auditor.lock(), &self.load.borrow().ledger);
        Progress {
            elapsed: self.started.elapsed(),
            total: ledger.end,
            commit: auditor.commit,
            confirmed: ledger.confirmed_ever,
            demoted: auditor
                .history
                .standings
                .last()
                .map(|last| last.demoted.clone())
                .unwrap_or_default(),
        }
    }

    /// Waits for the faults to heal, then for every connected validator to reach the last epoch,
    /// commit again and execute what it accepted. Returns those validators, or nobody if the run
    /// was cut short.
    async fn drain(&mut self, limit: Duration) -> ValidatorSet {
        let mut healed: Option<(Instant, CommitIndex, ValidatorSet)> = None;
        let mut last_epoch = (None, Instant::now());
        while self.tick(true).await {
            if self.started.elapsed() < self.fleet.healed_at() + TICK {
                healed = None;
                continue;
            }
            let (since, furthest, connected) = *healed.get_or_insert_with(|| {
                let connected = self.fleet.connected();
                (Instant::now(), self.auditor.lock().commit, connected)
            });
            let behind = |validator: &ValidatorId| {
                let status = self.fleet.nodes.get(validator).map(|nodes| nodes[0].status());
                status.is_some_and(|status| {
                    status.commit_index <= furthest || status.epoch < self.fleet.due_epoch()
                })
            };
            let laggard = connected.iter().find(behind);
            let owed = |validator: ValidatorId| {
                connected.contains(validator) || since.elapsed() < COURTESY
            };
            let waiting = self.load.borrow().ledger.open().any(|request| owed(request.validator))
                || self.auditor.lock().awaited.values().any(|(validator, _)| owed(*validator));
            if laggard.is_none() && !waiting {
                return connected;
            }
            // Changes follow one another, and where rounds take seconds each of them takes long.
            let nodes = connected.iter().filter_map(|validator| self.fleet.nodes.get(&validator));
            let epoch = nodes.map(|nodes| nodes[0].status().epoch).min();
            if epoch > last_epoch.0 {
                last_epoch = (epoch, Instant::now());
            }
            if since.max(last_epoch.1).elapsed() >= limit {
                if let Some(validator) = laggard {
                    let Status { health, epoch, .. } = self.fleet.nodes[&validator][0].status();
                    let limit = limit.as_secs();
                    let detail = if epoch < self.fleet.due_epoch() {
                        format!(
                            "validator {validator} is still in epoch {epoch} after {limit} s: {health}"
                        )
                    } else {
                        format!("validator {validator} made no new commit in {limit} s: {health}")
                    };
                    self.auditor.lock().violate("commits-again", detail);
                }
                return connected;
            }
        }
        ValidatorSet::default()
    }

    fn conclude(&self, scenario: &Scenario, connected: ValidatorSet) -> Report {
        self.load.borrow_mut().ledger.close();
        self.adopt_orphans();
        let (mut report, auditor) = (self.load.borrow().ledger.report(), &mut *self.auditor.lock());
        report.lost = auditor
            .awaited
            .values()
            .filter(|(validator, _)| connected.contains(*validator))
            .count() as u64;
        if report.lost > 0 {
            auditor.violate(
                "accepted-executes",
                format!("{} accepted transactions never executed", report.lost),
            );
        }
        let skipped = auditor.skipped_ever;
        if let Some(bound) = utilization::bound(scenario, self.fleet.host.committee())
            .filter(|bound| skipped > *bound)
        {
            auditor.violate(
                "leader-utilization",
                format!("{skipped} leaders were skipped, and the bound is {bound}"),
            );
        }
        let history = &auditor.history;
        let last_swap = history.standings.iter().rfind(|change| change.at <= auditor.window.end);
        let latency_by_second = std::mem::take(&mut report.history.latency_by_second);
        Report {
            validators: scenario.stakes.len(),
            committed: report.committed + auditor.rescued,
            commits: history.anchors.iter().sum(),
            skipped_leaders: history.skips.iter().sum(),
            demoted: last_swap.map(|change| change.demoted.clone()).unwrap_or_default(),
            agreed: !auditor
                .violations
                .iter()
                .any(|each| AGREEMENT.contains(&each.invariant.as_str())),
            equivocations: auditor.equivocations,
            violations: auditor.violations.clone(),
            history: crate::History { latency_by_second, ..history.clone() },
            ..report
        }
    }
}
