//! `hammerhead genesis`, for one machine and from member files.

use std::fs;

use hammerhead_actors::config::{NodeConfig, read_committee};
use hammerhead_protocol::Stake;
use serde_json::json;

use crate::support::Scratch;

#[test]
fn every_flag_reaches_the_files() {
    let scratch = Scratch::new();
    let ran = scratch.run(
        "genesis --dir net --stakes 5,2 --base-port 7000 --app kv --top-k 2 --no-pipeline --json \
         --window 7 --demote-percent 20 --gc-depth 30 --dedup-window 0 --leader-timeout 250ms",
    );
    let home = scratch.path("net/validator-1").canonicalize().unwrap();
    let (config, data) = (home.join("node.toml"), home.join("data"));
    let expected = json!({"config": config, "data": data, "http": "http://127.0.0.1:7011"});
    assert_eq!(ran.json()[1], expected);

    let config = NodeConfig::load(config).unwrap();
    assert_eq!((config.app.as_str(), config.tuning.leader_timeout.as_millis()), ("kv", 250));
    let committee = read_committee(scratch.path("net/committee.toml")).unwrap();
    assert_eq!(committee.stakes().as_slice(), [5, 2].map(Stake));
    let parameters = json!(committee.parameters());
    let expected = json!({"policy": "top-k", "policy_options": {"k": 2}, "pipelined": false,
                          "window": 7, "demote_percent": 20, "gc_depth": 30, "dedup_window": 0});
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&parameters[key], value, "{key}");
    }
    scratch.run("genesis --dir net").assert_bad_input("exists already");
}

#[test]
fn a_new_network_gets_strikes_unless_it_declines_them() {
    let scratch = Scratch::new();
    for (folder, flags, strikes) in [
        ("a", "", true),
        ("b", "--policy-option strikes=false", false),
        ("c", "--protocol 1", false),
    ] {
        scratch.run(&format!("genesis --dir {folder} --json {flags}")).json();
        let committee = read_committee(scratch.path(folder).join("committee.toml")).unwrap();
        assert_eq!(committee.parameters().has_strikes(), strikes, "{flags}");
    }
}

#[test]
fn bad_flags_write_nothing() {
    let scratch = Scratch::new();
    for (flags, cause) in [
        ("--validators 0", "1 to 512 validators"),
        ("--validators 513", "1 to 512 validators"),
        ("--validators 3 --stakes 1,2", "one stake for each"),
        ("--stakes 1,0", "validator 1 has a stake of 0"),
        ("--stakes 1,18446744073709551615", "scale the stakes down"),
        ("--base-port 65497", "from 1 to 65496"),
        ("--base-port 0", "from 1 to 65496"),
        ("--policy hamerhead", "did you mean `hammerhead`?"),
        ("--policy shoal --top-k 2", "`--top-k` is for the policy `top-k`"),
        ("--policy-option k=2", "unknown key `k`"),
        ("--policy-option k", "KEY=VALUE"),
        ("--custom-policy mine --policy-option k=1.5", "a whole number"),
        ("--window 0", "`window` is 0"),
        ("--gc-depth 1", "from 2 to 100000"),
        ("--gc-depth 5000000000", "from 2 to 100000"),
        ("--leader-timeout 0s", "`leader_timeout` is 0s"),
        ("--app kvv", "kv"),
        ("--members a.toml --validators 2", "cannot be used with"),
        ("--members a.toml", "a.toml: there is no such file"),
    ] {
        scratch.run(&format!("genesis --dir net {flags}")).assert_bad_input(cause);
        assert!(scratch.is_empty(), "{flags}");
    }
}

fn two_operators() -> Scratch {
    let scratch = Scratch::new();
    scratch.run("keygen --dir ann --stake 3 --address /dns/ann.example/tcp/7000").text();
    scratch.run("keygen --dir ben --address /dns/ben.example/tcp/7000").text();
    scratch
}

#[test]
fn member_files_make_a_committee_with_a_policy_of_ones_own() {
    let scratch = two_operators();
    let ran = scratch.run(
        "genesis --members ben/member.toml ann/member.toml --dir ann --json --custom-policy mine \
         --policy-option favourites=[0,1] --policy-option mood=calm --policy-option strict=true",
    );
    let config = NodeConfig::load(scratch.path("ann/node.toml")).unwrap();
    let committee = read_committee(config.committee).unwrap();
    assert_eq!(ran.json()["chain"], json!(committee.chain()));
    assert_eq!(committee.stakes().as_slice(), [1, 3].map(Stake));
    assert_eq!(committee.members()[1].name, "ann");
    assert_eq!(committee.parameters().policy, "mine");
    let options = json!({"favourites": [0, 1], "mood": "calm", "strict": true});
    assert_eq!(json!(committee.parameters().policy_options), options);
}

#[test]
fn a_bad_member_file_is_named() {
    let scratch = two_operators();
    let read = |name| fs::read_to_string(scratch.path(name)).unwrap();
    let (ann, ben) = (read("ann/member.toml"), read("ben/member.toml"));
    let proof =
        |text: &str| text.lines().find(|line| line.starts_with("proof")).unwrap().to_owned();
    for (text, cause) in [
        (ann.clone(), "its `public_key` is also member 0's"),
        (ben.replace(&proof(&ben), &proof(&ann)), "its `proof_of_possession`"),
        (ben.replace("stake", "steak"), "did you mean `stake`?"),
        (ben.replace("stake = 1", "stake = 0"), "a stake of 0"),
        (ben.replace("/tcp/", ":"), "`addresses`"),
        (ben.replace("version = 1", "version = 9"), "has version 9"),
        (read("ben/keys.toml"), "secret key file"),
    ] {
        fs::write(scratch.path("bad.toml"), text).unwrap();
        let ran = scratch.run("genesis --members ann/member.toml bad.toml");
        ran.assert_bad_input("bad.toml: ");
        ran.assert_bad_input(cause);
        assert!(!scratch.path("committee.toml").exists());
    }
}
