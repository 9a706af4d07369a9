//! The experiments, as a list of runs. `docs/paper.md` gives the reasons for each number.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use clap::ValueEnum;
use hammerhead_actors::config::VotesTo;
use hammerhead_protocol::Transaction;
use hammerhead_testkit::{Fault, Network, Scenario, millis, secs};

const TRANSACTION_BYTES: usize = 512;
/// What the headers of a whole committee may hold in one round.
pub(super) const TRANSACTIONS_PER_ROUND: usize = 800;
/// Clients are refused once this many headers' worth waits, so that an overload has a latency.
const PENDING_HEADERS: usize = 32;
pub(super) const MBIT_PER_SECOND: f64 = 16.0;
pub(super) const INCIDENT: Range<Duration> = secs(30)..secs(90);
pub(super) const INCIDENT_DELAY: Duration = millis(400);
/// Before this, some protocol has yet to make its first swap.
pub(super) const INCIDENT_WARMUP: Duration = secs(10);
const INCIDENT_END: Duration = secs(120);
const INCIDENT_VALIDATORS: u16 = 20;
/// The load on Sui at the time, by the paper.
const INCIDENT_LOAD: u64 = 130;

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Experiment {
    /// Latency at 1,000 tx/s, with every limit at its default
    Latency,
    /// The load rises until the payload per header is the limit
    Payload,
    /// The load on the smallest committee rises until its bandwidth is the limit
    Bandwidth,
    /// A tenth of the validators turn slow, then recover
    Incident,
}

impl fmt::Display for Experiment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Bullshark,
    Paper,
    Default,
}

impl Protocol {
    pub(super) const ALL: [Self; 3] = [Self::Bullshark, Self::Paper, Self::Default];

    pub(super) fn label(self) -> &'static str {
        match self {
            Self::Bullshark => "Bullshark",
            Self::Paper => "HammerHead as in the paper",
            Self::Default => "HammerHead, pipelined (the default)",
        }
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What the three protocols are compared under.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Setting {
    pub(super) experiment: Experiment,
    pub(super) validators: u16,
    pub(super) crashed: u16,
}

impl Setting {
    /// The last one saturates every protocol. Large committees get fewer, as they cost more.
    fn loads(self) -> &'static [u64] {
        match (self.experiment, self.crashed, self.validators) {
            (Experiment::Latency, ..) => &[1000],
            (Experiment::Incident, ..) => &[INCIDENT_LOAD],
            (Experiment::Bandwidth, ..) => &[1000, 3000, 3500, 5000],
            (Experiment::Payload, 0, ..=20) => &[500, 3000, 4000, 4500, 6000],
            (Experiment::Payload, 0, _) => &[1000, 2500, 4500],
            (Experiment::Payload, _, ..=20) => &[250, 750, 1000, 1250, 1500, 2500],
            (Experiment::Payload, ..) => &[500, 1000, 2000],
        }
    }

    /// Long enough for the first swap, which timeouts put off.
    fn warmup(self) -> Duration {
        if self.crashed == 0 { secs(8) } else { secs(25) }
    }

    /// With crashes, latency depends on how many of the leaders in this time are down.
    fn duration(self) -> Duration {
        match (self.crashed, self.validators) {
            (0, ..=20) => secs(20),
            (0, _) => secs(10),
            _ if self.experiment == Experiment::Latency => secs(60),
            _ => secs(30),
        }
    }

