//! A node's store, transport, signer, threads and runtime.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures::future::BoxFuture;
use hammerhead_actors::actix::System;
use hammerhead_actors::config::Keys;
use hammerhead_actors::messages::Ordered;
use hammerhead_actors::net::{Inbox, Lane, Topology, Transport, TransportError};
use hammerhead_actors::protocol::Identity;
use hammerhead_actors::protocol::crypto::{
    PublicKey, SecretKey, SignError, SignRequest, Signature, Signer, Statement,
};
use hammerhead_actors::store::{Change, Column, Durability, MemoryStore, Store, StoreError};
use hammerhead_actors::{Application, Bytes, CommitInfo, NodeError, Role};

use crate::support::{Notes, in_time, run, solo};

fn keys() -> Keys {
    Keys::from_seed(&[1; 32])
}

/// A disk that can fill up, and notes which of a validator's headers it has synced.
#[derive(Clone)]
struct Disk {
    inner: MemoryStore,
    full: Arc<AtomicBool>,
    synced_headers: Notes<()>,
}

impl Disk {
    fn new() -> Self {
        Self { inner: MemoryStore::default(), full: Arc::default(), synced_headers: Notes::new() }
    }
}

impl Store for Disk {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        self.inner.get(column, key)
    }

    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        self.inner.scan(column, keys, limit)
    }

    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError> {
        if self.full.load(Ordering::SeqCst) {
            return Err(StoreError("the disk is full".into()));
        }
        let promises = changes.iter().filter(|change| change.column == Column::Promises);
        let headers = promises.filter(|change| change.key[0] == b'h' && change.value.is_some());
        if durability == Durability::Synced {
            headers.for_each(|_| self.synced_headers.push(()));
        }
        self.inner.write(changes, durability)
    }
}

/// Signs only as many headers as its disk has synced, and no more than `limit`.
struct Vault {
    key: SecretKey,
    disk: Disk,
    signed: Notes<()>,
    limit: usize,
}

impl Signer for Vault {
    fn public_key(&self) -> PublicKey {
        Signer::public_key(&self.key)
    }

    fn sign(&self, statement: &Statement) -> Result<Signature, SignError> {
        self.signed.push(());
        let count = self.signed.all().len();
        assert!(count <= self.disk.synced_headers.all().len(), "signed before the sync");
        if count > self.limit {
            return Err(SignError("the vault is shut".into()));
        }
        Signer::sign(&self.key, statement)
    }
}

#[test]
fn an_own_store_that_fails_stops_the_node_and_serves_a_restart() {
    run(async {
        let disk = Disk::new();
        let node = solo(&keys()).store(disk.clone()).start().await.unwrap();
        let outcome = node.submit("kept").await.unwrap();
        node.submit("syncs the first one's commit").await.unwrap();
        disk.full.store(true, Ordering::SeqCst);
        assert_eq!(node.stopped().await, Err(StoreError("the disk is full".into()).into()));

        disk.full.store(false, Ordering::SeqCst);
        let node = solo(&keys()).store(disk).start().await.unwrap();
        node.submit("again").await.unwrap();
        assert_eq!(node.lookup(outcome.id).await, Ok(Some(outcome.commit)));
    });
}

/// Refuses the first checkpoint that it is asked to sign.
struct Hesitant(SecretKey, Arc<AtomicBool>);

impl Signer for Hesitant {
    fn public_key(&self) -> PublicKey {
        Signer::public_key(&self.0)
    }

    fn sign(&self, statement: &Statement) -> Result<Signature, SignError> {
        Signer::sign(&self.0, statement)
    }

    fn sign_request(&self, request: &SignRequest) -> Result<Signature, SignError> {
        if matches!(request, SignRequest::Checkpoint { .. }) && !self.1.swap(true, Ordering::SeqCst)
        {
            return Err(SignError("not now".into()));
        }
        self.sign(&request.statement())
    }
}

#[test]
fn a_refused_checkpoint_leaves_the_node_running_and_is_asked_for_again() {
    run(async {
        let has_refused = Arc::new(AtomicBool::new(false));
        let signer = Hesitant(keys().signer(), has_refused.clone());
        let node = solo(&keys()).signer(signer).start().await.unwrap();
        let outcome = node.submit("pay").await.unwrap();
        while node.receipt(outcome.id, outcome.commit).await.unwrap().is_none() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        assert!(has_refused.load(Ordering::SeqCst));
        assert_eq!(node.shutdown().await, Ok(()));
    });
}

