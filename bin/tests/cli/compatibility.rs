//! Files that an earlier version wrote, which every later one must take. If a test here fails, mend
//! the program and leave the fixture alone: see `docs/storage.md`.

use std::fs;
use std::path::Path;

use hammerhead_protocol::{CommitIndex, Epoch, ProtocolVersion, Transaction};
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::Value;

use crate::network::{Network, answer, transaction};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const FIRST: &str = "store-1";

pub(crate) fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &to.join(entry.file_name()));
        } else {
            fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
        }
    }
}

/// A copy of a fixture's node, on ports that are free and with no further pruning.
fn copied(fixture: &str) -> Network {
    let (mut network, spare) = (Network::empty(), Network::new("--validators 1").config(0));
    copy_folder(&Path::new(FIXTURES).join(fixture), &network.scratch.path("net"));
    network.add(network.scratch.path("net/node.toml"));
    network.configure(0, |config| {
        (config.listen, config.http, config.tuning) = (spare.listen, spare.http, spare.tuning);
    });
    network
}

/// An answer that the node gave while the fixture was made.
fn recorded(fixture: &str, name: &str) -> Value {
    serde_json::from_slice(&fs::read(Path::new(FIXTURES).join(fixture).join(name)).unwrap())
        .unwrap()
}

/// Byte for byte what was sent then, so that it has the same id.
fn put(key: &str, value: &str) -> Transaction {
    transaction(0, format!(r#"{{"op":"put","key":"{key}","value":"{value}"}}"#))
}

#[tokio::test]
async fn a_data_folder_of_format_1_opens_with_its_state_and_goes_on() {
    let (mut network, then) = (copied(FIRST), recorded(FIRST, "status.json"));
    let last = CommitIndex(then["commit_index"].as_u64().unwrap());
    network.start(&[0]).await;
    let status = network.await_status(0, |status| status.commit_index > last).await;
    assert_eq!((status.epoch, status.validators), (Epoch(1), 1));
    let now = serde_json::to_value(status).unwrap();
    for field in ["chain", "state_digest", "oldest_index"] {
        assert_eq!(now[field], then[field], "{field}");
    }
    let client = network.client(0);
    let digest = client.commits(last, 1).await.unwrap()[0].digest;
    assert_eq!(then["commit_digest"], digest.to_string());
    answer(network.get(0, "/v1/commits?from=1"), 410).await;

    let large = "x".repeat(9000);
    for (key, value) in [
        ("first", "before the change"),
        ("second", "after the change"),
        ("large", &large),
        ("last", "after the last snapshot"),
    ] {
        assert_eq!(client.query(key).await.unwrap().unwrap(), value);
        let retry = client.execute(&put(key, value)).await.unwrap();
        assert!(retry.commit < last, "{key} has executed again");
    }
    let kept = recorded(FIRST, "receipt.json");
    let route = format!("/v1/transactions/{}/receipt", kept["id"].as_str().unwrap());
    let served = answer(network.get(0, &route), 200).await;
    fs::write(network.scratch.path("receipt.json"), served.to_string()).unwrap();
    assert_eq!(network.verify().json()["commit"], kept["commit"]);

    network.obtain_receipt(0, r#"{"op": "put", "key": "first", "value": "today"}"#).await;
    assert_eq!(network.verify().json()["epoch"], 1);
    assert_eq!(network.stop(0, SIGTERM).await, Some(0));
    network.start(&[0]).await;
    network.client(0).execute(&put("again", "after a restart")).await.unwrap();
    assert_eq!(network.client(0).query("first").await.unwrap().unwrap(), "today");
}

#[test]
fn a_receipt_from_then_still_verifies() {
    let command = "verify --committee net/committee.toml net/receipt.json --json";
    let proved = copied(FIRST).scratch.run(command).json();
    assert_eq!(proved["id"], put("last", "after the last snapshot").id().to_string());
    assert_eq!(proved["epoch"], 1);
}

/// Asserts that node 0 holds what the first fixture did, and executes none of it again.
async fn assert_keeps_the_first_state(network: &Network) {
    let last = CommitIndex(recorded(FIRST, "status.json")["commit_index"].as_u64().unwrap());
    for (key, value) in [("first", "before the change"), ("last", "after the last snapshot")] {
        assert_eq!(network.client(0).query(key).await.unwrap().unwrap(), value);
        let commit = network.client(0).execute(&put(key, value)).await.unwrap().commit;
        assert!(commit < last, "{key} has executed again");
    }
}

#[tokio::test]
async fn a_data_folder_of_format_1_moves_to_protocol_2_and_survives_a_kill() {
    let mut network = copied(FIRST);
    network.start(&[0]).await;
    let first = fs::read_to_string(network.scratch.path("net/committee.toml")).unwrap();
    let (only_ann, _) = first.rsplit_once("[[member]]").unwrap();
    let next = only_ann.replace("[parameters]", "[parameters]\nprotocol = 2");
    fs::write(network.scratch.path("next.toml"), next).unwrap();
    network.order(0, "--committee next.toml").text();
    // Wherever in the change this falls, the order is on disk.
    network.stop(0, SIGKILL).await;
    network.start(&[0]).await;
    let status = network.await_status(0, |status| status.epoch == Epoch(2) && status.healthy).await;
    assert_eq!(status.protocol, ProtocolVersion::V2);
    assert_keeps_the_first_state(&network).await;
    network.obtain_receipt(0, r#"{"op": "put", "key": "new", "value": "today"}"#).await;
    assert_eq!(network.verify().json()["epoch"], 2);
}

#[tokio::test]
async fn each_data_folder_of_format_2_opens_with_its_state_and_goes_on() {
    let folders = Path::new(FIXTURES).read_dir().unwrap();
    let names = folders.map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let fixtures: Vec<_> = names.filter(|name| name.starts_with("store-2")).collect();
    assert!(!fixtures.is_empty());
    for fixture in &fixtures {
        let (mut network, then) = (copied(fixture), recorded(fixture, "status.json"));
        let verify = "verify --committee net/committee.toml net/receipt.json --json";
        assert_eq!(network.scratch.run(verify).json()["epoch"], 2);
        let last = CommitIndex(then["commit_index"].as_u64().unwrap());
        network.start(&[0]).await;
        let now = network.await_status(0, |status| status.commit_index > last).await;
        let now = serde_json::to_value(now).unwrap();
        for field in ["chain", "epoch", "parameters", "state_digest"] {
            assert_eq!(now[field], then[field], "{field} of {fixture}");
        }
        assert_keeps_the_first_state(&network).await;
        let retry = network.client(0).execute(&put("upgraded", "under other parameters")).await;
        assert!(retry.unwrap().commit <= last);
        network.obtain_receipt(0, r#"{"op": "put", "key": "new", "value": "today"}"#).await;
        assert_eq!(network.verify().json()["epoch"], 2);
    }
}
