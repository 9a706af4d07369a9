//! Fresh reads, held against an outside checker of linearizability.

use std::cell::{Cell, RefCell};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::StreamExt;
use futures::future::{join, join_all};
use hammerhead_actors::apps::{Counter, KeyValue, KvCommand};
use hammerhead_actors::messages::{BatchSealed, Incoming};
use hammerhead_actors::protocol::{CommitIndex, Epoch, ProtocolVersion, Stake, Transaction};
use hammerhead_actors::{Bytes, Node, RequestError, random_nonce};
use porcupine_rs::{Model, Operation};

use crate::support::{Notes, run, validators};

const FROZEN: [usize; 2] = [3, 4];

#[derive(Clone)]
struct Register;

#[derive(Debug, Clone)]
enum Access {
    Write(Bytes),
    Read(Option<Bytes>),
}

impl Model for Register {
    type State = Option<Bytes>;
    type Op = Access;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(value: &Self::State, access: &Access) -> (bool, Self::State) {
        match access {
            Access::Write(new) => (true, Some(new.clone())),
            Access::Read(seen) => (seen == value, value.clone()),
        }
    }
}

/// Clients of one key, and when each of their calls began and returned.
#[derive(Default)]
struct Clients {
    /// The nodes as they are now: four validators and an observer.
    nodes: RefCell<Vec<Node>>,
    clock: Cell<i64>,
    writes: RefCell<Vec<Operation<Register>>>,
    /// The plain reads, and the fresh ones.
    reads: [RefCell<Vec<Operation<Register>>>; 2],
    is_over: Cell<bool>,
}

impl Clients {
    fn now(&self) -> i64 {
        self.clock.replace(self.clock.get() + 1)
    }

    fn node(&self, number: usize) -> Node {
        self.nodes.borrow()[number].clone()
    }

    fn returned(&self, call_time: i64, op: Access) -> Operation<Register> {
        Operation { client_id: None, call_time, return_time: self.now(), op, metadata: None }
    }

    async fn write(&self, node: usize) {
        while !self.is_over.get() {
            let called = self.now();
            let put = KvCommand::Put { key: "a".into(), value: called.to_string() };
            let transaction = Transaction::new(random_nonce(), put);
            while self.node(node).execute(transaction.clone()).await.is_err() {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            self.writes
                .borrow_mut()
                .push(self.returned(called, Access::Write(called.to_string().into())));
        }
    }

    async fn read(&self, node: usize, is_fresh: bool) {
        while !self.is_over.get() {
            let (called, node) = (self.now(), self.node(node));
            let answer = match is_fresh {
                true => node.query_fresh("a").await,
                false => node.query_as_of("a").await,
            };
            if let Ok((value, _)) = answer {
                let read = self.returned(called, Access::Read(value));
                self.reads[usize::from(is_fresh)].borrow_mut().push(read);
            }
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    async fn after_more(&self, list: &RefCell<Vec<Operation<Register>>>, count: usize) {
        let enough = list.borrow().len() + count;
        while list.borrow().len() < enough {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    fn is_linearizable(&self, is_fresh: bool) -> bool {
        let reads = self.reads[usize::from(is_fresh)].borrow();
        porcupine_rs::check_operations(&[&self.writes.borrow()[..], &reads[..]].concat())
    }
}

#[test]
fn fresh_reads_are_linearizable_through_a_restart_a_freeze_and_a_new_committee_and_plain_ones_not()
{
    run(async {
        let frozen = Arc::new(AtomicBool::new(false));
        let is_frozen = frozen.clone();
        let cluster = validators(4).observer([2]).application(KeyValue::default);
        let cluster = cluster.each_node(move |number, node| {
            let is_frozen = is_frozen.clone();
            node.intercept_fn(move |frame: Incoming, next| {
                if !(FROZEN.contains(&number) && is_frozen.load(Ordering::Relaxed)) {
                    next.send(frame);
                }
            })
        });
        let (mut cluster, clients) = (cluster.start().await.unwrap(), Clients::default());
        clients.nodes.replace(cluster.nodes().into());
        let writers = join_all([0, 1].map(|node| clients.write(node)));
        let readers = (0..5).flat_map(|node| [false, true].map(|fresh| clients.read(node, fresh)));
        let trouble = async {
            clients.after_more(&clients.reads[1], 10).await;
            cluster.restart(1).await.unwrap();
            clients.nodes.replace(cluster.nodes().into());
            clients.after_more(&clients.reads[1], 20).await;

            frozen.store(true, Ordering::Relaxed);
            clients.after_more(&clients.writes, 10).await;
            frozen.store(false, Ordering::Relaxed);

            let mut members = cluster.node(0).committee().members().to_vec();
            members.iter_mut().for_each(|member| member.stake = Stake(2));
            for node in &cluster.nodes()[..3] {
                node.stage(members.clone()).await.unwrap();
            }
            for node in cluster.nodes() {
                node.wait_for(|status| status.epoch == Epoch(1)).await.unwrap();
            }
            clients.after_more(&clients.reads[1], 20).await;
            clients.is_over.set(true);
        };
        join(join(writers, join_all(readers)), trouble).await;
        assert!(clients.is_linearizable(true));
        assert!(!clients.is_linearizable(false));
    });
}

#[test]
fn concurrent_fresh_reads_share_barriers_which_nothing_executes() {
    run(async {
        let sealed = Notes::new();
        let notes = sealed.clone();
        let cluster = validators(1).application(Counter::default).node(0, move |node| {
            let notes = notes.clone();
            node.intercept_fn(move |message: BatchSealed, next| {
                notes.push(message.batch.ids().len());
                next.send(message);
            })
        });
        let cluster = cluster.start().await.unwrap();
        let node = cluster.node(0);
        let answers = join_all((0..25).map(|_| node.query_fresh("value"))).await;
        let (value, commit) = answers[24].clone().unwrap();
        assert_eq!((value, sealed.all()), (Some("0".into()), vec![1, 1]));
        let commits = node.subscribe(CommitIndex(1)).take(commit.0 as usize);
        assert!(commits.all(async |each| each.unwrap().transactions.is_empty()).await);

        let refusal = node.execute(Transaction::read_barrier(random_nonce())).await.unwrap_err();
        assert_eq!(refusal.to_string(), "that nonce is reserved for read barriers");
    });
}

#[test]
fn under_protocol_1_a_barrier_is_a_transaction_like_any_other_and_no_read_is_fresh() {
    run(async {
        let cluster = validators(1).parameters(|all| all.protocol = ProtocolVersion::V1);
        let cluster = cluster.application(Counter::default).start().await.unwrap();
        let outcome = cluster.node(0).execute(Transaction::read_barrier(random_nonce())).await;
        assert_eq!(outcome.unwrap().result, Some("1".into()));
        assert_eq!(cluster.node(0).query_fresh("value").await, Err(RequestError::NoFreshReads));
    });
}
