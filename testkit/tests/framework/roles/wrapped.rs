//! A user's actor around a standard one.

use std::collections::BTreeSet;
use std::sync::Arc;

use hammerhead_actors::apps::Counter;
use hammerhead_actors::messages::{Accepted, Execute, Lookup, Propose, Query};
use hammerhead_actors::protocol::{CommitIndex, Timestamp, TransactionId};
use hammerhead_actors::{Direction, Envelope, Inner, Role};
use parking_lot::Mutex;

use super::trial::trial;
use crate::support::{Notes, run, validators};

const ARCHITECTURE: &str = include_str!("../../../../docs/architecture.md");

/// The messages that the table of edges lists for `role`, as received or as sent.
fn documented(role: Role, direction: Direction) -> BTreeSet<&'static str> {
    let start = format!("| `{role:?}` |");
    let row = ARCHITECTURE.lines().filter(|line| line.starts_with(&start)).nth(1).unwrap();
    let cell = row.split('|').nth(if direction == Direction::Inbound { 2 } else { 3 }).unwrap();
    let anyones = ["Outgoing", "Event"].into_iter().filter(|_| direction == Direction::Outbound);
    cell.split('`').skip(1).step_by(2).chain(anyones).collect()
}

/// Each of `roles` gets through the trial when wrapped, with the edges that the manual gives it.
fn trial_wrapped(roles: &'static [Role]) {
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let notes = seen.clone();
    trial(move |node| {
        roles.iter().fold(node, |node, role| {
            let notes = notes.clone();
            node.wrap_fn(*role, move |envelope| {
                notes.lock().insert((*role, envelope.direction(), envelope.name()));
                envelope.pass_on();
            })
        })
    });
    for (role, direction, name) in seen.lock().iter() {
        assert!(documented(*role, *direction).contains(name), "{role:?}: {direction:?} {name}");
    }
    for role in roles {
        for direction in [Direction::Inbound, Direction::Outbound] {
            let passed = seen.lock().iter().any(|(of, way, _)| (of, *way) == (role, direction));
            assert!(passed, "{role:?}: {direction:?}");
        }
    }
}

// A wrapper delays its role's messages. Neighbours are in different groups, so each role is tried
// with the actors that it talks to most running at their usual pace.

#[test]
fn gossip_the_dag_builder_the_scheduler_and_the_executor_can_be_wrapped() {
    trial_wrapped(&[Role::Gossip, Role::DagBuilder, Role::Scheduler, Role::Executor]);
}

#[test]
fn the_certifier_the_committer_the_mempool_and_the_checkpointer_can_be_wrapped() {
    trial_wrapped(&[Role::Certifier, Role::Committer, Role::Mempool, Role::Checkpointer]);
}

#[test]
fn the_batch_store_history_the_syncer_and_the_monitor_can_be_wrapped() {
    trial_wrapped(&[Role::BatchStore, Role::History, Role::Syncer, Role::Monitor]);
}

/// Answers lookups itself, and sends queries for `count` on as queries for `value`.
struct Front(Inner);

actor!(Front {
    Envelope => |this, envelope| {
        if let Some(Lookup(_, reply)) = envelope.get() {
            reply.send(Some(CommitIndex(42)));
        } else if let Some(Query(path, reply)) = envelope.get().filter(|query: &&Query| query.0 == "count") {
            this.0.send(Query(path.replace("count", "value"), reply.clone()));
        } else {
            envelope.pass_on();
        }
    };
});

#[test]
fn a_wrapper_can_answer_in_its_actors_place_or_ask_it_something_else() {
    run(async {
        let cluster = validators(1).application(Counter::default);
        let cluster = cluster.node(0, |node| node.wrap(Role::Executor, |inner, _| Front(inner)));
        let cluster = cluster.start().await.unwrap();
        let node = cluster.node(0);
        node.submit("").await.unwrap();
        assert_eq!(node.query("count").await, Ok(Some("1".into())));
        assert_eq!(node.lookup(TransactionId([0; 32])).await, Ok(Some(CommitIndex(42))));
    });
}

#[test]
fn a_wrapper_can_change_what_its_actor_sends() {
    run(async {
        let cluster = validators(1).node(0, |node| {
            node.wrap_fn(Role::DagBuilder, |mut envelope| {
                if let Some(Propose(header)) = envelope.get_mut() {
                    *header = header.edited(|fields| fields.time = Timestamp(42));
                }
                envelope.pass_on();
            })
        });
        let cluster = cluster.start().await.unwrap();
        cluster.node(0).wait_for(|status| status.commit_index.0 >= 3).await.unwrap();
        let commits = cluster.node(0).commits(CommitIndex(3), 1).await.unwrap();
        assert_eq!(commits[0].commit.time, Timestamp(42));
    });
}

#[test]
fn the_last_wrapper_is_the_outermost() {
    run(async {
        let passed = Notes::new();
        let notes = passed.clone();
        let cluster = validators(1).node(0, move |node| {
            ["inner", "outer"].into_iter().fold(node, |node, name| {
                let notes = notes.clone();
                node.wrap_fn(Role::Executor, move |envelope| {
                    if envelope.get::<Execute>().is_some_and(|part| !part.batches.is_empty())
                        || envelope.get::<Accepted>().is_some()
                    {
                        notes.push(format!("{name}: {envelope:?}"));
                    }
                    envelope.pass_on();
                })
            })
        });
        cluster.start().await.unwrap().node(0).submit("").await.unwrap();
        let (out, back) = ("Outbound Accepted", "Inbound Execute");
        let expected = [("inner", out), ("outer", out), ("outer", back), ("inner", back)];
        assert_eq!(passed.all(), expected.map(|(name, message)| format!("{name}: {message}")));
    });
}
