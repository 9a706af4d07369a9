//! The experiments, as a list of trials. `docs/paper.md` gives the reasons for each number.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use clap::ValueEnum;
use hammerhead_testkit::{Fault, Network, Preset, Scenario, millis, secs};

use crate::trials::Trial;

/// The lowest load of the paper's figures, in transactions a second.
pub(crate) const LIGHT_LOAD: u64 = 1000;
/// More than execution can take.
pub(super) const OVERLOAD: u64 = 5000;
/// That of the presets. Our default is charged it too, so that all three run on one machine.
pub(super) const EXECUTION_TIME: Duration = Duration::from_micros(250);
/// Above this many validators, simulating is dear, so runs are fewer and shorter.
const SMALL_COMMITTEE: u16 = 20;
pub(super) const MBIT_PER_SECOND: f64 = 16.0;
pub(super) const INCIDENT: Range<Duration> = secs(30)..secs(70);
pub(super) const INCIDENT_DELAY: Duration = millis(400);
/// Before this, some protocol has yet to make its first swap.
pub(super) const INCIDENT_WARMUP: Duration = secs(15);
pub(super) const INCIDENT_END: Duration = secs(90);
const INCIDENT_VALIDATORS: u16 = 20;
/// The load on Sui at the time, by the paper.
const INCIDENT_LOAD: u64 = 130;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(crate) enum Experiment {
    /// Latency at 1,000 tx/s
    Latency,
    /// The load rises until execution is the limit
    #[value(alias = "payload")]
    Throughput,
    /// The load on the smallest committee rises until its bandwidth is the limit
    Bandwidth,
    /// A tenth of the validators turn slow, then recover
    Incident,
}

impl Experiment {
    /// Those that the paper has.
    pub(crate) const USUAL: [Self; 3] = [Self::Latency, Self::Throughput, Self::Incident];

    fn loads(self, validators: u16) -> Vec<u64> {
        match self {
            Self::Latency => vec![LIGHT_LOAD],
            Self::Throughput if validators <= SMALL_COMMITTEE => vec![3000, 3500, OVERLOAD],
            Self::Throughput => vec![heavy_load(validators)],
            Self::Bandwidth => vec![LIGHT_LOAD, 3000, 3500, OVERLOAD],
            Self::Incident => vec![INCIDENT_LOAD],
        }
    }
}

/// The highest load short of the limit for which the paper has points with and without crashes.
pub(super) fn heavy_load(validators: u16) -> u64 {
    if validators <= SMALL_COMMITTEE { 3000 } else { 3500 }
}

/// The most validators that may crash.
pub(crate) fn a_third_of(validators: u16) -> u16 {
    (validators - 1) / 3
}

impl fmt::Display for Experiment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Protocol {
    Bullshark,
    Paper,
    Default,
}

impl Protocol {
    pub(crate) const ALL: [Self; 3] = [Self::Bullshark, Self::Paper, Self::Default];
}

impl fmt::Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What the three protocols are compared under.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Setting {
    pub(crate) experiment: Experiment,
    pub(crate) validators: u16,
    pub(crate) crashed: u16,
    pub(crate) load: u64,
}

impl Setting {
    /// The point at `load` of the paper's curves of latency by throughput.
    pub(crate) fn on_curve(validators: u16, crashed: u16, load: u64) -> Self {
        let experiment =
            if load == LIGHT_LOAD { Experiment::Latency } else { Experiment::Throughput };
        Self { experiment, validators, crashed, load }
    }

    pub(super) fn is_on_curve(self) -> bool {
        matches!(self.experiment, Experiment::Latency | Experiment::Throughput)
    }

    /// The name of its trial of `protocol`.
    pub(crate) fn name(self, protocol: Protocol) -> String {
        let Self { experiment, validators, crashed, load } = self;
        format!("{experiment}-{validators}-crashed{crashed}-{protocol}-load{load}")
    }

    /// Long enough for the first swap, which comes after ten commits. Timeouts put those off.
    pub(crate) fn warmup(self, protocol: Protocol) -> Duration {
        match (protocol, self.crashed) {
            (Protocol::Default, 0) => secs(5),
            (Protocol::Default, _) => secs(10),
            (Protocol::Paper, 1..) => secs(40),
            (Protocol::Paper | Protocol::Bullshark, _) => secs(12),
        }
    }

