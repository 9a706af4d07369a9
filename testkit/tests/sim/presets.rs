//! The paper's systems, and the cost of execution that limits them.

use std::time::Duration;

use hammerhead_testkit::{Network, Preset, Scenario, millis, secs};

use crate::files::read;
use crate::support::*;

#[test]
fn execution_time_limits_throughput_and_not_the_order() {
    let offered = light().load(400).warmup(secs(1));
    let (free, charged) = (flawless(&offered), flawless(&offered.execution_time(millis(5))));
    assert!(free.throughput > 380.0, "{free:?}");
    assert!((170.0..230.0).contains(&charged.throughput), "{charged:?}");
    assert!(charged.commits.abs_diff(free.commits) <= 2, "{charged:?}");
}

#[test]
fn a_preset_commits_at_the_pace_of_its_timers_even_on_a_fast_network() {
    for preset in [Preset::Paper, Preset::Bullshark] {
        let scenario = Scenario::validators(4).preset(preset).network(Network::lan());
        let report = flawless(&scenario.load(20).duration(secs(10)));
        // A commit takes two rounds of half a second, of which a leader may skip one.
        assert!((8..=21).contains(&report.commits), "{report:?}");
    }
}

#[test]
fn a_file_names_a_preset_and_overrides_any_part_of_it() {
    let paper = Scenario::default().preset(Preset::Paper);
    let from_file = |text: &str| read(text).unwrap().to_toml();
    assert_eq!(from_file("preset = 'paper'"), paper.to_toml());
    assert_eq!(from_file(&paper.to_toml()), paper.to_toml());
    assert_eq!(
        from_file("execution_time = '0s'\nnetwork = 'lan'\npreset = 'paper'"),
        paper.execution_time(Duration::ZERO).network(Network::lan()).to_toml()
    );
    // The preset's option is one that the other policy would refuse.
    assert_eq!(
        from_file("preset = 'paper'\npolicy = 'round-robin'"),
        from_file("preset = 'bullshark'")
    );

    let misspelt = read("\npreset = 'papr'").err().unwrap().to_string();
    assert!(
        misspelt.contains("line 2") && misspelt.contains("did you mean `paper`?"),
        "{misspelt}"
    );
    let error = light().execution_time(secs(2)).check().unwrap_err().to_string();
    assert_eq!(error, "`execution_time` must be at most 1s");
}
