//! Checkpoints, snapshots, pruning and changes of committee, as a program meets them.

use futures::StreamExt;
use hammerhead_actors::apps::Counter;
use hammerhead_actors::config::Tuning;
use hammerhead_actors::messages::{BatchLoaded, EpochEnded, HandedOver, Sealed};
use hammerhead_actors::protocol::{
    CommitIndex, Committee, Epoch, Member, Stake, StateDigest, ValidatorId,
};
use hammerhead_actors::store::MemoryStore;
use hammerhead_actors::{Application, Bytes, CommitInfo, Node, NodeError, Outcome, RequestError};
use hammerhead_testkit::ClusterBuilder;

use crate::support::{Notes, run, validators};

/// A snapshot every eight commits, and no history beyond what they need.
pub(crate) fn forgetful(count: usize) -> ClusterBuilder {
    let cluster = validators(count).parameters(|parameters| parameters.snapshot_bytes = 1 << 20);
    cluster.tuning(|tuning| tuning.keep_bytes = 0)
}

fn archive() -> Tuning {
    let mut tuning = Tuning::default();
    (tuning.archive, tuning.keep_bytes) = (true, 0);
    tuning
}

pub(crate) async fn assert_proves(node: &Node, outcome: &Outcome, genesis: &Committee) -> Epoch {
    let receipt = node.wait_for_receipt(outcome.id, outcome.commit).await.unwrap().unwrap();
    assert_eq!(
        (receipt.verify(genesis), receipt.id, receipt.commit),
        (Ok(()), outcome.id, outcome.commit)
    );
    receipt.certified.checkpoint.epoch
}

/// Counts in steps of this size.
struct Steps(u8, u8);

impl Application for Steps {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        self.1 += self.0;
        Bytes::new()
    }

    fn state_digest(&self) -> Option<StateDigest> {
        Some(StateDigest([self.1; 32]))
    }
}

#[test]
fn a_validator_whose_state_differs_from_a_checkpoint_stops_and_says_so() {
    run(async {
        let step = |number| if number == 3 { 2 } else { 1 };
        let cluster =
            validators(4).each_node(move |number, node| node.application(Steps(step(number), 0)));
        let cluster = cluster.start().await.unwrap();
        let outcome = cluster.node(0).submit("step").await.unwrap();
        let Err(NodeError::Diverged(commit, cause)) = cluster.node(3).stopped().await else {
            panic!()
        };
        assert!(commit >= outcome.commit && cause.contains("not deterministic"), "{cause}");
        assert_proves(cluster.node(0), &outcome, &cluster.node(0).committee()).await;
    });
}

/// Names the members in its list after a commit that executes `elect`.
struct Elects(Notes<Member>, Option<CommitIndex>);

impl Application for Elects {
    fn execute(&mut self, payload: &[u8], commit: &CommitInfo) -> Bytes {
        self.1 = (payload == b"elect").then_some(commit.index).or(self.1);
        Bytes::new()
    }

    fn next_committee(&self, commit: &CommitInfo) -> Option<Vec<Member>> {
        (self.1 == Some(commit.index)).then(|| self.0.all())
    }
}

#[test]
fn an_application_names_the_next_committee_and_the_one_who_leaves_goes_on_as_an_observer() {
    run(async {
        let elected = Notes::new();
        let list = elected.clone();
        let mut cluster =
            validators(4).application(move || Elects(list.clone(), None)).start().await.unwrap();
        let genesis = cluster.node(0).committee();
        genesis.members()[1..].iter().rev().for_each(|member| elected.push(member.clone()));
        let last = cluster.node(0).submit("elect").await.unwrap().commit;

        let after = cluster.node(0).submit("forwarded").await.unwrap();
        assert_eq!(assert_proves(cluster.node(0), &after, &genesis).await, Epoch(1));
        let epochs = cluster.node(2).subscribe(last).take(2).map(|each| each.unwrap().commit.epoch);
        assert_eq!(epochs.collect::<Vec<_>>().await, [Epoch(0), Epoch(1)]);
        cluster.converge().await;
        // It has no snapshots, so this replays both epochs.
        cluster.restart(3).await.unwrap();
        cluster.node(3).submit("restarted").await.unwrap();
        let places: Vec<_> = cluster.nodes().iter().map(|node| node.status().validator).collect();
        assert_eq!(
            places,
            [None, Some(ValidatorId(2)), Some(ValidatorId(1)), Some(ValidatorId(0))]
        );
    });
}

