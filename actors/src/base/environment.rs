//! The clock, and the workers that run jobs off the actors' threads.

use std::io;
use std::num::NonZeroUsize;
use std::time::SystemTime;

use hammerhead_protocol::Timestamp;
use tokio::runtime::{Builder, Runtime};

/// Tells the time of day, which goes into headers. No timeout depends on it.
pub trait Clock: Send + Sync + 'static {
    /// The time now.
    fn now(&self) -> Timestamp;
}

pub(crate) struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Timestamp {
        let since_1970 = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Timestamp(since_1970.as_millis().try_into().unwrap_or(u64::MAX))
    }
}

/// What a job is, so that workers can choose a thread for it or simulate its cost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Work {
    /// Makes one signature.
    Sign,
    /// Verifies this many signatures together.
    Verify(usize),
    /// Aggregates votes, and verifies certificates together.
    #[non_exhaustive]
    Certify {
        /// How many votes it decompresses and adds.
        votes: usize,
        /// How many certificates it verifies.
        certificates: usize,
        /// How many different sets of signers those have. Each takes a pairing.
        signer_sets: usize,
    },
    /// Hashes this many bytes.
    Hash(usize),
    /// Reads from the store.
    Read,
    /// Writes to the store.
    #[non_exhaustive]
    Write {
        /// How much.
        bytes: usize,
        /// Whether it waits for the disk.
        synced: bool,
    },
    /// Reads and hashes the next part of the application's snapshot, which may block.
    Snapshot,
}

/// Something to do off the actors' threads.
pub type Job = Box<dyn FnOnce() + Send>;

/// Runs the jobs that would hold up an actor: pairings, hashing and the disk.
pub trait Workers: Send + Sync + 'static {
    /// Runs `job` soon, but not inside this call.
    fn run(&self, work: Work, job: Job);

    /// How many jobs can use a processor at once.
    fn cores(&self) -> NonZeroUsize;
}

const READER_THREADS: usize = 2;

/// Threads that start on demand. Writes have their own, so a vote never waits behind reads.
pub(crate) struct ThreadPools {
    cores: NonZeroUsize,
    compute: Pool,
    read: Pool,
    write: Pool,
    snapshot: Pool,
}

impl ThreadPools {
    pub(crate) fn new() -> io::Result<Self> {
        let cores = std::thread::available_parallelism().unwrap_or(NonZeroUsize::MIN);
        Ok(Self {
            cores,
            compute: Pool::new("compute", cores.get())?,
            read: Pool::new("store-read", READER_THREADS)?,
            write: Pool::new("store-write", 1)?,
            snapshot: Pool::new("snapshot", 1)?,
        })
    }
}

impl Workers for ThreadPools {
    fn run(&self, work: Work, job: Job) {
        let pool = match work {
            Work::Read => &self.read,
            Work::Write { .. } => &self.write,
            Work::Snapshot => &self.snapshot,
            Work::Sign | Work::Verify(_) | Work::Certify { .. } | Work::Hash(_) => &self.compute,
        };
        if let Some(runtime) = &pool.0 {
            runtime.spawn_blocking(job);
        }
    }

    fn cores(&self) -> NonZeroUsize {
        self.cores
    }
}

/// A runtime that is only used for its blocking threads.
struct Pool(Option<Runtime>);

impl Pool {
    fn new(name: &str, threads: usize) -> io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        builder.thread_name(name).max_blocking_threads(threads).build().map(Some).map(Self)
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // A plain drop waits for the threads, which panics inside async code.
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
