//! Scenarios as TOML.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::time::Duration;

use hammerhead_actors::config::{FileError, Topology, VotesTo, read_toml};
use hammerhead_protocol::{AppVersion, OptionValue, ProtocolVersion, Stake, ValidatorId};
use serde::de::value::MapAccessDeserializer;
use serde::de::{self, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::{Change, Preset, Scenario};
use crate::Network;
use crate::fault::FaultEntry;

const VERSION: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "u32")]
struct Version(u32);

impl TryFrom<u32> for Version {
    type Error = String;

    fn try_from(version: u32) -> Result<Self, String> {
        match version {
            VERSION => Ok(Self(version)),
            _ => Err(format!("the file has version {version}, and this build reads {VERSION}")),
        }
    }
}

/// The file's error if it has another version, whose keys would otherwise pass for typing errors.
fn other_version(path: &Path) -> Option<FileError> {
    #[derive(Deserialize)]
    struct Versioned {
        #[serde(rename = "version")]
        _version: Option<Version>,
    }
    // A pipe cannot be read twice.
    path.is_file().then(|| read_toml::<Versioned>(path).err())?
}

/// A name, or a table of one's own.
#[derive(Clone)]
struct NetworkEntry(Network);

impl Serialize for NetworkEntry {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match ["lan", "aws"].into_iter().find(|name| Network::named(name).as_ref() == Ok(&self.0)) {
            Some(name) => serializer.serialize_str(name),
            None => self.0.serialize(serializer),
        }
    }
}

impl<'de> Deserialize<'de> for NetworkEntry {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct NameOrTable;

        impl<'de> Visitor<'de> for NameOrTable {
            type Value = Network;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("\"lan\", \"aws\" or a table")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<Network, E> {
                Network::named(name).map_err(E::custom)
            }

            fn visit_map<M: MapAccess<'de>>(self, table: M) -> Result<Network, M::Error> {
                Network::deserialize(MapAccessDeserializer::new(table))
            }
        }

        deserializer.deserialize_any(NameOrTable).map(Self)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ScenarioFile {
    version: Option<Version>,
    seed: Option<u64>,
    /// Written out as the settings that it stands for.
    #[serde(skip_serializing)]
    preset: Option<Preset>,
    validators: Option<u16>,
    stakes: Option<Vec<Stake>>,
    crashed: Option<usize>,
    load: Option<u64>,
    load_to: Option<Vec<ValidatorId>>,
    tx_size: Option<usize>,
    #[serde(with = "humantime_serde")]
    duration: Option<Duration>,
    #[serde(with = "humantime_serde")]
    warmup: Option<Duration>,
    protocol: Option<ProtocolVersion>,
    app_version: Option<AppVersion>,
    policy: Option<String>,
    no_pipeline: Option<bool>,
    top_k: Option<u16>,
    window: Option<u64>,
    demote_percent: Option<u64>,
    gc_depth: Option<u64>,
    dedup_window: Option<usize>,
    max_transaction_bytes: Option<usize>,
    max_header_bytes: Option<usize>,
    snapshot_bytes: Option<u64>,
    #[serde(with = "humantime_serde")]
    leader_timeout: Option<Duration>,
    #[serde(with = "humantime_serde")]
    min_round_delay: Option<Duration>,
    #[serde(with = "humantime_serde")]
    idle_round_delay: Option<Duration>,
    pending_bytes: Option<usize>,
    keep_bytes: Option<u64>,
    fixed_leader_wait: Option<bool>,
    leader_skips_delay: Option<bool>,
    votes_to: Option<VotesTo>,
    no_carrying: Option<bool>,
    #[serde(with = "humantime_serde")]
    execution_time: Option<Duration>,
    cores: Option<usize>,
    real_bls: Option<bool>,
    topology: Option<String>,
    relays: Option<u16>,
    links: Option<Vec<(u16, u16)>>,
    network: Option<NetworkEntry>,
    policy_options: Option<BTreeMap<String, OptionValue>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    fault: Vec<FaultEntry>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    change: Vec<Change>,
}

/// Pairs each key of the file with its place in a scenario, for both directions.
macro_rules! settings {
    ($($key:ident: $($place:ident).+,)*) => {
        impl ScenarioFile {
            fn apply_settings(&mut self, scenario: &mut Scenario) {
                $(if let Some(value) = self.$key.take() {
                    scenario.$($place).+ = value;
                })*
            }

            /// Leaves out what is the default.
            fn with_settings_of(scenario: &Scenario) -> Self {
                let default = Scenario::default();
                Self {
                    $($key: Some(scenario.$($place).+.clone()).filter(|value| *value != default.$($place).+),)*
                    ..Self::default()
                }
            }
        }
    };
}

