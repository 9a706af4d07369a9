//! Every application gets the same blocks, each once, wherever it stands when its node starts.

use std::fs;
use std::time::Duration;

use futures::future::join_all;
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};

use super::strict::{Misstep, SNAPSHOT_INTERVAL, State, Strict};
use crate::network::{Network, eventually, transaction};

const MIB: usize = 1 << 20;

/// A validator, and an observer that has yet to start.
struct Pair {
    network: Network,
    leading: Strict,
    following: Strict,
    sent: u128,
}

impl Pair {
    fn new(flags: &str, snapshot_interval: u64) -> Self {
        let mut network = Network::brisk(&format!("--validators 1 {flags}"));
        network.add_observer();
        let [leading, following] =
            [0, 1].map(|node| Strict::behind(&network, node, snapshot_interval));
        Self { network, leading, following, sent: 0 }
    }

    /// Executes one more transaction, and checks that both applications have had the same blocks.
    async fn assert_level(&mut self) {
        self.sent += 1;
        assert_eq!(self.network.result_of(0, self.sent, "pay").await["gas_used"], self.sent as u64);
        self.network.await_answer(1, "count", &self.sent.to_string()).await;
        let followed = self.following.state().blocks.last_key_value().map(|(at, it)| (*at, *it));
        let (height, block) = followed.unwrap();
        let led = async || self.leading.state().blocks.get(&height).copied();
        assert_eq!(eventually("the validator's block", led).await, block);
    }

    /// Stops the observer, has `change` alter its application, and starts it again.
    async fn restart(&mut self, change: impl FnOnce(&mut State)) {
        assert_eq!(self.network.stop(1, SIGTERM).await, Some(0));
        change(&mut self.following.state());
        self.network.start(&[1]).await;
        self.assert_level().await;
    }

    async fn restart_without_data(&mut self) {
        self.network.stop(1, SIGKILL).await;
        fs::remove_dir_all(self.network.config(1).data).unwrap();
        self.network.start(&[1]).await;
        self.assert_level().await;
    }

    /// How far heights are ahead of commits at the next transaction.
    async fn extra_blocks(&mut self) -> u64 {
        self.sent += 1;
        let outcome = self.network.client(0).execute(&transaction(self.sent, "pay")).await.unwrap();
        let state = self.leading.state();
        let (height, _) = state.blocks.iter().find(|(_, it)| it.count == self.sent as u64).unwrap();
        height - outcome.commit.0
    }
}

#[tokio::test]
async fn an_application_may_be_level_behind_empty_or_ahead() {
    let mut pair = Pair::new("", 0);
    pair.network.start(&[0, 1]).await;
    pair.assert_level().await;
    assert_eq!(pair.extra_blocks().await, 0);

    pair.restart(|_| ()).await;
    pair.restart(|state| state.blocks.retain(|_, block| block.count < 2)).await;
    pair.restart(|state| *state = State::default()).await;
    pair.restart_without_data().await;
    assert_eq!(pair.following.state().genesis.len(), 1);
}

#[tokio::test]
async fn blocks_go_on_across_a_change_of_committee() {
    let mut pair = Pair::new("", SNAPSHOT_INTERVAL);
    pair.network.start(&[0, 1]).await;
    pair.assert_level().await;
    let first = fs::read_to_string(pair.network.config(0).committee).unwrap();
    let scratch = &pair.network.scratch;
    fs::write(scratch.path("next.toml"), first.replace("stake = 1", "stake = 2")).unwrap();
    scratch.run("reconfigure --config net/validator-0/node.toml --committee next.toml").text();
    pair.network.await_status(1, |status| status.epoch.0 == 1).await;
    pair.assert_level().await;
    pair.restart(|state| state.blocks.retain(|_, block| block.count < 2)).await;
    assert_eq!(pair.extra_blocks().await, 0);
}

#[tokio::test]
async fn history_is_kept_for_as_long_as_the_application_asks() {
    let mut pair = Pair::new("--snapshot-bytes 262144 --keep-bytes 0", 0);
    pair.network.start(&[0]).await;
    let status = pair.network.await_status(0, |status| status.certified_index.0 > 20).await;
    assert_eq!(status.oldest_index.0, 1);
    pair.leading.state().retain_height = status.commit_index.0.cast_signed();
    let later =
        pair.network.await_status(0, |it| it.certified_index > status.commit_index + 20).await;
    assert!((2..=status.commit_index.0).contains(&later.oldest_index.0), "{later:?}");
}

