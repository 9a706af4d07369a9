//! Changing the parameters and the application's logic on a network that runs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};

use futures::StreamExt;
use hammerhead_actors::actix::{Actor, Context, Handler};
use hammerhead_actors::apps::Counter;
use hammerhead_actors::config::Keys;
use hammerhead_actors::messages::{CheckHeader, Committed, LoadBatches, PayloadWanted};
use hammerhead_actors::net::WireVersion;
use hammerhead_actors::protocol::{
    AppVersion, CommitIndex, Epoch, Nonce, OptionValue, Parameters, ProtocolVersion, Stake,
    StateDigest, Transaction,
};
use hammerhead_actors::store::MemoryStore;
use hammerhead_actors::{
    Application, Bytes, CommitInfo, Component, Edge, Node, NodeError, RequestError, Review, Role,
    Stopped,
};
use hammerhead_testkit::Cluster;

use crate::lifecycle::{assert_proves, forgetful};
use crate::support::{run, validators};

fn edited(node: &Node, edit: impl Fn(&mut Parameters)) -> Parameters {
    let mut parameters = node.committee().parameters().clone();
    edit(&mut parameters);
    parameters
}

/// Stages the edited parameters on `nodes`, and waits until those have entered the next epoch.
async fn change(nodes: &[Node], edit: impl Fn(&mut Parameters)) {
    let (current, parameters) = (nodes[0].committee(), edited(&nodes[0], edit));
    for node in nodes {
        node.stage_with(current.members().to_vec(), parameters.clone()).await.unwrap();
    }
    for node in nodes {
        node.wait_for(|status| status.epoch > current.epoch()).await.unwrap();
        node.submit("in the new epoch").await.unwrap();
    }
}

#[test]
fn a_sleeper_follows_two_changes_of_parameters_and_receipts_need_only_the_first_committee() {
    run(async {
        let cluster = validators(4).protocol(ProtocolVersion::V1);
        let mut cluster = cluster.application(Counter::default).start().await.unwrap();
        let (genesis, before) = (cluster.node(0).committee(), cluster.node(3).submit("").await);
        assert_eq!(assert_proves(cluster.node(3), &before.unwrap(), &genesis).await, Epoch(0));
        cluster.node(3).shutdown().await.unwrap();

        let awake = &cluster.nodes()[..3];
        change(awake, |next| (next.protocol, next.gc_depth) = (ProtocolVersion::V2, 20)).await;
        change(awake, |next| {
            (next.policy, next.pipelined) = ("top-k".into(), false);
            next.policy_options = [("k".into(), OptionValue::Integer(2))].into();
        })
        .await;
        let latest = awake[0].committee();
        cluster.restart(3).await.unwrap();
        cluster.node(3).wait_for(|status| status.epoch == Epoch(2)).await.unwrap();
        // Without a second one, the sleeper's votes are needed.
        cluster.node(0).shutdown().await.unwrap();
        let after = cluster.node(3).submit("awake").await.unwrap();
        assert_eq!(assert_proves(cluster.node(3), &after, &genesis).await, Epoch(2));
        assert_eq!(cluster.node(3).committee().parameters(), latest.parameters());
        assert_eq!(after.result.unwrap(), "8");
    });
}

#[test]
fn a_raised_limit_lets_larger_transactions_cross_real_sockets_and_cannot_be_lowered_again() {
    run(async {
        let cluster = validators(2).libp2p().start().await.unwrap();
        let (node, large) = (cluster.node(0), Bytes::from(vec![7; 3 << 20]));
        assert!(matches!(node.submit(large.clone()).await, Err(RequestError::Invalid(_))));
        change(cluster.nodes(), |next| next.max_transaction_bytes = 3 << 20).await;
        let commit = node.submit(large.clone()).await.unwrap().commit;
        let served = cluster.node(1).subscribe(commit).next().await.unwrap().unwrap();
        assert!(served.transactions.iter().any(|transaction| transaction.payload == large));

        let lower = edited(node, |next| next.max_transaction_bytes = 1 << 20);
        let refusal = node.stage_with(node.committee().members().to_vec(), lower).await;
        assert!(refusal.unwrap_err().to_string().contains("cannot fall"));
    });
}

/// Adds its version of the logic to a sum for each transaction. It has no snapshots, so a restart
/// replays every epoch. The transaction `upgrade` asks for version 2, and `future` for protocol 99.
struct Versioned {
    newest: AppVersion,
    sum: u32,
    wish: Option<fn(&mut Parameters)>,
}

impl Versioned {
    fn up_to(newest: u32) -> Self {
        Self { newest: AppVersion(newest), sum: 0, wish: None }
    }
}

