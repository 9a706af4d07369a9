//! What `hammerhead reconfigure` shows, refuses and leaves alone.

use std::fs;

use hammerhead_actors::config::read_committee;
use hammerhead_protocol::{Committee, Epoch, Parameters, ProtocolVersion};
use serde_json::json;

use crate::network::Network;
use crate::support::Ran;

impl Network {
    /// Writes the first committee, with edited parameters, to `file`.
    pub(crate) fn edit_committee(&self, file: &str, edit: impl FnOnce(&mut Parameters)) {
        let first = read_committee(self.scratch.path("net/committee.toml")).unwrap();
        let mut parameters = first.parameters().clone();
        edit(&mut parameters);
        let next = Committee::new(first.members().to_vec(), parameters).unwrap();
        fs::write(self.scratch.path(file), next.to_toml()).unwrap();
    }

    /// Runs `reconfigure` as the operator of `node`.
    pub(crate) fn order(&self, node: usize, flags: &str) -> Ran {
        let config = self.config(node).keys.with_file_name("node.toml");
        self.scratch.run(&format!("reconfigure --config {} {flags}", config.display()))
    }
}

#[tokio::test]
async fn a_quorum_that_has_never_connected_is_refused_until_it_has_or_the_change_is_forced() {
    let mut network = Network::started("--validators 1 --protocol 1 --gc-depth 30").await;
    let second = network.recruit("second");
    let members = "net/validator-0/member.toml second/member.toml";
    network.scratch.run(&format!("genesis --dir next --members {members}")).text();
    let refused = network.order(0, "--committee next/committee.toml --wait 0s");
    assert!(refused.status == Some(1) && refused.stdout.contains("joins with stake 1"));
    assert!(refused.stderr.contains("has not connected"), "{refused:?}");
    assert_eq!(network.client(0).status().await.unwrap().staged, None);

    // The refusal has opened the door to the newcomer.
    network.start(&[second]).await;
    network.await_health(&[second]).await;
    let staged = network.order(0, "--committee next/committee.toml --wait 60s --json").json();
    assert_eq!(staged["review"]["changes"].as_array().unwrap().len(), 1, "{staged}");
    let status = network.await_status(second, |status| status.epoch == Epoch(1)).await;
    // Nobody chose the parameters in that file, so neither its protocol nor its defaults count.
    assert_eq!(status.protocol, ProtocolVersion::V1);
    assert_eq!(json!(status.parameters)["gc_depth"], 30);

    // Flags that repeat the chain's parameters do not switch the protocol either.
    network.scratch.run(&format!("genesis --dir same --gc-depth 30 --members {members}")).text();
    network.await_status(0, |status| status.epoch == Epoch(1)).await;
    let same = network.order(0, "--committee same/committee.toml");
    assert!(same.text().contains("endorses no change") && same.stderr.contains("stays 1"));

    network.recruit("third");
    let members = "net/validator-0/member.toml third/member.toml";
    network.scratch.run(&format!("genesis --dir later --members {members}")).text();
    let forced = network.order(0, "--committee later/committee.toml --force");
    assert!(forced.text().contains("now endorses") && forced.stderr.contains("objection"));
}

#[tokio::test]
async fn a_dry_run_shows_the_parameters_that_would_change_and_bad_ones_are_refused() {
    let network = Network::started("--validators 1").await;
    network.edit_committee("next.toml", |next| next.window = 3);
    let shown = network.order(0, "--committee next.toml --dry-run");
    assert_eq!(shown.text(), "change: window goes from 10 to 3\nNothing was staged.\n");
    assert_eq!(network.client(0).status().await.unwrap().staged, None);

    network.edit_committee("lower.toml", |next| next.max_header_bytes /= 2);
    network.order(0, "--committee lower.toml --force").assert_bad_input("cannot fall");
    network.edit_committee("typo.toml", |next| next.policy = "hamerhead".into());
    let refused = network.order(0, "--committee typo.toml --wait 0s");
    assert!(refused.status == Some(1) && refused.stderr.contains("lacks the policy"));
    let text = fs::read_to_string(network.scratch.path("next.toml")).unwrap();
    fs::write(network.scratch.path("next.toml"), text.replace("protocol = ", "protocol = 9"))
        .unwrap();
    network.order(0, "--committee next.toml").assert_bad_input("lacks protocol 9");
}

#[tokio::test]
async fn parameters_can_be_changed_back_to_the_first_ones() {
    let network = Network::started("--validators 1 --protocol 1").await;
    network.edit_committee("next.toml", |next| next.window = 3);
    for (epoch, file, window) in [(1, "next.toml", 3), (2, "net/committee.toml", 10)] {
        network.order(0, &format!("--committee {file}")).text();
        let status = network.await_status(0, |status| status.epoch == Epoch(epoch)).await;
        assert_eq!(json!(status.parameters)["window"], window);
    }
}
