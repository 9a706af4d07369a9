//! Receipts, pruning and changes of committee, with real processes.

use std::cell::Cell;
use std::fs;

use hammerhead_actors::config::{Keys, free_addresses, read_committee};
use hammerhead_net::NodeClient;
use hammerhead_net::api::Status;
use hammerhead_protocol::{CommitIndex, Epoch, StagingOrder, Timestamp};
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::Value;

use crate::network::{Network, answer, assert_refused, batch, eventually, transaction};
use crate::support::Ran;

/// A snapshot every 32 commits or less, and no history beyond what they need.
pub(crate) const FORGETFUL: &str = "--snapshot-bytes 4194304 --keep-bytes 0 --leader-timeout 300ms";
const PER_BATCH: u128 = 20;

impl Network {
    /// Makes the files of a validator that is to join, and gives its number.
    pub(crate) fn recruit(&mut self, name: &str) -> usize {
        let [peers, http] = free_addresses(2).unwrap().try_into().unwrap();
        let port = http[0].split('/').nth(4).unwrap();
        let flags = format!("--dir {name} --join --address {} --http 127.0.0.1:{port}", peers[0]);
        self.scratch.run(&format!("keygen {flags}")).text();
        let committee = self.scratch.path(name).join("committee.toml");
        fs::copy(self.scratch.path("net/committee.toml"), committee).unwrap();
        self.add(self.scratch.path(name).join("node.toml"))
    }

    /// Writes a committee of `members` to `folder`, and has the validators `by` endorse it.
    pub(crate) fn reconfigure(&self, folder: &str, members: &[usize], by: &[usize]) {
        let beside_keys = |node: usize, file| self.config(node).keys.with_file_name(file);
        let files = members.iter().map(|node| beside_keys(*node, "member.toml"));
        Ran::of(self.scratch.command(&format!("genesis --dir {folder} --members")).args(files))
            .text();
        for node in by {
            let config = beside_keys(*node, "node.toml");
            let order = format!(
                "reconfigure --committee {folder}/committee.toml --config {}",
                config.display()
            );
            assert!(self.scratch.run(&order).text().contains("now endorses"));
        }
    }

    pub(crate) async fn await_status(&self, node: usize, test: impl Fn(&Status) -> bool) -> Status {
        let client = self.client(node);
        eventually("a status", async || client.status().await.ok().filter(&test)).await
    }

    /// Executes a transaction, and writes its receipt to `receipt.json`.
    pub(crate) async fn obtain_receipt(&self, node: usize, payload: &'static str) -> Value {
        let outcome = self.client(node).execute(&transaction(0, payload)).await.unwrap();
        let route = format!("/v1/transactions/{}/receipt", outcome.id);
        let receipt = eventually("a receipt", async || {
            let response = self.get(node, &route).send().await.unwrap();
            (response.status() != 404).then_some(response)
        });
        let receipt = receipt.await.error_for_status().unwrap().text().await.unwrap();
        fs::write(self.scratch.path("receipt.json"), &receipt).unwrap();
        let receipt: Value = serde_json::from_str(&receipt).unwrap();
        assert_eq!(
            (&receipt["id"], &receipt["commit"]),
            (&outcome.id.to_string().into(), &outcome.commit.0.into())
        );
        receipt
    }

    pub(crate) fn verify(&self) -> Ran {
        self.scratch.run("verify --committee net/committee.toml receipt.json --json")
    }
}

/// Submits batches, one at a time, until `done`. Gives how many transactions they held.
async fn keep_busy(client: NodeClient, payload: String, done: &Cell<bool>) -> u64 {
    let mut sent = 0;
    while !done.get() {
        let body =
            batch((sent..sent + PER_BATCH).map(|number| transaction(number, payload.clone())));
        client.submit_batch(body).await.unwrap().executed().await.unwrap();
        sent += PER_BATCH;
    }
    sent as u64
}

#[tokio::test]
async fn a_receipt_verifies_offline_and_an_altered_one_does_not() {
    let network = Network::started("--validators 1").await;
    let mut receipt = network.obtain_receipt(0, "pay").await;
    assert!(receipt.to_string().len() < 4096);
    assert_eq!(network.verify().json()["commit"], receipt["commit"]);
    let unknown = format!("/v1/transactions/{}/receipt", "0".repeat(64));
    assert_refused(network.get(0, &unknown), 404, "has not executed").await;
    assert_refused(network.get(0, &format!("{unknown}?commit=1")), 404, "does not cover").await;

    network.scratch.run("genesis --validators 1 --dir other").text();
    let foreign = network.scratch.run("verify --committee other/committee.toml receipt.json");
    assert!(foreign.status == Some(1) && foreign.stderr.contains("first committee"), "{foreign:?}");

    receipt["commit"] = (receipt["commit"].as_u64().unwrap() + 1).into();
    fs::write(network.scratch.path("receipt.json"), receipt.to_string()).unwrap();
    let refused = network.verify();
    assert!(refused.status == Some(1) && refused.stderr.contains("proves nothing"), "{refused:?}");
    fs::write(network.scratch.path("receipt.json"), "{}").unwrap();
    network.verify().assert_bad_input("not a receipt");
    fs::write(network.scratch.path("receipt.json"), format!("```json\n{receipt}\n```")).unwrap();
    network.verify().assert_bad_input("remove the Markdown backticks");
}

