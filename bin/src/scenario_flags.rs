//! The flags that describe a run.

use std::path::PathBuf;
use std::time::Duration;

use hammerhead_actors::config::FileError;
use hammerhead_testkit::{Network, Preset, Scenario, Topology};

use crate::failure::{BadInput, Outcome};
use crate::flags::{ProtocolFlags, TuningFlags};
use crate::program::Program;

/// A scenario file, and flags that override it.
#[derive(clap::Args)]
pub(crate) struct ScenarioFlags {
    /// A TOML file with the run's settings and faults
    scenario: Option<PathBuf>,
    /// Start from the system that the paper measured: paper, or bullshark for its baseline
    #[arg(long, value_name = "NAME")]
    preset: Option<Preset>,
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
    /// Who may connect to whom: full (the default), ring, line, star or sentries
    #[arg(long, value_name = "NAME", value_parser = Topology::named)]
    topology: Option<Topology>,
    /// How many nodes without stake to add [default: one for each validator under `sentries`]
    #[arg(long, value_name = "K")]
    relays: Option<u16>,
    /// How long each transaction takes to execute, such as 250us
    #[arg(long, value_name = "D", value_parser = humantime::parse_duration)]
    execution_time: Option<Duration>,
    #[command(flatten)]
    protocol: ProtocolFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl ScenarioFlags {
    /// The scenario to run, with the user's code in it.
    pub(crate) fn scenario(self, program: &Program) -> Outcome<Scenario> {
        self.read(program, Program::equip)
    }

    /// The same for a benchmark.
    pub(crate) fn scenario_to_measure(self, program: &Program) -> Outcome<Scenario> {
        self.read(program, Program::equip_to_measure)
    }

    /// The scenario to explore from, with all that the file and the flags state pinned.
    pub(crate) fn pinned(self, program: &Program) -> Outcome<Scenario> {
        let mut base = program.equip(Scenario::default());
        // A flag that is wrong by itself is reported here, once. Any other mistake shows when the
        // drawn scenario runs.
        self.apply(base.clone()).1?;
        if let Some(path) = &self.scenario {
            base = base.pin_file(path).bad_input()?;
        }
        Ok(base.pin(move |drawn| self.apply(drawn).0))
    }

    fn read(
        self,
        program: &Program,
        equip: fn(&Program, Scenario) -> Scenario,
    ) -> Outcome<Scenario> {
        let file = self.scenario.as_ref().map(Scenario::from_file).transpose().bad_input()?;
        let scenario = equip(program, file.unwrap_or_default());
        let own_mistake = mistake(&scenario);
        let (scenario, flags_hold) = self.apply(scenario);
        let mut policy = Ok(());
        let scenario = scenario.parameters(|all| policy = program.policies.check(&all.policy));
        // The flag takes only known policies, so any other comes from the file.
        if let Some(path) = &self.scenario {
            policy.map_err(|error| FileError::new(path, error)).bad_input()?;
        }
        flags_hold?;
        // A flag can mend a file's mistake, or make one of its own.
        match self.scenario.zip(own_mistake) {
            Some((path, own)) if mistake(&scenario).as_ref() == Some(&own) => {
                Err(FileError::new(&path, own)).bad_input()
            }
            _ => Ok(scenario),
        }
    }

    /// Sets what the flags state, and says whether the parameters and the tuning are then sound.
    /// All else must stay as it is: `explore` may have drawn it.
    fn apply(&self, mut scenario: Scenario) -> (Scenario, Outcome) {
        fn set<T>(
            scenario: Scenario,
            value: Option<T>,
            set: fn(Scenario, T) -> Scenario,
        ) -> Scenario {
            value.into_iter().fold(scenario, set)
        }
        scenario = set(scenario, self.preset, Scenario::preset);
        scenario = set(scenario, self.execution_time, Scenario::execution_time);
        scenario = set(scenario, self.validators, Scenario::resize);
        scenario = set(scenario, self.crashed, Scenario::crashed);
        scenario = set(scenario, self.load, Scenario::load);
        scenario = set(scenario, self.tx_size, Scenario::tx_size);
        scenario = set(scenario, self.duration, Scenario::duration);
        scenario = set(scenario, self.warmup, Scenario::warmup);
        scenario = set(scenario, self.network.clone(), Scenario::network);
        scenario = set(scenario, self.topology.clone(), Scenario::topology);
        scenario = set(scenario, self.relays, Scenario::relays);
        scenario = set(scenario, self.protocol.protocol, Scenario::protocol);
        let (mut protocol, mut tuning) = (Ok(()), Ok(()));
        scenario = scenario.parameters(|parameters| protocol = self.protocol.apply(parameters));
        scenario = scenario.tuning(|own| tuning = self.tuning.apply(own));
        (scenario, protocol.and(tuning))
    }
}

fn mistake(scenario: &Scenario) -> Option<String> {
    scenario.check().err().map(|error| error.to_string())
}
