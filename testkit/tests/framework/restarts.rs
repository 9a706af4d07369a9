//! Each commit is applied exactly once, however an application keeps its state.

use std::sync::Arc;

use hammerhead_actors::apps::Counter;
use hammerhead_actors::protocol::{CommitIndex, Transaction};
use hammerhead_actors::store::MemoryStore;
use hammerhead_actors::{Application, Bytes, CommitInfo, random_nonce};
use hammerhead_testkit::Cluster;
use parking_lot::Mutex;

use crate::support::{Notes, run, validators};

/// What an application has saved: its last commit, and the payloads so far.
type Database = Arc<Mutex<(CommitIndex, Vec<u8>)>>;

struct Durable {
    database: Database,
    unsaved: Vec<u8>,
}

impl Application for Durable {
    fn execute(&mut self, payload: &[u8], _: &CommitInfo) -> Bytes {
        self.unsaved.extend(payload);
        Bytes::new()
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        let (last, saved) = &mut *self.database.lock();
        assert_eq!(commit.index, *last + 1);
        *last = commit.index;
        saved.append(&mut self.unsaved);
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(self.database.lock().0)
    }
}

/// Orders `a` and `b`, restarts validator 3 with its store or its database as it was after `a`,
/// then retries `b` and orders `c`.
fn restart_with_own_database(old_store: bool, old_database: bool) {
    run(async {
        let (database, store) = (Database::default(), Arc::new(Mutex::new(MemoryStore::default())));
        let parts = (database.clone(), store.clone());
        let cluster = validators(4).node(3, move |node| {
            let application = Durable { database: parts.0.clone(), unsaved: Vec::new() };
            node.application(application).store(parts.1.lock().clone())
        });
        let mut cluster = cluster.start().await.unwrap();
        cluster.node(3).submit("a").await.unwrap();
        let backups = (store.lock().copy(), database.lock().clone());
        let retried = Transaction::new(random_nonce(), "b");
        let first = cluster.node(3).execute(retried.clone()).await.unwrap();

        cluster.node(3).shutdown().await.unwrap();
        if old_store {
            *store.lock() = backups.0;
        }
        if old_database {
            *database.lock() = backups.1;
        }
        cluster.restart(3).await.unwrap();
        assert_eq!(cluster.node(3).execute(retried).await.unwrap().commit, first.commit);
        cluster.node(0).submit("c").await.unwrap();
        cluster.converge().await;
        cluster.shutdown().await.unwrap();
        assert_eq!(database.lock().1, b"abc");
    });
}

#[test]
fn an_application_with_a_database_resumes_there() {
    restart_with_own_database(false, false);
}

#[test]
fn a_database_ahead_of_the_store_waits_for_it() {
    restart_with_own_database(true, false);
}

#[test]
fn a_database_behind_the_store_is_caught_up() {
    restart_with_own_database(false, true);
}

/// A counter that notes each execution, and may have snapshots.
struct Watched {
    counter: Counter,
    executions: Notes<()>,
    snapshots: bool,
}

impl Application for Watched {
    fn execute(&mut self, payload: &[u8], commit: &CommitInfo) -> Bytes {
        self.executions.push(());
        self.counter.execute(payload, commit)
    }

    fn snapshot(&self) -> Option<Bytes> {
        self.counter.snapshot().filter(|_| self.snapshots)
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<(), String> {
        self.counter.restore(snapshot)
    }
}

/// Enough megabytes for a snapshot to be due.
const HISTORY: usize = 36;

/// How many transactions of the history a restart executes again.
async fn replayed(snapshots: bool) -> usize {
    let executions = Notes::new();
    let notes = executions.clone();
    let watched =
        move || Watched { counter: Counter::default(), executions: notes.clone(), snapshots };
    let cluster = validators(1).parameters(|parameters| parameters.snapshot_bytes = 8 << 20);
    let mut cluster: Cluster = cluster.application(watched).start().await.unwrap();
    for _ in 0..HISTORY {
        cluster.node(0).submit(vec![0; 1 << 20]).await.unwrap();
    }
    cluster.restart(0).await.unwrap();
    let count = cluster.node(0).submit("").await.unwrap().result;
    assert_eq!(count, Some((HISTORY + 1).to_string().into()));
    executions.all().len() - HISTORY - 1
}

#[test]
fn an_application_with_snapshots_replays_only_what_follows_the_last() {
    run(async { assert!(replayed(true).await < HISTORY / 2) });
}

#[test]
fn an_application_with_neither_is_replayed_from_the_start() {
    run(async { assert_eq!(replayed(false).await, HISTORY) });
}

#[test]
fn a_node_that_is_replaying_answers_no_query_from_the_past() {
    run(async {
        let mut cluster = validators(1).application(Counter::default).start().await.unwrap();
        for _ in 0..5 {
            cluster.node(0).submit("").await.unwrap();
        }
        let last = cluster.node(0).submit("").await.unwrap();
        cluster.restart(0).await.unwrap();
        let node = cluster.node(0);
        let answers = futures::join!(node.query("value"), node.lookup(last.id));
        assert_eq!(answers, (Ok(Some("6".into())), Ok(Some(last.commit))));
    });
}

#[test]
fn a_transaction_accepted_without_a_quorum_survives_a_restart() {
    run(async {
        let mut cluster = validators(2).application(Counter::default).start().await.unwrap();
        cluster.node(1).shutdown().await.unwrap();
        let id = cluster.node(0).enqueue(Transaction::new(random_nonce(), "")).await.unwrap();
        cluster.restart(0).await.unwrap();
        cluster.restart(1).await.unwrap();
        let empty = Counter::default().state_digest();
        cluster.node(1).wait_for(|status| status.state_digest != empty).await.unwrap();
        assert!(cluster.node(1).lookup(id).await.unwrap().is_some());
    });
}
