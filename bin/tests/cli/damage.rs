//! Damage to a stopped node's folder: the node mends it, or names a remedy that works.

use std::fs;
use std::path::{Path, PathBuf};

use futures::StreamExt;
use hammerhead_actors::apps::KvCommand;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::network::{Network, eventually, transaction};
use crate::support::Ran;

/// A transaction of this size goes to a segment.
const LARGE: usize = 20_000;
const DAMAGED: Option<i32> = Some(3);

/// The files under `folder` that matter: not those that are empty, set aside, or only for people.
fn files(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_name().unwrap().to_str().unwrap();
        if ["set-aside", "LOG", "OPTIONS"].iter().any(|start| name.starts_with(start)) {
            continue;
        }
        if path.is_dir() {
            found.extend(files(&path));
        } else if size(&path) > 0 {
            found.push(path);
        }
    }
    found.sort();
    found
}

fn size(file: &Path) -> u64 {
    file.metadata().unwrap().len()
}

fn edit(file: &Path, change: impl FnOnce(&mut [u8])) {
    let mut bytes = fs::read(file).unwrap();
    change(&mut bytes);
    fs::write(file, bytes).unwrap();
}

impl Network {
    /// The oldest file in a node's data folder with this extension.
    fn data_file(&self, node: usize, extension: &str) -> PathBuf {
        let is_wanted = |file: &PathBuf| file.extension().is_some_and(|found| found == extension);
        files(&self.config(node).data).into_iter().find(is_wanted).unwrap()
    }

    /// Runs `command`, with any flags, on a node's config.
    pub(crate) fn maintain(&self, node: usize, command: &str) -> Ran {
        Ran::of(self.scratch.command(command).arg("--config").arg(self.config_path(node)))
    }

    /// Runs the last `repair` command that `message` quotes, and any that that one names in turn.
    pub(crate) fn follow_remedy(&self, message: &str) -> String {
        let quoted = message.rsplit('`').find_map(|part| part.strip_prefix("hammerhead repair "));
        let ran = self.scratch.run(&format!("repair {}", quoted.expect(message)));
        if ran.status == Some(0) { ran.stdout } else { self.follow_remedy(&ran.stderr) }
    }

    /// How many transactions a node streams of all that it keeps, unless its stream ends early.
    async fn history(&self, node: usize) -> Option<usize> {
        let client = self.client(node);
        let status = client.status().await.ok()?;
        let mut commits = Box::pin(client.subscribe(status.oldest_index).await.ok()?);
        let mut transactions = 0;
        for _ in status.oldest_index.through(status.commit_index) {
            transactions += commits.next().await?.ok()?.transactions.len();
        }
        Some(transactions)
    }

    /// Starts a node, and waits until it is healthy or has ended. In that case gives its status.
    async fn try_start(&mut self, node: usize) -> Result<(), Option<i32>> {
        self.spawn(node);
        let client = self.client(node);
        eventually("health or an exit", async || match self.has_ended(node) {
            true => Some(Err(self.ended(node).await)),
            false => client.status().await.is_ok_and(|status| status.healthy).then_some(Ok(())),
        })
        .await
    }

    /// Does what a damaged node and `check` say, until the node is level and its folder is whole.
    /// Returns what the repairs did, and leaves the node stopped.
    async fn nurse(&mut self, node: usize, count: u64) -> String {
        let mut repairs = String::new();
        for _ in 0..4 {
            let mut status = self.try_start(node).await.err();
            if status.is_none() {
                self.history(node).await;
                let value = self.client(node).query("value").await.ok().flatten();
                let ended = self.stop(node, SIGTERM).await;
                assert!(ended != Some(0) || value.unwrap() == count.to_string());
                status = (ended != Some(0)).then_some(ended);
            }
            let log = self.log(node);
            assert!(!log.contains("two different headers"), "{log}");
            if status == Some(Some(2)) && log.contains("to its `FORMAT` file") {
                fs::write(self.config(node).data.join("FORMAT"), "hammerhead-store 1").unwrap();
                repairs += "wrote `FORMAT` by hand\n";
            } else if let Some(status) = status {
                assert_eq!(status, DAMAGED, "{log}");
                repairs += &self.follow_remedy(&log);
            } else {
                let checked = self.maintain(node, "check");
                if checked.status == Some(0) {
                    return repairs;
                }
                repairs += &match log.contains("`repair --from-peers`") {
                    true => self.maintain(node, "repair --from-peers").text().to_owned(),
                    false => self.follow_remedy(&checked.stdout),
                };
            }
        }
        panic!("node {node} is still damaged after:\n{repairs}");
    }
}

