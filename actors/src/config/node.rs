//! A node's config file.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use hammerhead_net::{Contact, Guests};
use hammerhead_protocol::Identity;
use hammerhead_protocol::text::{self, TextError};
use serde::{Deserialize, Serialize};

use super::committee::{BadAddress, check_multiaddrs};
use super::file::{MAX_TOML_MIB, check_version, read};
use super::{AbciConfig, ApiConfig, FileError, Peer, Tuning};
use crate::base::logging::LogConfig;

const VERSION: u32 = 1;
const MAX_OBSERVERS: usize = 1024;

/// What a written config says above the line that starts with each of these.
const COMMENTS: &[(&str, &str)] = &[
    ("version =", "A hammerhead node. Paths are relative to this file."),
    ("committee =", "The validators and the protocol's parameters: the same on every node."),
    ("keys =", "This node's secret keys. If the committee lacks them, it observes or relays."),
    ("data =", "Where the node keeps its history and what it has signed."),
    ("listen =", "Where peers connect."),
    ("http =", "Where clients connect. Without [api], anyone may submit. Remove it for no API."),
    ("app =", "The application, the same on every node, such as \"counter\", \"kv\" or \"abci\"."),
    ("join =", "This node waits for a later committee to list it, and follows the present one."),
    (
        "only_peers =",
        "This node connects to its own peers alone, and reaches the rest through them.",
    ),
    ("advertise =", "Where this node tells the network to dial it."),
    ("bootstrap =", "Nodes to dial first, which know where the others are."),
    ("[[peer]]", "A node to stay connected to in every epoch. Without `addresses`, it dials in."),
    ("[[follow]]", "A node that this observer follows."),
    ("[abci]", "The application's own process: \"tcp://HOST:PORT\" or \"unix://PATH\"."),
    ("[observers]", "How many observers may connect. `only = [\"IDENTITY\"]` says which."),
    ("[log]", "Goes to standard error, as \"text\" or \"json\", from \"error\" to \"debug\"."),
    ("[tuning]", "Timing and limits, which may differ from node to node."),
];

/// All that a node needs to start.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NodeConfig {
    version: u32,
    /// The committee file.
    pub committee: PathBuf,
    /// The key file.
    pub keys: PathBuf,
    /// The data folder.
    pub data: PathBuf,
    /// Where to listen for peers, as multiaddrs.
    #[serde(default)]
    pub listen: Vec<String>,
    /// Where to serve the HTTP API, if at all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http: Option<SocketAddr>,
    /// The name of the application, for the program to resolve.
    #[serde(default = "default_app")]
    pub app: String,
    /// Whether the node is to join a later committee. Until then it follows the present one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub join: bool,
    /// Whether the node refuses all transactions.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub read_only: bool,
    /// Whether to connect to [`peers`](Self::peers) alone, and never to a committee's addresses.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub only_peers: bool,
    /// Where the node tells the network to dial it, as multiaddrs.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub advertise: Vec<String>,
    /// Nodes to [`follow`](Self::follow), each as a multiaddr that ends in `/p2p/PEER_ID`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub bootstrap: Vec<String>,
    /// The nodes that it stays connected to in every epoch, and relays with.
    #[serde(default, rename = "peer", skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<Peer>,
    /// Whom to follow: for an observer, or for a node that can reach nobody in its committee file.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub follow: Vec<Upstream>,
    /// How to reach an application that speaks ABCI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub abci: Option<AbciConfig>,
    /// How the HTTP API is guarded.
    #[serde(default, skip_serializing_if = "ApiConfig::is_default")]
    pub api: ApiConfig,
    /// Which observers may follow this node.
    #[serde(default)]
    pub observers: Observers,
    /// How to log.
    #[serde(default)]
    pub log: LogConfig,
    /// Timing and limits.
    #[serde(default)]
    pub tuning: Tuning,
}

pub(super) fn default_app() -> String {
    "counter".into()
}

impl NodeConfig {
    /// A config with these paths, which listens nowhere and has defaults for the rest.
    pub fn new(
        committee: impl Into<PathBuf>,
        keys: impl Into<PathBuf>,
        data: impl Into<PathBuf>,
    ) -> Self {
        Self {
            version: VERSION,
            committee: committee.into(),
            keys: keys.into(),
            data: data.into(),
            listen: Vec::new(),
            http: None,
            app: default_app(),
            join: false,
            read_only: false,
            only_peers: false,
            advertise: Vec::new(),
            bootstrap: Vec::new(),
            peers: Vec::new(),
            follow: Vec::new(),
            abci: None,
            api: ApiConfig::default(),
            observers: Observers::default(),
            log: LogConfig::default(),
            tuning: Tuning::default(),
        }
    }

