//! The one queue that all of a node's writes go through.
//!
//! Writes reach the store in the order in which they were queued, so a sync also covers all that
//! any actor queued before it. That is why a vote, once its record is synced, also vouches for the
//! batches and vertices that were "stored" a moment earlier. Syncs that are asked for while one is
//! under way share the next.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Records;
use super::chunks::Users;
use super::losses::Losses;
use crate::base::environment::{Job, Work};
use crate::base::halt::Offload;
use crate::base::timing::Timing;
use crate::store::{Change, Durability, Store, StoreError};
use crate::{NodeError, Stopped};

/// Writes that nobody waits for are held back until there are this many bytes, or the next flush.
const LAZY_BYTES: usize = 2 << 20;
/// How long a write may be held back.
const FLUSH_INTERVAL: Duration = Duration::from_millis(250);
/// With this much still unwritten, the node stops taking data from peers.
const MAX_BACKLOG_BYTES: usize = 96 << 20;

#[derive(Default)]
struct Group {
    changes: Vec<Change>,
    bytes: usize,
    synced: bool,
    /// What to do once the group is written.
    then: Vec<Job>,
}

#[derive(Default)]
struct Queue {
    next: Group,
    /// The size of the group that is being written.
    writing: Option<usize>,
}

struct Shared {
    /// `None` once closed, which frees the database whoever still holds the journal.
    store: RwLock<Option<Arc<dyn Store>>>,
    queue: Mutex<Queue>,
    losses: Losses,
    chunk_users: Users,
    offload: Offload,
    sync_time: Timing,
}

/// A node's way to its store. Any failure stops the node. Clones share the queue.
#[derive(Clone)]
pub(crate) struct Journal(Arc<Shared>);

impl Journal {
    pub(crate) fn new(store: Arc<dyn Store>, offload: Offload, sync_time: Timing) -> Self {
        let store = RwLock::new(Some(store));
        let (queue, losses, chunk_users) = Default::default();
        Self(Arc::new(Shared { store, queue, losses, chunk_users, offload, sync_time }))
    }

    /// What the store has lost, and peers are being asked for.
    pub(crate) fn losses(&self) -> &Losses {
        &self.0.losses
    }

    pub(super) fn chunk_users(&self) -> &Users {
        &self.0.chunk_users
    }

    /// Queues `changes`, to be applied together.
    pub(crate) fn write(&self, changes: impl IntoIterator<Item = Change>) {
        self.enqueue(changes, Durability::Buffered, None);
    }

    /// Queues `changes`, and calls `then` once they and all before them are on disk.
    pub(crate) fn sync(
        &self,
        changes: impl IntoIterator<Item = Change>,
        then: impl FnOnce() + Send + 'static,
    ) {
        self.enqueue(changes, Durability::Synced, Some(Box::new(then)));
    }

    /// Writes out what has been held back, again and again for as long as it is polled.
    pub(crate) async fn keep_flushing(&self) {
        loop {
            tokio::time::sleep(FLUSH_INTERVAL).await;
            self.after_writes(Box::new(|| ()));
        }
    }

    /// Runs `read` off the actors' threads once all that is queued can be read.
    pub(crate) fn read(
        &self,
        read: impl FnOnce(Records) -> Result<(), StoreError> + Send + 'static,
    ) {
        let journal = self.clone();
        self.after_writes(Box::new(move || journal.read_now(read)));
    }

    fn read_now(&self, read: impl FnOnce(Records) -> Result<(), StoreError> + Send + 'static) {
        let reader = self.clone();
        let job = move || reader.with_store(|store| read(Records(store))).unwrap_or_default();
        self.0.offload.run(Work::Read, job);
    }

    /// Like [`read`](Self::read), for callers that can wait.
    pub(crate) async fn ask<T: Send + 'static>(
        &self,
        read: impl FnOnce(Records) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Stopped> {
        let (answer, answered) = oneshot::channel();
        self.read(move |records| read(records).map(|value| drop(answer.send(value))));
        self.0.offload.halt().unless_stopped(answered).await?.map_err(|_| Stopped)
    }

    /// Like [`ask`](Self::ask), but it first waits for a `turn`, which it holds while it reads. The
    /// wait for earlier writes comes before that, so that it holds up nobody else.
    pub(crate) async fn ask_in_turn<T: Send + 'static>(
        &self,
        turn: impl Future<Output: Send + 'static>,
        read: impl FnOnce(Records) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Stopped> {
        let (halt, (written, all_written)) = (self.0.offload.halt(), oneshot::channel());
        self.after_writes(Box::new(move || written.send(()).unwrap_or_default()));
        halt.unless_stopped(all_written).await?.map_err(|_| Stopped)?;
        let (turn, (answer, answered)) = (halt.unless_stopped(turn).await?, oneshot::channel());
        self.read_now(move |records| {
            let _turn = turn;
            read(records).map(|value| drop(answer.send(value)))
        });
        halt.unless_stopped(answered).await?.map_err(|_| Stopped)
    }

    /// Runs `read` on this very thread, and sees only what has been written. It is for when no
    /// actors run. `None` if the store has failed.
    pub(crate) fn read_here<T>(&self, read: impl FnOnce(Records) -> T) -> Option<T> {
        let store = self.0.store.read().clone()?;
        Some(read(Records(&*store)))
    }

    /// How much is queued and not yet written.
    pub(crate) fn backlog_bytes(&self) -> usize {
        let queue = self.0.queue.lock();
        queue.writing.unwrap_or(0) + queue.next.bytes
    }

    /// Whether the disk is too far behind for more data to be taken in.
    pub(crate) fn is_congested(&self) -> bool {
        self.backlog_bytes() > MAX_BACKLOG_BYTES
    }