#[tokio::test]
async fn a_snapshot_brings_in_a_new_node_and_restores_an_empty_application() {
    let mut pair = Pair::new("--keep-bytes 0", SNAPSHOT_INTERVAL);
    pair.leading.state().retain_height = i64::MAX;
    pair.network.start(&[0]).await;
    pair.extra_blocks().await;
    pair.network.await_status(0, |status| status.oldest_index.0 > 1).await;

    pair.following.state().rejects_snapshots = true;
    pair.network.start(&[1]).await;
    pair.network.await_log(1, "refused a snapshot").await;
    pair.restart(|state| *state = State::default()).await;
    pair.restart(|state| *state = State::default()).await;
    let state = pair.following.state();
    assert!(!state.blocks.contains_key(&1) && state.genesis.is_empty());
}

#[tokio::test]
async fn a_snapshot_that_the_application_lacks_is_left_out() {
    let mut pair = Pair::new("", SNAPSHOT_INTERVAL);
    pair.network.configure(0, |config| {
        config.abci.as_mut().unwrap().snapshot_timeout = Duration::from_millis(50);
    });
    pair.leading.state().lists_no_snapshots = true;
    pair.network.start(&[0]).await;
    pair.network.await_log(0, "lists no snapshot at height 10").await;
    pair.network.obtain_receipt(0, "pay").await;
}

#[tokio::test]
async fn a_huge_commit_becomes_the_same_bounded_blocks_everywhere() {
    let mut pair = Pair::new("", SNAPSHOT_INTERVAL);
    let committee = pair.network.config(0).committee;
    let text = fs::read_to_string(&committee).unwrap();
    let limit = |mib| format!("max_header_bytes = {}", mib * MIB);
    fs::write(&committee, text.replace(&limit(16), &limit(64))).unwrap();
    pair.network.configure(0, |config| {
        let pause = Duration::from_secs(2);
        (config.tuning.min_round_delay, config.tuning.idle_round_delay) = (pause, pause);
        config.tuning.pending_bytes = 128 * MIB;
    });
    pair.network.configure(1, |config| config.tuning.archive = true);
    pair.network.start(&[0]).await;
    // The transactions can straddle two headers, and then neither commit is huge.
    while pair.leading.state().largest_block_bytes < 16 * MIB {
        let (client, numbers) = (pair.network.client(0), pair.sent + 1..=pair.sent + 24);
        let sent: Vec<_> = numbers.map(|number| transaction(number, vec![0; MIB])).collect();
        for outcome in join_all(sent.iter().map(|each| client.execute(each))).await {
            assert!(outcome.unwrap().result.is_some());
        }
        pair.sent += 24;
        assert!(pair.sent < 200, "no commit was large enough");
    }
    pair.network.stop(0, SIGKILL).await;
    pair.network.configure(0, |config| {
        let pause = Duration::from_millis(50);
        (config.tuning.min_round_delay, config.tuning.idle_round_delay) = (pause, pause);
    });
    pair.network.start(&[0]).await;
    assert!(pair.extra_blocks().await > 0);
    assert!(pair.leading.state().largest_block_bytes < 21 * MIB);

    // The observer's application is lost between two blocks of one commit.
    pair.following.state().misstep = Some(("Commit", Misstep::HangUp));
    pair.network.spawn(1);
    assert_eq!(pair.network.ended(1).await, Some(1));
    pair.network.start(&[1]).await;
    pair.assert_level().await;
    pair.restart_without_data().await;

    // Snapshots still fall on the application's heights, and say how far those are ahead.
    let height = pair.following.state().height();
    let later =
        async || (pair.following.state().height() > height + 2 * SNAPSHOT_INTERVAL).then_some(());
    eventually("two snapshots", later).await;
    pair.restart(|state| *state = State::default()).await;
    assert!(!pair.following.state().blocks.contains_key(&1));
    pair.restart(|_| ()).await;
}
