//! A run, described once for the simulator and for real sockets.

mod change;
mod file;

use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::config::Tuning;
use hammerhead_actors::store::Store;
use hammerhead_actors::{Application, Bytes, Event, NodeBuilder};
use hammerhead_protocol::{Parameters, Stake, Stakes, ValidatorId};

pub(crate) use self::change::Change;
use crate::load::Workload;
use crate::{Fault, Network, RunError};

const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const DEFAULT_LOAD: u64 = 1000;
pub(crate) const MAX_LOAD: u64 = 100_000_000;
pub(crate) const MAX_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

type Customize = Arc<dyn Fn(ValidatorId, NodeBuilder) -> NodeBuilder + Send + Sync>;
type WrapStore = Arc<dyn Fn(ValidatorId, Arc<dyn Store>) -> Arc<dyn Store> + Send + Sync>;
pub(crate) type Check = Box<dyn FnMut(ValidatorId, &Event) -> Result<(), String> + Send>;

/// The parts of a scenario that are code, and that a file therefore cannot hold.
#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub(crate) nodes: Vec<Customize>,
    pub(crate) stores: Vec<WrapStore>,
    pub(crate) workload: Option<Workload>,
    pub(crate) invariants: Vec<(String, Arc<dyn Fn() -> Check + Send + Sync>)>,
}

/// A committee, its load and its faults. Run it with [`simulate`](Self::simulate), or with
/// `run_on_loopback`.
///
/// ```
/// use hammerhead_testkit::{Fault, Network, Scenario, secs};
///
/// let report = Scenario::validators(4)
///     .network(Network::aws())
///     .load(100)
///     .duration(secs(30))
///     .fault(Fault::crash([3]).at(secs(5)))
///     .simulate(1)?;
/// assert!(report.passed());
/// assert_eq!(report.demoted[0].0, 3);
/// # Ok::<(), hammerhead_testkit::RunError>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Scenario {
    pub(crate) stakes: Vec<Stake>,
    pub(crate) crashed: usize,
    pub(crate) load: Option<u64>,
    pub(crate) load_to: Vec<ValidatorId>,
    pub(crate) tx_size: usize,
    pub(crate) duration: Option<Duration>,
    pub(crate) warmup: Duration,
    pub(crate) parameters: Parameters,
    pub(crate) tuning: Tuning,
    pub(crate) network: Network,
    pub(crate) cores: usize,
    pub(crate) real_bls: bool,
    pub(crate) seed: Option<u64>,
    pub(crate) faults: Vec<Fault>,
    pub(crate) changes: Vec<Change>,
    pub(crate) keep_dag: bool,
    /// In place of the host's own, while a failure is being shrunk.
    pub(crate) drain_limit: Option<Duration>,
    pub(crate) hooks: Hooks,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            stakes: vec![Stake(1); 4],
            crashed: 0,
            load: None,
            load_to: Vec::new(),
            tx_size: 512,
            duration: None,
            warmup: Duration::ZERO,
            parameters: Parameters::newest(),
            tuning: Tuning::default(),
            network: Network::lan(),
            cores: 8,
            real_bls: false,
            seed: None,
            faults: Vec::new(),
            changes: Vec::new(),
            keep_dag: false,
            drain_limit: None,
            hooks: Hooks::default(),
        }
    }
}

impl Scenario {
    /// `count` validators with equal stakes that run `counter`, with 1,000 transactions of 512
    /// bytes a second for ten seconds.
    pub fn validators(count: u16) -> Self {
        Self::default().resize(count)
    }

    /// Changes the number of validators. If it differs, the stakes become equal.
    pub fn resize(self, count: u16) -> Self {
        if self.stakes.len() == usize::from(count) {
            self
        } else {
            self.stakes(vec![1; count.into()])
        }
    }

    /// One validator for each of `stakes`.
    pub fn stakes(self, stakes: impl IntoIterator<Item = u64>) -> Self {
        Self { stakes: stakes.into_iter().map(Stake).collect(), ..self }
    }

    /// The last `count` validators never start.
    pub fn crashed(self, count: usize) -> Self {
        Self { crashed: count, ..self }
    }

    /// Transactions per second, spread over the validators that are up.
    pub fn load(self, per_second: u64) -> Self {
        Self { load: Some(per_second), ..self }
    }

    /// Sends the load only to these validators. While none of them is up, it counts as refused.
    pub fn load_to(self, validators: impl IntoIterator<Item = u16>) -> Self {
        Self { load_to: validators.into_iter().map(ValidatorId).collect(), ..self }
    }

    /// The size of each payload.
    pub fn tx_size(self, bytes: usize) -> Self {
        Self { tx_size: bytes, ..self }
    }

    /// How long to measure.
    pub fn duration(self, duration: Duration) -> Self {
        Self { duration: Some(duration), ..self }
    }

    /// How long to run under load before measuring.
    pub fn warmup(self, warmup: Duration) -> Self {
        Self { warmup, ..self }
    }

    /// Changes the protocol's parameters.
    pub fn parameters(mut self, change: impl FnOnce(&mut Parameters)) -> Self {
        change(&mut self.parameters);
        self
    }