    /// Syncs what is queued, unless the store has failed, and lets go of the store.
    pub(crate) async fn close(&self) {
        let (done, synced) = oneshot::channel();
        self.sync([], move || done.send(()).unwrap_or_default());
        synced.await.unwrap_or_default();
        self.abandon();
    }

    /// Lets go of the store and of all that is queued.
    pub(crate) fn abandon(&self) {
        self.0.store.write().take();
        let unwritten = std::mem::take(&mut self.0.queue.lock().next);
        drop(unwritten);
    }

    /// Calls `job` once all that is queued has been written, which can be at once.
    pub(crate) fn after_writes(&self, job: Job) {
        let queue = self.0.queue.lock();
        let settled = queue.writing.is_none() && queue.next.changes.is_empty();
        drop(queue);
        if settled { job() } else { self.enqueue([], Durability::Buffered, Some(job)) }
    }

    fn enqueue(
        &self,
        changes: impl IntoIterator<Item = Change>,
        durability: Durability,
        then: Option<Job>,
    ) {
        let mut queue = self.0.queue.lock();
        let group = &mut queue.next;
        let mut bytes = 0;
        group.changes.extend(changes.into_iter().inspect(|change| {
            bytes += size_of::<Change>() + change.value.as_ref().map_or(0, |value| value.len());
        }));
        group.bytes += bytes;
        group.synced |= durability == Durability::Synced;
        group.then.extend(then);
        self.write_if_due(&mut queue);
    }

    fn write_if_due(&self, queue: &mut Queue) {
        if queue.writing.is_some() || queue.next.then.is_empty() && queue.next.bytes < LAZY_BYTES {
            return;
        }
        queue.writing = Some(queue.next.bytes);
        let (group, journal) = (std::mem::take(&mut queue.next), self.clone());
        let work = Work::Write { bytes: group.bytes, synced: group.synced };
        self.0.offload.run(work, move || journal.write_group(group));
    }

    fn write_group(&self, Group { changes, synced, then, .. }: Group) {
        let durability = if synced { Durability::Synced } else { Durability::Buffered };
        let start = Instant::now();
        if self.with_store(|store| store.write(changes, durability)).is_some() {
            if synced {
                self.0.sync_time.record(start.elapsed());
            }
            then.into_iter().for_each(|job| job());
        }
        let mut queue = self.0.queue.lock();
        queue.writing = None;
        self.write_if_due(&mut queue);
    }

    /// After a failure the store is let go, so that nothing is ever written behind a gap.
    fn with_store(&self, action: impl FnOnce(&dyn Store) -> Result<(), StoreError>) -> Option<()> {
        let outcome = {
            let store = self.0.store.read();
            let store = store.as_deref()?;
            NodeError::catch("the store", || action(store))
        };
        let error = outcome.and_then(|result| Ok(result?)).err();
        let Some(error) = error else { return Some(()) };
        self.0.offload.halt().fail(error);
        self.0.store.write().take();
        None
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroUsize;
    use std::ops::Range;

    use bytes::Bytes;

    use super::*;
    use crate::base::environment::Workers;
    use crate::store::Column;

    /// Workers that run when told, and a store that notes its writes. Key 0 cannot be written.
    #[derive(Default)]
    struct Bench {
        jobs: Mutex<Vec<Job>>,
        log: Mutex<Vec<String>>,
    }

    impl Workers for Bench {
        fn run(&self, _: Work, job: Job) {
            self.jobs.lock().push(job);
        }

        fn cores(&self) -> NonZeroUsize {
            NonZeroUsize::MIN
        }
    }

    impl Store for Bench {
        fn get(&self, _: Column, _: &[u8]) -> Result<Option<Bytes>, StoreError> {
            Ok(None)
        }

        fn scan(
            &self,
            _: Column,
            _: Range<&[u8]>,
            _: usize,
        ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
            Ok(Vec::new())
        }

        fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError> {
            let keys: Vec<u8> = changes.iter().map(|change| change.key[0]).collect();
            self.log.lock().push(format!("{durability:?} {keys:?}"));
            if keys.contains(&0) { Err(StoreError("full".into())) } else { Ok(()) }
        }
    }

    /// Writes the first key, syncs each of the others, and gives the log and the failure.
    fn run(keys: [u8; 4]) -> (Vec<String>, Option<NodeError>) {
        let bench = Arc::new(Bench::default());
        let offload = Offload::new(bench.clone());
        let journal = Journal::new(bench.clone(), offload.clone(), Timing::default());
        let change = |key| [Change { column: Column::State, key: vec![key], value: None }];
        journal.write(change(keys[0]));
        for key in keys.into_iter().skip(1) {
            let bench = bench.clone();
            journal.sync(change(key), move || bench.log.lock().push(format!("sign {key}")));
        }
        std::iter::from_fn(|| bench.jobs.lock().pop()).for_each(|job| job());
        (std::mem::take(&mut bench.log.lock()), offload.halt().error())
    }

    #[test]
    fn a_sync_covers_earlier_writes_and_later_ones_share_the_next() {
        let (log, failure) = run([1, 2, 3, 4]);
        assert_eq!(log, ["Synced [1, 2]", "sign 2", "Synced [3, 4]", "sign 3", "sign 4"]);
        assert_eq!(failure, None);
    }

    #[test]
    fn after_a_failed_write_nothing_is_signed_or_written() {
        let (log, failure) = run([0, 2, 3, 4]);
        assert_eq!(log, ["Synced [0, 2]"]);
        assert_eq!(failure, Some(StoreError("full".into()).into()));
    }
}
