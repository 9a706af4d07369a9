//! Upgrading a network under load: first the program, one validator at a time, then the protocol.
//!
//! `make test-upgrade` names the first release's program in `HAMMERHEAD_FIRST_RELEASE`. Without it
//! this build stands in for that one, under protocol 1, and what only the real one can show is left
//! out: the older wire, going back, and the pauses, which need an idle machine.

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::future::join_all;
use hammerhead_net::{NodeClient, WireVersion};
use hammerhead_protocol::{CommitIndex, Epoch, ProtocolVersion, Transaction, TransactionId};
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use serde_json::json;
use tokio::time::sleep;

use crate::network::{Network, PATIENCE, batch, eventually, transaction};
use crate::support::Ran;

const ALL: [usize; 4] = [0, 1, 2, 3];
/// Each of the four clients sends a batch this often: about 1,000 transactions a second in all.
const BATCH_INTERVAL: Duration = Duration::from_millis(40);
const PER_BATCH: u128 = 10;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(3);
const NEXT_WINDOW: u64 = 7;

/// The program that the network starts on.
struct OldProgram(Option<PathBuf>);

impl OldProgram {
    fn from_environment() -> Self {
        let named = std::env::var_os("HAMMERHEAD_FIRST_RELEASE");
        Self(named.map(|path| std::path::absolute(path).unwrap()))
    }

    fn is_first_release(&self) -> bool {
        self.0.is_some()
    }

