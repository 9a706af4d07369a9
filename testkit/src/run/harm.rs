//! The invariants on harm: validators that lie within `f` stake may not cost the honest ones more
//! than a bounded amount of time or disk.
//!
//! A partition or an overload may cost any amount, so the bounds on time hold only while the run is
//! *calm*. And they hold only in the simulator, whose clock no busy machine can stretch.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::time::Duration;

use foldhash::fast::FixedState;
use hammerhead_actors::Event;
use hammerhead_actors::store::{Column, Store};
use hammerhead_protocol::{BatchDigest, Commit, CommitIndex, Transaction, ValidatorId};
use tokio::time::Instant;

use crate::Scenario;

/// How long a network may take to get over a disturbance.
const RECOVERY: Duration = Duration::from_secs(30);
/// Fetching a batch takes a few round trips, also when the first peers that are asked stall.
const ROUND_TRIPS: u32 = 10;
const EXECUTION_ALLOWANCE: Duration = Duration::from_secs(1);
/// A transaction usually executes within three commits. Far from a fast quorum it takes more, which
/// is why it must be overdue by the clock as well.
const PASSED_COMMITS: usize = 40;
const LATENCY_ALLOWANCE: Duration = Duration::from_millis(250);
/// However slowly commits come, no transaction waits for this many of the slowest rounds.
const SLOWEST_ROUNDS: u32 = 30;
/// With a shallower floor, headers fall to it in the normal course of things.
const MIN_GC_DEPTH: u64 = 50;
/// A batch is a stray once the order has moved `gc_depth` commits and this many past it.
const SPARE_COMMITS: u64 = 128;

