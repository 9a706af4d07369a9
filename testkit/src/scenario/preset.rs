//! The systems that the HammerHead paper measured, as settings of a scenario.

use std::str::FromStr;
use std::time::Duration;

use hammerhead_actors::config::VotesTo;
use hammerhead_protocol::text;
use serde::Deserialize;

use super::Scenario;
use crate::{Network, millis, secs};

/// The one setting that is fitted. The paper's throughput levels off near 4,000 tx/s whatever its
/// rate of rounds, so the limit lay outside consensus, probably in execution.
const EXECUTION_TIME: Duration = Duration::from_micros(250);

/// Sui's Narwhal as the paper ran it, with none of our additions: no pipelining, no strikes, votes
/// to the author alone, and a fixed wait for leaders.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
#[non_exhaustive]
pub enum Preset {
    /// With the paper's reputation.
    Paper,
    /// Without reputation: the paper's baseline.
    Bullshark,
}

impl FromStr for Preset {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        match name {
            "paper" => Ok(Self::Paper),
            "bullshark" => Ok(Self::Bullshark),
            _ => Err(text::unknown_name("preset", name, &["paper", "bullshark"])),
        }
    }
}

impl TryFrom<String> for Preset {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        name.parse()
    }
}

impl Scenario {
    /// Takes the policy, parameters, timers, network and execution time of `preset`. Call it
    /// first, and change any of them afterwards.
    pub fn preset(self, preset: Preset) -> Self {
        let scenario = self.parameters(|parameters| {
            parameters.policy = match preset {
                Preset::Paper => "hammerhead".into(),
                Preset::Bullshark => "round-robin".into(),
            };
            parameters.policy_options.clear();
            parameters.set_strikes(false);
            parameters.pipelined = false;
            (parameters.gc_depth, parameters.window, parameters.demote_percent) = (50, 10, 33);
        });
        let scenario = scenario.tuning(|tuning| {
            (tuning.min_round_delay, tuning.idle_round_delay) = (millis(500), millis(500));
            (tuning.leader_skips_delay, tuning.votes_to) = (true, VotesTo::Author);
            tuning.no_carrying = true;
            (tuning.leader_timeout, tuning.fixed_leader_wait) = (secs(2), true);
        });
        scenario.network(Network::aws()).execution_time(EXECUTION_TIME)
    }
}
