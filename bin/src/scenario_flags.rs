//! The flags that describe a run.

use std::path::PathBuf;
use std::time::Duration;

use hammerhead_actors::config::FileError;
use hammerhead_testkit::{Network, Scenario};

use crate::failure::{BadInput, Outcome};
use crate::flags::{ProtocolFlags, TuningFlags, built_in_policy};

/// A scenario file, and flags that override it.
#[derive(clap::Args)]
pub(crate) struct ScenarioFlags {
    /// A TOML file with the run's settings and faults
    scenario: Option<PathBuf>,
    /// The size of the committee [default: 4]
    #[arg(long, value_name = "N")]
    validators: Option<u16>,
    /// The last K validators never start
    #[arg(long, value_name = "K")]
    crashed: Option<usize>,
    /// Transactions per second [default: 1000]
    #[arg(long, value_name = "TX_PER_S")]
    pub(crate) load: Option<u64>,
    /// The size of each transaction [default: 512]
    #[arg(long, value_name = "BYTES")]
    tx_size: Option<usize>,
    /// How long to measure, such as 30s or 2m
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// How long to run under load before measuring
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    warmup: Option<Duration>,
    /// The links between validators: lan (the default) or aws
    #[arg(long, value_name = "NAME", value_parser = Network::named)]
    network: Option<Network>,
    #[command(flatten)]
    protocol: ProtocolFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl ScenarioFlags {
    pub(crate) fn scenario(self) -> Outcome<Scenario> {
        fn set<T>(
            scenario: Scenario,
            value: Option<T>,
            set: fn(Scenario, T) -> Scenario,
        ) -> Scenario {
            value.into_iter().fold(scenario, set)
        }
        let file = self.scenario.as_ref().map(Scenario::from_file).transpose().bad_input()?;
        let own_mistake = file.as_ref().and_then(mistake);
        let mut scenario = set(file.unwrap_or_default(), self.validators, Scenario::resize);
        scenario = set(scenario, self.crashed, Scenario::crashed);
        scenario = set(scenario, self.load, Scenario::load);
        scenario = set(scenario, self.tx_size, Scenario::tx_size);
        scenario = set(scenario, self.duration, Scenario::duration);
        scenario = set(scenario, self.warmup, Scenario::warmup);
        scenario = set(scenario, self.network, Scenario::network);
        let (mut protocol, mut tuning, mut policy) = (Ok(()), Ok(()), String::new());
        scenario = scenario.parameters(|parameters| {
            protocol = self.protocol.apply(parameters);
            policy.clone_from(&parameters.policy);
        });
        // The flag takes only built-in policies, so any other comes from the file.
        if let Some(path) = &self.scenario {
            built_in_policy(&policy).map_err(|error| FileError::new(path, error)).bad_input()?;
        }
        scenario = scenario.tuning(|own| tuning = self.tuning.apply(own));
        protocol.and(tuning)?;
        // A flag can mend a file's mistake, or make one of its own.
        match self.scenario.zip(own_mistake) {
            Some((path, own)) if mistake(&scenario).as_ref() == Some(&own) => {
                Err(FileError::new(&path, own)).bad_input()
            }
            _ => Ok(scenario),
        }
    }
}

fn mistake(scenario: &Scenario) -> Option<String> {
    scenario.check().err().map(|error| error.to_string())
}
