//! `[abci]` in a config: what `run` and `check` make of it, and what the application is told.

use std::fs;

use hammerhead_actors::config::read_committee;
use tendermint_proto::v0_38::crypto::public_key::Sum;

use super::strict::Strict;
use crate::network::{Network, assert_refused};

const CONFIG: &str = "--config net/validator-0/node.toml";

#[test]
fn a_mistake_is_named() {
    let network = Network::new("--validators 1 --app abci");
    let written = fs::read_to_string(network.config_path(0)).unwrap();
    let sound = "[abci]\naddress = 'unix://app.sock'";
    for (app, added, cause) in [
        ("abci", "", "add `[abci]`"),
        ("kv", sound, r#"make it "abci""#),
        ("abci", "[abci]", "missing field `address`"),
        ("abci", "[abci]\naddress = '127.0.0.1:26658'", "tcp://HOST:PORT"),
        ("abci", "[abci]\naddress = 'tcp://localhost'", "tcp://HOST:PORT"),
        ("abci", "[abci]\naddress = 'grpc://localhost:26658'", "tcp://HOST:PORT"),
        ("abci", &format!("{sound}\nsnapshot_interval = 0"), "nonzero"),
        ("abci", &format!("{sound}\nchain_id = ''"), "1 to 50 bytes"),
        ("abci", &format!("{sound}\napp_state = 'absent.json'"), "no such file"),
    ] {
        let config = written.replace(r#"app = "abci""#, &format!("app = {app:?}"));
        fs::write(network.config_path(0), format!("{config}\n{added}\n")).unwrap();
        network.scratch.run(&format!("run {CONFIG}")).assert_bad_input(cause);
        let checked = network.scratch.run(&format!("check {CONFIG}"));
        assert!(
            checked.status != Some(0)
                && format!("{checked:?}").contains(&cause.replace('"', "\\\""))
        );
    }
}

#[tokio::test]
async fn check_tries_the_application_and_a_node_waits_for_it() {
    let mut network = Network::brisk("--stakes 5");
    fs::write(network.scratch.path("net/first.json"), "{}").unwrap();
    network.use_abci(0, "unix://../../0.sock", |abci| {
        (abci.chain_id, abci.app_state) = (Some("ours".into()), Some("../first.json".into()));
    });
    let checked = network.scratch.run(&format!("check {CONFIG}"));
    assert!(checked.status == Some(1) && checked.stdout.contains("cannot reach the ABCI"));

    network.spawn(0);
    network.await_log(0, "waiting for the ABCI application").await;
    let application = Strict::behind(&network, 0, 0);
    network.await_status(0, |status| status.healthy).await;
    assert_refused(network.post(0, "/v1/transactions", "bad"), 422, "code 7: not that").await;
    assert_eq!(network.client(0).query("nonsense").await.unwrap(), None);
    assert!(network.scratch.run(&format!("check {CONFIG}")).text().contains("is at height"));

    let committee = read_committee(network.config(0).committee).unwrap();
    let [genesis] = application.state().genesis.clone().try_into().unwrap();
    assert_eq!((genesis.chain_id.as_str(), &*genesis.app_state_bytes), ("ours", &b"{}"[..]));
    let [validator] = genesis.validators.try_into().unwrap();
    let identity = Sum::Ed25519(committee.members()[0].identity.0.into());
    assert_eq!((validator.power, validator.pub_key.unwrap().sum), (5, Some(identity)));
}
