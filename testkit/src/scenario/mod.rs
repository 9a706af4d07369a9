//! A run, described once for the simulator and for real sockets.

mod amendment;
mod change;
mod file;
mod hooks;
mod preset;
mod protocol;
mod topology;

use std::time::Duration;

use hammerhead_actors::config::{Topology, Tuning};
use hammerhead_protocol::{Parameters, Stake, Stakes, ValidatorId};

pub(crate) use self::amendment::Amendment;
pub(crate) use self::change::Change;
pub(crate) use self::hooks::{Check, Hooks};
pub use self::preset::Preset;
use self::protocol::ProtocolChoice;
use crate::{Fault, Network, RunError};

const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const DEFAULT_LOAD: u64 = 1000;
const MAX_EXECUTION_TIME: Duration = Duration::from_secs(1);
pub(crate) const MAX_LOAD: u64 = 100_000_000;
pub(crate) const MAX_TIME: Duration = Duration::from_secs(365 * 24 * 3600);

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
    pub(crate) protocol_choice: ProtocolChoice,
    pub(crate) tuning: Tuning,
    pub(crate) network: Network,
    pub(crate) topology: Topology,
    pub(crate) cores: usize,
    pub(crate) execution_time: Duration,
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
            protocol_choice: ProtocolChoice::default(),
            tuning: Tuning::default(),
            network: Network::lan(),
            topology: Topology::full(),
            cores: 8,
            execution_time: Duration::ZERO,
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

    /// Makes each transaction take this long to execute, one after another, on top of any real
    /// time that it takes. By default simulated execution takes none.
    pub fn execution_time(self, each: Duration) -> Self {
        Self { execution_time: each, ..self }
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
        let is_relay = validator.index() >= self.seats().len();
        self.load_to.is_empty() && !is_relay || self.load_to.contains(&validator)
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
            (
                self.execution_time > MAX_EXECUTION_TIME,
                format!("`execution_time` must be at most {MAX_EXECUTION_TIME:?}"),
            ),
            (!(1..=1024).contains(&self.cores), "`cores` must be from 1 to 1024".into()),
        ];
        if let Some((_, mistake)) = mistakes.into_iter().find(|(made, _)| *made) {
            return Err(mistake);
        }
        self.check_changes()?;
        let nodes = self.graph()?.nodes();
        self.check_faults_of_relays()?;
        for (number, fault) in (1..).zip(&self.faults) {
            fault
                .check(nodes)
                .and_then(|()| self.check_custom_fault(fault))
                .map_err(|cause| format!("fault {number} (`{}`): {cause}", fault.name()))?;
        }
        Ok(())
    }
}
