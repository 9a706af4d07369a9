//! What the HTTP API does for one client while others take all that they can.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use futures::StreamExt;
use futures::future::join_all;
use hammerhead_net::ClientError;
use hammerhead_protocol::CommitIndex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{sleep, timeout};

use crate::network::{Network, PATIENCE, answer, assert_refused, batch, eventually, transaction};

const MIB: usize = 1 << 20;
/// Linux answers on all of 127.0.0.0/8, so a test can play a second client.
pub(crate) const OTHER_CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(127, 0, 0, 2));
/// With this limit of open files, a node has room for 128 connections.
const FEW_FILES: [&str; 4] = ["sh", "-c", r#"ulimit -n 256 && exec "$@""#, "sh"];
const CROWD: usize = 300;
pub(crate) const WAITING_SUBMISSION: &str =
    "POST /v1/transactions HTTP/1.1\r\nHost: node\r\nContent-Length: 1\r\n\r\nx";
const SHORT_REQUEST: &str = "GET /x HTTP/1.1\r\nHost: n\r\n\r\n";

/// Sends `request` on a connection of its own that takes in little, and reads nothing.
pub(crate) async fn send_raw(address: SocketAddr, request: &str) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let mut connection = socket.connect(address).await.unwrap();
    connection.write_all(request.as_bytes()).await.unwrap();
    connection
}

/// Sends thousands of requests behind one that waits for a quorum. The node may hang up on that.
pub(crate) async fn pipeline_behind_a_submission(address: SocketAddr) -> TcpStream {
    let mut connection = TcpStream::connect(address).await.unwrap();
    let requests = [WAITING_SUBMISSION, &SHORT_REQUEST.repeat(2000)].concat();
    connection.write_all(requests.as_bytes()).await.ok();
    connection
}

async fn status_line(connection: &mut TcpStream) -> String {
    let mut line = [0; "HTTP/1.1 200".len()];
    timeout(PATIENCE, connection.read_exact(&mut line)).await.unwrap().unwrap();
    String::from_utf8_lossy(&line).into_owned()
}

/// Reads a little at a time, until what has been said `is_enough`.
async fn read_until(connection: &mut TcpStream, is_enough: impl Fn(&str) -> bool) -> String {
    let (mut said, mut part) = (String::new(), [0; 1024]);
    while !is_enough(&said) {
        let read = timeout(PATIENCE, connection.read(&mut part)).await.unwrap().unwrap();
        assert!(read > 0, "the node hung up after {said}");
        said += &String::from_utf8_lossy(&part[..read]);
    }
    said
}

/// Posts from [`OTHER_CLIENT`], and gives the answer's status.
async fn post_as_other(network: &Network, route: &str, body: Vec<u8>) -> u16 {
    let other = reqwest::Client::builder().no_proxy().local_address(OTHER_CLIENT).build().unwrap();
    let request = other.post(network.url(0) + route).body(body).timeout(PATIENCE);
    request.send().await.unwrap().status().as_u16()
}

async fn started_with_few_files(flags: &str) -> (Network, SocketAddr) {
    let mut network = Network::new(flags);
    network.spawn_under(&FEW_FILES, 0);
    let (client, address) = (network.client(0), network.config(0).http.unwrap());
    eventually("an answer", async || client.status().await.ok()).await;
    (network, address)
}

#[tokio::test]
async fn an_operator_sees_a_node_however_many_submissions_wait() {
    let (mut network, address) = started_with_few_files("--validators 2").await;
    let mut waiting = Vec::new();
    for _ in 0..CROWD {
        waiting.push(send_raw(address, WAITING_SUBMISSION).await);
    }
    assert_eq!(status_line(waiting.last_mut().unwrap()).await, "HTTP/1.1 429");
    for (route, status) in [("/healthz", 503), ("/metrics", 200), ("/v1/status", 200)] {
        assert_eq!(network.get(0, route).send().await.unwrap().status(), status, "{route}");
    }
    answer(network.get(0, "/v1/commits"), 200).await;
    assert_eq!(post_as_other(&network, "/v1/transactions?wait=false", vec![7]).await, 202);

    // Nobody who was waiting has been pushed out.
    network.start(&[1]).await;
    assert_eq!(status_line(&mut waiting[0]).await, "HTTP/1.1 200");
}

