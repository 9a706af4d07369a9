//! The database of `kv`, when it and the node's store do not match.

use std::fs;
use std::path::PathBuf;

use hammerhead_actors::apps::KvCommand;
use hammerhead_protocol::CommitIndex;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use crate::compatibility::copy_folder;
use crate::network::{Network, transaction};

impl Network {
    fn in_data(&self, node: usize, name: &str) -> PathBuf {
        self.config(node).data.join(name)
    }

    /// Raises the key `a` to `number`, which must be one more than it was.
    async fn raise(&self, node: usize, number: u128) -> CommitIndex {
        let expected = (number > 1).then(|| (number - 1).to_string());
        let swap = KvCommand::Cas { key: "a".into(), expected, value: Some(number.to_string()) };
        let outcome = self.client(node).execute(&transaction(number, swap)).await.unwrap();
        let result = outcome.result.clone().unwrap().0;
        assert!(result.starts_with(br#"{"ok":true"#), "{outcome:?}");
        outcome.commit
    }
}

#[tokio::test]
async fn a_database_that_is_ahead_behind_or_gone_ends_up_level_with_every_result() {
    let mut network = Network::brisk("--validators 1 --app kv --snapshot-bytes 1048576");
    let (data, old) = (network.config(0).data, network.scratch.path("old"));
    network.start(&[0]).await;
    network.raise(0, 1).await;
    network.stop(0, SIGTERM).await;
    copy_folder(&data, &old);

    let mut number = 1;
    for damage in ["none", "behind", "gone"] {
        network.start(&[0]).await;
        number += 1;
        let commit = network.raise(0, number).await;
        // The store holds back its record of this commit for a moment, and the database does not.
        network.stop(0, SIGKILL).await;
        if damage != "none" {
            fs::remove_dir_all(network.in_data(0, "kv")).unwrap();
        }
        if damage == "behind" {
            copy_folder(&old.join("kv"), &network.in_data(0, "kv"));
        }
        network.start(&[0]).await;
        if damage == "none" {
            let shown = network.client(0).query("a").await.unwrap().unwrap();
            assert_eq!(shown, number.to_string(), "it has served the past");
        }
        assert_eq!(network.raise(0, number).await, commit, "a retry has executed again");
        number += 1;
        network.raise(0, number).await;
        assert_eq!(network.stop(0, SIGTERM).await, Some(0));
    }
}

#[tokio::test]
async fn a_damaged_database_stops_the_node_and_a_repair_has_it_made_again() {
    let mut network =
        Network::brisk("--validators 1 --app kv --snapshot-bytes 1048576 --keep-bytes 0");
    network.start(&[0]).await;
    let commit = network.raise(0, 1).await;
    network.await_status(0, |status| status.oldest_index > commit).await;
    network.stop(0, SIGTERM).await;
    // Opening the database moves its log into tables.
    network.start(&[0]).await;
    network.stop(0, SIGTERM).await;
    assert!(network.maintain(0, "repair").text().contains("Nothing is damaged"));

    for file in network.in_data(0, "kv").read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if file.extension().is_some_and(|extension| extension == "sst") {
            let mut bytes = fs::read(&file).unwrap();
            bytes[5] ^= 1;
            fs::write(file, bytes).unwrap();
        }
    }
    let checked = network.maintain(0, "check");
    assert!(
        checked.status == Some(1) && checked.stdout.contains("kv: it is damaged"),
        "{checked:?}"
    );
    network.spawn(0);
    assert_eq!(network.ended(0).await, Some(3));
    assert!(network.log(0).contains("hammerhead repair --config"), "{}", network.log(0));

    assert!(network.maintain(0, "repair").text().contains("deleted the database of `kv`"));
    network.start(&[0]).await;
    network.raise(0, 2).await;
}
