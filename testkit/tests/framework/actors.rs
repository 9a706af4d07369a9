//! Actors that do other than the standard ones, and actors on the edges between them.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use hammerhead_actors::actix::{Actor, ActorContext, AsyncContext, Context, Handler};
use hammerhead_actors::messages::*;
use hammerhead_actors::protocol::{
    Batch, BatchRef, Commit, CommitIndex, Election, Round, Schedule, Timestamp, Transaction,
    ValidatorId,
};
use hammerhead_actors::{
    CommitInfo, Component, Event, NodeContext, Outcome, Outlet, Role, random_nonce,
};
use tokio::sync::watch;

use crate::support::{Notes, assert_agree, run, validators};

/// A Scheduler under which validator 1 always leads.
struct Loyal(NodeContext, Election);

impl Loyal {
    fn announce(&self) {
        let mut schedule = Schedule::clone(self.1.schedule());
        schedule.table = vec![ValidatorId(1)].try_into().unwrap();
        self.0.send(Scheduled(Arc::new(schedule)));
    }
}

actor!(Loyal {
    Ordered => |this, Ordered(commit)| {
        let swap = this.1.on_commit(&commit);
        this.0.store_commit(&commit, swap, this.1.save());
        this.0.send(Committed(commit));
        this.announce()
    };
});

#[test]
fn a_replaced_scheduler_picks_the_leaders() {
    run(async {
        let loyal = |node: &NodeContext| {
            let loyal = Loyal(node.clone(), node.election().unwrap());
            loyal.announce();
            loyal
        };
        let cluster = validators(4).each_node(move |_, node| {
            node.replace(Role::Scheduler, Component::new(loyal).handles::<Ordered>())
        });
        let cluster = cluster.start().await.unwrap();
        assert_agree(cluster.nodes(), CommitIndex(6)).await;
        for record in cluster.node(0).commits(CommitIndex(1), 6).await.unwrap() {
            assert_eq!(record.commit.anchor.author, ValidatorId(1));
        }
    });
}

/// An Executor that answers each transaction with its payload in capitals. It takes its commits
/// straight from the Scheduler, so its node runs without History.
struct Shouter {
    node: NodeContext,
    commits: VecDeque<Arc<Commit>>,
    batches: BTreeMap<BatchRef, Batch>,
}

impl Shouter {
    fn load(&mut self, commit: Arc<Commit>) {
        for vertex in &commit.certificates {
            let named = |batch: &BatchRef| NamedBatch { batch: *batch, vertex: vertex.clone() };
            self.node.send(LoadBatches(vertex.batches.iter().map(named).collect()));
        }
        self.commits.push_back(commit);
        self.execute();
    }

    fn execute(&mut self) {
        while let Some(commit) = self
            .commits
            .pop_front_if(|next| next.batches().all(|name| self.batches.contains_key(&name)))
        {
            for name in commit.batches() {
                let outcomes = self.batches[&name].transactions().map(|each| {
                    let result = each.payload.to_ascii_uppercase().into();
                    Outcome::new(each.id(), commit.index, Some(result))
                });
                self.node.send(BatchExecuted(name, outcomes.collect()));
            }
            let commit = CommitInfo::from(&commit.summary);
            self.node.send(Executed::new(commit, [].into(), None));
        }
    }
}

actor!(Shouter {
    Submitted => |this, submitted| this.node.send(Accepted(submitted));
    Committed => |this, Committed(commit)| this.load(commit);
    BatchLoaded => |this, BatchLoaded(batch)| {
        this.batches.insert(batch.reference(), batch);
        this.execute()
    };
});

#[test]
fn a_replaced_executor_answers_clients_and_can_read_the_past() {
    run(async {
        let contexts = Notes::new();
        let notes = contexts.clone();
        let shouter = move |node: &NodeContext| {
            notes.push(node.clone());
            Shouter { node: node.clone(), commits: VecDeque::new(), batches: BTreeMap::new() }
        };
        let cluster = validators(4).node(0, move |node| {
            let shouter = Component::new(shouter.clone()).handles::<Submitted>();
            node.replace(Role::Executor, shouter.handles::<Committed>().handles::<BatchLoaded>())
        });
        let cluster = cluster.start().await.unwrap();
        let outcome = cluster.node(0).submit("hello").await.unwrap();
        assert_eq!(outcome.result, Some("HELLO".into()));
        assert_agree(cluster.nodes(), outcome.commit).await;

        let context = contexts.all().remove(0);
        let stored = context.load_commit(outcome.commit).await.unwrap().unwrap();
        assert_eq!((stored.index, stored.batches().next().is_some()), (outcome.commit, true));
        for absent in [0, u64::MAX] {
            assert_eq!(context.load_commit(CommitIndex(absent)).await, Ok(None));
        }
    });
}