    /// Reads and checks a config file. Its paths, which are relative to it, become absolute.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let path = path.as_ref();
        let mut config = read(path, MAX_TOML_MIB, Self::from_toml)?;
        let file = std::path::absolute(path).map_err(|error| FileError::new(path, error))?;
        let folder = file.parent().unwrap_or(&file);
        for named in [&mut config.committee, &mut config.keys, &mut config.data] {
            *named = folder.join(&named);
        }
        config.api.resolve(folder);
        config.abci.iter_mut().for_each(|abci| abci.resolve(folder));
        Ok(config)
    }

    pub(super) fn from_toml(bytes: &[u8]) -> Result<Self, TextError> {
        check_version(bytes, VERSION)?;
        let config: Self = text::from_toml(bytes)?;
        config.check_addresses().map_err(|bad| bad.within(bytes))?;
        config.check_peers().map_err(TextError::new)?;
        config.tuning.check().map_err(|error| TextError::new(format!("[tuning]: {error}")))?;
        config
            .observers
            .check()
            .map_err(|cause| TextError::new(format!("[observers]: {cause}")))?;
        config.api.check().map_err(|cause| TextError::new(format!("[api]: {cause}")))?;
        let abci = config.abci.iter().try_for_each(AbciConfig::check);
        abci.map_err(|cause| TextError::new(format!("[abci]: {cause}")))?;
        let paths =
            [("committee", &config.committee), ("keys", &config.keys), ("data", &config.data)];
        match paths.iter().find(|(_, path)| path.as_os_str().is_empty()) {
            Some((key, _)) => Err(TextError::new(format!("`{key}` is empty; give it a path"))),
            None => Ok(config),
        }
    }

    fn check_addresses(&self) -> Result<(), BadAddress> {
        check_multiaddrs("listen", &self.listen)?;
        check_multiaddrs("advertise", &self.advertise)?;
        self.follow.iter().try_for_each(|upstream| check_multiaddrs("follow", &upstream.addresses))
    }

    /// The config as a file with comments. Fails if a path is not Unicode.
    pub fn to_toml(&self) -> Result<String, TextError> {
        let plain = toml::to_string(self).map_err(TextError::new)?;
        let commented = plain.lines().filter(|line| !line.is_empty()).map(|line| {
            match COMMENTS.iter().find(|(start, _)| line.starts_with(start)) {
                Some((_, comment)) => format!("\n# {comment}\n{line}\n"),
                None => format!("{line}\n"),
            }
        });
        Ok(commented.collect::<String>().trim_start().to_owned())
    }

    /// [`follow`](Self::follow) and [`bootstrap`](Self::bootstrap), as a transport takes them.
    pub fn upstreams(&self) -> Vec<Contact> {
        let known = self.bootstrap.iter().filter_map(|address| Contact::at(address).ok());
        self.follow.iter().cloned().map(Contact::from).chain(known).collect()
    }

    /// [`observers`](Self::observers), as a transport takes it.
    pub fn guests(&self) -> Guests {
        self.observers.clone().into()
    }
}

/// A node that an observer follows.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Upstream {
    /// Who must answer.
    pub identity: Identity,
    /// Where to dial it, best first.
    pub addresses: Vec<String>,
}

impl Upstream {
    /// The node `identity`, reached at `addresses`.
    pub fn new(identity: Identity, addresses: Vec<String>) -> Self {
        Self { identity, addresses }
    }
}

impl From<Upstream> for Contact {
    fn from(Upstream { identity, addresses }: Upstream) -> Self {
        Self { identity, addresses }
    }
}

/// The `[observers]` of a config file. By default none may connect.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Observers {
    /// How many may be connected at once.
    pub limit: usize,
    /// If set, nobody else is admitted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub only: Option<Vec<Identity>>,
    /// Whether the node takes no transactions from them.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub read_only: bool,
}

impl Observers {
    fn check(&self) -> Result<(), String> {
        match self.limit {
            0 if self.only.as_ref().is_some_and(|only| !only.is_empty()) => {
                Err("`only` lists observers, but `limit` is 0 and admits none; raise it".into())
            }
            0..=MAX_OBSERVERS => Ok(()),
            limit => Err(format!("`limit` is {limit}; it must be from 0 to {MAX_OBSERVERS}")),
        }
    }
}

impl From<Observers> for Guests {
    fn from(Observers { limit, only, read_only }: Observers) -> Self {
        let mut guests = Self::any(limit);
        (guests.only, guests.read_only) = (only, read_only);
        guests
    }
}
