//! A scenario on this machine's real parts: libp2p, RocksDB, BLS and the HTTP API.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use hammerhead_actors::config::{
    FileError, Genesis, GenesisError, Keys, LocalValidator, NodeConfig, read_committee,
};
use hammerhead_actors::messages::{Incoming, PeerMessage};
use hammerhead_actors::store::{RocksStore, Store};
use hammerhead_actors::{Node, NodeBuilder, NodeError, random_nonce};
use hammerhead_net::{Contact, Libp2pConfig, Libp2pTransport, NodeClient, Transport};
use hammerhead_protocol::{Committee, Timestamp, ValidatorId};
use slog::{Logger, o};
use tempfile::TempDir;
use tokio::sync::oneshot;
use tokio::task::LocalSet;

use crate::fault::{Delay, Kind, Trigger};
use crate::load::Target;
use crate::run::{Controls, Host, run, vet_nodes};
use crate::{Network, Progress, Report, RunError, Scenario};

/// Short enough to add little latency, long enough for requests not to be the main cost.
pub(crate) const HTTP_LOAD_TICK: Duration = Duration::from_millis(2);
pub(crate) const HTTP_DRAIN_LIMIT: Duration = Duration::from_secs(30);

/// Ends a run's load early. The run still drains and reports. Clones share it.
#[derive(Debug, Clone, Default)]
pub struct Interrupt(Arc<AtomicBool>);

impl Interrupt {
    /// Ends the load now.
    pub fn fire(&self) {
        self.0.store(true, Ordering::Relaxed);
    }

    pub(crate) fn has_fired(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }
}

type OnReady = Box<dyn FnMut(&[LocalValidator]) + Send>;

/// A scenario about to run on loopback.
#[must_use]
pub struct Testnet {
    scenario: Scenario,
    folder: Option<PathBuf>,
    logger: Logger,
    interrupt: Option<Interrupt>,
    ready: OnReady,
    progress: Box<dyn FnMut(&Progress) + Send>,
}

impl Scenario {
    /// Runs the scenario in real time, with its data in a temporary folder.
    pub async fn run_on_loopback(&self) -> Result<Report, RunError> {
        self.testnet().run().await
    }

    /// The files of all who are ever validators.
    pub(crate) fn genesis(&self) -> Genesis {
        let genesis = Genesis::new(self.seats())
            .topology(self.topology.clone())
            .parameters(self.parameters.clone());
        self.hooks.application_name.iter().fold(genesis, Genesis::app).tuning(self.tuning.clone())
    }

    /// Names the application in the configs that a [`Testnet`] or a [`Bench`](crate::Bench)
    /// writes, for the program that runs them. The default is `counter`.
    pub fn application_name(mut self, name: &str) -> Self {
        self.hooks.application_name = Some(name.into());
        self
    }

    /// Prepares a run on loopback, with more control than
    /// [`run_on_loopback`](Self::run_on_loopback) gives.
    pub fn testnet(&self) -> Testnet {
        Testnet {
            scenario: self.clone(),
            folder: None,
            logger: Logger::root(slog::Discard, o!()),
            interrupt: None,
            ready: Box::new(|_| ()),
            progress: Box::new(|_| ()),
        }
    }
}

impl Testnet {
    /// Keeps the keys, configs and data in `folder`, where `hammerhead run` can use them.
    pub fn folder(self, folder: impl Into<PathBuf>) -> Self {
        Self { folder: Some(folder.into()), ..self }
    }

    /// Where the nodes log.
    pub fn logger(self, logger: Logger) -> Self {
        Self { logger, ..self }
    }

    /// Lets the run be ended early. A scenario without a duration then runs until that happens,
    /// and has no load unless it names one.
    pub fn interrupt(self, interrupt: Interrupt) -> Self {
        Self { interrupt: Some(interrupt), ..self }
    }

    /// Called once the nodes serve clients, with those that have started.
    pub fn on_ready(self, ready: impl FnMut(&[LocalValidator]) + Send + 'static) -> Self {
        Self { ready: Box::new(ready), ..self }
    }