#[test]
fn the_committee_changes_only_once_a_quorum_has_staged_the_same_one() {
    run(async {
        let (sealed, ended) = (Notes::new(), Notes::new());
        let notes = (sealed.clone(), ended.clone());
        // These two are the ways into the Checkpointer and the Syncer.
        let cluster = validators(4).node(0, move |node| {
            let (sealed, ended) = notes.clone();
            let node = node.intercept_fn(move |message: Sealed, next| {
                sealed.push(message.0.clone());
                next.send(message);
            });
            node.intercept_fn(move |message: EpochEnded, next| {
                ended.push(message.0.checkpoint.clone());
                next.send(message);
            })
        });
        let mut cluster = cluster.start().await.unwrap();
        let members = |stake| {
            let mut members = cluster.node(0).committee().members().to_vec();
            members[0].stake = Stake(stake);
            members
        };
        let (current, next, rival) = (members(1), members(2), members(3));
        assert!(matches!(cluster.node(0).stage(members(0)).await, Err(RequestError::Committee(_))));
        cluster.node(3).stage(next.clone()).await.unwrap();
        assert_eq!(cluster.node(3).stage(current).await, Ok(None));
        cluster.node(2).stage(rival).await.unwrap();
        let later = |node: &Node| node.status().commit_index + 20;
        let withdrawn = later(cluster.node(3));
        cluster.node(3).wait_for(|status| status.commit_index > withdrawn).await.unwrap();
        let digest = cluster.node(0).stage(next.clone()).await.unwrap();
        cluster.node(1).stage(next.clone()).await.unwrap();
        cluster.restart(1).await.unwrap();
        let enough = later(cluster.node(0));
        let status = cluster.node(1).wait_for(|status| status.commit_index > enough).await.unwrap();
        assert_eq!((status.epoch, status.staged), (Epoch(0), digest));

        cluster.node(2).stage(next.clone()).await.unwrap();
        for node in cluster.nodes() {
            let status = node.wait_for(|status| status.epoch == Epoch(1)).await.unwrap();
            node.submit("after").await.unwrap();
            assert_eq!((status.staged, node.committee().members()), (None, &next[..]));
        }
        assert!(ended.all()[0].next == digest && sealed.all().contains(&ended.all()[0]));
    });
}

#[test]
fn pruned_history_is_refused_with_the_oldest_commit_but_an_archive_keeps_it() {
    run(async {
        let cluster = forgetful(1).application(Counter::default).observer([0]);
        let mut cluster =
            cluster.node(1, move |node| node.tuning(archive())).start().await.unwrap();
        let outcome = cluster.node(0).submit("early").await.unwrap();
        cluster.node(0).wait_for(|status| status.oldest_index > outcome.commit).await.unwrap();
        cluster.restart(0).await.unwrap();

        let node = cluster.node(0);
        let mut stream = node.subscribe(outcome.commit);
        assert!(stream.next().await.unwrap().unwrap_err().oldest > outcome.commit);
        assert!(stream.next().await.is_none());
        assert!(matches!(node.commits(CommitIndex(1), 5).await, Err(RequestError::Pruned(_))));
        assert!(matches!(
            node.receipt(outcome.id, outcome.commit).await,
            Err(RequestError::Pruned(_))
        ));
        assert_eq!(node.query("value").await.unwrap().unwrap(), "1");
        assert_eq!(node.lookup(outcome.id).await, Ok(Some(outcome.commit)));
        let kept = cluster.node(1).subscribe(outcome.commit).next().await.unwrap().unwrap();
        assert_eq!(kept.transactions[0].payload, "early");
    });
}

/// Its database is safe up to the last commit in the list.
struct Lagging(Notes<CommitIndex>);

impl Application for Lagging {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        Bytes::new()
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(self.0.all().pop().unwrap_or_default())
    }
}

#[test]
fn nothing_that_the_application_needs_for_a_replay_is_pruned() {
    run(async {
        let without_snapshots = forgetful(1).application(|| Steps(1, 0)).start().await.unwrap();
        let safe = Notes::new();
        let database = safe.clone();
        let cluster =
            forgetful(1).application(move || Lagging(database.clone())).start().await.unwrap();
        let oldest_at = async |node: &Node, commit| {
            node.wait_for(|status| status.commit_index >= commit).await.unwrap().oldest_index
        };
        assert_eq!(oldest_at(cluster.node(0), CommitIndex(50)).await, CommitIndex(1));
        assert_eq!(oldest_at(without_snapshots.node(0), CommitIndex(50)).await, CommitIndex(1));

        let flushed = cluster.node(0).status().commit_index;
        safe.push(flushed);
        cluster.node(0).wait_for(|status| status.oldest_index > CommitIndex(1)).await.unwrap();
        assert!(oldest_at(cluster.node(0), flushed + 60).await <= flushed + 1);
    });
}

