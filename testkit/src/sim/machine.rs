//! What the work of a simulated validator's processors and disk costs.
//!
//! The costs were measured with blst, BLAKE3 and RocksDB on an AMD EPYC. Only jobs take time:
//! the actors' own work and the application's are free.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::environment::{Job, Work, Workers};
use parking_lot::Mutex;

use super::power::Power;
use super::timeline::Timeline;

const SIGN: Duration = Duration::from_micros(200);
const VERIFY_FIRST: Duration = Duration::from_micros(1390);
const VERIFY_EACH_FURTHER: Duration = Duration::from_micros(500);
/// For a further certificate whose signers are those of an earlier one in the job.
const VERIFY_SAME_SIGNERS: Duration = Duration::from_micros(200);
/// Nearly all of this is decompressing the signature.
const AGGREGATE_EACH: Duration = Duration::from_micros(17);
const HASH_PER_KIB: Duration = Duration::from_nanos(1140);
const READ: Duration = Duration::from_micros(100);
const SYNC: Duration = Duration::from_micros(300);
const WRITE_PER_KIB: Duration = Duration::from_micros(2);

pub(super) struct Machine {
    timeline: Arc<Timeline>,
    power: Power,
    cores: NonZeroUsize,
    /// When each core is free.
    core_free_at: Mutex<Vec<Duration>>,
}

impl Machine {
    pub(super) fn new(timeline: Arc<Timeline>, power: Power, cores: usize) -> Self {
        let cores = NonZeroUsize::new(cores).unwrap_or(NonZeroUsize::MIN);
        Self { timeline, power, cores, core_free_at: Mutex::new(vec![Duration::ZERO; cores.get()]) }
    }

    fn compute(&self, cost: Duration) -> Duration {
        let (mut cores, now) = (self.core_free_at.lock(), self.timeline.now());
        cores.iter_mut().min().map_or(now, |free_at| {
            *free_at = now.max(*free_at) + cost;
            *free_at
        })
    }
}

impl Workers for Machine {
    fn run(&self, work: Work, job: Job) {
        let per_kib = |cost: Duration, bytes: usize| cost.mul_f64(bytes as f64 / 1024.0);
        let done = match work {
            Work::Sign => self.compute(SIGN),
            Work::Verify(count) => {
                self.compute(VERIFY_FIRST + VERIFY_EACH_FURTHER * count.saturating_sub(1) as u32)
            }
            Work::Certify { votes, certificates, signer_sets, .. } => self.compute(
                AGGREGATE_EACH * votes as u32
                    + VERIFY_FIRST
                    + VERIFY_EACH_FURTHER * signer_sets.saturating_sub(1) as u32
                    + VERIFY_SAME_SIGNERS * certificates.saturating_sub(signer_sets) as u32,
            ),
            Work::Hash(bytes) => self.compute(per_kib(HASH_PER_KIB, bytes)),
            Work::Write { bytes, synced, .. } => {
                self.timeline.now() + per_kib(WRITE_PER_KIB, bytes) + SYNC * synced.into()
            }
            _ => self.timeline.now() + READ,
        };
        let power = self.power.clone();
        self.timeline.add(
            self.timeline.tick_of(done),
            Box::new(move || power.is_on().then(job).unwrap_or_default()),
        );
    }

    fn cores(&self) -> NonZeroUsize {
        self.cores
    }
}