    /// Called five times a second.
    pub fn on_progress(self, progress: impl FnMut(&Progress) + Send + 'static) -> Self {
        Self { progress: Box::new(progress), ..self }
    }

    /// Runs it, on threads of its own.
    pub async fn run(self) -> Result<Report, RunError> {
        on_own_thread(|| self.run_here()).await
    }

    async fn run_here(mut self) -> Result<Report, RunError> {
        let trial = self.scenario.trial();
        // Files are never overwritten, so a run in a kept folder cannot start over.
        if self.folder.is_some() {
            vet_nodes(&trial);
        }
        if trial.fallback().is_none() {
            let outcome = self.run_once(&trial).await;
            if trial.fallback().is_none() {
                return outcome;
            }
        }
        self.run_once(&trial.fallback().unwrap_or(trial)).await
    }

    async fn run_once(&mut self, scenario: &Scenario) -> Result<Report, RunError> {
        scenario.check()?;
        let simulated_only = |fault: &&crate::Fault| {
            matches!(fault.kind, Kind::PowerLoss) || matches!(fault.start, Trigger::Step(_))
        };
        if let Some(fault) = scenario.faults.iter().find(simulated_only) {
            let what =
                if matches!(fault.kind, Kind::PowerLoss) { "`power-loss`" } else { "`at_step`" };
            return Err(RunError::Invalid(format!(
                "{what} cannot be made real on sockets and disks; run this scenario with `sim`"
            )));
        }
        if self.folder.is_some() && scenario.seats().len() > scenario.stakes.len() {
            return Err(invalid(
                "the files of a network that validators join cannot be kept in a folder",
            ));
        }
        let temporary;
        let folder = match &self.folder {
            Some(folder) => folder.as_path(),
            None => {
                temporary = temporary_folder()?;
                temporary.path()
            }
        };
        let (mut machine, mut files) = Machine::new(scenario, folder, self.logger.clone())?;
        files.drain(scenario.stakes.len() - scenario.crashed..scenario.seats().len());
        let endless = scenario.duration.is_none() && self.interrupt.is_some();
        let controls = Controls {
            measured: (!endless).then(|| scenario.measured()),
            rate: if endless { scenario.load.unwrap_or(0) } else { scenario.rate() },
            ready: &mut || (self.ready)(&files),
            progress: &mut self.progress,
            interrupted: &|| self.interrupt.as_ref().is_some_and(Interrupt::has_fired),
        };
        run(scenario, &mut machine, random_seed(), controls).await
    }
}

pub(crate) fn temporary_folder() -> Result<TempDir, RunError> {
    tempfile::Builder::new().prefix("hammerhead-").tempdir().map_err(failed)
}

pub(crate) fn failed(error: impl std::fmt::Display) -> RunError {
    RunError::Failed(error.to_string())
}

pub(crate) fn invalid(error: impl std::fmt::Display) -> RunError {
    RunError::Invalid(error.to_string())
}

pub(crate) fn random_seed() -> u64 {
    u128::from_le_bytes(random_nonce().0) as u64
}

/// A load's tasks are not `Send`, and should not compete with the caller's.
pub(crate) async fn on_own_thread<F: Future<Output = Result<Report, RunError>>>(
    task: impl FnOnce() -> F + Send + 'static,
) -> Result<Report, RunError> {
    let (report, outcome) = oneshot::channel();
    let run = move || {
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed);
        drop(report.send(runtime.and_then(|runtime| LocalSet::new().block_on(&runtime, task()))));
    };
    std::thread::Builder::new().name("load".into()).spawn(run).map_err(failed)?;
    outcome.await.unwrap_or_else(|_| Err(failed("the run panicked")))
}

struct Seat {
    config: NodeConfig,
    keys: Keys,
    client: NodeClient,
}

struct Machine {
    committee: Arc<Committee>,
    network: Network,
    seats: Vec<Seat>,
    logger: Logger,
    started: Timestamp,
}

