//! The leader policies and their parameters, in the scenarios of `testkit/experiments`.

use std::path::Path;
use std::time::Duration;

use hammerhead_protocol::OptionValue;
use hammerhead_testkit::{Reaction, Report, Scenario};

use super::page::Block;
use crate::failure::{BadInput, Outcome};
use crate::output::Table;
use crate::trials::{Record, Results, Trial, Unit};

const DEFAULT_POLICY: &str = "hammerhead";
const POLICIES: [&str; 6] = ["round-robin", DEFAULT_POLICY, "shoal", "carousel", "static", "top-k"];
const POLICIES_THAT_DEMOTE: [&str; 3] = [DEFAULT_POLICY, "shoal", "top-k"];
const SCENARIOS: [&str; 5] = ["healthy", "crash", "slow", "withhold-votes", "shun-leader"];
/// Values of `window` and `demote_percent`.
const WINDOWS: [(u64, u64); 4] = [(10, 33), (10, 20), (300, 33), (300, 20)];
/// Values of `k` for `top-k`.
const TOP_KS: [u16; 4] = [1, 2, 4, 7];
const SEEDS: u64 = 3;

fn read(root: &Path, scenario: &str) -> Outcome<Scenario> {
    Scenario::from_file(root.join(format!("testkit/experiments/{scenario}.toml"))).bad_input()
}

fn name(scenario: &str, policy: &str) -> String {
    format!("{scenario}-{policy}")
}

fn window_name(window: u64, percent: u64) -> String {
    format!("crash-window{window}-percent{percent}")
}

fn top_k_name(k: u16) -> String {
    format!("crash-top{k}")
}

pub(super) fn trials(root: &Path) -> Outcome<Vec<Trial>> {
    let mut trials = Vec::new();
    for file in SCENARIOS {
        let scenario = read(root, file)?;
        trials.extend(POLICIES.map(|policy| Trial {
            name: name(file, policy),
            scenario: scenario.clone().parameters(|parameters| parameters.policy = policy.into()),
            seeds: SEEDS,
        }));
    }
    Ok(trials)
}

pub(super) fn parameter_trials(root: &Path) -> Outcome<Vec<Trial>> {
    let crash = read(root, "crash")?;
    let windows = WINDOWS.map(|(window, percent)| {
        let scenario = crash.clone().parameters(|parameters| {
            (parameters.window, parameters.demote_percent) = (window, percent);
        });
        Trial { name: window_name(window, percent), scenario, seeds: SEEDS }
    });
    let top_ks = TOP_KS.map(|k| {
        let scenario = crash.clone().parameters(|parameters| {
            parameters.policy = "top-k".into();
            parameters.policy_options.insert("k".into(), OptionValue::Integer(k.into()));
        });
        Trial { name: top_k_name(k), scenario, seeds: SEEDS }
    });
    Ok(windows.into_iter().chain(top_ks).collect())
}

pub(super) fn blocks(results: &Results) -> Vec<Block> {
    vec![
        mean_latency(results),
        Block::new("policies-fastest", fastest(results)),
        Block::new("policies-p95", by_policy(results, |report| report.latency_ms.p95)),
        Block::new("policies-reactions", reactions(results)),
    ]
}

pub(super) fn mean_latency(results: &Results) -> Block {
    let seeds = results.records(&name(SCENARIOS[0], DEFAULT_POLICY)).len();
    let table = by_policy(results, |report| report.latency_ms.mean);
    Block::new("policies", format!("Mean latency in ms, over {seeds} seeds:\n\n{table}"))
}

fn by_policy(results: &Results, figure: fn(&Report) -> f64) -> String {
    let [a, b, c, d, e] = SCENARIOS.map(|scenario| format!("`{scenario}`"));
    let mut table = Table::with_header(["policy", &a, &b, &c, &d, &e]);
    for policy in POLICIES {
        let cell = |scenario| results.spread(&name(scenario, policy), figure).show(Unit::Whole);
        let [a, b, c, d, e] = SCENARIOS.map(cell);
        table.row([&format!("`{policy}`"), &a, &b, &c, &d, &e]);
    }
    table.to_markdown()
}

/// For each policy, the scenario in which it is furthest behind the fastest.
fn fastest(results: &Results) -> String {
    let mean = |scenario, policy| results.latency(&name(scenario, policy)).mean();
    let behind = |scenario, policy| {
        let best = POLICIES.map(|other| mean(scenario, other)).into_iter().fold(f64::MAX, f64::min);
        100.0 * (mean(scenario, policy) / best - 1.0)
    };
    let mut worst = POLICIES.map(|policy| {
        let mut gaps = SCENARIOS.map(|scenario| (behind(scenario, policy), scenario));
        gaps.sort_by(|one, other| other.0.total_cmp(&one.0));
        (policy, gaps[0])
    });
    worst.sort_by(|(_, one), (_, other)| one.0.total_cmp(&other.0));
    let mut table = Table::with_header(["policy", "behind the fastest by at most", "under"]);
    for (policy, (percent, scenario)) in worst {
        table.row([&format!("`{policy}`"), &format!("{percent:.0}%"), &format!("`{scenario}`")]);
    }
    table.to_markdown()
}

/// Over all seeds.
fn reaction(results: &Results, trial: &str, cases: fn(&Record) -> &[Option<Duration>]) -> Reaction {
    results.records(trial).iter().flat_map(cases).copied().collect()
}

fn skipped(results: &Results, trial: &str) -> String {
    results.spread(trial, |report| report.skipped_leaders as f64).show(Unit::Whole)
}

fn reactions(results: &Results) -> String {
    let mut table =
        Table::with_header(["policy", "fault", "leaders skipped", "to demote", "to restore"]);
    for policy in POLICIES_THAT_DEMOTE {
        for scenario in &SCENARIOS[1..] {
            let trial = name(scenario, policy);
            table.row([
                &format!("`{policy}`"),
                &format!("`{scenario}`"),
                &skipped(results, &trial),
                &reaction(results, &trial, |record| &record.demotions),
                &reaction(results, &trial, |record| &record.restorations),
            ]);
        }
    }
    table.to_markdown()
}

pub(super) fn parameter_blocks(results: &Results) -> Vec<Block> {
    let header = ["`window`", "`demote_percent`", "mean ms", "leaders skipped", "to restore"];
    let mut windows = Table::with_header(header);
    for (window, percent) in WINDOWS {
        let trial = window_name(window, percent);
        let mean = results.latency(&trial).show(Unit::Whole);
        let restored = reaction(results, &trial, |record| &record.restorations);
        windows.row([&window, &percent, &mean, &skipped(results, &trial), &restored]);
    }
    let mut top_ks = Table::with_header(["`k`", "mean ms", "p95 ms", "leaders skipped"]);
    for k in TOP_KS {
        let trial = top_k_name(k);
        let mean = results.latency(&trial).show(Unit::Whole);
        let p95 = results.spread(&trial, |report| report.latency_ms.p95).show(Unit::Whole);
        top_ks.row([&k, &mean, &p95, &skipped(results, &trial)]);
    }
    vec![Block::new("windows", windows.to_markdown()), Block::new("top-k", top_ks.to_markdown())]
}
