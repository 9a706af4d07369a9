//! A state that is four times what a node may hold in memory.

use std::time::{Duration, Instant};

use futures::{StreamExt, stream};
use hammerhead_actors::Bytes;
use hammerhead_actors::config::{Keys, Upstream};
use hammerhead_net::NodeClient;
use hammerhead_protocol::CommitIndex;

use super::{MAX_MEMORY_MIB, scaled};
use crate::network::{Network, batch, transaction};

const VALIDATORS: [usize; 2] = [0, 1];
const STATE_BYTES: u64 = 2_000_000_000;
const VALUE_BYTES: u64 = 32_000;
const PUTS_PER_BATCH: u64 = 30;
const BATCHES_IN_FLIGHT: usize = 8;
const MAX_PAUSE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(600);

/// No two keys have the same, so no two chunks of a snapshot do.
fn value(key: u64) -> String {
    format!("{key:016}").repeat(VALUE_BYTES as usize / 16)
}

/// The batches go round the `keys`, and each has nonces of its own.
fn puts(number: u64, keys: u64) -> Bytes {
    batch((number * PUTS_PER_BATCH..(number + 1) * PUTS_PER_BATCH).map(|nonce| {
        let key = nonce % keys;
        let put = format!(r#"{{"op":"put","key":"{key}","value":"{}"}}"#, value(key));
        transaction(nonce.into(), put)
    }))
}

async fn execute(client: &NodeClient, body: Bytes) {
    client.submit_batch(body).await.unwrap().executed().await.unwrap();
}

/// Starts an observer with an empty data folder, and gives its number.
async fn start_newcomer(network: &mut Network) -> usize {
    network.scratch.run("keygen --dir new --observer --app kv").text();
    let newcomer = network.add(network.scratch.path("new/node.toml"));
    let upstream = |node| {
        let config = network.config(node);
        Upstream::new(Keys::load(&config.keys).unwrap().identity(), config.listen)
    };
    let (committee, http) =
        (network.config(0).committee, Network::new("--validators 1").config(0).http);
    network.configure(newcomer, |config| {
        (config.committee, config.http) = (committee, http);
        config.follow = VALIDATORS.map(upstream).into();
    });
    network.start(&[newcomer]).await;
    newcomer
}

#[tokio::test]
#[ignore = "soak"]
async fn two_gigabytes_of_kv_take_little_memory_hardly_pause_and_reach_a_new_node() {
    let batches = scaled(STATE_BYTES).div_ceil(VALUE_BYTES * PUTS_PER_BATCH);
    let keys = batches * PUTS_PER_BATCH;
    // The first snapshot falls soon after the map is full. Commits count as history too.
    let (state, start) = (keys * VALUE_BYTES, Instant::now());
    let snapshot_bytes = state + state / 8 + (48 << 20);
    let flags = format!("--validators 2 --app kv --keep-bytes 0 --snapshot-bytes {snapshot_bytes}");
    let network = Network::new(&flags);
    for node in VALIDATORS {
        network.configure(node, |config| config.observers.limit = 1);
    }
    let mut network = network.all_started().await;
    let clients = VALIDATORS.map(|node| network.client(node));
    let fill = |number| execute(&clients[number as usize % clients.len()], puts(number, keys));
    stream::iter(0..batches).for_each_concurrent(BATCHES_IN_FLIGHT, fill).await;
    println!("{} MB in {keys} keys after {:.1?}", state / 1_000_000, start.elapsed());

    // Each batch waits for the one before it, so the longest of them bounds any pause from above.
    let (mut number, mut longest) = (batches, Duration::ZERO);
    let stored = |node| {
        Some(network.log(node).lines().find(|line| line.contains("stored a snapshot"))?.to_owned())
    };
    while VALIDATORS.into_iter().any(|node| stored(node).is_none()) {
        let (body, sent) = (puts(number, keys), Instant::now());
        execute(&clients[number as usize % clients.len()], body).await;
        (number, longest) = (number + 1, longest.max(sent.elapsed()));
        assert!(start.elapsed() < PATIENCE, "no snapshot has been stored");
    }
    let lines = VALIDATORS.map(|node| stored(node).unwrap());
    println!(
        "{}\nmeanwhile the longest of {} batches took {longest:.0?}",
        lines.join("\n"),
        number - batches
    );

    // History is cut at the next checkpoint, and a new node then has only the snapshot to go by.
    while clients[0].status().await.unwrap().oldest_index == CommitIndex(1) {
        execute(&clients[0], puts(number, keys)).await;
        number += 1;
        assert!(start.elapsed() < PATIENCE, "nothing is pruned");
    }
    let (last, joining) = (clients[0].status().await.unwrap(), Instant::now());
    let newcomer = start_newcomer(&mut network).await;
    let client = network.client(newcomer);
    while client.status().await.unwrap().commit_index < last.commit_index {
        assert!(joining.elapsed() < PATIENCE, "the new node has not caught up");
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    let peaks = [0, 1, newcomer].map(|node| network.peak_memory_mib(node));
    println!("a new node was level after {:.1?}; peak memory {peaks:?} MiB", joining.elapsed());

    assert!(network.log(newcomer).contains("skipped to a snapshot"));
    assert_eq!(client.status().await.unwrap().state_digest, last.state_digest);
    for key in (0..keys).step_by(101).chain([keys - 1]) {
        assert!(client.query(&key.to_string()).await.unwrap().unwrap() == value(key), "key {key}");
    }
    let mebibytes =
        |line: &str| line.split(' ').take_while(|word| *word != "MiB").last()?.parse().ok();
    assert!(lines.iter().all(|line| mebibytes(line) >= Some(state >> 20)), "it fell too early");
    assert!(peaks.iter().all(|peak| *peak < MAX_MEMORY_MIB) && longest < MAX_PAUSE);
}
