//! What the HTTP API does with too much, and with too little.

use std::time::Duration;

use futures::{StreamExt, stream};
use hammerhead_actors::Bytes;
use hammerhead_net::ClientError;
use hammerhead_protocol::CommitIndex;
use reqwest::{Body, Method};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::network::{Network, PATIENCE, answer, assert_refused, batch, eventually, transaction};

const MIB: usize = 1 << 20;

async fn connect(network: &Network, start: &str) -> TcpStream {
    let mut connection = TcpStream::connect(network.config(0).http.unwrap()).await.unwrap();
    connection.write_all(start.as_bytes()).await.unwrap();
    connection
}

fn head(length: usize) -> String {
    format!("POST /v1/transactions HTTP/1.1\r\nHost: node\r\nContent-Length: {length}\r\n\r\n")
}

/// Sends `start` and then a byte at a time, and gives all that the node says until it hangs up.
async fn trickle(network: &Network, start: &str) -> String {
    let (mut reader, mut writer) = connect(network, start).await.into_split();
    let drip = tokio::spawn(async move {
        while writer.write_all(b"a").await.is_ok() {
            sleep(Duration::from_millis(300)).await;
        }
    });
    let mut said = Vec::new();
    // A reset is one way to hang up.
    timeout(PATIENCE, reader.read_to_end(&mut said)).await.unwrap().ok();
    drip.abort();
    String::from_utf8(said).unwrap()
}

#[tokio::test]
async fn requests_that_trickle_in_time_out() {
    let (network, promise) = (Network::started("--validators 1").await, head(10_000));
    let (first_head, later_head, body, _) = tokio::join!(
        trickle(&network, "GET /"),
        trickle(&network, "GET /v1/status HTTP/1.1\r\nHost: node\r\n\r\nGET /"),
        trickle(&network, &promise),
        answer(network.post(0, "/v1/transactions", "meanwhile"), 200),
    );
    for said in [&first_head, &later_head, &body] {
        assert!(said.contains("HTTP/1.1 408"), "{said}");
    }
    assert!(body.contains(r#"{"error":"the body did not arrive"#), "{body}");
    assert_eq!(network.count(0).await, 1);
}

#[tokio::test]
async fn the_largest_transaction_passes_and_a_larger_one_hears_why_not() {
    let network = Network::started("--validators 1").await;
    answer(network.post(0, "/v1/transactions", vec![7; MIB]), 200).await;
    for (route, bytes) in
        [("transactions", MIB + 1), ("transactions", 16 * MIB), ("batches", 2 * MIB)]
    {
        let request = network.post(0, &format!("/v1/{route}"), vec![7; bytes]);
        assert_refused(request, 413, "above the limit of 1048").await;
    }
    let parts = (0..40).map(|_| Ok::<_, ClientError>(Bytes::from(vec![7; MIB / 10])));
    let unsized_body = Body::wrap_stream(stream::iter(parts));
    let request = network.request(0, Method::POST, "/v1/transactions").body(unsized_body);
    assert_refused(request, 413, "above the limit").await;

    // Many clients write the whole request before they read.
    let mut connection = connect(&network, &head(16 * MIB)).await;
    connection.write_all(&vec![7; 16 * MIB]).await.unwrap();
    let mut status = [0; 12];
    connection.read_exact(&mut status).await.unwrap();
    assert_eq!(&status, b"HTTP/1.1 413");
}

#[tokio::test]
async fn a_full_node_says_so_and_keeps_what_departed_clients_gave_it() {
    let mut network = Network::new("--validators 2");
    network.configure(0, |config| config.tuning.pending_bytes = MIB);
    network.start(&[0]).await;
    let client = network.client(0);
    let offer = |number| client.submit_batch(batch([transaction(number, vec![7; MIB / 5])]));
    for number in 0..4 {
        drop(offer(number).await.unwrap());
    }
    for number in 4..40 {
        assert_eq!(offer(number).await.unwrap_err(), ClientError::Full);
    }
    let refusal = network.post(0, "/v1/transactions", vec![7; MIB]).send().await.unwrap();
    assert_eq!(refusal.status(), 429);
    assert_eq!(refusal.headers()["retry-after"], "1");
    assert!(trickle(&network, &head(MIB)).await.starts_with("HTTP/1.1 429"));

    network.start(&[1]).await;
    network.await_count(1, 4).await;
    let ticket = eventually("room", async || offer(4).await.ok()).await;
    assert_eq!(ticket.executed().await.unwrap().count, 1);
    assert_eq!(network.count(0).await, 5);
}

#[tokio::test]
async fn streams_are_limited_and_one_that_is_closed_frees_its_place() {
    let mut network = Network::new("--validators 2");
    network.start(&[0]).await;
    let (client, mut streams) = (network.client(0), Vec::new());
    for _ in 0..64 {
        streams.push(client.subscribe(CommitIndex(1)).await.unwrap());
    }
    assert_refused(network.get(0, "/v1/commits/stream"), 429, "too many streams").await;
    streams.pop();
    drop(eventually("a place", async || client.subscribe(CommitIndex(1)).await.ok()).await);
}

#[tokio::test]
async fn a_reader_that_stalls_holds_up_nobody_and_misses_nothing() {
    let network = Network::started("--validators 1").await;
    let client = network.client(0);
    let mut stalled = client.subscribe(CommitIndex(1)).await.unwrap();
    let mut sent = Vec::new();
    // More than the sockets hold.
    for number in 0..24 {
        sent.push(client.execute(&transaction(number, vec![b'a'; MIB])).await.unwrap().id);
    }
    let mut read = Vec::new();
    while read.len() < sent.len() {
        let commit = timeout(PATIENCE, stalled.next()).await.unwrap().unwrap().unwrap();
        read.extend(commit.transactions.iter().map(|executed| executed.id));
    }
    assert_eq!(read, sent);
}
