//! Four validators as processes, and one client that takes all that it can.

use std::cell::Cell;
use std::time::Duration;

use futures::future::join_all;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal::{SIGCONT, SIGSTOP};
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::time::sleep;

use super::vigil::{PROTOCOLS, Vigil};
use super::{ALL, scaled};
use crate::crowds::{OTHER_CLIENT, WAITING_SUBMISSION, pipeline_behind_a_submission, send_raw};
use crate::network::{Network, answer, batch, transaction};

const MIB: usize = 1 << 20;

async fn network(protocol: u16, flags: &str) -> Network {
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    Network::started(&format!("--validators 4 --protocol {protocol} {flags}")).await
}

async fn without_a_quorum<T>(network: &Network, work: impl Future<Output = T>) -> T {
    let signal = |signal| ALL[2..].iter().for_each(|node| network.signal(*node, signal));
    signal(SIGSTOP);
    let outcome = work.await;
    signal(SIGCONT);
    outcome
}

async fn watch_and_conclude(mut network: Network, name: &str, protocol: u16) {
    let mut vigil = Vigil::over(&ALL);
    vigil.keep(&network, async |_| true).await;
    vigil.conclude(&mut network, &format!("{name}, protocol {protocol}")).await;
}

#[tokio::test]
#[ignore = "soak"]
async fn a_thousand_results_of_a_megabyte_are_withstood() {
    for protocol in PROTOCOLS {
        let network = network(protocol, "--app kv").await;
        let put = json!({"op": "put", "key": "a", "value": "v".repeat(1_000_000)});
        answer(network.post(0, "/v1/transactions", put.to_string()), 200).await;
        let read = r#"{"op":"cas","key":"a","expected":null,"value":null}"#;
        let reads = batch((0..scaled(1000).into()).map(|number| transaction(number, read)));
        let ticket = network.client(0).submit_batch(reads).await.unwrap();
        let mut vigil = Vigil::over(&ALL);
        vigil.keep(&network, async |_| true).await;
        assert_eq!(ticket.executed().await.unwrap().count as u64, scaled(1000));
        vigil.conclude(&mut { network }, &format!("large results, protocol {protocol}")).await;
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn unread_streams_of_a_large_commit_are_withstood() {
    for protocol in PROTOCOLS {
        let network = network(protocol, "").await;
        let (client, address) = (network.client(0), network.config(0).http.unwrap());
        let sent = Vec::from_iter((0..15).map(|number| transaction(number, vec![0xFF; MIB])));
        let enqueue_all = async {
            for transaction in &sent {
                client.enqueue(transaction).await.unwrap();
            }
        };
        without_a_quorum(&network, enqueue_all).await;
        network.await_count(0, 15).await;
        let commit = client.lookup(sent[7].id()).await.unwrap().unwrap();
        let request = format!("GET /v1/commits/stream?from={commit} HTTP/1.1\r\nHost: n\r\n\r\n");
        let mut unread = Vec::new();
        for _ in 0..64 {
            let mut stream = send_raw(address, &request).await;
            stream.read_exact(&mut [0; 2048]).await.unwrap();
            unread.push(stream);
        }
        watch_and_conclude(network, "unread streams", protocol).await;
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn crowds_that_wait_for_a_quorum_do_not_hide_a_node() {
    for protocol in PROTOCOLS {
        let network = network(protocol, "").await;
        let [plain, pipelined] = [0, 1].map(|node| network.config(node).http.unwrap());
        let crowd = async {
            let mut waiting = Vec::new();
            for _ in 0..scaled(2100) {
                waiting.push(send_raw(plain, WAITING_SUBMISSION).await);
                waiting.push(pipeline_behind_a_submission(pipelined).await);
            }
            for node in [0, 1] {
                network.get(node, "/healthz").send().await.unwrap();
                assert_eq!(network.get(node, "/metrics").send().await.unwrap().status(), 200);
            }
        };
        without_a_quorum(&network, crowd).await;
        watch_and_conclude(network, "waiting crowds", protocol).await;
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn large_transactions_pass_a_client_that_keeps_a_node_full() {
    for protocol in PROTOCOLS {
        let mut network = network(protocol, "").await;
        let greedy = reqwest::Client::builder().no_proxy().local_address(OTHER_CLIENT);
        let (greedy, url) = (&greedy.build().unwrap(), &(network.url(0) + "/v1/batches"));
        let refusals = &Cell::new(0);
        let flood = join_all((0..96_u128).map(|sender| async move {
            for number in 0.. {
                let body = batch([transaction(sender << 64 | number, vec![7; MIB / 4])]);
                let answer = greedy.post(url).body(body).send().await;
                match answer.and_then(reqwest::Response::error_for_status) {
                    Ok(accepted) => drop(accepted.bytes().await),
                    Err(_) => refusals.update(|count| count + 1),
                }
                sleep(Duration::from_millis(20)).await;
            }
        }));
        let mut vigil = Vigil::over(&ALL);
        vigil.payload = vec![7; 1_000_000];
        tokio::select! {
            _ = flood => unreachable!("the flood has no end"),
            () = vigil.keep(&network, async |_| refusals.get() > 0) => {}
        }
        vigil.conclude(&mut network, &format!("a full node, protocol {protocol}")).await;
    }
}