#[tokio::test]
async fn only_a_new_order_with_the_validators_own_key_is_taken() {
    let network = Network::started("--validators 2").await;
    let genesis = read_committee(network.config(0).committee).unwrap();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_millis() as u64;
    let order = |signer: usize, time| {
        let key = Keys::load(network.config(signer).keys).unwrap().signer();
        let members = genesis.members()[..1].to_vec();
        let order = StagingOrder::sign(genesis.chain(), members, Timestamp(time), &key);
        network.post(0, "/v1/reconfigure", serde_json::to_vec(&order.unwrap()).unwrap())
    };
    assert_refused(order(1, now), 403, "not signed with this validator's key").await;
    assert_refused(order(0, now + 3_600_000), 403, "not new").await;
    assert_refused(network.post(0, "/v1/reconfigure", "{}"), 400, "no staging order").await;
    // Strangers' orders wait in line with the operator's, and do not shut it out.
    let forged = order(1, now + 1);
    let strangers = (0..20).map(|_| assert_refused(forged.try_clone().unwrap(), 403, "not signed"));
    let (_, staged) =
        tokio::join!(futures::future::join_all(strangers), answer(order(0, now), 200));
    assert!(staged["next"].is_string());
    assert_refused(order(0, now), 403, "not new").await;
}

#[tokio::test]
async fn under_load_one_validator_joins_from_a_snapshot_and_another_leaves() {
    let mut network = Network::started(&format!("--validators 4 {FORGETFUL}")).await;
    let (fifth, done) = (network.recruit("fifth"), Cell::new(false));
    let load = (0..4).map(|node| keep_busy(network.client(node), format!("to {node}"), &done));
    let load = futures::future::join_all(load.collect::<Vec<_>>());
    let change = async {
        for node in 0..4 {
            network.await_status(node, |status| status.oldest_index > CommitIndex(1)).await;
        }
        let gone = answer(network.get(1, "/v1/commits?from=1"), 410).await;
        assert!(gone["oldest"].as_u64().unwrap() > 1);
        answer(network.get(1, "/v1/commits/stream?from=1"), 410).await;

        // The first endorsements let the newcomer in, and the last ends the epoch.
        network.reconfigure("next", &[1, 2, 3, fifth], &[1, 2]);
        network.start(&[fifth]).await;
        network.await_log(fifth, "skipped to a snapshot").await;
        network.await_health(&[fifth]).await;
        network.reconfigure("again", &[1, 2, 3, fifth], &[3]);
        let status =
            network.await_status(fifth, |status| status.epoch == Epoch(1) && status.healthy).await;
        assert_eq!(status.validator.map(|id| id.0), Some(3));
        done.set(true);
    };
    let (sent, ()) = futures::join!(load, change);
    assert_eq!(network.await_status(0, |status| status.epoch == Epoch(1)).await.validator, None);
    assert_eq!(network.stop(0, SIGTERM).await, Some(0));

    // Without a second one, the newcomer's votes are needed.
    network.stop(1, SIGKILL).await;
    network.obtain_receipt(fifth, "after the change").await;
    assert_eq!(network.verify().json()["epoch"], 1);
    for node in [2, 3, fifth] {
        network.await_count(node, sent.iter().sum::<u64>() + 1).await;
    }
}

#[tokio::test]
async fn a_validator_that_slept_through_two_changes_and_all_history_rejoins_unaided() {
    let mut network = Network::started(&format!("--validators 4 {FORGETFUL}")).await;
    let (fifth, done) = (network.recruit("fifth"), Cell::new(false));
    network.client(3).execute(&transaction(0, "before its sleep")).await.unwrap();
    network.stop(3, SIGKILL).await;
    let load = keep_busy(network.client(1), "meanwhile".into(), &done);
    let changes = async {
        network.start(&[fifth]).await;
        network.reconfigure("first", &[0, 1, 2, 3, fifth], &[0, 1, 2]);
        for node in [0, 1, 2, fifth] {
            network.await_status(node, |status| status.epoch == Epoch(1)).await;
        }
        network.reconfigure("second", &[fifth, 3, 2, 1], &[0, 1, 2, fifth]);
        let start = network.await_status(1, |status| status.epoch == Epoch(2)).await.commit_index;
        for node in [1, 2] {
            network.await_status(node, |status| status.oldest_index > start).await;
        }
        done.set(true);
    };
    let (sent, ()) = futures::join!(load, changes);
    network.stop(0, SIGTERM).await;

    network.start(&[3]).await;
    network.await_status(3, |status| status.epoch == Epoch(2) && status.healthy).await;
    network.stop(1, SIGKILL).await;
    network.obtain_receipt(3, "awake").await;
    assert_eq!(network.verify().json()["epoch"], 2);
    network.await_count(3, sent + 2).await;
}