impl Application for Versioned {
    fn execute(&mut self, payload: &[u8], commit: &CommitInfo) -> Bytes {
        assert!(commit.app_version <= self.newest, "it was given a commit that it cannot execute");
        self.sum += commit.app_version.0;
        match payload {
            b"upgrade" => self.wish = Some(|next| next.app_version = AppVersion(2)),
            b"future" => self.wish = Some(|next| next.protocol = ProtocolVersion(99)),
            b"nonsense" => self.wish = Some(|next| next.window = 0),
            b"bad option" => {
                self.wish = Some(|next| {
                    next.policy_options = [("x".into(), OptionValue::Integer(1))].into()
                })
            }
            _ => {}
        }
        self.sum.to_string().into()
    }

    fn state_digest(&self) -> Option<StateDigest> {
        Some(StateDigest([self.sum as u8; 32]))
    }

    fn next_parameters(&self, _: &CommitInfo, current: &Parameters) -> Option<Parameters> {
        let mut next = current.clone();
        self.wish?(&mut next);
        Some(next)
    }

    fn version(&self) -> AppVersion {
        self.newest
    }
}

async fn result(node: &Node, payload: &'static str) -> Bytes {
    node.submit(payload).await.unwrap().result.unwrap()
}

#[test]
fn new_logic_starts_at_one_commit_and_an_outdated_node_stops_there_until_it_is_upgraded() {
    run(async {
        let laggards_version = Arc::new(AtomicU32::new(1));
        let installed = laggards_version.clone();
        let cluster = validators(4).each_node(move |number, node| {
            let newest = if number == 3 { installed.load(Ordering::Relaxed) } else { 2 };
            node.application(Versioned::up_to(newest))
        });
        let mut cluster = cluster.start().await.unwrap();
        assert_eq!(result(cluster.node(0), "old").await, "1");
        let last = cluster.node(0).submit("upgrade").await.unwrap().commit;
        assert_eq!(result(cluster.node(0), "new").await, "4");

        for _ in 0..2 {
            let error = cluster.node(3).stopped().await.unwrap_err();
            assert!(matches!(error, NodeError::Outdated(Epoch(1), _)), "{error}");
            assert!(error.to_string().contains("lacks version 2 of the application"), "{error}");
            assert!(cluster.node(3).status().commit_index <= last);
            cluster.restart(3).await.unwrap();
        }
        laggards_version.store(2, Ordering::Relaxed);
        cluster.restart(3).await.unwrap();
        assert_eq!(result(cluster.node(3), "upgraded").await, "6");
        // A replay gives each commit the version of its own epoch.
        cluster.restart(3).await.unwrap();
        assert_eq!(result(cluster.node(3), "replayed").await, "8");

        laggards_version.store(1, Ordering::Relaxed);
        let refusal = cluster.restart(3).await.unwrap_err().to_string();
        assert!(refusal.contains("upgrade this node for epoch 1"), "{refusal}");
    });
}

#[test]
fn parameters_that_no_build_takes_are_ignored_but_those_that_a_later_one_might_stop_the_node() {
    run(async {
        for (payload, cause) in [("future", "lacks protocol 99"), ("bad option", "unknown key `x`")]
        {
            let cluster = validators(1).application(|| Versioned::up_to(1)).start().await.unwrap();
            let node = cluster.node(0);
            node.submit("nonsense").await.unwrap();
            node.submit("goes on").await.unwrap();
            assert_eq!(node.status().epoch, Epoch(0));
            assert_eq!(node.submit(payload).await, Err(Stopped.into()));
            let error = node.stopped().await.unwrap_err().to_string();
            assert!(error.starts_with("upgrade this node") && error.contains(cause), "{error}");
        }
    });
}

#[test]
fn a_replay_deduplicates_each_commit_by_the_window_of_its_own_epoch() {
    run(async {
        let cluster = validators(1).protocol(ProtocolVersion::V1);
        let cluster = cluster.parameters(|first| first.dedup_window = 1);
        let mut cluster = cluster.application(|| Versioned::up_to(1)).start().await.unwrap();
        let [one, other] = [1, 2].map(|nonce| Transaction::new(Nonce([nonce; 16]), ""));
        let sum_after = async |cluster: &Cluster, transactions: [&Transaction; 3]| {
            for transaction in transactions {
                cluster.node(0).execute(transaction.clone()).await.unwrap();
            }
            result(cluster.node(0), "").await
        };
        assert_eq!(sum_after(&cluster, [&one, &other, &one]).await, "4");
        change(cluster.nodes(), |next| next.dedup_window = 100).await;
        assert_eq!(sum_after(&cluster, [&one, &other, &one]).await, "8");
        cluster.restart(0).await.unwrap();
        assert_eq!(result(cluster.node(0), "").await, "9");
    });
}

async fn review_of(node: &Node, edit: impl Fn(&mut Parameters)) -> Review {
    node.review(node.committee().members().to_vec(), edited(node, edit)).await.unwrap()
}

