//! A seed stands for one run.

use hammerhead_actors::environment::Memo;
use hammerhead_testkit::{Fault, Network, Scenario, millis, secs};

use crate::support::{A, B, C, D, flawless, light};

fn json(scenario: &Scenario, seed: u64) -> String {
    serde_json::to_string(&scenario.simulate(seed).unwrap()).unwrap()
}

#[test]
fn the_same_seed_gives_the_same_run_and_another_seed_another() {
    let scenario = light()
        .network(Network::lan().loss(0.02).reorder(0.2))
        .fault(Fault::shifting_twin([D], millis(300)))
        .fault(Fault::loss([A], 0.2).lasts(secs(1)))
        .fault(Fault::power_loss([B]).at(secs(1)).lasts(millis(500)));
    let digest = |seed| scenario.simulate(seed).unwrap().run_digest.unwrap();
    assert_eq!(json(&scenario, 7), json(&scenario, 7));
    assert_ne!(digest(7), digest(8));
}

#[test]
fn drawn_scenarios_repeat_too() {
    for seed in 0..6 {
        let draw = || Scenario::default().drawn(seed);
        assert_eq!(json(&draw(), seed), json(&draw(), seed), "seed {seed}");
    }
}

#[test]
fn sharing_a_memo_changes_no_run() {
    let twinned = light().fault(Fault::shifting_twin([C, D], millis(300)));
    let drawn = (0..6).map(|seed| Scenario::default().drawn(seed));
    for (seed, shared) in (0..).zip(drawn.chain([twinned])) {
        let apart = shared.clone().each_node(|_, node| node.memo(Memo::default()));
        assert_eq!(json(&shared, seed), json(&apart, seed), "seed {seed}");
    }
}

#[test]
fn real_bls_gives_another_run_that_repeats_as_well() {
    let stand_in = light().duration(millis(500));
    let real = stand_in.clone().real_bls();
    assert_eq!(flawless(&real).run_digest, flawless(&real).run_digest);
    assert_ne!(flawless(&real).run_digest, flawless(&stand_in).run_digest);
}

#[test]
fn a_fixed_set_of_seeds_passes() {
    let failures = Scenario::default().explore(0..40).unwrap();
    assert!(failures.is_empty(), "{failures:#?}");
}