/// Its snapshots differ from node to node.
struct Erratic(usize);

impl Application for Erratic {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        Bytes::new()
    }

    fn snapshot(&self) -> Option<Bytes> {
        Some(self.0.to_string().into())
    }
}

async fn double_the_first_stake(nodes: &[Node]) {
    let mut members = nodes[0].committee().members().to_vec();
    members[0].stake = Stake(2);
    for node in nodes {
        node.stage(members.clone()).await.unwrap();
    }
    for node in nodes {
        node.wait_for(|status| status.epoch == Epoch(1)).await.unwrap();
    }
}

#[test]
fn snapshots_that_differ_do_not_keep_an_epoch_from_ending() {
    run(async {
        let cluster = validators(4).each_node(|number, node| node.application(Erratic(number)));
        let cluster = cluster.start().await.unwrap();
        let genesis = cluster.node(0).committee();
        double_the_first_stake(cluster.nodes()).await;
        let outcome = cluster.node(0).submit("after").await.unwrap();
        assert_eq!(assert_proves(cluster.node(0), &outcome, &genesis).await, Epoch(1));
    });
}

#[test]
fn snapshots_that_differ_cost_no_transaction_its_receipt() {
    run(async {
        // Every checkpoint has a snapshot.
        let cluster = validators(2).parameters(|parameters| parameters.snapshot_bytes = 1);
        let cluster = cluster.each_node(|number, node| node.application(Erratic(number)));
        let cluster = cluster.start().await.unwrap();
        let outcome = cluster.node(0).submit("").await.unwrap();
        assert_proves(cluster.node(0), &outcome, &cluster.node(0).committee()).await;
    });
}

#[test]
fn an_empty_store_catches_up_with_a_database_that_is_an_epoch_ahead() {
    run(async {
        let safe = Notes::new();
        let database = safe.clone();
        let cluster = validators(1).observer([0]).node(1, move |node| {
            node.application(Lagging(database.clone()))
                .store(MemoryStore::default())
                .tuning(archive())
        });
        let mut cluster = cluster.start().await.unwrap();
        double_the_first_stake(cluster.nodes()).await;
        let ahead = cluster.node(1).submit("in epoch 1").await.unwrap().commit;
        safe.push(ahead);
        cluster.restart(1).await.unwrap();
        let status = cluster.node(1).wait_for(|status| status.commit_index > ahead).await;
        assert_eq!(status.unwrap().epoch, Epoch(1));
    });
}

/// Names committees, and has a database.
struct ElectsOnDisk(Elects, Lagging);

impl Application for ElectsOnDisk {
    fn execute(&mut self, payload: &[u8], commit: &CommitInfo) -> Bytes {
        self.0.execute(payload, commit)
    }

    fn next_committee(&self, commit: &CommitInfo) -> Option<Vec<Member>> {
        self.0.next_committee(commit)
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        self.1.last_applied()
    }
}

/// So it is after a crash between the application's restoring of a snapshot and the node's record.
#[test]
fn a_database_that_is_past_the_end_of_its_epoch_is_not_asked_where_that_is() {
    run(async {
        let (elected, safe) = (Notes::new(), Notes::new());
        let (list, database) = (elected.clone(), safe.clone());
        let (proved, mut handover) = tokio::sync::watch::channel(());
        let cluster = validators(1).observer([0]).each_node(move |number, node| {
            let elects = Elects(list.clone(), None);
            if number == 0 {
                return node.application(elects);
            }
            let (first_life, proved) = (database.all().is_empty(), proved.clone());
            node.application(ElectsOnDisk(elects, Lagging(database.clone())))
                .intercept_fn(move |batch: BatchLoaded, next| {
                    if !first_life {
                        next.send(batch);
                    }
                })
                .intercept_fn(move |ending: HandedOver, next| {
                    proved.send_replace(());
                    next.send(ending);
                })
        });
        let mut cluster = cluster.start().await.unwrap();
        elected.push(cluster.node(0).committee().members()[0].clone());
        cluster.node(0).submit("elect").await.unwrap();
        let ahead = cluster.node(0).submit("in epoch 1").await.unwrap().commit;
        handover.changed().await.unwrap();
        safe.push(ahead);
        cluster.restart(1).await.unwrap();
        let status = cluster.node(1).wait_for(|status| status.commit_index > ahead).await;
        assert_eq!(status.unwrap().epoch, Epoch(1));
    });
}