#[tokio::test]
async fn idle_connections_leave_the_store_its_files() {
    let (network, address) = started_with_few_files("--validators 1").await;
    let mut idle = Vec::new();
    for _ in 0..CROWD {
        let mut connection = send_raw(address, "GET /healthz HTTP/1.1\r\nHost: node\r\n\r\n").await;
        status_line(&mut connection).await;
        idle.push(connection);
        let files = std::fs::read_dir(format!("/proc/{}/fd", network.pid(0))).unwrap().count();
        assert!(files < 200, "{files} of 256 files are open");
    }
    answer(network.post(0, "/v1/transactions", vec![7; MIB]), 200).await;
}

#[tokio::test]
async fn a_client_that_has_filled_the_node_leaves_room_for_another() {
    let mut network = Network::new("--validators 2");
    network.configure(0, |config| config.tuning.pending_bytes = 4 * MIB);
    network.start(&[0]).await;
    let client = network.client(0);
    let mut accepted = 0;
    while client.enqueue(&transaction(accepted, vec![7; MIB / 8])).await.is_ok() {
        accepted += 1;
    }
    assert_eq!(accepted, 31);
    assert_eq!(
        post_as_other(&network, "/v1/transactions?wait=false", vec![7; 1_000_000]).await,
        202
    );
    assert_refused(network.post(0, "/v1/transactions", vec![7; MIB / 8]), 429, "full").await;
}

#[tokio::test]
async fn a_large_transaction_passes_a_flood_of_small_ones_from_the_same_address() {
    let mut network = Network::new("--validators 1");
    network.configure(0, |config| config.tuning.pending_bytes = MIB);
    network.start(&[0]).await;
    network.await_health(&[0]).await;
    let (client, refusals) = (&network.client(0), &std::cell::Cell::new(0));
    let flood = join_all((0..16_u128).map(|sender| async move {
        for number in 0.. {
            let small = batch([transaction(sender << 64 | number, vec![7; MIB / 8])]);
            match client.submit_batch(small).await {
                Err(ClientError::Full) => refusals.update(|count| count + 1),
                accepted => drop(accepted.unwrap().executed().await.unwrap()),
            }
            sleep(Duration::from_millis(5)).await;
        }
    }));
    let large = async {
        eventually("a full node", async || (refusals.get() > 0).then_some(())).await;
        for _ in 0..5 {
            answer(network.post(0, "/v1/transactions", vec![7; 1_000_000]), 200).await;
        }
    };
    tokio::select! {
        _ = flood => unreachable!("the flood has no end"),
        () = large => {}
    }
}

/// The memory that the node has in use, in MiB.
fn resident_mib(network: &Network) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", network.pid(0))).unwrap();
    let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    kib.trim().trim_end_matches(" kB").parse::<usize>().unwrap() >> 10
}

#[tokio::test]
async fn streams_that_are_not_read_hold_only_a_part_of_a_large_commit() {
    let mut network = Network::new("--validators 2");
    network.start(&[0]).await;
    let client = network.client(0);
    // Without a quorum these pile up, to be ordered together. Their JSON is six times their size.
    let sent = Vec::from_iter((0..15).map(|number| transaction(number, vec![1; MIB])));
    for transaction in &sent {
        client.enqueue(transaction).await.unwrap();
    }
    network.start(&[1]).await;
    network.await_count(0, 15).await;
    let commit = client.lookup(sent[7].id()).await.unwrap().unwrap();

    let (before, mut stalled) = (resident_mib(&network), Vec::new());
    let request = format!("GET /v1/commits/stream?from={commit} HTTP/1.1\r\nHost: node\r\n\r\n");
    for _ in 0..63 {
        let mut stream = send_raw(network.config(0).http.unwrap(), &request).await;
        // More than the head, so the commit has been read.
        timeout(PATIENCE, stream.read_exact(&mut [0; 2048])).await.unwrap().unwrap();
        stalled.push(stream);
    }
    // Whole commits would take several thousand.
    let grown = resident_mib(&network).saturating_sub(before);
    assert!(grown < 300, "63 streams hold {grown} MiB");

    let (mut stream, mut read) = (client.subscribe(CommitIndex(1)).await.unwrap(), Vec::new());
    while read.len() < sent.len() {
        let commit = timeout(PATIENCE, stream.next()).await.unwrap().unwrap().unwrap();
        read.extend(commit.transactions.into_iter().map(|each| (each.id, each.payload.0)));
    }
    assert!(read.into_iter().eq(sent.into_iter().map(|sent| (sent.id(), sent.payload))));
}