settings! {
    stakes: stakes,
    crashed: crashed,
    load_to: load_to,
    tx_size: tx_size,
    warmup: warmup,
    protocol: parameters.protocol,
    app_version: parameters.app_version,
    policy: parameters.policy,
    window: parameters.window,
    demote_percent: parameters.demote_percent,
    gc_depth: parameters.gc_depth,
    dedup_window: parameters.dedup_window,
    max_transaction_bytes: parameters.max_transaction_bytes,
    max_header_bytes: parameters.max_header_bytes,
    snapshot_bytes: parameters.snapshot_bytes,
    policy_options: parameters.policy_options,
    leader_timeout: tuning.leader_timeout,
    min_round_delay: tuning.min_round_delay,
    idle_round_delay: tuning.idle_round_delay,
    pending_bytes: tuning.pending_bytes,
    keep_bytes: tuning.keep_bytes,
    fixed_leader_wait: tuning.fixed_leader_wait,
    leader_skips_delay: tuning.leader_skips_delay,
    votes_to: tuning.votes_to,
    no_carrying: tuning.no_carrying,
    execution_time: execution_time,
    cores: cores,
    real_bls: real_bls,
}

impl ScenarioFile {
    fn read(path: &Path) -> Result<Self, FileError> {
        let file: Self = read_toml(path).map_err(|error| other_version(path).unwrap_or(error))?;
        file.reconcile().map_err(|cause| FileError::new(path, cause))
    }

    /// Checks the keys that say the same thing in two ways, and leaves only one of them to apply.
    fn reconcile(mut self) -> Result<Self, String> {
        if let (Some(count), Some(stakes)) = (self.validators, &self.stakes)
            && stakes.len() != usize::from(count)
        {
            return Err(format!("`validators` is {count}, but `stakes` lists {}", stakes.len()));
        }
        self.topology()?;
        if let Some(k) = self.top_k {
            if self.policy.get_or_insert_with(|| "top-k".into()) != "top-k" {
                return Err("`top_k` is only for the policy `top-k`".into());
            }
            self.policy_options
                .get_or_insert_default()
                .insert("k".into(), OptionValue::Integer(k.into()));
        }
        if let Some(count) = self.validators.take() {
            self.stakes.get_or_insert_with(|| vec![Stake(1); count.into()]);
        }
        Ok(self)
    }

    /// Sets what the file states. All else must stay as it is: `explore` may have drawn it.
    fn apply(mut self, mut scenario: Scenario) -> Scenario {
        scenario.protocol_choice.asked |= self.protocol.is_some();
        scenario = self.preset.into_iter().fold(scenario, Scenario::preset);
        if self.policy.as_ref().is_some_and(|policy| *policy != scenario.parameters.policy) {
            // They were meant for the policy that this one replaces.
            scenario.parameters.policy_options.clear();
        }
        self.apply_settings(&mut scenario);
        if let Ok(Some(topology)) = self.topology() {
            scenario.topology = topology;
        }
        scenario.seed = self.seed.or(scenario.seed);
        scenario.load = self.load.or(scenario.load);
        scenario.duration = self.duration.or(scenario.duration);
        if let Some(no_pipeline) = self.no_pipeline {
            scenario.parameters.pipelined = !no_pipeline;
        }
        if let Some(NetworkEntry(network)) = self.network {
            scenario.network = network;
        }
        scenario.faults.extend(self.fault.into_iter().map(|entry| entry.0));
        scenario.supply_custom_faults();
        scenario.add_changes(self.change);
        scenario
    }

    /// `None` if the file says nothing of it.
    fn topology(&self) -> Result<Option<Topology>, String> {
        let shape = match (&self.topology, &self.links) {
            (Some(_), Some(_)) => return Err("give `topology` or `links`, not both".into()),
            (Some(name), None) => Topology::named(name).map_err(|error| error.to_string())?,
            (None, Some(links)) => Topology::links(links.iter().copied()),
            (None, None) if self.relays.is_some() => Topology::full(),
            (None, None) => return Ok(None),
        };
        Ok(Some(self.relays.into_iter().fold(shape, Topology::relays)))
    }
}

impl Scenario {
    /// Reads a scenario file. What depends on several keys, which flags may still override, is
    /// checked when it runs.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self, FileError> {
        Ok(ScenarioFile::read(path.as_ref())?.apply(Self::default()))
    }

    /// [Pins](Self::pin) the settings that a scenario file states, and adds its faults to those
    /// that `explore` draws.
    pub fn pin_file(self, path: impl AsRef<Path>) -> Result<Self, FileError> {
        let file = ScenarioFile::read(path.as_ref())?;
        Ok(self.pin(move |drawn| file.clone().apply(drawn)))
    }

    /// The scenario as a file, which holds no code. Of your own faults it lists only those of a
    /// [`fault_kind`](Self::fault_kind).
    pub fn to_toml(&self) -> String {
        let file = ScenarioFile {
            version: Some(Version(VERSION)),
            seed: self.seed,
            load: self.load,
            duration: self.duration,
            no_pipeline: (!self.parameters.pipelined).then_some(true),
            topology: self.topology.name().filter(|name| *name != "full").map(String::from),
            relays: self.topology.listed_relays(),
            links: self.topology.listed_links().map(Vec::from),
            network: Some(NetworkEntry(self.network.clone())),
            fault: self
                .faults
                .iter()
                .filter(|fault| fault.can_be_written())
                .cloned()
                .map(FaultEntry)
                .collect(),
            change: self.changes.clone(),
            ..ScenarioFile::with_settings_of(self)
        };
        toml::to_string(&file).expect("every field has a TOML form")
    }
}