    /// A launcher that runs this program in place of the one that it is given.
    fn launcher(&self) -> Vec<&str> {
        let paths = self.0.iter().map(|path| path.to_str().unwrap());
        paths.flat_map(|path| ["sh", "-c", r#"shift; exec "$0" "$@""#, path]).collect()
    }

    fn run(&self, network: &Network, arguments: &str) -> Ran {
        Ran::of(&mut network.scratch.command_under(&self.launcher(), arguments))
    }

    async fn start_network(&self) -> Network {
        let mut network = Network::empty();
        let protocol = if self.is_first_release() { "" } else { "--protocol 1" };
        let made = self.run(&network, &format!("genesis --dir net --json {protocol}")).json();
        for files in made.as_array().unwrap() {
            let node = network.add(network.scratch.path(files["config"].as_str().unwrap()));
            network.spawn_under(&self.launcher(), node);
        }
        for node in ALL {
            network.await_status(node, |status| status.healthy).await;
        }
        network
    }
}

/// Submits batches until `done`, and gives their transactions' ids. A batch goes to the next
/// validator only until one says that it is stored, so whatever was accepted is never sent again.
async fn keep_busy(
    nodes: Vec<NodeClient>,
    own: usize,
    done: Arc<AtomicBool>,
) -> Vec<TransactionId> {
    let (mut ids, mut next) = (Vec::new(), 0);
    while !done.load(Ordering::Relaxed) {
        let numbers = next..next + PER_BATCH;
        let transactions = numbers.map(|number| transaction(number, format!("client {own}")));
        let transactions = Vec::from_iter(transactions);
        ids.extend(transactions.iter().map(Transaction::id));
        let (body, mut in_turn) = (batch(transactions), nodes.iter().cycle().skip(own));
        while in_turn.next().unwrap().submit_batch(body.clone()).await.is_err() {
            sleep(POLL_INTERVAL).await;
        }
        next += PER_BATCH;
        sleep(BATCH_INTERVAL).await;
    }
    ids
}

/// The longest time for which a node answered and applied no commit, until `done`.
async fn longest_pause(node: NodeClient, done: Arc<AtomicBool>) -> Duration {
    let (mut applied, mut since, mut longest) = (None, Instant::now(), Duration::ZERO);
    while !done.load(Ordering::Relaxed) {
        let index = node.status().await.ok().map(|status| status.commit_index);
        longest = longest.max(since.elapsed());
        if index.is_none() || index != applied {
            (applied, since) = (index, Instant::now());
        }
        sleep(POLL_INTERVAL).await;
    }
    longest
}

/// Restarts `node` under `launcher`, and waits until it has caught up with the next one.
async fn replace(network: &mut Network, node: usize, launcher: &[&str]) {
    // An operator may be gentle or not.
    network.stop(node, if node.is_multiple_of(2) { SIGTERM } else { SIGKILL }).await;
    network.spawn_under(launcher, node);
    let others = network.await_status((node + 1) % ALL.len(), |_| true).await.commit_index;
    network.await_status(node, |status| status.healthy && status.commit_index > others + 20).await;
}

/// What holds while validators 0 and 1 run this build, and 2 and 3 the first release.
async fn check_mixed_network(network: &mut Network, old: &OldProgram) {
    let expected = [(1, WireVersion::V2, 2), (2, WireVersion::V1, 1), (3, WireVersion::V1, 1)];
    let expected = expected.map(|(id, wire, protocol)| (id, Some(wire), Some(protocol)));
    let shows_them = |status: &hammerhead_net::api::Status| {
        let peers = status.peer_versions.iter();
        let shown = peers.map(|peer| {
            (peer.validator.unwrap().0, peer.wire, peer.protocol.map(|newest| newest.0))
        });
        BTreeSet::from_iter(shown) == expected.into()
    };
    network.await_status(0, shows_them).await;
    let metrics = network.get(0, "/metrics").send().await.unwrap().text().await.unwrap();
    assert!(metrics.contains("hammerhead_peer_wire_version{peer=\"3\"} 1\n"), "{metrics}");

    let refused = network.order(0, "--committee next.toml --wait 0s");
    assert!(refused.status == Some(1) && refused.stderr.contains("runs the first release"));
    network.order(3, "--committee next.toml").assert_bad_input("cannot change parameters");
    let unchanged = network.order(3, "--committee net/committee.toml");
    assert!(unchanged.text().contains("endorses no change"), "{unchanged:?}");

    // Until the switch a validator can go back, even one that has endorsed it.
    network.order(1, "--committee next.toml --force").text();
    replace(network, 1, &old.launcher()).await;
    assert_eq!(network.client(1).status().await.unwrap().staged, None);
    replace(network, 1, &[]).await;
    network.order(1, "--committee net/committee.toml").text();
    assert_no_complaints(network).await;
}

async fn assert_no_complaints(network: &Network) {
    for node in ALL {
        let status = network.client(node).status().await.unwrap();
        assert_eq!((status.bad_messages, status.equivocations), (0, 0), "on node {node}");
    }
}

/// Asserts that the history of `node` holds each of `ids` once, and `extra` other transactions.
async fn assert_executed_once(network: &Network, node: usize, ids: &[TransactionId], extra: usize) {
    network.await_count(node, (ids.len() + extra) as u64).await;
    let last = network.client(node).status().await.unwrap().commit_index + 1;
    let mut commits = network.client(node).subscribe(CommitIndex(1)).await.unwrap();
    let mut executed = BTreeSet::new();
    for _ in CommitIndex(1).through(last) {
        let commit = tokio::time::timeout(PATIENCE, commits.next()).await.unwrap().unwrap();
        for transaction in commit.unwrap().transactions {
            assert!(executed.insert(transaction.id), "{} executed twice", transaction.id);
        }
    }
    assert_eq!(ids.iter().filter(|id| !executed.contains(id)).count(), 0, "lost on node {node}");
}

// The clients and the watchers need threads of their own, since this one waits for commands.
#[tokio::test(flavor = "multi_thread")]
async fn four_validators_under_load_are_replaced_one_at_a_time_and_switch_to_protocol_2() {
    let old = OldProgram::from_environment();
    let mut network = old.start_network().await;
    network.edit_committee("next.toml", |next| {
        (next.protocol, next.window) = (ProtocolVersion::V2, NEXT_WINDOW);
    });
    let (clients, done) = (ALL.map(|node| network.client(node)), Arc::new(AtomicBool::new(false)));
    let load = ALL.map(|own| tokio::spawn(keep_busy(clients.to_vec(), own, done.clone())));
    let watchers = clients.clone().map(|node| tokio::spawn(longest_pause(node, done.clone())));
    let before = network.obtain_receipt(0, "before").await;

    for node in ALL {
        replace(&mut network, node, &[]).await;
        if node == 1 && old.is_first_release() {
            check_mixed_network(&mut network, &old).await;
        }
    }
    // Three are a quorum. The fourth learns the parameters from the handover.
    for node in [0, 1, 2] {
        let staged = network.order(node, "--committee next.toml --wait 60s");
        assert!(staged.text().contains("protocol goes from 1 to 2"), "{staged:?}");
    }
    for node in ALL {
        let entered = network.await_status(node, |status| status.epoch == Epoch(1)).await;
        let status =
            network.await_status(node, |now| now.commit_index > entered.commit_index + 50).await;
        assert_eq!(status.protocol, ProtocolVersion::V2);
        assert_eq!(json!(status.parameters)["window"], NEXT_WINDOW);
    }
    network.obtain_receipt(3, "after").await;
    assert_eq!(network.verify().json()["epoch"], 1);
    done.store(true, Ordering::Relaxed);
    let pause = join_all(watchers).await.into_iter().map(Result::unwrap).max().unwrap();
    let ids: Vec<_> = join_all(load).await.into_iter().flat_map(Result::unwrap).collect();
    println!("{} transactions; the longest pause on any validator: {pause:.2?}", ids.len());

    // The receipt that the old program gave, and the one that the new gives for the same.
    let route = format!("/v1/transactions/{}/receipt", before["id"].as_str().unwrap());
    let again = eventually("a receipt", async || network.get(0, &route).send().await.ok()).await;
    for receipt in [before.to_string(), again.text().await.unwrap()] {
        fs::write(network.scratch.path("receipt.json"), receipt).unwrap();
        assert_eq!(network.verify().json()["epoch"], 0);
    }
    for node in ALL {
        assert_executed_once(&network, node, &ids, 2).await;
    }
    assert_no_complaints(&network).await;
    let commits =
        clients[0].commits(clients[0].status().await.unwrap().commit_index - 30, 30).await;
    let swaps = commits.unwrap().into_iter().filter(|commit| commit.schedule.is_some());
    let swaps: Vec<_> = swaps.map(|commit| commit.index).collect();
    assert!(swaps.iter().any(|swap| swaps.contains(&(*swap + NEXT_WINDOW))), "{swaps:?}");

    if old.is_first_release() {
        // After the switch there is no way back, and the old program says why.
        network.stop(3, SIGTERM).await;
        let refused = old.run(&network, "run --config net/validator-3/node.toml");
        assert!(
            refused.status == Some(1) && refused.stderr.contains("it has format 2"),
            "{refused:?}"
        );
        // With an empty data folder it starts, and its peers tell it.
        network.configure(3, |config| config.data.set_file_name("empty"));
        network.spawn_under(&old.launcher(), 3);
        network.await_log(3, "the peer speaks wire version 2 and this node 1").await;
        assert!(pause < LONGEST_PAUSE, "commits paused for {pause:.2?}");
    }
}
