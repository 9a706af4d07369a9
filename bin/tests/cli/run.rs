//! `hammerhead run`.

use std::fs;
use std::net::TcpListener;

use hammerhead_actors::config::{Keys, Upstream};
use hammerhead_protocol::CommitIndex;
use nix::sys::signal::Signal::{SIGINT, SIGKILL, SIGTERM};

use crate::network::{Network, answer, assert_refused, batch, eventually, transaction};

#[tokio::test]
async fn a_killed_validator_comes_back_with_all_it_accepted_and_agrees() {
    let mut network = Network::started("--validators 4").await;
    for number in 0..8 {
        network.client(number % 4).execute(&transaction(number as u128, "before")).await.unwrap();
    }
    let accepted = batch((0..100).map(|number| transaction(number, "on its disk")));
    network.client(3).submit_batch(accepted).await.unwrap();
    assert_eq!(network.stop(3, SIGKILL).await, None);
    for number in 0..3 {
        network.client(number).execute(&transaction(number as u128, "meanwhile")).await.unwrap();
    }
    network.start(&[3]).await;
    let last = network.client(3).execute(&transaction(0, "after")).await.unwrap().commit;

    let mut histories = Vec::new();
    for node in 0..4 {
        network.await_count(node, 8 + 100 + 3 + 1).await;
        let (client, length) = (network.client(node), last.0.min(1000) as usize);
        let whole = async || {
            let commits = client.commits(last + 1 - length as u64, length).await.unwrap();
            (commits.len() == length).then_some(commits)
        };
        histories.push(eventually("the commits", whole).await);
        assert_eq!(client.status().await.unwrap().equivocations, 0);
    }
    assert!(histories.iter().all(|history| *history == histories[0]));
}

#[tokio::test]
async fn a_healthy_run_logs_no_warning_and_a_signal_ends_it_cleanly() {
    let mut network = Network::new("--validators 4");
    // A loaded machine can hold a process up for longer than a node waits by default.
    for node in 0..4 {
        network.configure(node, |config| config.tuning.leader_timeout *= 10);
    }
    network.start(&[0, 1, 2, 3]).await;
    for number in 0..20 {
        network.client(number % 4).execute(&transaction(number as u128, "x")).await.unwrap();
    }
    let _open_stream = network.client(0).subscribe(CommitIndex(1)).await.unwrap();
    for (node, signal) in [SIGTERM, SIGINT, SIGTERM, SIGINT].into_iter().enumerate() {
        network.signal(node, signal);
    }
    for node in 0..4 {
        assert_eq!(network.ended(node).await, Some(0));
        let log = network.log(node);
        assert!(log.lines().all(|line| line.contains(" INFO ")), "{log}");
        assert!(log.ends_with("stopped\n"), "{log}");
    }
    network.start(&[0, 1, 2, 3]).await;
    network.await_count(0, 20).await;
}

#[tokio::test]
async fn an_observer_follows_and_forwards_a_submission() {
    let mut network = Network::new("--validators 4");
    network.configure(0, |config| config.observers.limit = 1);
    network.scratch.run("keygen --dir watch --observer").text();
    let observer = network.add(network.scratch.path("watch/node.toml"));
    let (followed, spare) = (network.config(0), Network::new("--validators 1").config(0));
    network.configure(observer, |config| {
        let identity = Keys::load(&followed.keys).unwrap().identity();
        config.follow = vec![Upstream::new(identity, followed.listen)];
        (config.committee, config.http) = (followed.committee, spare.http);
    });
    network.start(&[0, 1, 2, 3, observer]).await;

    let sent = transaction(1, "through an observer");
    let outcome = network.client(observer).execute(&sent).await.unwrap();
    network.await_count(2, 1).await;
    assert_eq!(network.client(2).lookup(sent.id()).await.unwrap(), Some(outcome.commit));
    assert_eq!(network.client(observer).status().await.unwrap().validator, None);
}

#[tokio::test]
async fn without_a_quorum_the_health_check_and_the_log_say_so() {
    let mut network = Network::new("--validators 4");
    network.start(&[0, 1]).await;
    let cause = "2 of 4 validators reachable, stake 2 of the 3 needed";
    network.await_log(0, "validators reachable").await;
    let client = network.client(0);
    eventually(cause, async || (client.status().await.unwrap().health == cause).then_some(()))
        .await;
    assert_refused(network.get(0, "/healthz"), 503, cause).await;

    network.start(&[2]).await;
    let healthy = async || network.get(0, "/healthz").send().await.unwrap().error_for_status().ok();
    let body = eventually("health", healthy).await.text().await.unwrap();
    assert!(body.contains("commits advance"), "{body}");
}

