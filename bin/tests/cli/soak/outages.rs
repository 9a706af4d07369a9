//! Validators that go away, and come back.

use std::fs;
use std::time::{Duration, Instant};

use hammerhead_actors::config::{read_committee, write_committee};
use hammerhead_protocol::Committee;
use nix::sys::signal::Signal::SIGKILL;
use tokio::time::sleep;

use super::load::Load;
use super::{ALL, scaled_seconds};
use crate::network::{Network, eventually, transaction};

/// Gives a process a resolver of its own, which reads the scratch folder's `hosts` and nothing else.
const OWN_RESOLVER: [&str; 7] = [
    "unshare",
    "--map-root-user",
    "--mount",
    "sh",
    "-c",
    r#"mount --bind hosts /etc/hosts && mount --bind nsswitch /etc/nsswitch.conf && exec "$@""#,
    "sh",
];

impl Network {
    /// Changes where the committee file says that a validator is.
    fn list_at(&self, node: usize, addresses: Vec<String>) {
        let path = self.config(node).committee;
        let committee = read_committee(&path).unwrap();
        let mut members = committee.members().to_vec();
        members[node].addresses = addresses;
        fs::remove_file(&path).unwrap();
        let changed = Committee::new(members, committee.parameters().clone()).unwrap();
        write_committee(&path, &changed).unwrap();
    }

    /// Leaves it to this validator to make all its connections.
    fn make_undialable(&self, node: usize) {
        self.list_at(node, Vec::new());
        self.configure(node, |config| config.listen.clear());
    }
}

#[tokio::test]
#[ignore = "soak"]
async fn a_validator_stopped_for_a_minute_under_load_is_level_within_20_seconds() {
    let mut network = Network::started("--validators 4").await;
    let (load, absence) = (Load::start(&network, 5000, Load::LONG), scaled_seconds(60));
    sleep(scaled_seconds(10)).await;
    let (ahead, behind) = (network.client(0), network.client(3));
    let left_at = behind.status().await.unwrap().commit_index;
    network.stop(3, SIGKILL).await;
    sleep(absence).await;

    let missed = ahead.status().await.unwrap().commit_index.0 - left_at.0;
    let restart = Instant::now();
    network.spawn(3);
    let level = async || {
        let target = ahead.status().await.unwrap().commit_index;
        behind.status().await.ok().filter(|status| status.commit_index >= target)
    };
    eventually("it to draw level", level).await;
    let level_after = restart.elapsed();
    behind.execute(&transaction(0, "it proposes again")).await.unwrap();
    println!(
        "away for {absence:?} and {missed} commits; level after {level_after:.1?}; \
         a transaction sent to it executed after {:.1?}; peak memory {:?} MiB",
        restart.elapsed(),
        ALL.map(|node| network.peak_memory_mib(node))
    );
    load.stop();
    assert!(level_after < Duration::from_secs(20));
}

#[tokio::test]
#[ignore = "soak"]
async fn a_validator_that_was_alone_for_minutes_redials_within_seconds() {
    let mut network = Network::new("--validators 4");
    network.make_undialable(0);
    network.start(&ALL).await;
    let (client, absence) = (network.client(0), scaled_seconds(180));
    client.execute(&transaction(0, "before")).await.unwrap();
    for node in 1..4 {
        network.stop(node, SIGKILL).await;
    }
    client.enqueue(&transaction(0, "alone")).await.unwrap();
    sleep(absence).await;
    assert_eq!(client.status().await.unwrap().peers, 0);

    let restart = Instant::now();
    network.start(&[1, 2, 3]).await;
    network.await_status(0, |status| status.peers == 3).await;
    let connected = restart.elapsed();
    network.await_count(0, 2).await;
    let executing = restart.elapsed();
    println!(
        "alone for {absence:?}; connected after {connected:.1?}, executing after {executing:.1?}"
    );
    assert!(executing < Duration::from_secs(5));
}

#[tokio::test]
#[ignore = "needs user namespaces"]
async fn a_validator_that_moves_under_its_name_is_followed() {
    let mut network = Network::new("--validators 2");
    let port = network.config(1).listen[0].rsplit('/').next().unwrap().to_owned();
    network.make_undialable(0);
    network.list_at(1, vec![format!("/dns4/mover.test/tcp/{port}")]);
    fs::write(network.scratch.path("nsswitch"), "hosts: files\n").unwrap();
    fs::write(network.scratch.path("hosts"), "").unwrap();
    network.spawn_under(&OWN_RESOLVER, 0);

    for host in ["127.0.0.2", "127.0.0.3"] {
        network.await_status(0, |status| status.peers == 0).await;
        network.configure(1, |config| config.listen = vec![format!("/ip4/{host}/tcp/{port}")]);
        network.spawn_under(&OWN_RESOLVER, 1);
        fs::write(network.scratch.path("hosts"), format!("{host} mover.test\n")).unwrap();
        let moved = Instant::now();
        network.client(0).execute(&transaction(0, host)).await.unwrap();
        println!("at {host}: executing after {:.1?}", moved.elapsed());
        network.stop(1, SIGKILL).await;
    }
}
