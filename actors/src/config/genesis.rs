//! Writes the files of a network that runs on one machine.

use std::io;
use std::path::{Path, PathBuf};

use hammerhead_protocol::{
    Committee, CommitteeError, Parameters, PolicyError, Stake, StakeError, Stakes,
};
use serde::{Deserialize, Serialize};

use super::committee::check_built_in_policy;
use super::committee::member_to_toml;
use super::new_files::NewFiles;
use super::node::default_app;
use super::ports::{Ports, STRIDE};
use super::{FileError, Keys, NodeFolder, Peer, Topology, TopologyError, Tuning, TuningError};

/// Why no network was written.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum GenesisError {
    /// The stakes cannot form a committee.
    #[error(transparent)]
    Stakes(#[from] StakeError),
    /// A parameter is out of range.
    #[error(transparent)]
    Committee(#[from] CommitteeError),
    /// A built-in policy refuses its options.
    #[error(transparent)]
    Policy(#[from] PolicyError),
    /// A setting is out of range.
    #[error(transparent)]
    Tuning(#[from] TuningError),
    /// The network could not work under its topology.
    #[error(transparent)]
    Topology(#[from] TopologyError),
    /// The ports from the base port on are not all ports.
    #[error(
        "the base port is {base}; for {validators} validators it must be from 1 to {}",
        (1 << 16) - STRIDE * validators
    )]
    BasePort {
        /// The base port.
        base: u16,
        /// How many validators need ports.
        validators: usize,
    },
    /// Too few ports are free.
    #[error("cannot find free ports on 127.0.0.1: {0}")]
    NoFreePorts(io::Error),
    /// No keys could be made.
    #[error(transparent)]
    Keys(io::Error),
    /// A file exists or cannot be written.
    #[error(transparent)]
    File(#[from] FileError),
}

/// A validator or a relay that [`Genesis`] has set up.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct LocalValidator {
    /// Its config file.
    pub config: PathBuf,
    /// Its data folder, which it makes when it first runs.
    pub data: PathBuf,
    /// The URL of its HTTP API.
    pub http: String,
}

/// A new network on loopback.
///
/// ```
/// use hammerhead_actors::config::{Genesis, NodeConfig};
/// use hammerhead_protocol::Stake;
///
/// let folder = tempfile::tempdir()?;
/// let validators = Genesis::new([Stake(1); 4]).app("kv").write(&folder)?;
/// assert_eq!(NodeConfig::load(&validators[3].config)?.app, "kv");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Genesis {
    stakes: Vec<Stake>,
    parameters: Parameters,
    tuning: Tuning,
    app: String,
    base_port: Option<u16>,
    topology: Topology,
}

impl Genesis {
    /// The name of the committee file in the network's folder.
    pub const COMMITTEE_FILE: &str = "committee.toml";

    /// A validator for each stake, on free ports and with defaults for the rest.
    pub fn new(stakes: impl IntoIterator<Item = Stake>) -> Self {
        Self {
            stakes: stakes.into_iter().collect(),
            parameters: Parameters::newest(),
            tuning: Tuning::default(),
            app: default_app(),
            base_port: None,
            topology: Topology::full(),
        }
    }

    /// Sets the protocol's parameters, which [`Parameters::for_new_network`] completes. A policy
    /// that is not built in is taken on trust.
    pub fn parameters(self, parameters: Parameters) -> Self {
        Self { parameters, ..self }
    }

    /// Sets every validator's tuning.
    pub fn tuning(self, tuning: Tuning) -> Self {
        Self { tuning, ..self }
    }

    /// Names the application.
    pub fn app(self, app: impl Into<String>) -> Self {
        Self { app: app.into(), ..self }
    }

    /// Has each node connect to its neighbours in `topology` and to nobody else, in every epoch.
    pub fn topology(self, topology: Topology) -> Self {
        Self { topology, ..self }
    }

    /// Gives node `i` port `base + 10 i` for peers, and the next one for clients.
    pub fn base_port(self, base: u16) -> Self {
        Self { base_port: Some(base), ..self }
    }

    /// Writes the committee file and a folder for each node into `folder`: everything or nothing,
    /// and never over an existing file. It returns the validators and then the relays, with
    /// absolute paths.
    pub fn write(&self, folder: impl AsRef<Path>) -> Result<Vec<LocalValidator>, GenesisError> {
        let folder = folder.as_ref();
        Stakes::new(self.stakes.iter().copied())?;
        self.tuning.check()?;

        let graph = self.topology.graph(self.stakes.len())?;
        let ports = self.ports(graph.nodes())?;
        let keys = ports.iter().map(|_| Keys::generate()).collect::<Result<Vec<_>, _>>();
        let keys = keys.map_err(GenesisError::Keys)?;
        let addresses =
            |node: usize| if graph.is_hidden(node) { Vec::new() } else { ports[node].multiaddrs() };
        let peer = |node: usize| Peer::new(keys[node].identity(), addresses(node));

        let mut files = NewFiles::default();
        let (mut members, mut validators) = (Vec::new(), Vec::new());
        for (number, (keys, ports)) in keys.iter().zip(&ports).enumerate() {
            let stake = self.stakes.get(number);
            let name = format!("{}-{number}", if stake.is_some() { "validator" } else { "relay" });
            let home = NodeFolder::new(folder.join(&name))?;
            let http = format!("http://{}", ports.http());

            if let Some(stake) = stake {
                let mut member = keys.member(name, *stake);
                member.addresses = addresses(number);
                member.api = Some(http.clone());
                files.public(home.member(), member_to_toml(&member));
                members.push(member);
            }

            let mut config = NodeFolder::template(Path::new("..").join(Self::COMMITTEE_FILE));
            config.listen = addresses(number);
            if !graph.is_plain_mesh() {
                config.peers = graph.neighbours(number).map(peer).collect();
                config.only_peers = !config.peers.is_empty();
            }
            config.http = Some(ports.http());
            config.app.clone_from(&self.app);
            config.tuning.clone_from(&self.tuning);
            home.add_to(&mut files, &config, &keys.into())?;
            let data = home.resolve(config.data);
            validators.push(LocalValidator { config: home.config(), data, http });
        }
        let committee = Committee::new(members, self.parameters.clone().for_new_network())?;
        check_built_in_policy(&committee)?;
        files.public(folder.join(Self::COMMITTEE_FILE), committee.to_toml()).write()?;
        Ok(validators)
    }

    fn ports(&self, validators: usize) -> Result<Vec<Ports>, GenesisError> {
        match self.base_port {
            Some(base) => Ports::from_base(base, validators)
                .ok_or(GenesisError::BasePort { base, validators }),
            None => Ports::pick(validators).map_err(GenesisError::NoFreePorts),
        }
    }
}