#[tokio::test]
async fn validators_with_other_parameters_both_say_why_they_part() {
    let mut network = Network::new("--validators 2 --window 10");
    let (committee, other) = (network.config(1).committee, network.scratch.path("other.toml"));
    let text = fs::read_to_string(committee).unwrap();
    fs::write(&other, text.replace("\nwindow = 10", "\nwindow = 11")).unwrap();
    network.configure(1, |config| config.committee = other);
    network.start(&[0, 1]).await;
    for node in 0..2 {
        network.await_log(node, "parameters in their committee files differ").await;
        assert_eq!(answer(network.get(node, "/v1/status"), 200).await["peers"], 0);
    }
}

#[tokio::test]
async fn a_validator_whose_state_differs_exits_with_the_cause_and_a_remedy_that_works() {
    let mut network = Network::new("--validators 4");
    network.configure(3, |config| config.app = "kv".into());
    network.start(&[0, 1, 2, 3]).await;
    network.await_health(&[3]).await;
    network.client(0).execute(&transaction(0, "counted")).await.unwrap();
    assert_eq!(network.ended(3).await, Some(4));
    assert!(network.log(3).contains("this node disagrees with the committee at commit"));
    network.client(0).execute(&transaction(1, "the others go on")).await.unwrap();

    network.configure(3, |config| config.app = "counter".into());
    network.follow_remedy(&network.log(3));
    network.start(&[3]).await;
    network.await_health(&[3]).await;
    network.await_count(3, 2).await;
}

#[tokio::test]
async fn a_node_whose_writes_fail_exits_with_the_cause_and_recovers() {
    const SMALL_FILES: [&str; 4] = ["sh", "-c", r#"ulimit -f 2048; exec "$@""#, "sh"];
    let mut network = Network::new("--validators 1");
    network.spawn_under(&SMALL_FILES, 0);
    network.await_status(0, |status| status.healthy).await;
    let (client, mut accepted) = (network.client(0), 0);
    let large = |number: u64| transaction(number.into(), vec![7; 100_000]);
    while client.enqueue(&large(accepted)).await.is_ok() {
        accepted += 1;
        assert!(accepted < 100, "no write has failed");
    }
    assert_eq!(network.ended(0).await, Some(1));
    let log = network.log(0);
    assert!(accepted > 0 && log.contains("data folder") && log.contains("too large"), "{log}");

    network.start(&[0]).await;
    network.client(0).execute(&large(accepted)).await.unwrap();
    network.await_count(0, accepted + 1).await;
}

async fn assert_start_fails(network: &mut Network, node: usize, status: i32, cause: &str) {
    network.spawn(node);
    let (ended, log) = (network.ended(node).await, network.log(node));
    assert!(ended == Some(status) && log.contains(cause), "expected {cause:?}: {ended:?}, {log}");
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let mut network = Network::new("--validators 1");
    let config = network.config(0);
    let peer_port = config.listen[0].rsplit('/').next().unwrap().parse().unwrap();
    for port in [config.http.unwrap().port(), peer_port] {
        let _taken = TcpListener::bind(("127.0.0.1", port)).unwrap();
        assert_start_fails(&mut network, 0, 1, "in use").await;
        assert!(network.log(0).contains(&port.to_string()));
    }
}

#[tokio::test]
async fn a_data_folder_in_use_or_of_another_node_or_chain_is_refused() {
    let (mut network, mut other) = (Network::new("--validators 2"), Network::new("--validators 1"));
    let data = network.config(0).data;
    network.configure(1, |config| config.data.clone_from(&data));
    other.configure(0, |config| config.data.clone_from(&data));
    network.start(&[0]).await;
    assert_start_fails(&mut network, 1, 1, "in use").await;
    assert_eq!(network.stop(0, SIGTERM).await, Some(0));
    assert_start_fails(&mut network, 1, 2, "it belongs to node").await;
    assert_start_fails(&mut other, 0, 2, "it belongs to chain").await;
    network.start(&[0]).await;
}

#[tokio::test]
async fn a_fault_in_the_files_is_bad_input() {
    let mut network = Network::new("--validators 2");
    network.scratch.run("run --config nowhere.toml").assert_bad_input("nowhere.toml");
    network.configure(0, |config| config.app = "countr".into());
    assert_start_fails(&mut network, 0, 2, "unknown app `countr`; did you mean `counter`?").await;
    fs::remove_file(network.config(1).keys).unwrap();
    assert_start_fails(&mut network, 1, 2, "keys.toml").await;
}