struct Tally(watch::Sender<CommitIndex>);

actor!(Tally {
    Executed => |this, executed| this.0.send_replace(executed.commit.index);
});

#[test]
fn a_replaced_monitor_hears_what_the_standard_one_would() {
    run(async {
        let (sender, mut tally) = watch::channel(CommitIndex(0));
        let make = move |_: &NodeContext| Tally(sender.clone());
        let cluster = validators(1).node(0, move |node| {
            node.replace(Role::Monitor, Component::new(make.clone()).handles::<Executed>())
        });
        let cluster = cluster.start().await.unwrap();
        let commit = cluster.node(0).submit("").await.unwrap().commit;
        tally.wait_for(|heard| *heard >= commit).await.unwrap();
        assert_eq!(cluster.node(0).status().commit_index, CommitIndex(0));
    });
}

#[test]
fn wrapped_gossip_that_sends_no_headers_keeps_its_validator_out_of_the_dag() {
    run(async {
        let cluster = validators(4).node(3, |node| {
            node.intercept_fn(|outgoing: Outgoing, next| {
                if !matches!(outgoing.message, PeerMessage::Header(..)) {
                    next.send(outgoing);
                }
            })
        });
        let cluster = cluster.start().await.unwrap();
        assert_agree(cluster.nodes(), CommitIndex(6)).await;
        for record in cluster.node(0).commits(CommitIndex(1), 6).await.unwrap() {
            assert!(record.commit.vertices.iter().all(|id| id.author != ValidatorId(3)));
        }
    });
}

#[test]
fn a_wrapped_certifier_that_hears_no_headers_signs_only_its_own() {
    run(async {
        let cluster = validators(4).node(3, |node| {
            node.intercept_fn(|heard: FromValidator, next| {
                if !matches!(heard.message, PeerMessage::Header(..)) {
                    next.send(heard);
                }
            })
        });
        let cluster = cluster.start().await.unwrap();
        let commits = cluster.node(0).events().filter_map(async |event| match event {
            Event::Committed(commit) => Some(commit),
            _ => None,
        });
        for commit in commits.take(6).collect::<Vec<_>>().await {
            for vertex in &commit.certificates {
                let deaf = ValidatorId(3);
                assert_eq!(vertex.signers().contains(deaf), vertex.author == deaf);
            }
        }
    });
}

#[test]
fn a_wrapped_dag_builder_has_its_headers_rewritten() {
    run(async {
        let cluster = validators(1).node(0, |node| {
            node.intercept_fn(|Propose(header), next| {
                next.send(Propose(header.edited(|fields| fields.time = Timestamp(42))));
            })
        });
        let cluster = cluster.start().await.unwrap();
        let commit =
            cluster.node(0).subscribe(CommitIndex(3)).next().await.unwrap().unwrap().commit;
        assert_eq!(commit.time, Timestamp(42));
    });
}

/// Delays what the Batcher is given, and replaces each payload.
struct Censor(Outlet<Accepted>, NodeContext);

impl Actor for Censor {
    type Context = Context<Self>;
}

impl Handler<Accepted> for Censor {
    type Result = ();

    fn handle(&mut self, mut accepted: Accepted, context: &mut Context<Self>) {
        let blank = [Transaction::new(random_nonce(), "***")];
        accepted.0.batch = Batch::of(&blank, self.1.committee().parameters()).unwrap();
        context.run_later(Duration::from_millis(20), |censor, _| censor.0.send(accepted));
    }
}

#[test]
fn a_wrapped_batcher_seals_what_the_wrapper_gives_it() {
    run(async {
        let cluster =
            validators(1).node(0, |node| node.intercept(|next, node| Censor(next, node.clone())));
        let cluster = cluster.start().await.unwrap();
        let commit = cluster.node(0).submit("secret").await.unwrap().commit;
        let ordered = cluster.node(0).subscribe(commit).next().await.unwrap().unwrap();
        assert_eq!(ordered.transactions[0].payload, "***");
    });
}

struct Quitter;

impl Actor for Quitter {
    type Context = Context<Self>;
}

impl Handler<Event> for Quitter {
    type Result = ();

    fn handle(&mut self, event: Event, context: &mut Context<Self>) {
        if matches!(event, Event::Reached(Round(3))) {
            context.stop();
        }
    }
}

#[test]
fn an_attached_actor_that_ends_takes_the_node_with_it() {
    run(async {
        let cluster = validators(1)
            .node(0, |node| node.attach(Component::new(|_| Quitter).handles::<Event>()));
        let cluster = cluster.start().await.unwrap();
        assert_eq!(cluster.node(0).stopped().await.unwrap_err().to_string(), "Quitter stopped");
    });
}