#[test]
fn an_own_signer_is_asked_only_after_a_sync_and_its_failure_stops_the_node() {
    run(async {
        let disk = Disk::new();
        let vault =
            Vault { key: keys().signer(), disk: disk.clone(), signed: Notes::new(), limit: 3 };
        let node = solo(&keys()).store(disk).signer(vault).start().await.unwrap();
        assert_eq!(node.stopped().await, Err(SignError("the vault is shut".into()).into()));

        let stranger = Keys::from_seed(&[2; 32]).signer();
        let refusal = solo(&keys()).signer(stranger).start().await.err().unwrap();
        assert!(refusal.to_string().contains("signing key"), "{refusal}");
    });
}

/// A transport that reaches nobody, and notes what it is asked.
struct Wire {
    calls: Notes<&'static str>,
    connects: Result<(), TransportError>,
}

impl Transport for Wire {
    fn open(&self, _: Arc<dyn Inbox>) -> Result<(), TransportError> {
        self.calls.push("open");
        Ok(())
    }

    fn connect(&self, _: Topology) -> Result<(), TransportError> {
        self.calls.push("connect");
        self.connects.clone()
    }

    fn broadcast(&self, _: Bytes) {
        self.calls.push("broadcast");
    }

    fn send(&self, _: Identity, _: Lane, _: Bytes) {
        self.calls.push("send");
    }

    fn close(&self) -> BoxFuture<'static, ()> {
        let calls = self.calls.clone();
        Box::pin(async move { calls.push("close") })
    }
}

#[test]
fn an_own_transport_is_opened_used_and_closed() {
    run(async {
        let calls = Notes::new();
        let wire = Wire { calls: calls.clone(), connects: Ok(()) };
        let node = solo(&keys()).transport(wire).start().await.unwrap();
        node.submit("").await.unwrap();
        node.shutdown().await.unwrap();
        let mut calls = calls.all();
        calls.dedup();
        assert_eq!(calls, ["open", "connect", "broadcast", "close"]);
    });
}

#[test]
fn a_start_that_fails_closes_the_transport_and_drops_the_store() {
    run(async {
        let (calls, disk, refusal) = (Notes::new(), Disk::new(), TransportError("no route".into()));
        let wire = Wire { calls: calls.clone(), connects: Err(refusal.clone()) };
        let failure = solo(&keys()).transport(wire).store(disk.clone()).start().await.err();
        assert_eq!(failure, Some(NodeError::Transport(refusal)));
        assert_eq!(calls.all(), ["open", "connect", "close"]);
        assert_eq!(Arc::strong_count(&disk.full), 1);
    });
}

fn thread_name() -> String {
    std::thread::current().name().unwrap().to_owned()
}

struct Whereabouts;

impl Application for Whereabouts {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        thread_name().into()
    }
}

#[test]
fn actors_run_on_the_threads_that_they_are_given() {
    run(async {
        let node = solo(&keys()).application(Whereabouts).start().await.unwrap();
        assert_eq!(node.submit("").await.unwrap().result, Some("executor".into()));

        let threads = Notes::new();
        let notes = threads.clone();
        let node = solo(&keys())
            .application(Whereabouts)
            .thread("mine", [Role::Executor, Role::Committer])
            .thread("apart", [Role::Scheduler, Role::Batcher])
            .intercept_fn(move |ordered: Ordered, next| {
                notes.push(thread_name());
                next.send(ordered);
            });
        let node = node.start().await.unwrap();
        assert_eq!(node.submit("").await.unwrap().result, Some("mine".into()));
        assert_eq!(threads.all()[0], "consensus");
    });
}

#[test]
fn a_node_runs_under_actix_on_its_own_threads_or_on_the_callers() {
    System::new().block_on(in_time(async {
        let threaded = solo(&keys()).application(Whereabouts).start().await.unwrap();
        let local = solo(&keys()).application(Whereabouts).start_local().unwrap();
        for (node, thread) in [(threaded, "executor".to_owned()), (local, thread_name())] {
            assert_eq!(node.submit("").await.unwrap().result, Some(thread.into()));
            node.shutdown().await.unwrap();
        }
    }));
}

#[test]
#[cfg(feature = "loopback")]
fn a_shutdown_frees_the_ports_and_the_database_while_handles_remain() {
    use hammerhead_actors::Node;
    use hammerhead_actors::apps::Counter;
    use hammerhead_actors::config::{Genesis, NodeConfig};
    use hammerhead_actors::protocol::Stake;

    run(async {
        let folder = tempfile::tempdir().unwrap();
        let config = Genesis::new([Stake(1)]).write(&folder).unwrap().remove(0).config;
        let start = || {
            Node::builder(NodeConfig::load(&config).unwrap())
                .application(Counter::default())
                .start()
        };
        let mut stopped = Vec::new();
        for count in ["1", "2", "3"] {
            let node = start().await.unwrap();
            assert!(start().await.is_err(), "two nodes share a folder");
            assert_eq!(node.submit("").await.unwrap().result, Some(count.into()));
            node.shutdown().await.unwrap();
            stopped.push(node);
        }
    });
}
