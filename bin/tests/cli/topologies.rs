//! Topologies, with real processes.

use std::fs;

use hammerhead_actors::config::{Keys, Peer, free_addresses, read_committee};
use hammerhead_net::{Route, peer_id};
use hammerhead_protocol::Epoch;
use nix::sys::signal::Signal::SIGKILL;

use crate::network::{Network, transaction};
use crate::support::Scratch;

impl Network {
    fn p2p_address(&self, node: usize) -> String {
        let config = self.config(node);
        let identity = Keys::load(&config.keys).unwrap().identity();
        format!("{}/p2p/{}", config.listen[0], peer_id(&identity).unwrap())
    }
}

/// `peers` is how many neighbours each node has, and the first `validators` have stake.
async fn commits_through_a_change_and_a_restart(name: &str, validators: usize, peers: &[usize]) {
    let mut network =
        Network::started(&format!("--validators {validators} --topology {name}")).await;
    let (mut members, last) = (Vec::from_iter(0..validators), peers.len() - 1);
    network.client(last).execute(&transaction(0, "before")).await.unwrap();

    // The same members in another order are another committee.
    members.reverse();
    network.reconfigure("next", &members, &members);
    network.await_status(1, |status| status.epoch == Epoch(1)).await;
    network.stop(1, SIGKILL).await;
    network.start(&[1]).await;
    network.client(1).execute(&transaction(1, "after")).await.unwrap();

    for (node, expected) in peers.iter().enumerate() {
        network.await_count(node, 2).await;
        let reaches_all =
            |routes: &[Route]| !routes.is_empty() && !routes.contains(&Route::Unreachable);
        let status = network
            .await_status(node, |now| now.epoch == Epoch(1) && reaches_all(&now.routes))
            .await;
        assert!(status.peers <= *expected, "node {node} has {} peers", status.peers);
        assert_eq!(status.bad_messages, 0, "{}", network.log(node));
        network.await_status(node, |status| status.peers == *expected).await;
    }
}

#[tokio::test]
async fn a_ring_of_seven_commits() {
    commits_through_a_change_and_a_restart("ring", 7, &[2; 7]).await;
}

#[tokio::test]
async fn a_line_and_a_star_commit() {
    commits_through_a_change_and_a_restart("line", 4, &[1, 2, 2, 1]).await;
    commits_through_a_change_and_a_restart("star", 4, &[3, 1, 1, 1]).await;
}

#[tokio::test]
async fn validators_behind_sentries_commit() {
    commits_through_a_change_and_a_restart("sentries", 3, &[1, 1, 1, 3, 3, 3]).await;
}

#[tokio::test]
async fn a_validator_that_leaves_the_middle_of_a_line_goes_on_relaying() {
    let network = Network::started("--validators 3 --topology line").await;
    network.reconfigure("next", &[0, 2], &[0, 1, 2]);
    network.await_status(0, |status| status.epoch == Epoch(1)).await;
    network.client(0).execute(&transaction(0, "across")).await.unwrap();
    network.await_count(2, 1).await;
}

#[tokio::test]
async fn a_validator_outlasts_the_sentry_that_it_was_using() {
    let mut network = Network::started("--validators 2 --topology sentries --relays 4").await;
    let status =
        network.await_status(0, |now| matches!(now.routes[1], Route::Relayed { .. })).await;
    let Route::Relayed { via, .. } = &status.routes[1] else { unreachable!() };
    let first = Keys::load(network.config(2).keys).unwrap().identity();
    network.stop(if via[0] == first { 2 } else { 4 }, SIGKILL).await;
    network.client(0).execute(&transaction(0, "after")).await.unwrap();
    network.await_count(1, 1).await;
}