#[tokio::test]
async fn results_that_are_not_read_are_limited_and_a_retry_gets_them_later() {
    let network = Network::started("--validators 1 --app kv").await;
    let put = serde_json::json!({"op": "put", "key": "a", "value": "\"".repeat(MIB / 2 - 100)});
    answer(network.post(0, "/v1/transactions", put.to_string()), 200).await;
    // Each answer quotes the value twice over, in 2 MiB, which is more than some sockets take.
    let read = r#"{"op":"cas","key":"a","expected":null,"value":null}"#;
    let request = format!(
        "POST /v1/transactions HTTP/1.1\r\nHost: node\r\nIdempotency-Key: k\r\n\
         Content-Length: {}\r\n\r\n{read}",
        read.len()
    );
    let mut unread = Vec::new();
    let status = loop {
        let mut connection = send_raw(network.config(0).http.unwrap(), &request.repeat(8)).await;
        match status_line(&mut connection).await {
            status if status != "HTTP/1.1 200" || unread.len() == 100 => break status,
            _ => unread.push(connection),
        }
    };
    assert_eq!(status, "HTTP/1.1 503", "after {} answers", unread.len());
    assert_eq!(network.get(0, "/metrics").send().await.unwrap().status(), 200);
    drop(unread);
    let retry = || network.post(0, "/v1/transactions", read).header("Idempotency-Key", "k").send();
    eventually("the result", async || retry().await.unwrap().status().is_success().then_some(()))
        .await;
}

#[tokio::test]
async fn long_pipelines_share_one_budget_and_the_first_is_answered_in_full() {
    let mut network = Network::new("--validators 2");
    network.start(&[0]).await;
    let (address, before) = (network.config(0).http.unwrap(), resident_mib(&network));
    let requests = [WAITING_SUBMISSION, &SHORT_REQUEST.repeat(50)].concat();
    let mut modest = send_raw(address, &requests).await;
    let mut greedy = Vec::new();
    for _ in 0..60 {
        assert_eq!(network.get(0, "/metrics").send().await.unwrap().status(), 200);
        greedy.push(pipeline_behind_a_submission(address).await);
    }
    answer(network.get(0, "/v1/status"), 200).await;
    let grown = resident_mib(&network).saturating_sub(before);
    assert!(grown < 100, "the pipelines hold {grown} MiB");

    network.start(&[1]).await;
    let said = read_until(&mut modest, |said| said.matches("HTTP/1.1 404").count() == 50).await;
    assert!(said.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn a_batchs_outcomes_count_until_they_are_read() {
    let network = Network::started("--validators 1 --app kv").await;
    let put = serde_json::json!({"op": "put", "key": "a", "value": "v".repeat(1_000_000)});
    answer(network.post(0, "/v1/transactions", put.to_string()), 200).await;
    let read = r#"{"op":"cas","key":"a","expected":null,"value":null}"#;
    let mut unread = Vec::new();
    // Each answer has 8 MB, which is more than a socket takes, and one client may leave 51 MiB.
    for first in (0..7).map(|batch| 8 * batch) {
        let body = batch((first..first + 8).map(|number| transaction(number, read)));
        let head = format!(
            "POST /v1/batches?outcomes=true HTTP/1.1\r\nHost: node\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        let mut connection = send_raw(network.config(0).http.unwrap(), &head).await;
        connection.write_all(&body).await.unwrap();
        let said = read_until(&mut connection, |said| {
            said.contains("failed") || said.contains(r#""executed""#)
        })
        .await;
        unread.push((connection, said.contains("failed")));
    }
    let failed = Vec::from_iter(unread.iter().map(|(_, failed)| *failed));
    assert_eq!(failed, [false, false, false, false, false, false, true]);
}