    /// Changes every node's timing and limits.
    pub fn tuning(mut self, change: impl FnOnce(&mut Tuning)) -> Self {
        change(&mut self.tuning);
        self
    }

    /// The links. On loopback only their median delays are applied.
    pub fn network(self, network: Network) -> Self {
        Self { network, ..self }
    }

    /// How many cores each simulated validator has. The default is 8.
    pub fn cores(self, cores: usize) -> Self {
        Self { cores, ..self }
    }

    /// Has the simulator compute real BLS signatures, not a cheap stand-in.
    pub fn real_bls(self) -> Self {
        Self { real_bls: true, ..self }
    }

    /// Adds a fault.
    pub fn fault(mut self, fault: Fault) -> Self {
        self.faults.push(fault);
        self
    }

    /// Keeps the DAG for [`Report::dag_page`](crate::Report::dag_page).
    pub fn keep_dag(self) -> Self {
        Self { keep_dag: true, ..self }
    }

    /// Runs an application that `make` returns, in place of `counter`.
    pub fn application<A: Application>(self, make: impl Fn() -> A + Send + Sync + 'static) -> Self {
        self.each_node(move |_, node| node.application(make()))
    }

    /// Makes the payload of each transaction from its number, in place of random bytes.
    pub fn workload(mut self, payload: impl Fn(u64) -> Bytes + Send + Sync + 'static) -> Self {
        self.hooks.workload = Some(Arc::new(payload));
        self
    }

    /// Changes each node's builder, at every start. The node still counts as honest.
    pub fn each_node(
        mut self,
        customize: impl Fn(ValidatorId, NodeBuilder) -> NodeBuilder + Send + Sync + 'static,
    ) -> Self {
        self.hooks.nodes.push(Arc::new(customize));
        self
    }

    /// Puts a store of your own in front of each node's disk, at every start.
    pub fn each_store<S: Store>(
        mut self,
        wrap: impl Fn(ValidatorId, Arc<dyn Store>) -> S + Send + Sync + 'static,
    ) -> Self {
        self.hooks.stores.push(Arc::new(move |validator, disk| Arc::new(wrap(validator, disk))));
        self
    }

    /// Adds an invariant. For each run `make` gives a check, which sees every honest validator's
    /// events and fails the run by returning an error.
    pub fn invariant<C>(mut self, name: &str, make: impl Fn() -> C + Send + Sync + 'static) -> Self
    where
        C: FnMut(ValidatorId, &Event) -> Result<(), String> + Send + 'static,
    {
        self.hooks.invariants.push((name.into(), Arc::new(move || Box::new(make()))));
        self
    }

    /// The seed that the scenario's file names, if it does.
    pub fn seed(&self) -> Option<u64> {
        self.seed
    }

    /// Whether no duration was set, so that `testnet` runs until it is stopped.
    pub fn is_open_ended(&self) -> bool {
        self.duration.is_none()
    }

    pub(crate) fn measured(&self) -> Duration {
        self.duration.unwrap_or(DEFAULT_DURATION)
    }

    pub(crate) fn rate(&self) -> u64 {
        self.load.unwrap_or(DEFAULT_LOAD)
    }

    pub(crate) fn loads(&self, validator: ValidatorId) -> bool {
        self.load_to.is_empty() || self.load_to.contains(&validator)
    }

    /// The first mistake in the settings, which a run would also report.
    pub fn check(&self) -> Result<(), RunError> {
        self.first_mistake().map_err(RunError::Invalid)
    }

    fn first_mistake(&self) -> Result<(), String> {
        let stakes = Stakes::new(self.stakes.iter().copied()).map_err(|error| error.to_string())?;
        self.parameters.check().map_err(|error| error.to_string())?;
        self.tuning.check().map_err(|error| error.to_string())?;
        self.network.check().map_err(|cause| format!("`network`: {cause}"))?;
        let (count, largest) = (stakes.count(), self.parameters.max_transaction_bytes);
        let mistakes = [
            (self.crashed >= count, format!("`crashed` must be less than the {count} validators")),
            (
                self.load_to.iter().any(|validator| validator.index() >= count),
                format!("`load_to` must name validators from 0 to {}", count - 1),
            ),
            (self.tx_size > largest, format!("`tx_size` must be at most {largest}")),
            (self.rate() > MAX_LOAD, format!("`load` must be at most {MAX_LOAD}")),
            (self.measured().is_zero(), "`duration` must be more than 0".into()),
            (
                self.measured().max(self.warmup) > MAX_TIME,
                "`duration` and `warmup` must be under a year".into(),
            ),
            (!(1..=1024).contains(&self.cores), "`cores` must be from 1 to 1024".into()),
        ];
        if let Some((_, mistake)) = mistakes.into_iter().find(|(made, _)| *made) {
            return Err(mistake);
        }
        self.check_changes()?;
        for (number, fault) in (1..).zip(&self.faults) {
            fault
                .check(self.seats().len())
                .map_err(|cause| format!("fault {number} (`{}`): {cause}", fault.name()))?;
        }
        Ok(())
    }
}
