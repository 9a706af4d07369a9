//! However much clients ask at once, the node's own work waits behind only a little of it.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use hammerhead_actors::config::{Keys, Tuning};
use hammerhead_actors::messages::{Payload, Query};
use hammerhead_actors::net::{Inbox, Lane, MemoryNetwork, Topology, Transport, TransportError};
use hammerhead_actors::protocol::{CommitIndex, Identity, Transaction};
use hammerhead_actors::store::{Change, Column, Durability, MemoryStore, Store, StoreError};
use hammerhead_actors::{Bytes, random_nonce};

use crate::support::{Notes, run, solo};

fn keys() -> Keys {
    Keys::from_seed(&[1; 32])
}

#[test]
fn the_application_is_given_a_few_queries_at_a_time_and_all_are_answered() {
    run(async {
        let held = Notes::<Query>::new();
        let noted = held.clone();
        let node = solo(&keys()).intercept_fn(move |query: Query, _| noted.push(query));
        let node = node.start().await.unwrap();
        let answer_in_turn = async {
            let (mut answered, mut most) = (0, 0);
            while answered < 200 {
                // By its end, the queries that had been let through before it have come.
                node.submit("a pause").await.unwrap();
                let queries = std::mem::take(&mut *held.0.lock());
                (answered, most) = (answered + queries.len(), most.max(queries.len()));
                queries.into_iter().for_each(|Query(_, reply)| reply.send(None));
            }
            most
        };
        let (answers, most) =
            tokio::join!(join_all((0..200).map(|_| node.query(""))), answer_in_turn);
        assert!(answers.iter().all(Result::is_ok));
        assert!(most <= 32, "{most} at once");
    });
}

/// Is slow to read what a commit executed, and notes the most threads that did so at once.
#[derive(Default)]
struct SlowHistory {
    store: MemoryStore,
    reading: AtomicUsize,
    most: Arc<AtomicUsize>,
}

impl Store for SlowHistory {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        if column == Column::Executions {
            self.most.fetch_max(self.reading.fetch_add(1, Ordering::SeqCst) + 1, Ordering::SeqCst);
            std::thread::sleep(Duration::from_millis(10));
            self.reading.fetch_sub(1, Ordering::SeqCst);
        }
        self.store.get(column, key)
    }

    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        self.store.scan(column, keys, limit)
    }

    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError> {
        self.store.write(changes, durability)
    }
}

#[test]
fn clients_reads_of_history_leave_a_reader_to_the_node() {
    run(async {
        let store = SlowHistory::default();
        let most = store.most.clone();
        let node = solo(&keys()).store(store).start().await.unwrap();
        node.submit("something to read").await.unwrap();
        let reads = join_all((0..16).map(|_| node.commits(CommitIndex(1), 1))).await;
        assert!(reads.into_iter().all(|read| read.unwrap().len() == 1));
        assert_eq!(most.load(Ordering::SeqCst), 1);
    });
}

/// A transport that hands its node's inbox to the test.
struct Exposing<T>(T, Notes<Arc<dyn Inbox>>);

impl<T: Transport> Transport for Exposing<T> {
    fn open(&self, inbox: Arc<dyn Inbox>) -> Result<(), TransportError> {
        self.1.push(inbox.clone());
        self.0.open(inbox)
    }

    fn connect(&self, topology: Topology) -> Result<(), TransportError> {
        self.0.connect(topology)
    }

    fn broadcast(&self, frame: Bytes) {
        self.0.broadcast(frame);
    }

    fn send(&self, to: Identity, lane: Lane, frame: Bytes) {
        self.0.send(to, lane, frame);
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        self.0.close()
    }
}

#[test]
fn stock_peers_leave_half_of_the_room_to_other_clients() {
    run(async {
        let (inboxes, mut tuning) = (Notes::new(), Tuning::default());
        tuning.pending_bytes = 1 << 20;
        let transport = MemoryNetwork::default().transport(keys().identity());
        let node = solo(&keys()).tuning(tuning).transport(Exposing(transport, inboxes.clone()));
        // Nothing is ever proposed, so nothing gives its room back.
        let node = node.intercept_fn(|Payload(round, _), next| next.send(Payload(round, vec![])));
        let (node, inbox) = (node.start().await.unwrap(), inboxes.all().remove(0));
        let large = || Transaction::new(random_nonce(), vec![7; 60_000]);
        let published = join_all((0..20).map(|_| inbox.submit(large()))).await;
        assert_eq!(published.into_iter().filter(|accepted| *accepted).count(), 8);
        for _ in 0..8 {
            node.enqueue(large()).await.unwrap();
        }
    });
}
