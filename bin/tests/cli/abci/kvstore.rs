//! The key-value store of the `tendermint-abci` crate, as it comes.

use hammerhead_protocol::StateDigest;
use nix::sys::signal::Signal::SIGKILL;
use serde_json::json;
use tendermint_abci::{KeyValueStoreApp, ServerBuilder};

use crate::network::Network;

/// Gives `node` an empty store, which runs until the tests end.
fn give_store(network: &Network, node: usize) -> KeyValueStoreApp {
    let (store, driver) = KeyValueStoreApp::new();
    let server = ServerBuilder::default().bind("127.0.0.1:0", store.clone()).unwrap();
    network.use_abci(node, &format!("tcp://{}", server.local_addr()), |_| ());
    std::thread::spawn(move || driver.run().unwrap());
    std::thread::spawn(move || server.listen().unwrap());
    store
}

#[tokio::test]
async fn it_runs_on_four_validators_and_an_empty_one_is_replayed() {
    let network = Network::brisk("--validators 4 --app abci");
    let stores: Vec<_> = (0..4).map(|node| give_store(&network, node)).collect();
    let mut network = network.all_started().await;
    for node in 0..4 {
        let result = network.result_of(node, 1, &format!("key{node}=value{node}")).await;
        assert_eq!(result, json!({"code": 0, "data": "", "gas_wanted": 0, "gas_used": 0}));
    }
    for (node, store) in stores.iter().enumerate() {
        let found = network.client(node).query_fresh("key3").await.unwrap();
        assert_eq!(found.unwrap(), "value3");
        assert_eq!(store.get("key0").unwrap().1.unwrap(), "value0");
    }
    assert_eq!(network.client(0).query("absent").await.unwrap(), None);

    // One node finds its store as it left it, and another finds it empty.
    for node in [2, 3] {
        network.stop(node, SIGKILL).await;
    }
    let empty = give_store(&network, 3);
    network.start(&[2, 3]).await;
    network.result_of(3, 2, "key4=value4").await;
    assert_eq!(empty.get("key1").unwrap().1.unwrap(), "value1");
    let receipt = network.obtain_receipt(2, "key5=value5").await;
    assert_eq!(network.verify().json()["commit"], receipt["commit"]);

    let mut digests = Vec::<StateDigest>::new();
    for node in 0..4 {
        network.await_answer(node, "key5", "value5").await;
        let status =
            network.await_status(node, |it| receipt["commit"].as_u64() <= Some(it.commit_index.0));
        digests.push(status.await.state_digest.unwrap());
    }
    assert_eq!(digests, [digests[0]; 4]);
}
