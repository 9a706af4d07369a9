//! Each command, with the user's code in it.

use std::fs;

use hammerhead_actors::config::NodeConfig;
use serde_json::Value;

use crate::programs::Program::{self, Alarmed, Bank, Extended, Wishful};
use crate::programs::Running;
use crate::signing::a_key_in_another_process_validates_reconfigures_and_never_signs_twice;
use crate::support::{Ran, Scratch};

macro_rules! tests {
    ($($test:ident),* $(,)?) => {
        pub(crate) const TESTS: &[(&str, fn())] = &[$((stringify!($test), $test)),*];
    };
}

tests![
    help_and_completions_speak_of_the_program,
    genesis_run_submit_load_and_status_serve_its_application_and_policy,
    a_config_for_another_application_is_refused,
    a_policy_is_compared_and_its_options_are_checked,
    one_file_with_its_fault_runs_simulated_and_on_sockets,
    bench_starts_the_program_itself,
    a_broken_state_is_found_and_replayed,
    a_failure_that_needs_its_fault_is_found_and_replayed,
    explore_finds_nothing_wrong_with_the_example,
    a_key_in_another_process_validates_reconfigures_and_never_signs_twice,
];

const SNUBBED: &str = r#"
duration = "1s"
load = 50
min_round_delay = "50ms"

[[fault]]
kind = "custom"
name = "snub"
validators = [3]
"#;

fn application_of(scratch: &Scratch, config: &str) -> String {
    NodeConfig::load(scratch.path(config)).unwrap().app
}

fn help_and_completions_speak_of_the_program() {
    let scratch = Scratch::new();
    assert_eq!(Extended.run(&scratch, "--version").text(), "bank 2.5\n");
    let help = Extended.run(&scratch, "genesis --help");
    for words in ["Usage: bank genesis", "  bank genesis --validators", "default: bank", "monarch"]
    {
        assert!(help.text().contains(words), "{words}: {help:?}");
    }
    let completions = Bank.run(&scratch, "completions fish");
    assert!(completions.text().contains("complete -c bank"), "{completions:?}");
}

fn genesis_run_submit_load_and_status_serve_its_application_and_policy() {
    const RUN: &str = "run --config validator-0/node.toml";
    let scratch = Scratch::new();
    let run = |arguments: &str| Extended.run(&scratch, arguments);
    assert!(run("genesis --validators 1 --policy monarch").text().contains("`bank run --config"));

    let failed = run(RUN);
    assert!(failed.status == Some(1) && failed.stderr.contains("no opening balance"), "{failed:?}");
    fs::write(scratch.path("validator-0/opening"), "1000").unwrap();
    let _node = Running(Extended.command(&scratch, RUN).spawn().unwrap());

    let submit = |payload: &str| {
        let arguments = "submit --committee committee.toml --timeout 90s --json";
        Ran::of(Extended.command(&scratch, arguments).arg(payload))
    };
    assert_eq!(submit("0 pays 1 600").json()["result"], "paid");
    assert_eq!(submit("0 pays 1 600").json()["result"], "overdraft");
    submit("hello").assert_bad_input("FROM pays TO");

    // The bank refuses random bytes, so this load must be its workload.
    let report = run("load --committee committee.toml --rate 50 --duration 1s --json").json();
    assert!(report["committed"].as_u64() > Some(0), "{report}");
    let status = run("status --committee committee.toml --timeout 90s --json").json();
    assert!(status[0]["commit_index"].as_u64() > Some(0), "{status}");
}

