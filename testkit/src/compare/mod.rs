//! One scenario under several leader policies.

mod page;
mod reaction;
mod summary;

use std::ops::Range;

use serde::Serialize;

pub use self::reaction::Reaction;
use self::reaction::{Spell, demoted_share};
use crate::plots::{PlotError, mean};
use crate::{Report, RunError, Scenario, parallel};

const VERSION: u32 = 1;
/// Every run's report is kept.
const MAX_SEEDS: u64 = 1000;

/// How each policy fared in one scenario, from [`Scenario::compare`].
#[derive(Clone, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    version: u32,
    /// The seeds that each policy ran with.
    pub seeds: Range<u64>,
    /// The policies, in the order that they were named.
    pub policies: Vec<PolicyOutcome>,
    #[serde(skip)]
    scenario: Scenario,
}

/// One policy's figures. Each is a mean over the seeds.
#[derive(Debug, Clone, Serialize)]
#[non_exhaustive]
pub struct PolicyOutcome {
    /// Its name.
    pub policy: String,
    /// The mean latency, if any transaction was confirmed.
    pub mean_ms: Option<f64>,
    /// The 95th percentile of the latency.
    pub p95_ms: Option<f64>,
    /// Transactions confirmed per second.
    pub throughput: f64,
    /// Leaders skipped within the measured duration.
    pub skipped_leaders: f64,
    /// For each validator, its part of the leader slots, ordered or skipped, from 0 to 1.
    pub slot_shares: Vec<f64>,
    /// For each validator, the part of the measured duration that it was demoted for.
    pub demoted_shares: Vec<f64>,
    /// From the start of a validator's fault until it is demoted.
    pub time_to_demote: Reaction,
    /// From the end of a demoted validator's fault until it is demoted no more.
    pub time_to_restore: Reaction,
    /// The run of each seed.
    pub reports: Vec<Report>,
}

impl Scenario {
    /// Simulates the scenario under each of `policies` with each of `seeds`, on all cores. The
    /// scenario's `policy_options` go only to its own policy.
    ///
    /// ```
    /// use hammerhead_testkit::{Scenario, secs};
    ///
    /// let scenario = Scenario::validators(4).crashed(1).load(10).warmup(secs(8));
    /// let comparison = scenario.duration(secs(2)).compare(&["round-robin", "hammerhead"], 0..1)?;
    /// assert!(comparison.policies[0].mean_ms > comparison.policies[1].mean_ms);
    /// # Ok::<(), hammerhead_testkit::RunError>(())
    /// ```
    pub fn compare(&self, policies: &[&str], seeds: Range<u64>) -> Result<Comparison, RunError> {
        self.compare_with(policies, seeds, || ())
    }

    /// The same, calling `finished` after each run.
    pub fn compare_with(
        &self,
        policies: &[&str],
        seeds: Range<u64>,
        finished: impl Fn() + Sync,
    ) -> Result<Comparison, RunError> {
        let count = seeds.end.saturating_sub(seeds.start);
        if policies.is_empty() || !(1..=MAX_SEEDS).contains(&count) {
            let cause = format!("a comparison needs a policy and from 1 to {MAX_SEEDS} seeds");
            return Err(RunError::Invalid(cause));
        }
        let with_seeds = |policy| seeds.clone().map(move |seed| (policy, seed));
        let runs = policies.iter().copied().flat_map(with_seeds);
        let reports = parallel::filter_map(runs, |(policy, seed)| {
            self.under(policy).simulate(seed).inspect(|_| finished()).map(Some)
        })?;
        let outcomes = policies.iter().zip(reports.chunks(count as usize));
        let policies = outcomes.map(|(policy, reports)| self.outcome(policy, reports)).collect();
        Ok(Comparison { version: VERSION, seeds, policies, scenario: self.clone() })
    }

    fn under(&self, policy: &str) -> Self {
        self.clone().parameters(|parameters| {
            if parameters.policy != policy {
                parameters.policy = policy.into();
                parameters.policy_options.clear();
            }
        })
    }