/// An invariant's name, and what was seen.
pub(super) type Breach = (&'static str, String);

struct TimeBounds {
    execution: Duration,
    /// For a transaction that [`PASSED_COMMITS`] commits have passed over.
    passed_over: Duration,
    latency: Duration,
}

impl TimeBounds {
    /// `None` if the scenario's network, load, execution or floor is itself a reason to be slow.
    fn of(scenario: &Scenario) -> Option<Self> {
        let Scenario { network, parameters, tuning, .. } = scenario;
        let round_trip = network.slowest_round_trip();
        let each = (scenario.tx_size + Transaction::OVERHEAD_BYTES) as u64;
        let room = parameters.max_header_bytes.min(tuning.pending_bytes) as u64;
        let slowest_round = tuning.leader_timeout + tuning.idle_round_delay + round_trip * 2;
        let applies = scenario.is_plain_mesh()
            && network.is_timely(tuning.leader_timeout)
            && (scenario.rate() * each) as f64 * slowest_round.as_secs_f64() <= room as f64
            && scenario.execution_time.is_zero()
            && parameters.gc_depth >= MIN_GC_DEPTH
            && tuning.min_round_delay * parameters.gc_depth as u32 >= round_trip * 4;
        applies.then(|| Self {
            execution: EXECUTION_ALLOWANCE + round_trip * ROUND_TRIPS,
            passed_over: LATENCY_ALLOWANCE + round_trip * ROUND_TRIPS,
            latency: slowest_round * SLOWEST_ROUNDS,
        })
    }
}

/// What is known of one honest validator.
#[derive(Default)]
struct Account {
    /// The commits that it has ordered and not executed, with when it ordered them.
    unexecuted: VecDeque<(CommitIndex, Instant)>,
    ordered: CommitIndex,
    /// Where its order stood when its disk was last searched, and the unordered batches found.
    searched: (CommitIndex, HashSet<BatchDigest, FixedState>),
}

pub(super) struct Harm {
    time_bounds: Option<TimeBounds>,
    /// Nothing that began before this is judged.
    calm_from: Instant,
    accounts: BTreeMap<ValidatorId, Account>,
    /// When the latest commits were first made.
    commit_times: VecDeque<Instant>,
    /// Every batch that has been ordered. Kept only if somebody might make strays on purpose.
    ordered: Option<HashSet<BatchDigest, FixedState>>,
    stray_commits: u64,
    stray_bytes: usize,
}

impl Harm {
    pub(super) fn new(scenario: &Scenario) -> Self {
        let has_liars = scenario.faults.iter().any(|fault| fault.is_byzantine());
        let gc_depth = scenario.parameters_by_epoch().map(|each| each.gc_depth).max();
        let header_bytes = scenario.parameters_by_epoch().map(|each| each.max_header_bytes).max();
        Self {
            time_bounds: TimeBounds::of(scenario),
            calm_from: Instant::now(),
            accounts: BTreeMap::new(),
            commit_times: VecDeque::new(),
            ordered: has_liars.then(HashSet::default),
            stray_commits: gc_depth.unwrap_or_default() + SPARE_COMMITS,
            // A validator's own clients' batches are kept for however long they take.
            stray_bytes: scenario.tuning.pending_bytes + header_bytes.unwrap_or_default(),
        }
    }

    /// Something is going on that may delay anybody, and for a while afterwards.
    pub(super) fn disturbed(&mut self) {
        self.calm_from = Instant::now() + RECOVERY;
    }

    pub(super) fn event(&mut self, by: ValidatorId, event: &Event) {
        match event {
            Event::Committed(commit) => {
                let account = self.accounts.entry(by).or_default();
                account.unexecuted.push_back((commit.index, Instant::now()));
                account.ordered = commit.index;
            }
            Event::Executed(executed) => {
                let unexecuted = &mut self.accounts.entry(by).or_default().unexecuted;
                while unexecuted
                    .pop_front_if(|(index, _)| *index <= executed.commit.index)
                    .is_some()
                {}
            }
            _ => {}
        }
    }

    /// The first honest validator has made `commit`.
    pub(super) fn committed(&mut self, commit: &Commit) {
        self.commit_times.push_back(Instant::now());
        if self.commit_times.len() > PASSED_COMMITS {
            self.commit_times.pop_front();
        }
        if let Some(ordered) = &mut self.ordered {
            ordered.extend(commit.batches().map(|batch| batch.digest));
        }
    }

    /// Checks a validator that is up.
    pub(super) fn execution(&self, validator: ValidatorId) -> Option<Breach> {
        let bound = self.time_bounds.as_ref()?.execution;
        let (index, ordered) = *self.accounts.get(&validator)?.unexecuted.front()?;
        (ordered >= self.calm_from && ordered.elapsed() > bound).then(|| {
            let detail = format!(
                "validator {validator} has not executed commit {index} {} ms after ordering it",
                bound.as_millis()
            );
            ("execution-keeps-up", detail)
        })
    }

    /// Checks a transaction that an honest validator has accepted, which was due at `sent`.
    pub(super) fn latency(&self, validator: ValidatorId, sent: Instant) -> Option<Breach> {
        let (bounds, waited) = (self.time_bounds.as_ref()?, sent.elapsed());
        let commits = self.commit_times.len() - self.commit_times.partition_point(|at| *at <= sent);
        let bound = if commits == PASSED_COMMITS { bounds.passed_over } else { bounds.latency };
        (sent >= self.calm_from && waited > bound).then(|| {
            let detail = format!(
                "a client of validator {validator} has waited {} ms, and for {commits} commits or more",
                waited.as_millis()
            );
            ("bounded-latency", detail)
        })
    }

    /// Searches a validator's disk, if its order has moved far enough since the last time. What was
    /// there then, and is still there and unordered, should have been deleted.
    pub(super) fn disk(&mut self, validator: ValidatorId, disk: &dyn Store) -> Option<Breach> {
        let (ordered, account) = (self.ordered.as_ref()?, self.accounts.get_mut(&validator)?);
        if account.ordered < account.searched.0 + self.stray_commits {
            return None;
        }
        let stored = disk.scan(Column::Batches, &[][..]..&[u8::MAX; 33][..], usize::MAX).ok()?;
        let (mut unordered, mut strays) = (HashSet::default(), 0);
        for (key, batch) in stored {
            let Ok(digest) = key[..].try_into().map(BatchDigest) else { continue };
            if !ordered.contains(&digest) {
                unordered.insert(digest);
                strays += if account.searched.1.contains(&digest) { batch.len() } else { 0 };
            }
        }
        account.searched = (account.ordered, unordered);
        (strays > self.stray_bytes).then(|| {
            let detail = format!(
                "validator {validator} keeps {strays} bytes of batches that {} commits have not ordered",
                self.stray_commits
            );
            ("bounded-disk", detail)
        })
    }
}