/// Flips one random bit after another, each in the folder of a validator that has just stopped.
pub(crate) async fn survive_flips(app: &str, flips: u64, seed: u64) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let flags = format!("--validators 4 --snapshot-bytes 4194304 --app {app}");
    let mut network = Network::brisk(&flags).all_started().await;
    // Two nodes prune, so that they depend on their snapshots. All get tables by restarting.
    for node in 0..4 {
        network.stop(node, SIGTERM).await;
        network.configure(node, |config| config.tuning.keep_bytes >>= 30 * (node % 2));
        network.start(&[node]).await;
    }
    for flip in 0..flips {
        let (node, count) = (random.random_range(0..4), 2 * (flip + 1));
        // Both built-in applications then answer the query `value` with the count.
        for (key, value) in [("large", "7".repeat(LARGE)), ("value", count.to_string())] {
            let put = KvCommand::Put { key: key.into(), value };
            network.client(node).execute(&transaction(flip.into(), put)).await.unwrap();
        }
        network.stop(node, *[SIGTERM, SIGKILL].choose(&mut random).unwrap()).await;
        // In turn, each byte and each file is as likely as any other.
        let all = files(&network.config(node).data);
        let weight = |file: &PathBuf| if flip % 2 == 0 { size(file) } else { 1 };
        let mut point = random.random_range(0..all.iter().map(weight).sum::<u64>());
        let file = all
            .iter()
            .find(|file| point.checked_sub(weight(file)).map(|rest| point = rest).is_none());
        let (file, bit) = (file.unwrap(), random.random_range(0..8));
        let offset = random.random_range(0..size(file)) as usize;
        edit(file, |bytes| bytes[offset] ^= 1 << bit);
        let within = file.strip_prefix(network.config(node).data).unwrap();
        println!("flip {flip}: node {node}, {}, byte {offset}", within.display());

        let repairs = network.nurse(node, count).await;
        println!("{}", if repairs.is_empty() { "no repair was needed" } else { repairs.trim() });
        network.try_start(node).await.unwrap();
    }
    for node in 0..4 {
        network.await_count(node, 2 * flips).await;
        assert_eq!(network.client(node).status().await.unwrap().equivocations, 0);
    }
}

#[tokio::test]
async fn a_few_flipped_bits_each_end_in_a_whole_node() {
    survive_flips("counter", 3, 1).await;
}

#[tokio::test]
async fn a_damaged_batch_is_fetched_again_for_a_replay_a_reader_and_a_peer() {
    let mut network = Network::brisk("--validators 4");
    network.start(&[0, 1, 2]).await;
    network.client(0).execute(&transaction(0, vec![7; LARGE])).await.unwrap();
    network.stop(0, SIGTERM).await;
    let first_segment = network.data_file(0, "seg");
    edit(&first_segment, |bytes| bytes[100] ^= 1);
    let checked = network.maintain(0, "check");
    assert!(checked.status == Some(1) && checked.stdout.contains("is damaged"), "{checked:?}");

    // A read that began before the good copy was stored has it fetched once more.
    let mends = |network: &Network| network.log(0).matches("fetched batch").count();
    let mended = async |network: &Network, before: usize| {
        eventually("a mended batch", async || (mends(network) > before).then_some(())).await;
    };
    network.start(&[0]).await;
    network.await_count(0, 1).await;
    mended(&network, 0).await;
    // It stays until the good copy is synced, and damage to it would then go unnoticed.
    eventually("the damaged segment to go", async || (!first_segment.exists()).then_some(())).await;

    let before = mends(&network);
    edit(&network.data_file(0, "seg"), |bytes| bytes[100] ^= 1);
    assert_eq!(network.history(0).await, Some(1));
    mended(&network, before).await;

    // A validator that catches up asks the batch's author first.
    let before = mends(&network);
    edit(&network.data_file(0, "seg"), |bytes| *bytes.last_mut().unwrap() ^= 1);
    network.start(&[3]).await;
    network.await_count(3, 1).await;
    assert_eq!(network.history(0).await, Some(1));
    mended(&network, before).await;
    assert_eq!(network.stop(0, SIGTERM).await, Some(0));
    network.maintain(0, "check").text();
}