impl Machine {
    fn new(
        scenario: &Scenario,
        folder: &Path,
        logger: Logger,
    ) -> Result<(Self, Vec<LocalValidator>), RunError> {
        let files = scenario.genesis().write(folder).map_err(|error| match error {
            GenesisError::NoFreePorts(_) | GenesisError::Keys(_) => failed(error),
            _ => invalid(error),
        })?;
        let seat = |files: &LocalValidator| {
            let read = || -> Result<_, FileError> {
                let config = NodeConfig::load(&files.config)?;
                Ok((Keys::load(&config.keys)?, config))
            };
            let (keys, config) = read().map_err(failed)?;
            Ok(Seat {
                config,
                keys,
                client: NodeClient::new(&files.http)
                    .map_err(failed)?
                    .timeout(crate::scenario::MAX_TIME),
            })
        };
        let seats = files.iter().map(seat).collect::<Result<Vec<_>, RunError>>()?;
        let committee = Arc::new(read_committee(&seats[0].config.committee).map_err(failed)?);
        let started =
            Timestamp(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64);
        Ok((Self { committee, network: scenario.network.clone(), seats, logger, started }, files))
    }
}

impl Host for Machine {
    const LOAD_TICK: Duration = HTTP_LOAD_TICK;
    const DRAIN_LIMIT: Duration = HTTP_DRAIN_LIMIT;

    fn committee(&self) -> &Arc<Committee> {
        &self.committee
    }

    fn time_at_start(&self) -> Timestamp {
        self.started
    }

    fn contacts(&self) -> Vec<Contact> {
        let contact = |Seat { keys, config, .. }: &Seat| Contact {
            identity: keys.identity(),
            addresses: config.listen.clone(),
        };
        self.seats.iter().map(contact).collect()
    }

    fn give_network_key(&self, validator: ValidatorId, node: NodeBuilder) -> NodeBuilder {
        node.network_key(self.seats[validator.index()].keys.network_key())
    }

    fn transport(
        &mut self,
        validator: ValidatorId,
        genesis: &Committee,
    ) -> Result<Arc<dyn Transport>, NodeError> {
        let Seat { config, keys, .. } = &self.seats[validator.index()];
        let frame = PeerMessage::max_frame_bytes_ever();
        let config =
            Libp2pConfig::new(keys.network_key(), genesis.chain(), config.listen.clone(), frame);
        Ok(Arc::new(Libp2pTransport::new(config)))
    }

    fn prepare(
        &mut self,
        me: ValidatorId,
        copy: usize,
        genesis: &Arc<Committee>,
    ) -> Result<(NodeBuilder, Arc<dyn Store>), NodeError> {
        let Seat { config, keys, .. } = &self.seats[me.index()];
        let mut node = NodeBuilder::new(genesis.clone(), keys.identity()).signer(keys.signer());
        node = node.logger(self.logger.new(o!("validator" => me.0)));
        if let Some(address) = config.http.filter(|_| copy == 0) {
            node = node.http(address);
        }
        if self.network != Network::lan() {
            let (network, committee) = (self.network.clone(), self.committee.clone());
            node = node.intercept(move |next, _| {
                let (network, committee) = (network.clone(), committee.clone());
                Delay::new(next, move |incoming: &Incoming| {
                    let from = committee.validator(&incoming.from);
                    from.map_or(Duration::ZERO, |from| network.delay(from.index(), me.index(), 0.5))
                })
            });
        }
        let data = if copy == 0 { config.data.clone() } else { config.data.with_extension("twin") };
        Ok((node, Arc::new(RocksStore::open(data)?)))
    }

    async fn start(&mut self, _: ValidatorId, node: NodeBuilder) -> Result<Node, NodeError> {
        node.start().await
    }

    async fn stop(&mut self, _: ValidatorId, nodes: Vec<Node>, _: bool) {
        for node in nodes {
            // The fleet has already noted a failure.
            node.shutdown().await.unwrap_or_default();
        }
    }

    fn target(&self, validator: ValidatorId, _: &Node) -> Target {
        Target::Http(self.seats[validator.index()].client.clone())
    }
}