#[test]
fn a_review_shows_the_change_and_objects_to_a_version_that_a_quorum_lacks() {
    run(async {
        let cluster = validators(4)
            .each_node(|number, node| node.application(Versioned::up_to([3, 3, 2, 1][number])));
        let cluster = cluster.start().await.unwrap();
        let node = cluster.node(0);
        node.submit("").await.unwrap();
        assert_eq!(review_of(node, |_| ()).await, Review::default());

        let second = review_of(node, |next| next.app_version = AppVersion(2)).await;
        assert_eq!(second.changes, ["app_version goes from 1 to 2"]);
        assert_eq!((second.objections.len(), second.warnings.len()), (0, 1), "{second:?}");
        let third = review_of(node, |next| next.app_version = AppVersion(3)).await;
        assert!(third.objections[0].contains("stake 2 of the 3 needed"), "{third:?}");
        assert_eq!(node.status().staged, None);

        let peers = node.peer_versions();
        let mut spoken: Vec<_> = peers.iter().map(|peer| peer.app_version.unwrap().0).collect();
        spoken.sort_unstable();
        assert_eq!(spoken, [1, 2, 3]);
        assert!(peers.iter().all(|peer| peer.wire == Some(WireVersion::NEWEST)));
        assert!(node.metrics().contains("hammerhead_peer_app_version{peer=\"2\"} 2\n"));
    });
}

#[test]
fn a_review_objects_to_states_that_differ_before_any_checkpoint_shows_it() {
    run(async {
        let cluster = validators(4).each_node(|number, node| {
            node.application(Versioned { sum: number as u32 / 2, ..Versioned::up_to(1) })
        });
        let cluster = cluster.start().await.unwrap();
        for node in cluster.nodes() {
            node.wait_for(|status| status.commit_index > CommitIndex(1)).await.unwrap();
        }
        let review = review_of(cluster.node(0), |next| next.window += 1).await;
        assert!(review.objections[0].contains("states differ"), "{review:?}");
    });
}

/// It keeps a database of its own and has no snapshots, so history is pruned for good.
struct OnDisk(CommitIndex);

impl Application for OnDisk {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        Bytes::new()
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        self.0 = commit.index;
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(self.0)
    }
}

#[test]
fn a_review_objects_to_a_newcomer_that_can_get_neither_history_nor_a_snapshot() {
    run(async {
        let without = forgetful(1).stakes([9]).application(|| OnDisk(CommitIndex(0)));
        let with = forgetful(1).stakes([9]).application(Counter::default);
        for (cluster, objections) in [(without, 1), (with, 0)] {
            let cluster = cluster.start().await.unwrap();
            let node = cluster.node(0);
            node.wait_for(|status| status.oldest_index > CommitIndex(1)).await.unwrap();
            let mut members = node.committee().members().to_vec();
            members.push(Keys::generate().unwrap().member("eve", Stake(1)));
            let review = node.review(members, edited(node, |_| ())).await.unwrap();
            assert_eq!(review.changes, ["\"eve\" joins with stake 1"]);
            assert_eq!(review.objections.len(), objections, "{review:?}");
            assert!(review.objections.iter().all(|line| line.contains("could not catch up")));
        }
    });
}

struct Idle;

impl Actor for Idle {
    type Context = Context<Self>;
}

impl<M: Edge> Handler<M> for Idle {
    type Result = ();

    fn handle(&mut self, _: M, _: &mut Context<Self>) {}
}

fn idle() -> Component<Idle> {
    let idle = Component::new(|_| Idle).handles::<Committed>().handles::<PayloadWanted>();
    idle.handles::<CheckHeader>().handles::<LoadBatches>()
}

#[test]
fn a_cluster_gets_the_newest_protocol_unless_it_replaces_a_batcher_and_does_not_ask() {
    run(async {
        let with_own = |role| validators(2).node(1, move |node| node.replace(role, idle()));
        for (cluster, expected) in [
            (with_own(Role::Monitor).node(0, |node| node.store(MemoryStore::default())), 2),
            (with_own(Role::Batcher), 1),
            (with_own(Role::Executor).libp2p(), 1),
            (with_own(Role::History), 1),
            (with_own(Role::Executor).protocol(ProtocolVersion::V2), 2),
        ] {
            let cluster = cluster.start().await.unwrap();
            let protocols =
                cluster.nodes().iter().map(|node| node.committee().parameters().protocol);
            assert_eq!(Vec::from_iter(protocols), [ProtocolVersion(expected); 2]);
            cluster.node(0).wait_for(|status| status.peers == 1).await.unwrap();
        }
        let unlabelled = with_own(Role::Batcher).protocol(ProtocolVersion::V2).start().await;
        assert!(unlabelled.err().unwrap().to_string().contains("only labelled batches"));
    });
}
