//! Applications in another process, through ABCI.

mod blocks;
mod config;
mod failures;
mod kvstore;
mod python;
mod strict;

use hammerhead_actors::config::{AbciConfig, Keys, Upstream};
use serde_json::Value;

use crate::network::{Network, eventually, transaction};

impl Network {
    /// Has `node` use the application at `address`.
    fn use_abci(&self, node: usize, address: &str, change: impl FnOnce(&mut AbciConfig)) {
        self.configure(node, |config| {
            config.app = "abci".into();
            change(config.abci.insert(AbciConfig::new(address.parse().unwrap())));
        });
    }

    /// Makes the files of an observer that follows node 0, and gives its number.
    fn add_observer(&mut self) -> usize {
        self.configure(0, |config| config.observers.limit = 1);
        self.scratch.run("keygen --dir watch --observer").text();
        let observer = self.add(self.scratch.path("watch/node.toml"));
        let (followed, spare) = (self.config(0), Network::new("--validators 1").config(0));
        self.configure(observer, |config| {
            let identity = Keys::load(&followed.keys).unwrap().identity();
            config.follow = vec![Upstream::new(identity, followed.listen)];
            (config.committee, config.http) = (followed.committee, spare.http);
        });
        observer
    }

    /// The result of a transaction. The same number and payload make a retry.
    async fn result_of(&self, node: usize, number: u128, payload: &str) -> Value {
        let sent = transaction(number, payload.to_owned());
        let outcome = self.client(node).execute(&sent).await.unwrap();
        serde_json::from_slice(&outcome.result.expect("the node has the result").0).unwrap()
    }

    async fn await_answer(&self, node: usize, path: &str, expected: &str) {
        let client = self.client(node);
        let matches = async || client.query(path).await.ok()?.filter(|found| found == expected);
        eventually(&format!("{path} to be {expected} on node {node}"), matches).await;
    }
}
