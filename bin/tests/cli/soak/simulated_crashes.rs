//! The figures of `docs/policies.md` on crashes in mid-run. They are simulated, so they repeat.

use std::ops::Range;

use hammerhead_protocol::Policies;
use hammerhead_testkit::{Fault, Network, Scenario, secs};

use super::scaled;

const CRASH_EXPERIMENT: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/../testkit/experiments/crash.toml");

/// The mean latency of the 30 s after the crash of `three`, divided by that of the next 15 s.
fn first_cost(three: [u16; 3], seed: u64) -> f64 {
    let scenario = Scenario::validators(10).network(Network::aws()).load(50).duration(secs(50));
    let scenario = scenario.load_to((0..10).filter(|validator| !three.contains(validator)));
    let report = scenario.fault(Fault::crash(three).at(secs(5))).simulate(seed).unwrap();
    assert_eq!(report.failure(), None);
    let mean = |seconds: Range<usize>| {
        let means = &report.history.latency_by_second[seconds];
        means.iter().map(|mean| mean.unwrap()).sum::<f64>() / means.len() as f64
    };
    mean(5..35) / mean(35..50)
}

#[test]
#[ignore = "soak"]
fn the_half_minute_after_any_three_of_ten_crash_is_within_a_quarter_of_what_follows() {
    let pairs = (0..10).flat_map(|first| (first + 1..10).map(move |second| [first, second]));
    let all =
        pairs.flat_map(|[first, second]| (second + 1..10).map(move |last| [first, second, last]));
    let sets = Vec::from_iter(all.zip(0..).step_by((120 / scaled(120)).max(1) as usize));
    let cores = std::thread::available_parallelism().unwrap().get();
    let mut costs = std::thread::scope(|scope| {
        let run = |part: &[([u16; 3], u64)]| {
            Vec::from_iter(part.iter().map(|(three, seed)| (first_cost(*three, *seed), *three)))
        };
        let parts = sets.chunks(sets.len().div_ceil(cores));
        let threads = Vec::from_iter(parts.map(|part| scope.spawn(move || run(part))));
        Vec::from_iter(threads.into_iter().flat_map(|thread| thread.join().unwrap()))
    });
    costs.sort_by(|one, other| one.0.total_cmp(&other.0));
    let [(least, _), (median, _), (most, worst)] =
        [0, costs.len() / 2, costs.len() - 1].map(|place| costs[place]);
    println!(
        "{} sets: {least:.2} to {most:.2} ({worst:?}), {median:.2} at the median",
        costs.len()
    );
    assert!(most <= 1.25);
}

#[test]
#[ignore = "soak"]
fn in_the_crash_experiment_the_default_is_near_the_best_and_demotes_within_six_seconds() {
    let (scenario, policies) =
        (Scenario::from_file(CRASH_EXPERIMENT).unwrap(), Policies::default());
    let comparison = scenario.compare(&policies.names(), 0..scaled(10)).unwrap();
    println!("{}", hammerhead_testkit::Comparison::COLUMNS.join(" | "));
    comparison.rows().for_each(|row| println!("{}", row.join(" | ")));
    assert_eq!(comparison.failures(), Vec::<String>::new());

    let outcomes = || comparison.policies.iter();
    let best = outcomes().filter_map(|outcome| outcome.mean_ms).reduce(f64::min).unwrap();
    let default = outcomes().find(|outcome| outcome.policy == "hammerhead").unwrap();
    let demotion = &default.time_to_demote;
    assert!(default.mean_ms.unwrap() <= 1.1 * best);
    assert!(demotion.reacted == demotion.cases && demotion.mean_seconds.unwrap() <= 6.0);
}
