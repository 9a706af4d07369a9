//! The client that fails over, and the commands `submit` and `status`.

use std::fs;
use std::net::TcpListener;
use std::time::Duration;

use hammerhead_net::{Client, ClientError};
use hammerhead_protocol::{CommitIndex, ValidatorId};
use nix::sys::signal::Signal::{SIGCONT, SIGKILL, SIGSTOP};

use crate::network::{Network, PATIENCE, eventually, transaction};
use crate::support::Ran;

#[tokio::test]
async fn a_client_leaves_a_frozen_validator_and_its_retry_executes_once() {
    let network = Network::started("--validators 4 --policy round-robin").await;
    let client = Client::new((0..4).map(|node| network.url(node))).unwrap();
    let client = client.timeout(PATIENCE).patience(Duration::from_secs(5));
    client.submit("first").await.unwrap();
    network.signal(0, SIGSTOP);
    let outcome = client.submit("second").await.unwrap();
    assert_eq!(outcome.result.unwrap().0, "2");

    network.signal(0, SIGCONT);
    let after = network.client(0).execute(&transaction(1, "third")).await.unwrap();
    assert_eq!(after.result.unwrap().0, "3");
}

#[tokio::test]
async fn a_client_passes_over_a_demoted_validator() {
    let mut network = Network::new("--validators 4 --window 4 --leader-timeout 200ms");
    // This validator 3 has no peers: it knows of no demotion, and all that it accepts waits.
    let mut apart = Network::new("--validators 4");
    apart.start(&[3]).await;
    network.start(&[0, 1, 2]).await;
    let informant = network.client(0);
    let demoted = async || {
        (informant.schedule().await.unwrap().schedule.demoted == [ValidatorId(3)]).then_some(())
    };
    eventually("a demotion", demoted).await;

    let client = Client::new([network.url(0), apart.url(3), network.url(1)]).unwrap();
    let client = client.timeout(PATIENCE).patience(PATIENCE);
    client.submit("learns the schedule").await.unwrap();
    network.stop(0, SIGKILL).await;
    client.enqueue(&transaction(1, "must not go to validator 3")).await.unwrap();
    network.start(&[0]).await;
    network.await_count(1, 2).await;
}

#[tokio::test]
async fn errors_tell_unreachable_from_silent_from_misnamed() {
    let network = Network::new("--validators 1");
    let (client, sent) = (network.client(0), transaction(1, "x"));
    assert!(matches!(client.status().await, Err(ClientError::Unreachable(_))));
    let failover = Client::new([network.url(0)]).unwrap();
    assert!(matches!(failover.execute(&sent).await, Err(ClientError::Unreachable(_))));

    let _silent = TcpListener::bind(network.config(0).http.unwrap()).unwrap();
    let brief = Duration::from_millis(100);
    assert_eq!(client.timeout(brief).commits(CommitIndex(1), 1).await, Err(ClientError::TimedOut));
    assert_eq!(failover.timeout(brief).execute(&sent).await, Err(ClientError::TimedOut));
    for urls in [&["ftp://node"][..], &["http://"], &[]] {
        assert!(matches!(Client::new(urls), Err(ClientError::Setup(_))));
    }
}

#[tokio::test]
async fn submit_and_status_work_around_a_validator_that_is_down() {
    let mut network = Network::new("--validators 4 --app kv --leader-timeout 200ms");
    network.start(&[1, 2, 3]).await;
    let (scratch, down, up) = (&network.scratch, network.url(0), network.url(1));
    let put = r#"{"op":"put","key":"a","value":"1"}"#;
    fs::write(scratch.path("put.json"), put).unwrap();
    let flags = "--key k --timeout 90s --json";
    let mut through_proxy =
        scratch.command(&format!("submit --url {down} --url {up} {flags} {put}"));
    let first = Ran::of(through_proxy.env("http_proxy", &down).env_remove("no_proxy")).json();
    assert_eq!(first["result"], r#"{"ok":true,"previous":null}"#);
    let again = format!("submit --committee net/committee.toml {flags} --file put.json");
    assert_eq!(scratch.run(&again).json(), first);
    assert_eq!(scratch.run(&format!("{again} --no-wait")).json()["id"], first["id"]);
    scratch.run(&format!("submit --url {up} nonsense")).assert_bad_input("send JSON such as");
    scratch.run("submit --url ftp://node x").assert_bad_input("is not a node's URL");
    let lost = scratch.run(&format!("submit --url {down} x"));
    assert!(lost.status == Some(1) && lost.stderr.contains("retry with `--key "), "{lost:?}");

    assert_eq!(
        scratch.run(&format!("status --url {up} --timeout 90s --json")).json()["validator"],
        1
    );
    let all = scratch.run("status --committee net/committee.toml --timeout 90s");
    assert!(all.status == Some(1) && all.stderr.contains("1 of 4 nodes did not answer"), "{all:?}");
    assert!(all.stdout.lines().nth(1).unwrap().contains("cannot reach"), "{all:?}");
    assert_eq!(all.stdout.lines().count(), 5);
}