    fn outcome(&self, policy: &str, reports: &[Report]) -> PolicyOutcome {
        let measured = self.warmup..self.warmup + self.measured();
        let average = |value: &dyn Fn(&Report) -> f64| {
            mean(reports.iter().map(value)).map(rounded).unwrap_or_default()
        };
        let latencies = || reports.iter().filter(|run| run.committed > 0).map(|run| run.latency_ms);
        let slot_share = |Report { history, commits, skipped_leaders, .. }: &Report, who: usize| {
            let own = history.anchors[who] + history.skips[who];
            own as f64 / (commits + skipped_leaders).max(1) as f64
        };
        let everyone = 0..self.stakes.len();
        let spells = Spell::all_of(self);
        let cases =
            || reports.iter().flat_map(|run| spells.iter().map(|spell| (spell, &run.history)));
        let demotions = cases().map(|(spell, history)| spell.demoted_after(history));
        let restorations = cases().filter_map(|(spell, history)| spell.restored_after(history));
        PolicyOutcome {
            policy: policy.into(),
            mean_ms: mean(latencies().map(|latency| latency.mean)).map(rounded),
            p95_ms: mean(latencies().map(|latency| latency.p95)).map(rounded),
            throughput: average(&|run| run.throughput),
            skipped_leaders: average(&|run| run.skipped_leaders as f64),
            slot_shares: everyone.clone().map(|who| average(&|run| slot_share(run, who))).collect(),
            demoted_shares: everyone
                .map(|who| average(&|run| demoted_share(&run.history, who, &measured)))
                .collect(),
            time_to_demote: Reaction::from_iter(demotions).under(policy),
            time_to_restore: Reaction::from_iter(restorations).under(policy),
            reports: reports.to_vec(),
        }
    }
}

fn rounded(value: f64) -> f64 {
    (value * 1000.0).round() / 1000.0
}

impl Comparison {
    /// The headings of [`rows`](Self::rows).
    pub const COLUMNS: [&str; 8] = [
        "policy",
        "mean ms",
        "p95 ms",
        "tx/s",
        "skipped",
        "faulty slots",
        "to demote",
        "to restore",
    ];

    /// The main figures of each policy, as text.
    pub fn rows(&self) -> impl Iterator<Item = [String; 8]> {
        let whole = |value: Option<f64>| value.map_or("-".into(), |value| format!("{value:.0}"));
        self.policies.iter().map(move |outcome| {
            let shares = outcome.slot_shares.iter().enumerate();
            let faulty = shares.filter(|(who, _)| self.is_faulty(*who)).map(|(_, share)| *share);
            let faulty = faulty.reduce(|sum, share| sum + share);
            [
                outcome.policy.clone(),
                whole(outcome.mean_ms),
                whole(outcome.p95_ms),
                whole(Some(outcome.throughput)),
                format!("{:.1}", outcome.skipped_leaders),
                faulty.map_or("-".into(), |share| format!("{:.0}%", share * 100.0)),
                outcome.time_to_demote.to_string(),
                outcome.time_to_restore.to_string(),
            ]
        })
    }

    /// Why each run that did not pass failed, with its policy and seed.
    pub fn failures(&self) -> Vec<String> {
        let of_policy = |outcome: &PolicyOutcome| -> Vec<String> {
            let runs = outcome.reports.iter().zip(self.seeds.clone());
            runs.filter_map(|(report, seed)| {
                Some(format!("`{}`, seed {seed}: {}", outcome.policy, report.failure()?))
            })
            .collect()
        };
        self.policies.iter().flat_map(of_policy).collect()
    }

    /// One web page that needs no network and has no script.
    pub fn to_html(&self) -> Result<String, PlotError> {
        page::render(self)
    }

    fn is_faulty(&self, who: usize) -> bool {
        let Scenario { stakes, crashed, faults, .. } = &self.scenario;
        let mut named = faults.iter().flat_map(|fault| &fault.validators);
        who + crashed >= stakes.len() || named.any(|validator| validator.index() == who)
    }
}
