//! Writes and fresh reads of `kv` on real processes, held against an outside checker.

#[path = "../../../testkit/tests/framework/register.rs"]
mod register;

use std::fs;
use std::time::Duration;

use futures::future::join_all;
use hammerhead_net::NodeClient;
use hammerhead_protocol::Epoch;
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use self::register::{Call, Calls, KEY};
use crate::network::{Network, PATIENCE};

const ALL: [usize; 4] = [0, 1, 2, 3];
const FREEZES: usize = 3;

/// Freezes `node` while writes go on, and has reads wait in its socket for when it wakes.
async fn freeze(network: &Network, node: usize, calls: &Calls) {
    let client = network.client(node);
    network.signal(node, SIGSTOP);
    calls.after_more(6, Call::Write).await;
    let wake = async {
        tokio::time::sleep(Duration::from_millis(50)).await;
        network.signal(node, SIGCONT);
    };
    let plain = calls.read(Call::PlainRead, client.query(KEY));
    futures::join!(plain, calls.read(Call::FreshRead, client.query_fresh(KEY)), wake);
}

async fn double_the_stakes(network: &Network) {
    let first = fs::read_to_string(network.scratch.path("net/committee.toml")).unwrap();
    fs::write(network.scratch.path("next.toml"), first.replace("stake = 1", "stake = 2")).unwrap();
    for node in 0..3 {
        network.order(node, "--committee next.toml").text();
    }
    for node in ALL {
        network.await_status(node, |status| status.epoch == Epoch(1)).await;
    }
}

#[tokio::test]
async fn fresh_reads_are_linearizable_under_kills_freezes_and_a_new_committee_and_plain_ones_not() {
    let flags = "--validators 4 --app kv --snapshot-bytes 4194304";
    let (mut network, calls) = (Network::brisk(flags).all_started().await, Calls::default());
    let clients = ALL.map(|node| network.client(node));
    let write = async |client: &NodeClient| {
        calls.keep_writing(async |transaction| client.execute(transaction).await.is_ok()).await
    };
    let read = async |client: &NodeClient| {
        let plain = calls.keep_reading(Call::PlainRead, async || client.query(KEY).await);
        let fresh = calls.keep_reading(Call::FreshRead, async || client.query_fresh(KEY).await);
        futures::join!(plain, fresh)
    };
    let trouble = async {
        for victims in [&[1][..], &ALL] {
            calls.after_more(10, Call::FreshRead).await;
            victims.iter().for_each(|node| network.signal(*node, SIGKILL));
            for node in victims {
                network.ended(*node).await;
            }
            network.start(victims).await;
        }
        for _ in 0..FREEZES {
            calls.after_more(10, Call::FreshRead).await;
            freeze(&network, 3, &calls).await;
        }
        double_the_stakes(&network).await;
        calls.after_more(10, Call::FreshRead).await;
        calls.is_over.set(true);
    };
    let (writers, readers) =
        (join_all(clients[..2].iter().map(&write)), join_all(clients.iter().map(&read)));
    let run = async { futures::join!(writers, readers, trouble) };
    tokio::time::timeout(2 * PATIENCE, run).await.expect("the clients are served");
    let counts = [Call::Write, Call::FreshRead, Call::PlainRead].map(|call| calls.count(call));
    println!("writes, fresh reads and plain reads: {counts:?}");
    assert!(calls.is_linearizable(Call::FreshRead));
    assert!(!calls.is_linearizable(Call::PlainRead));
}