fn a_config_for_another_application_is_refused() {
    let scratch = Scratch::new();
    scratch.run("genesis --validators 1 --dir theirs").text();
    Bank.run(&scratch, "run --config theirs/validator-0/node.toml")
        .assert_bad_input(r#"`app` is "counter", but this program runs only "bank""#);
    Bank.run(&scratch, "genesis --app kv").assert_bad_input("bank");

    Bank.run(&scratch, "keygen --dir ann").text();
    assert_eq!(application_of(&scratch, "ann/node.toml"), "bank");
    Bank.run(&scratch, "genesis --validators 1 --dir ours").text();
    scratch.run("run --config ours/validator-0/node.toml").assert_bad_input("unknown app `bank`");
}

fn a_policy_is_compared_and_its_options_are_checked() {
    let scratch = Scratch::new();
    let misspelt = Extended.run(&scratch, "genesis --policy monarch --policy-option validatr=1");
    misspelt.assert_bad_input("did you mean `validator`?");
    Bank.run(&scratch, "genesis --policy monarch").assert_bad_input("unknown policy `monarch`");
    assert!(scratch.is_empty());

    let flags = "--policy monarch --policy-option validator=2 --duration 1s --load 10 --json";
    let comparison = Extended.run(&scratch, &format!("compare {flags}")).json();
    let policies = comparison["policies"].as_array().unwrap();
    let own = policies.iter().find(|each| each["policy"] == "monarch").unwrap();
    assert_eq!(own["slot_shares"][2], 1.0, "{own}");
}

fn one_file_with_its_fault_runs_simulated_and_on_sockets() {
    let scratch = Scratch::new();
    fs::write(scratch.path("mine.toml"), SNUBBED).unwrap();
    for command in ["sim", "testnet --dir net"] {
        let report = Bank.run(&scratch, &format!("{command} mine.toml --json")).json();
        assert!(report["committed"].as_u64() > Some(0), "{report}");
    }
    assert_eq!(application_of(&scratch, "net/validator-0/node.toml"), "bank");

    scratch.run("sim mine.toml").assert_bad_input("this program has no fault called `snub`");
    fs::write(scratch.path("mine.toml"), SNUBBED.replace("snub", "snob")).unwrap();
    let misspelt = Bank.run(&scratch, "sim mine.toml");
    misspelt.assert_bad_input("mine.toml: fault 1 (`custom`): unknown custom fault `snob`; did");
}

/// Under `Wishful`, so that an invariant that took part would fail it.
fn bench_starts_the_program_itself() {
    for place in ["", "--processes"] {
        let flags = "--validators 1 --load 50 --duration 1s --repeats 1 --json";
        let results = Wishful.run(&Scratch::new(), &format!("bench {flags} {place}")).json();
        assert!(results["sweep"][0]["throughput"]["median"].as_f64() > Some(0.0), "{results}");
    }
}

/// Has `program` explore with `flags`, and replays its first failure by the command that it gives.
/// Returns that failure and its file.
fn find_and_replay(program: Program, flags: &str) -> (Value, String) {
    let scratch = Scratch::new();
    let ran = program.run(&scratch, &format!("explore {flags} --json"));
    assert_eq!(ran.status, Some(1), "{ran:?}");
    let failure = serde_json::from_str::<Value>(&ran.stdout).unwrap()["failures"][0].take();

    let replay = failure["replay"].as_str().unwrap().replace('\'', "");
    let replayed =
        program.run(&scratch, &format!("{} --json", replay.strip_prefix("bank").unwrap()));
    assert_eq!(replayed.status, Some(1), "{replayed:?}");
    let again = serde_json::from_str::<Value>(&replayed.stdout).unwrap()["violations"][0].take();
    for key in ["invariant", "detail", "at"] {
        assert_eq!(again[key], failure[key]);
    }
    let file = fs::read_to_string(scratch.path(failure["scenario"].as_str().unwrap())).unwrap();
    (failure, file)
}

fn a_broken_state_is_found_and_replayed() {
    let (failure, file) = find_and_replay(Wishful, "--seeds 0..1 --validators 3 --gc-depth 7");
    assert_eq!(failure["invariant"], "nobody-is-poor");
    // The failure needs neither, so shrinking would have taken them away if they were not pinned.
    assert!(file.contains("stakes = [1, 1, 1]") && file.contains("gc_depth = 7"), "{file}");
}

fn a_failure_that_needs_its_fault_is_found_and_replayed() {
    let (failure, file) = find_and_replay(Alarmed, "--seeds 0..6 --validators 2 --duration 1s");
    assert_eq!(failure["invariant"], "no-alarm");
    assert!(file.contains(r#"name = "alarm""#), "{file}");
}

fn explore_finds_nothing_wrong_with_the_example() {
    let scratch = Scratch::new();
    fs::write(scratch.path("mine.toml"), SNUBBED).unwrap();
    assert_eq!(Bank.run(&scratch, "explore --seeds 0..4").text(), "4 seeds, 0 failed\n");
    assert_eq!(Bank.run(&scratch, "explore mine.toml --seeds 0..2").text(), "2 seeds, 0 failed\n");
}
