//! `sim`, `explore` and `testnet`.

use std::fs;

use serde_json::{Value, json};

use crate::support::Scratch;

const FAULTY: &str = r#"
duration = "2s"
load = 50
min_round_delay = "50ms"
leader_timeout = "250ms"

[[fault]]
kind = "crash"
validators = [1]
at = "500ms"
until = "1s"

[[fault]]
kind = "equivocate"
validators = [3]
"#;

fn with_scenario(text: &str) -> Scratch {
    let scratch = Scratch::new();
    fs::write(scratch.path("mine.toml"), text).unwrap();
    scratch
}

#[test]
fn a_seed_gives_the_same_run_in_every_process() {
    let scratch = with_scenario(FAULTY);
    let report = |seed| scratch.run(&format!("sim mine.toml --seed {seed} --json")).json();
    assert_eq!(report(1), report(1));
    assert_ne!(report(1)["run_digest"], report(2)["run_digest"]);
}

#[test]
fn one_file_runs_simulated_and_on_sockets_and_gives_a_page() {
    for command in ["sim", "testnet"] {
        let scratch = with_scenario(FAULTY);
        let report = scratch.run(&format!("{command} mine.toml --html dag.html --json")).json();
        assert_eq!([&report["agreed"], &report["lost"]], [&json!(true), &json!(0)], "{report}");
        assert!(report["committed"].as_u64() > Some(0), "{report}");
        let page = fs::read_to_string(scratch.path("dag.html")).unwrap();
        assert!(page.contains("4 validators under hammerhead"), "{command}");
    }
}

#[test]
fn an_unknown_policy_is_blamed_on_its_file() {
    let ran = with_scenario("policy = 'Shoal'").run("sim mine.toml");
    ran.assert_bad_input("mine.toml: unknown policy `Shoal`; did you mean `shoal`?");
}

#[test]
fn a_setting_out_of_range_is_blamed_on_its_file_unless_a_flag_gave_it() {
    let scratch = with_scenario("crashed = 9");
    scratch.run("sim mine.toml").assert_bad_input("error: mine.toml: `crashed` must");
    scratch
        .run("sim mine.toml --crashed 1 --duration 0s")
        .assert_bad_input("error: `duration` must");
}

#[test]
fn testnet_says_that_it_cannot_cut_the_power() {
    let scratch = with_scenario(&FAULTY.replace("crash", "power-loss"));
    scratch.run("testnet mine.toml").assert_bad_input("`power-loss` cannot be made real");
}

#[test]
fn flags_override_a_preset() {
    let scratch = with_scenario("preset = 'bullshark'\nnetwork = 'lan'\nexecution_time = '1ms'");
    let report =
        |flags: &str| scratch.run(&format!("sim --load 10 --duration 3s --json {flags}")).json();
    let flags = "--policy round-robin --network lan --execution-time 1ms --preset paper";
    assert_eq!(report(flags), report("mine.toml"));
    assert_ne!(report(flags), report("--preset bullshark"));
    scratch.run("sim --preset narwhal").assert_bad_input("the choices are paper, bullshark");
}

#[test]
fn a_fork_is_reported_and_fails_the_command() {
    let ran = with_scenario(include_str!("../../../testkit/scenarios/fork.toml"))
        .run("sim mine.toml --json");
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!((ran.status, &report["agreed"]), (Some(1), &json!(false)));
    assert!(ran.stderr.contains("same-commits"), "{ran:?}");
}

#[test]
fn a_search_that_finds_nothing_writes_nothing() {
    let scratch = Scratch::new();
    assert_eq!(
        scratch.run("explore --seeds 3..5 --json").json(),
        json!({"runs": 2, "failures": []})
    );
    scratch.run("explore --seeds 5..3").assert_bad_input("A below B");
    assert!(scratch.is_empty());
}
