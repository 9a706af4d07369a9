//! Each role, played by an actor that is written here against the public API, or wrapped.

mod batch_store;
mod certifier;
mod dag_builder;
mod executor;
mod gossip;
mod mempool;
mod ordering;
mod trial;
mod wrapped;

use std::collections::BTreeMap;

use hammerhead_actors::config::Keys;
use hammerhead_actors::messages::Settle;
use hammerhead_actors::protocol::{Epoch, HeaderDigest, Round, ValidatorId, VertexId};
use hammerhead_actors::{
    Component, Mempool, NodeBuilder, NodeContext, NodeError, Role, Submission,
};

use self::trial::trial;
use crate::support::{Notes, run, solo, validators};

#[test]
fn gossip_can_be_replaced() {
    trial(|node| node.replace(Role::Gossip, gossip::component()));
}

#[test]
fn the_certifier_can_be_replaced() {
    trial(|node| node.replace(Role::Certifier, certifier::component()));
}

#[test]
fn the_dag_builder_can_be_replaced() {
    trial(|node| node.replace(Role::DagBuilder, dag_builder::component()));
}

#[test]
fn the_committer_can_be_replaced() {
    trial(|node| node.replace(Role::Committer, ordering::half_a_committer().handles::<Settle>()));
}

#[test]
fn the_scheduler_can_be_replaced() {
    trial(|node| node.replace(Role::Scheduler, ordering::scheduler()));
}

#[test]
fn the_executor_can_be_replaced_and_is_given_no_void_commit() {
    let given = Notes::new();
    let notes = given.clone();
    trial(move |node| node.replace(Role::Executor, executor::component(notes.clone())));
    // An epoch ends only after a few void commits, whose indexes the next one uses again.
    let mut by_index = BTreeMap::new();
    for commit in given.all() {
        assert_eq!(*by_index.entry(commit.index).or_insert(commit), commit);
    }
    assert_eq!(by_index.last_key_value().unwrap().1.epoch, Epoch(1));
}

#[test]
fn the_mempool_can_be_replaced() {
    trial(|node| node.replace(Role::Mempool, mempool::component()));
}

#[test]
fn the_batch_store_can_be_replaced() {
    trial(|node| node.replace(Role::BatchStore, batch_store::component()));
}

struct Idle;

actor!(Idle {});

impl Mempool for Idle {
    fn admit(&mut self, _: Submission) {}

    fn select(&mut self) -> Option<Submission> {
        None
    }
}

#[test]
fn a_node_that_could_not_work_does_not_start_and_says_why() {
    type Change = fn(NodeBuilder) -> NodeBuilder;
    let cases: [(Change, &str); 5] = [
        (
            |node| node.replace(Role::Committer, ordering::half_a_committer()),
            "the node's Committer does not receive `Settle`, so it would never propose",
        ),
        (
            |node| node.replace(Role::Executor, Component::new(|_| Idle)),
            "the node's Executor does not receive `Execute`",
        ),
        (
            |node| node.replace(Role::Batcher, mempool::component()),
            "the node's Batcher does not receive `LoadBatches`",
        ),
        (
            |node| {
                let node = node.replace(Role::Mempool, mempool::component());
                node.replace(Role::Batcher, batch_store::component())
            },
            "replace either it or them",
        ),
        (
            |node| node.mempool(Idle).replace(Role::Mempool, mempool::component()),
            "the node was given a `mempool`",
        ),
    ];
    run(async {
        for (customize, expected) in cases {
            let started = customize(solo(&Keys::generate().unwrap())).start().await;
            let Err(NodeError::Setup(cause)) = started else { panic!("expected: {expected}") };
            assert!(cause.contains(expected), "{cause}");
        }
    });
}

#[test]
fn the_handle_signs_one_header_for_each_place_across_a_restart() {
    let place = |round| VertexId::new(Round(round), ValidatorId(1));
    let vote = move |node: &NodeContext, round, digest| {
        let (signed, signature) = tokio::sync::oneshot::channel();
        let then = move |vote| signed.send(vote).unwrap();
        node.promises()
            .vote(place(round), HeaderDigest([digest; 32]), then)
            .ok()
            .map(|()| signature)
    };
    run(async {
        let contexts = Notes::new();
        let notes = contexts.clone();
        let spy = move |node: &NodeContext| {
            notes.push(node.clone());
            Idle
        };
        let cluster = validators(4).node(0, move |node| node.attach(Component::new(spy.clone())));
        let mut cluster = cluster.start().await.unwrap();
        cluster.node(0).submit("running").await.unwrap();
        let before = contexts.all().remove(0);
        let first = vote(&before, 9000, 1).unwrap().await.unwrap();
        assert!(vote(&before, 9000, 2).is_none());

        cluster.restart(0).await.unwrap();
        cluster.node(0).submit("running again").await.unwrap();
        let after = contexts.all().remove(1);
        assert!(vote(&after, 9000, 2).is_none());
        assert_eq!(vote(&after, 9000, 1).unwrap().await, Ok(first));
    });
}