#[tokio::test]
async fn a_peers_address_outlasts_a_change_and_an_edited_committee_file_is_warned_of() {
    // As behind a proxy, validator 1 is reached only at an address that the chain does not know.
    let network = Network::brisk("--validators 2");
    let (listed, elsewhere) = (network.config(0).listen, free_addresses(2).unwrap());
    let identity = Keys::load(network.config(1).keys).unwrap().identity();
    network.configure(0, |config| {
        (config.listen, config.peers) =
            (Vec::new(), vec![Peer::new(identity, elsewhere[1].clone())])
    });
    let original = fs::read_to_string(network.scratch.path("net/committee.toml")).unwrap();
    let edit = |file: String, (old, new): (&String, &String)| file.replace(old, new);
    let edited = network.scratch.path("edited.toml");
    fs::write(&edited, listed.iter().zip(&elsewhere[0]).fold(original, edit)).unwrap();
    network
        .configure(1, |config| (config.listen, config.committee) = (elsewhere[1].clone(), edited));

    let mut network = network.all_started().await;
    network.reconfigure("next", &[1, 0], &[0, 1]);
    network.await_log(1, "validator-0 is dialled where the chain says").await;
    network.await_status(0, |status| status.epoch == Epoch(1)).await;
    network.stop(0, SIGKILL).await;
    network.start(&[0]).await;
    network.client(0).execute(&transaction(0, "after")).await.unwrap();
    assert!(!network.log(0).contains("is dialled where"), "{}", network.log(0));
}

#[test]
fn no_file_tells_where_a_validator_behind_a_sentry_is() {
    let network = Network::new("--validators 2 --topology sentries");
    let committee = read_committee(network.scratch.path("net/committee.toml")).unwrap();
    for (validator, member) in committee.members().iter().enumerate() {
        let (own, sentry) = (network.config(validator), network.config(validator + 2));
        assert!(member.addresses.is_empty() && own.listen.is_empty() && own.only_peers);
        assert_eq!(Vec::from_iter(own.peers.iter().map(|peer| &peer.addresses)), [&sentry.listen]);
        assert_eq!(
            (sentry.peers[0].identity, sentry.peers[0].addresses.len()),
            (member.identity, 0)
        );
    }
}

#[tokio::test]
async fn validators_that_have_all_moved_find_each_other_through_one() {
    let mut network = Network::new("--validators 3");
    for (node, addresses) in free_addresses(3).unwrap().into_iter().enumerate() {
        network.configure(node, |config| {
            (config.listen, config.advertise) = (addresses.clone(), addresses)
        });
    }
    let first = network.p2p_address(0);
    [1, 2]
        .into_iter()
        .for_each(|node| network.configure(node, |config| config.bootstrap = vec![first.clone()]));
    network.start(&[0, 1, 2]).await;
    network
        .await_status(2, |status| status.routes == [Route::Direct, Route::Direct, Route::Own])
        .await;
    network.client(2).execute(&transaction(0, "moved")).await.unwrap();
}

#[test]
fn a_config_under_which_a_node_could_not_connect_is_refused() {
    let network = Network::new("--validators 2");
    let (own, other) = (network.p2p_address(0), network.p2p_address(1));
    let identity = Keys::load(network.config(0).keys).unwrap().identity();
    let peer = |keys: &str| format!("[[peer]]\n{keys}\n");
    let at = |address: &str| peer(&format!("addresses = [{address:?}]"));
    for (settings, cause) in [
        ("only_peers = true".into(), "there is no `[[peer]]`"),
        (
            format!("only_peers = true\n{}", peer(&format!("identity = \"{identity}\""))),
            "neither end could dial",
        ),
        (format!("only_peers = true\nadvertise = [{own:?}]\n{}", at(&other)), "would reveal"),
        (at(&other).repeat(2), "twice"),
        (at(&own), "cannot be its own peer"),
        (at("/ip4/127.0.0.1/tcp/1"), "needs an `identity`"),
        (format!("{}identity = \"{identity}\"", at(&other)), "but is given for node"),
        ("bootstrap = [\"/ip4/127.0.0.1/tcp/1\"]".into(), "add /p2p/PEER_ID"),
    ] {
        let paths = "committee = \"net/committee.toml\"\nkeys = \"net/validator-0/keys.toml\"";
        let config = format!("version = 1\n{paths}\ndata = \"data\"\n{settings}");
        fs::write(network.scratch.path("node.toml"), config).unwrap();
        network.scratch.run("run --config node.toml").assert_bad_input(cause);
    }
    Scratch::new().run("genesis --topology sentries --relays 2").assert_bad_input("each of the 4");
    Scratch::new().run("sim --topology rign").assert_bad_input("`ring`");
}