    fn seeds(self) -> u64 {
        match (self.validators, self.experiment) {
            (..=20, _) => 3,
            (..=50, Experiment::Latency) => 2,
            _ => 1,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Run {
    pub(super) setting: Setting,
    pub(super) protocol: Protocol,
    pub(super) load: u64,
    pub(super) seed: u64,
}

impl Run {
    pub(super) fn name(&self) -> String {
        let Self { setting: Setting { experiment, validators, crashed }, protocol, load, seed } =
            self;
        format!("{experiment}-{validators}-crashed{crashed}-{protocol}-load{load}-seed{seed}")
    }

    pub(super) fn scenario(&self) -> Scenario {
        let Setting { experiment, validators, crashed } = self.setting;
        let scenario = Scenario::validators(validators)
            .crashed(crashed.into())
            .network(Network::aws())
            .load(self.load)
            .tx_size(TRANSACTION_BYTES)
            .warmup(self.setting.warmup())
            .duration(self.setting.duration())
            .tuning(|tuning| {
                if self.protocol != Protocol::Default {
                    (tuning.fixed_leader_wait, tuning.votes_to) = (true, VotesTo::Author);
                }
            })
            .parameters(|parameters| {
                parameters.pipelined = self.protocol == Protocol::Default;
                match self.protocol {
                    Protocol::Bullshark => parameters.policy = "round-robin".into(),
                    Protocol::Paper => parameters.set_strikes(false),
                    Protocol::Default => {}
                }
            });
        let header_bytes = TRANSACTIONS_PER_ROUND / usize::from(validators)
            * (TRANSACTION_BYTES + Transaction::OVERHEAD_BYTES);
        let bounded = |scenario: Scenario| {
            scenario.tuning(|tuning| tuning.pending_bytes = PENDING_HEADERS * header_bytes)
        };
        match experiment {
            Experiment::Latency => scenario,
            Experiment::Payload => bounded(scenario).parameters(|parameters| {
                parameters.max_transaction_bytes = TRANSACTION_BYTES;
                parameters.max_header_bytes = header_bytes;
            }),
            Experiment::Bandwidth => {
                bounded(scenario).network(Network::aws().bandwidth(MBIT_PER_SECOND))
            }
            Experiment::Incident => {
                let slow = Fault::slow(validators - validators / 10..validators, INCIDENT_DELAY);
                let scenario = scenario.fault(slow.at(INCIDENT.start).until(INCIDENT.end));
                scenario.warmup(INCIDENT_WARMUP).duration(INCIDENT_END - INCIDENT_WARMUP)
            }
        }
    }
}

/// Every run of `experiments` on committees of these `sizes`, the cheapest committee first.
pub(super) fn runs(experiments: &[Experiment], sizes: &[u16], seeds: Option<u64>) -> Vec<Run> {
    let mut settings = Vec::new();
    let wanted = Experiment::value_variants().iter().filter(|each| experiments.contains(each));
    for &experiment in wanted {
        let mut sizes = sizes.to_vec();
        sizes.sort_unstable();
        sizes.dedup();
        if experiment == Experiment::Incident {
            settings.push(Setting { experiment, validators: INCIDENT_VALIDATORS, crashed: 0 });
            continue;
        } else if experiment == Experiment::Bandwidth {
            sizes.truncate(1);
        }
        for validators in sizes {
            let setting = |crashed| Setting { experiment, validators, crashed };
            settings.extend([0, (validators - 1) / 3].map(setting));
        }
    }
    settings.sort_by_key(|setting| setting.validators);

    let mut runs = Vec::new();
    for setting in settings {
        for &load in setting.loads() {
            for seed in 0..seeds.unwrap_or(setting.seeds()) {
                runs.extend(Protocol::ALL.map(|protocol| Run { setting, protocol, load, seed }));
            }
        }
    }
    runs
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_protocols_differ_in_nothing_but_leaders_pipelining_and_where_votes_go() {
        let runs = runs(Experiment::value_variants(), &[10, 50, 100, 10], None);
        assert_eq!(runs.iter().map(Run::name).collect::<BTreeSet<_>>().len(), runs.len());
        for three in runs.chunks(3) {
            let [bullshark, paper, default] = [0, 1, 2].map(|at| three[at].scenario().to_toml());
            assert_ne!(bullshark, paper);
            let without_strikes = "\n[policy_options]\nstrikes = false\n";
            assert!(paper.contains(without_strikes), "{paper}");
            let paper = paper.replace(without_strikes, "");
            assert_eq!(bullshark.replace("policy = \"round-robin\"\n", ""), paper);
            assert_ne!(paper, default);
            let pipelined = paper.replace("no_pipeline = true\n", "");
            let pipelined = pipelined.replace("votes_to = \"author\"\n", "");
            assert_eq!(pipelined.replace("fixed_leader_wait = true\n", ""), default);
        }
    }
}