    pub(crate) fn duration(self, protocol: Protocol) -> Duration {
        match protocol {
            // Latency depends on how many of the leaders in this time are down.
            Protocol::Bullshark if self.crashed > 0 => secs(60),
            // Transactions are confirmed a commit at a time, which would skew a short count.
            Protocol::Bullshark | Protocol::Paper if self.load == OVERLOAD => secs(60),
            _ if self.validators <= SMALL_COMMITTEE => secs(20),
            Protocol::Bullshark | Protocol::Paper => secs(12),
            Protocol::Default => secs(6),
        }
    }

    fn seeds(self) -> u64 {
        match (self.validators, self.experiment) {
            (..=SMALL_COMMITTEE, Experiment::Latency) => 5,
            (..=SMALL_COMMITTEE, _) | (..=50, Experiment::Latency) => 3,
            _ => 1,
        }
    }

    fn scenario(self, protocol: Protocol) -> Scenario {
        let Self { experiment, validators, crashed, load } = self;
        let committee = Scenario::validators(validators);
        let system = match protocol {
            Protocol::Bullshark => committee.preset(Preset::Bullshark),
            Protocol::Paper => committee.preset(Preset::Paper),
            Protocol::Default => committee.network(Network::aws()).execution_time(EXECUTION_TIME),
        };
        let mut scenario =
            system.load(load).warmup(self.warmup(protocol)).duration(self.duration(protocol));
        if crashed > 0 {
            // The paper crashed the first validators, where `Scenario::crashed` takes the last.
            scenario = scenario.fault(Fault::crash(0..crashed));
        }
        match experiment {
            Experiment::Latency | Experiment::Throughput => scenario,
            Experiment::Bandwidth => scenario.network(Network::aws().bandwidth(MBIT_PER_SECOND)),
            Experiment::Incident => {
                let slow = Fault::slow(validators - validators / 10..validators, INCIDENT_DELAY);
                let scenario = scenario.fault(slow.at(INCIDENT.start).until(INCIDENT.end));
                scenario.warmup(INCIDENT_WARMUP).duration(INCIDENT_END - INCIDENT_WARMUP)
            }
        }
    }
}

/// Those of `experiments` on committees of these `sizes`, the cheapest committee first.
pub(crate) fn settings(experiments: &[Experiment], sizes: &[u16]) -> Vec<Setting> {
    let mut sizes = sizes.to_vec();
    sizes.sort_unstable();
    sizes.dedup();
    let mut settings = Vec::new();
    let wanted = Experiment::value_variants().iter().filter(|each| experiments.contains(each));
    for &experiment in wanted {
        let mut add = |validators, crashed| {
            let setting = |load| Setting { experiment, validators, crashed, load };
            settings.extend(experiment.loads(validators).into_iter().map(setting));
        };
        if experiment == Experiment::Incident {
            add(INCIDENT_VALIDATORS, 0);
            continue;
        }
        let count = if experiment == Experiment::Bandwidth { 1 } else { sizes.len() };
        for &validators in sizes.iter().take(count) {
            add(validators, 0);
            add(validators, a_third_of(validators));
        }
    }
    settings.sort_by_key(|setting| (setting.validators, setting.crashed));
    settings
}

/// One for each protocol in each setting.
pub(crate) fn trials(settings: &[Setting], seeds: Option<u64>) -> Vec<Trial> {
    let of_setting = |&setting: &Setting| {
        Protocol::ALL.map(|protocol| Trial {
            name: setting.name(protocol),
            scenario: setting.scenario(protocol),
            seeds: seeds.unwrap_or(setting.seeds()),
        })
    };
    settings.iter().flat_map(of_setting).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_trial_has_a_name_of_its_own() {
        let trials = trials(&settings(Experiment::value_variants(), &[10, 50, 100, 10]), None);
        let names: BTreeSet<_> = trials.iter().map(|trial| &trial.name).collect();
        assert_eq!(names.len(), trials.len());
    }

    #[test]
    fn all_three_protocols_have_the_same_faults_and_limits() {
        for setting in settings(&[Experiment::Latency, Experiment::Throughput], &[10, 100]) {
            // The preset overwrites only what tells the protocols apart, and the execution time.
            let as_paper = |protocol| {
                let scenario = setting.scenario(protocol);
                let charged = scenario.clone().execution_time(EXECUTION_TIME);
                assert_eq!(charged.to_toml(), scenario.to_toml());
                scenario.preset(Preset::Paper).warmup(secs(1)).duration(secs(1)).to_toml()
            };
            let [bullshark, paper, default] = Protocol::ALL.map(as_paper);
            assert_eq!((&bullshark, &default), (&paper, &paper));
            assert!(!paper.contains("_bytes") && !paper.contains("crashed"), "{paper}");
            assert_eq!(paper.contains("validators = [0, 1, 2"), setting.crashed > 0, "{paper}");
        }
    }
}
