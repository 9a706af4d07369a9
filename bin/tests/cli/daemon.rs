//! A node as a server's daemon: its health, its process, and `hammerhead check`.

use std::fs::{self, Permissions};
use std::net::{TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;

use hammerhead_actors::config::free_addresses;
use hammerhead_net::api::{AbsentPeer, Status};
use nix::sys::signal::Signal::{SIGHUP, SIGTERM, SIGUSR1};
use serde_json::Value;

use crate::network::{Network, assert_refused, eventually, transaction};

#[tokio::test]
async fn a_restarted_node_never_shows_an_old_state_nor_health_that_it_lacks() {
    let mut network = Network::brisk("--validators 2").all_started().await;
    for number in 0..60 {
        network.client(0).execute(&transaction(number, "x")).await.unwrap();
    }
    for node in [0, 1] {
        network.stop(node, SIGTERM).await;
    }
    network.spawn(0);
    let client = network.client(0);
    let first = eventually("a value", async || client.query("value").await.ok()).await;
    assert_eq!(first.unwrap(), "60");
    assert_refused(network.get(0, "/healthz"), 503, "").await;
    network.await_status(0, |status| status.health.contains("1 of 2 validators")).await;
    network.start(&[1]).await;
    network.await_health(&[0, 1]).await;
}

#[tokio::test]
async fn each_peer_that_is_down_has_its_cause_shown() {
    let (mut network, mut other) =
        (Network::brisk("--validators 4"), Network::new("--validators 1"));
    other.start(&[0]).await;
    // No resolver is asked about a label this long, so the test sends nothing off the machine.
    let unresolvable = format!("/dns/{}.invalid/tcp/7000", "x".repeat(70));
    let path = network.config(0).committee;
    let mut committee = fs::read_to_string(&path).unwrap();
    for (node, address) in [(2, &unresolvable), (3, &other.config(0).listen[0])] {
        committee = committee.replace(&network.config(node).listen[0], address);
    }
    fs::write(path, committee).unwrap();
    network.start(&[0]).await;

    let causes = ["onnection refused", "does not resolve", "another network key"];
    let explains = |status: &Status| {
        let is_told = |(peer, cause): (&AbsentPeer, &str)| peer.cause.contains(cause);
        status.absent.iter().zip(causes).filter(|pair| is_told(*pair)).count() == causes.len()
    };
    network.await_status(0, explains).await;
    assert_refused(network.get(0, "/healthz"), 503, "not connected to validator 2: /dns/x").await;
    // On a loaded machine, a dial can be slow enough to count as unanswered for one round.
    let command = format!("status --url {}", network.url(0));
    let printed = async || {
        let notes = network.scratch.run(&command).stderr;
        causes.iter().all(|cause| notes.contains(cause)).then_some(())
    };
    eventually("the causes in `status`", printed).await;
    network.await_log(0, "WARN not connected to validator 2").await;

    network.start(&[1]).await;
    network.await_status(0, |status| status.absent.len() == 2).await;
}

#[tokio::test]
async fn validators_at_each_kind_of_address_that_keygen_takes_find_each_other() {
    let mut kinds = vec!["/dns/localhost/tcp/PORT", "/dns4/localhost/udp/PORT/quic-v1"];
    if UdpSocket::bind("[::1]:0").is_ok() {
        kinds.extend(["/ip6/::1/tcp/PORT", "/ip6/::1/udp/PORT/quic-v1"]);
    }
    let (mut network, mut members) = (Network::empty(), String::new());
    for (number, kind) in kinds.iter().enumerate() {
        let free = free_addresses(2).unwrap();
        let [port, http] = [0, 1].map(|which| free[which][0].split('/').nth(4).unwrap());
        let address = kind.replace("PORT", port);
        let flags = format!("--dir {number} --address {address} --http 127.0.0.1:{http}");
        network.scratch.run(&format!("keygen {flags}")).text();
        network.add(network.scratch.path(format!("{number}/node.toml")));
        members += &format!(" {number}/member.toml");
    }
    network.scratch.run(&format!("genesis --dir all --members {members}")).text();
    for node in 0..kinds.len() {
        fs::copy(network.scratch.path("all/committee.toml"), network.config(node).committee)
            .unwrap();
    }
    let network = network.all_started().await;
    for node in 0..kinds.len() {
        network.await_status(node, |status| status.absent.is_empty()).await;
    }
}

#[tokio::test]
async fn a_member_behind_https_does_not_keep_clients_from_the_others() {
    let network = Network::brisk("--validators 2").all_started().await;
    let committee = fs::read_to_string(network.config(0).committee).unwrap();
    let secure = network.url(0).replace("http:", "https:");
    fs::write(network.scratch.path("mixed.toml"), committee.replace(&network.url(0), &secure))
        .unwrap();
    network.scratch.run("submit --committee mixed.toml --timeout 90s x").text();
    let status = network.scratch.run("status --committee mixed.toml");
    assert!(status.status == Some(1) && status.stderr.contains("1 of 2 nodes"), "{status:?}");
}

#[tokio::test]
async fn the_unit_restarts_a_node_only_after_a_failure_that_may_pass() {
    let unit = include_str!("../../../deploy/hammerhead.service");
    let listed = unit.lines().find_map(|line| line.strip_prefix("RestartPreventExitStatus="));
    let mut network = Network::new("--validators 1");
    let is_restarted = |network: &Network| {
        let status = network.maintain(0, "run").status.unwrap().to_string();
        !listed.unwrap().split(' ').any(|each| each == status)
    };
    network.start(&[0]).await;
    assert!(is_restarted(&network), "its folder is in use");
    network.stop(0, SIGTERM).await;
    fs::write(network.config(0).data.join("FORMAT"), "damaged").unwrap();
    assert!(!is_restarted(&network));
    fs::remove_file(network.config(0).keys).unwrap();
    assert!(!is_restarted(&network));
}

#[tokio::test]
async fn stray_signals_do_not_end_a_node() {
    let mut network = Network::brisk("--validators 1").all_started().await;
    for signal in [SIGHUP, SIGUSR1] {
        network.signal(0, signal);
        network.await_log(0, &format!("ignored {signal}")).await;
    }
    network.client(0).execute(&transaction(0, "x")).await.unwrap();
    assert_eq!(network.stop(0, SIGTERM).await, Some(0));
}

#[tokio::test]
async fn open_keys_and_a_low_limit_on_files_draw_warnings() {
    let mut network = Network::new("--validators 1");
    fs::set_permissions(network.config(0).keys, Permissions::from_mode(0o666)).unwrap();
    network.spawn_under(&["sh", "-c", r#"ulimit -n 300; exec "$@""#, "sh"], 0);
    network.await_log(0, "keys.toml has mode 0666").await;
    network.await_log(0, "may open only 300 files").await;
}

/// The messages of `check` at this `level`, and its exit status.
fn findings(network: &Network, level: &str) -> (String, Option<i32>) {
    let ran = network.maintain(0, "check --json");
    let all: Vec<Value> = serde_json::from_str(&ran.stdout).unwrap();
    let chosen = all.iter().filter(|finding| finding["level"] == level);
    (chosen.map(|finding| finding["message"].to_string()).collect(), ran.status)
}

#[tokio::test]
async fn check_passes_a_sound_node_whether_new_running_or_stopped_and_changes_nothing() {
    let mut network = Network::brisk("--validators 2");
    let (warnings, status) = findings(&network, "warning");
    assert!(status == Some(0) && warnings.contains("validator 1 is out of reach"), "{warnings}");
    assert!(!network.config(0).data.exists());

    network.start(&[0, 1]).await;
    network.client(0).execute(&transaction(0, "x")).await.unwrap();
    let (passed, status) = findings(&network, "ok");
    assert!(status == Some(0) && passed.contains("validator 1 takes connections"), "{passed}");

    network.stop(0, SIGTERM).await;
    let listing = || {
        let entries = network.config(0).data.join("index").read_dir().unwrap().map(Result::unwrap);
        let mut all = Vec::from_iter(entries.map(|it| (it.path(), it.metadata().unwrap().len())));
        all.sort();
        all
    };
    let before = listing();
    assert!(findings(&network, "ok").0.contains("all is whole"));
    assert_eq!(listing(), before);
}

#[test]
fn check_names_each_thing_that_would_stop_a_start() {
    let network = Network::new("--validators 1");
    let _taken = TcpListener::bind(network.config(0).http.unwrap()).unwrap();
    std::os::unix::fs::symlink(network.scratch.path("unmounted"), network.config(0).data).unwrap();
    network.configure(0, |config| config.app = "countr".into());
    let (errors, status) = findings(&network, "error");
    assert_eq!(status, Some(1));
    for cause in ["did you mean `counter`", "cannot serve HTTP", "unmounted, which does not exist"]
    {
        assert!(errors.contains(cause), "expected {cause:?} in {errors}");
    }
}
