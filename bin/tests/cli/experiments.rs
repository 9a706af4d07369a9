//! `compare` and `paper`.

use std::fs;

use serde_json::Value;

use crate::support::Scratch;

#[test]
fn compare_times_demotion_and_restoration_under_every_policy() {
    let scratch = Scratch::new();
    let scenario = "duration = '40s'\nload = 20\nnetwork = 'aws'\n\
        [[fault]]\nkind = 'crash'\nvalidators = [1]\nat = '5s'\nuntil = '25s'";
    fs::write(scratch.path("crash.toml"), scenario).unwrap();
    let comparison = scratch.run("compare crash.toml --json --html page.html").json();
    let policies = comparison["policies"].as_array().unwrap();
    assert_eq!(policies.len(), 6);
    let [fixed, adaptive] = ["round-robin", "hammerhead"]
        .map(|name| policies.iter().find(|each| each["policy"] == name).unwrap());
    for smaller in ["/mean_ms", "/skipped_leaders", "/slot_shares/1"] {
        let of = |outcome: &Value| outcome.pointer(smaller).unwrap().as_f64().unwrap();
        assert!(of(adaptive) < of(fixed), "{smaller}: {comparison}");
    }
    assert_eq!(fixed["time_to_demote"]["reacted"], 0);
    assert_eq!(adaptive["time_to_demote"]["reacted"], 1);
    assert_eq!(adaptive["time_to_restore"]["reacted"], 1);
    for outcome in policies {
        let shares = outcome["demoted_shares"].as_array().unwrap();
        let demotes = shares.iter().any(|share| share.as_f64() > Some(0.0));
        assert_eq!(outcome["time_to_demote"]["applies"], demotes, "{}", outcome["policy"]);
    }
    let page = fs::read_to_string(scratch.path("page.html")).unwrap();
    assert!(page.contains("<svg") && page.contains("carousel") && !page.contains("<script"));
}

#[test]
fn a_page_that_cannot_be_written_is_reported_before_any_run() {
    let scratch = Scratch::new();
    for command in ["compare", "sim", "testnet"] {
        for (page, cause) in [("missing/page.html", "missing"), (".", "is a folder")] {
            // Status 2 with no report shows that nothing ran.
            scratch.run(&format!("{command} --duration 1s --html {page}")).assert_bad_input(cause);
        }
    }
    assert!(scratch.is_empty());
}

#[test]
fn compare_fails_if_a_run_does_and_refuses_bad_input() {
    let scratch = Scratch::new();
    let stuck = scratch.run("compare --crashed 2 --load 1 --duration 1s --policies shoal");
    assert!(stuck.status == Some(1) && stuck.stderr.contains("`shoal`, seed 0"), "{stuck:?}");
    scratch.run("compare --policies shaol").assert_bad_input("shoal");
    scratch.run("compare --seeds 0").assert_bad_input("seeds");
    scratch.run("compare --crashed 4").assert_bad_input("`crashed`");
}

#[test]
fn paper_writes_runs_that_replay_and_resumes_from_them() {
    let scratch = Scratch::new();
    let command = "paper --dir out --validators 4 --seeds 1 --only latency";
    let first = scratch.run(command);
    assert_eq!(first.text(), fs::read_to_string(scratch.path("out/summary.txt")).unwrap());

    let run = "out/runs/latency-4-crashed1-default-load1000-seed0";
    let raw = scratch.path(format!("{run}.json"));
    let mut record: Value = serde_json::from_slice(&fs::read(&raw).unwrap()).unwrap();
    assert_eq!(scratch.run(&format!("sim {run}.toml --json")).json(), record["report"]);

    let csv = fs::read_to_string(scratch.path("out/results.csv")).unwrap();
    let skips = |protocol: &str| {
        let row = csv.lines().find(|row| row.starts_with(&format!("latency,4,1,{protocol},")));
        row.unwrap().rsplit(',').next().unwrap().parse::<u64>().unwrap()
    };
    assert!(skips("bullshark") > 5 && skips("default") == 0, "{csv}");

    record["report"]["latency_ms"]["mean"] = 123_456.into();
    fs::write(&raw, record.to_string()).unwrap();
    assert!(scratch.run(command).text().contains("123,456"));
    record["build"] = "another".into();
    fs::write(&raw, record.to_string()).unwrap();
    assert!(scratch.run(&format!("{command} --resume")).text().contains("123,456"));
    assert_eq!(scratch.run(command).text(), first.text());
    scratch
        .run("paper --only payload,bandwidth --dir out/summary.txt")
        .assert_bad_input("summary.txt");
}