#[tokio::test]
async fn a_reader_cannot_stop_a_node_whose_damage_nobody_can_mend() {
    let network = Network::brisk("--validators 1").all_started().await;
    let client = network.client(0);
    client.execute(&transaction(0, vec![7; LARGE])).await.unwrap();
    edit(&network.data_file(0, "seg"), |bytes| bytes[100] ^= 1);
    assert_eq!(network.history(0).await, None);
    network.await_log(0, "no peer has supplied it").await;
    client.execute(&transaction(1, "it goes on")).await.unwrap();
}

#[tokio::test]
async fn a_flipped_bit_in_the_log_is_loud_and_costs_no_accepted_transaction() {
    let mut network = Network::brisk("--validators 2");
    network.start(&[0]).await;
    for number in 0..50 {
        network.client(0).enqueue(&transaction(number, "accepted")).await.unwrap();
    }
    network.stop(0, SIGKILL).await;
    edit(&network.data_file(0, "log"), |bytes| bytes[400] ^= 1);
    assert_eq!(network.try_start(0).await, Err(DAMAGED));
    assert!(network.follow_remedy(&network.log(0)).contains("restored a flipped bit at byte 400"));
    network.start(&[0, 1]).await;
    network.await_count(1, 50).await;
}

#[tokio::test]
async fn a_lost_record_of_signatures_is_given_up_only_on_the_operators_word() {
    let mut network = Network::brisk("--validators 4").all_started().await;
    network.client(3).execute(&transaction(0, "before")).await.unwrap();
    network.stop(3, SIGTERM).await;
    edit(&network.data_file(3, "log"), |bytes| bytes[512..1024].fill(0));
    let refused = network.maintain(3, "repair");
    assert!(refused.status == DAMAGED && refused.stderr.contains("is lost"), "{refused:?}");
    assert_eq!(network.try_start(3).await, Err(DAMAGED));

    assert!(network.follow_remedy(&refused.stderr).contains("count it as faulty"));
    network.try_start(3).await.unwrap();
    assert!(network.log(3).contains("lacks something that this validator signed"));
    assert_eq!(network.count(3).await, 1);
}

/// Three validators need each other for every round, so the repaired one cannot just stay silent.
#[tokio::test]
async fn a_node_that_takes_its_history_from_peers_is_still_bound_by_what_it_signed() {
    let mut network = Network::brisk("--validators 4").all_started().await;
    network.reconfigure("next", &[0, 1, 2], &[0, 1, 2, 3]);
    for node in 0..3 {
        network.await_status(node, |status| status.epoch.0 == 1 && status.healthy).await;
    }
    network.stop(3, SIGTERM).await;
    network.client(2).execute(&transaction(0, "before")).await.unwrap();
    network.stop(1, SIGTERM).await;
    network.client(2).enqueue(&transaction(1, "accepted")).await.unwrap();
    network.stop(2, SIGKILL).await;
    assert!(network.maintain(2, "repair --from-peers").text().contains("kept the record"));

    network.start(&[1, 2]).await;
    network.await_count(2, 2).await;
    network.await_health(&[0, 1, 2]).await;
    for node in 0..3 {
        assert_eq!(network.client(node).status().await.unwrap().equivocations, 0);
    }
}

#[tokio::test]
async fn a_repair_that_was_interrupted_is_finished_with_nothing_lost() {
    let mut network = Network::brisk("--validators 2");
    network.start(&[0]).await;
    network.client(0).enqueue(&transaction(0, vec![7; LARGE])).await.unwrap();
    network.stop(0, SIGTERM).await;
    network.maintain(0, "repair --from-peers").text();
    // As a crash before the last move leaves it.
    let data = network.config(0).data;
    fs::create_dir(data.join("replacement")).unwrap();
    fs::rename(data.join("index"), data.join("replacement/index")).unwrap();

    assert_eq!(network.try_start(0).await, Err(DAMAGED));
    assert!(network.follow_remedy(&network.log(0)).contains("had been interrupted"));
    network.start(&[0, 1]).await;
    network.await_count(1, 1).await;
}
