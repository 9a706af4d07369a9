//! The safety invariants, checked on everything that honest validators do.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::ops::Range;
use std::time::Duration;

use foldhash::fast::FixedState;
use hammerhead_actors::Event;
use hammerhead_actors::messages::Executed;
use hammerhead_protocol::{
    Commit, CommitDigest, CommitIndex, Epoch, HeaderDigest, Round, Schedule, StateDigest,
    Timestamp, TransactionId, ValidatorId, VertexId, codec,
};
use tokio::time::Instant;

use super::harm::Harm;
use super::receipts::Coverage;
use crate::fault::Kind;
use crate::scenario::Check;
use crate::{History, Scenario, StandingChange, Violation};

pub(crate) const AGREEMENT: [&str; 3] = ["same-commits", "same-schedules", "same-execution"];
/// These bound the memory of a run that has no end.
const REMEMBERED_COMMITS: u64 = 100_000;
const REMEMBERED_ROUNDS: u64 = 5_000;
const REMEMBERED_TRANSACTIONS: usize = 1_000_000;

/// The first report of a value, which every later one must equal.
struct Agreed<T, K = CommitIndex>(BTreeMap<K, (T, ValidatorId)>);

impl<T: PartialEq, K: Ord> Agreed<T, K> {
    /// Whether this is the first report, or else who reported something different.
    fn report(&mut self, index: K, value: T, by: ValidatorId) -> Result<bool, ValidatorId> {
        if let Some((agreed, first)) = self.0.get(&index) {
            return if *agreed == value { Ok(false) } else { Err(*first) };
        }
        if self.0.len() as u64 >= REMEMBERED_COMMITS {
            if self.0.first_key_value().is_some_and(|(oldest, _)| index < *oldest) {
                return Ok(false);
            }
            self.0.pop_first();
        }
        self.0.insert(index, (value, by));
        Ok(true)
    }
}

/// Half of a digest is plenty to tell a run's values apart.
fn brief(bytes: &[u8; 32]) -> u128 {
    u128::from_le_bytes(std::array::from_fn(|place| bytes[place]))
}

/// What each signer has signed for each author, in one round.
type Signatures = HashMap<(ValidatorId, ValidatorId), u128, FixedState>;

pub(crate) struct Auditor {
    started: Instant,
    /// The measured part of the run.
    pub(super) window: Range<Duration>,
    /// The deduplication window of each epoch, and how many transactions it holds by now.
    dedup_windows: Vec<u64>,
    deduplicated: u64,
    /// The load sends nothing twice, so where a batch executes once, so does each transaction,
    /// whatever the window. Only a user's own fault might copy one.
    never_repeats: bool,
    /// By epoch too, since what is ordered after an epoch's end is void.
    commits: Agreed<CommitDigest, (Epoch, CommitIndex)>,
    schedules: Agreed<blake3::Hash, (Epoch, CommitIndex)>,
    executions: Agreed<blake3::Hash>,
    states: Agreed<StateDigest>,
    signed: BTreeMap<(Epoch, Round), Signatures>,
    /// Each recent transaction's place in the order.
    executed: HashMap<u128, u64, FixedState>,
    recent: VecDeque<u128>,
    executed_count: u64,
    /// Accepted transactions that no client waits for any longer, with who accepted them and
    /// whether they are measured.
    pub(super) awaited: HashMap<u128, (ValidatorId, bool), FixedState>,
    /// Measured ones of those that have executed.
    pub(super) rescued: u64,
    pub(super) coverage: Coverage,
    custom: Vec<(String, Check)>,
    /// Only a simulation has one.
    pub(super) harm: Option<Harm>,
    time: Timestamp,
    pub(super) epoch: Epoch,
    pub(super) round: Round,
    pub(super) commit: CommitIndex,
    pub(super) skipped_ever: u64,
    pub(super) equivocations: u64,
    pub(super) history: History,
    pub(super) violations: Vec<Violation>,
}

impl Auditor {
    pub(super) fn new(scenario: &Scenario, started: Instant) -> Self {
        let none = vec![0; scenario.seats().len()];
        Self {
            started,
            window: Duration::MAX..Duration::MAX,
            dedup_windows: scenario
                .parameters_by_epoch()
                .map(|each| each.dedup_window as u64)
                .collect(),
            deduplicated: 0,
            never_repeats: scenario.parameters.rules().labels_batches()
                && !scenario.faults.iter().any(|fault| matches!(fault.kind, Kind::Custom(_))),
            commits: Agreed(BTreeMap::new()),
            schedules: Agreed(BTreeMap::new()),
            executions: Agreed(BTreeMap::new()),
            states: Agreed(BTreeMap::new()),
            signed: BTreeMap::new(),
            executed: HashMap::default(),
            recent: VecDeque::new(),
            executed_count: 0,
            awaited: HashMap::default(),
            rescued: 0,
            coverage: Coverage::default(),
            custom: scenario
                .hooks
                .invariants
                .iter()
                .map(|(name, make)| (name.clone(), make()))
                .collect(),
            harm: None,
            time: Timestamp(0),
            epoch: Epoch(0),
            round: Round(0),
            commit: CommitIndex(0),
            skipped_ever: 0,
            equivocations: 0,
            history: History { anchors: none.clone(), skips: none, ..History::default() },
            violations: Vec::new(),
        }
    }

    pub(super) fn begin(&mut self, started: Instant, window: Range<Duration>) {
        (self.started, self.window) = (started, window);
    }

    /// Only the first violation of each invariant is kept.
    pub(super) fn violate(&mut self, invariant: &str, detail: String) {
        if self.violations.iter().all(|known| known.invariant != invariant) {
            let at = Duration::from_millis(self.started.elapsed().as_millis() as u64);
            self.violations.push(Violation { invariant: invariant.into(), detail, at });
        }
    }

    fn is_first(
        &mut self,
        report: Result<bool, ValidatorId>,
        invariant: &str,
        what: &str,
        index: CommitIndex,
        by: ValidatorId,
    ) -> bool {
        report.unwrap_or_else(|other| {
            self.violate(
                invariant,
                format!("validators {other} and {by} differ in {what} commit {index}"),
            );
            false
        })
    }

    pub(super) fn event(&mut self, by: ValidatorId, event: &Event) {
        self.harm.iter_mut().for_each(|harm| harm.event(by, event));
        if let Some(detail) = self.coverage.event(event) {
            self.violate("receipts-for-all", detail);
        }
        match event {
            Event::Committed(commit) => self.committed(by, commit),
            Event::Executed(executed) => self.executed(by, executed),
            Event::Reached(round) => self.round = self.round.max(*round),
            Event::Equivocation(_) => self.equivocations += 1,
            Event::Swapped(schedule)
                if self
                    .history
                    .standings
                    .last()
                    .is_none_or(|last| last.commit < schedule.commit) =>
            {
                let (at, demoted) = (self.started.elapsed(), schedule.demoted.clone());
                self.history.standings.push(StandingChange {
                    at,
                    commit: schedule.commit,
                    demoted,
                });
            }
            _ => {}
        }
        let failed =
            |(name, check): &mut (String, Check)| Some((name.clone(), check(by, event).err()?));
        for (name, detail) in self.custom.iter_mut().filter_map(failed).collect::<Vec<_>>() {
            self.violate(&name, detail);
        }
    }

    fn committed(&mut self, by: ValidatorId, commit: &Commit) {
        let report = self.commits.report((commit.epoch, commit.index), commit.digest, by);
        if !self.is_first(report, AGREEMENT[0], "the digest of", commit.index, by) {
            return;
        }
        (self.epoch, self.commit) = (self.epoch, self.commit).max((commit.epoch, commit.index));
        self.harm.iter_mut().for_each(|harm| harm.committed(commit));
        self.skipped_ever += commit.skipped.len() as u64;
        if commit.anchor.round > Round(REMEMBERED_ROUNDS) {
            self.signed =
                self.signed.split_off(&(commit.epoch, commit.anchor.round - REMEMBERED_ROUNDS));
        }
        if self.window.contains(&self.started.elapsed()) {
            self.history.anchors[commit.anchor.author.index()] += 1;
            commit
                .skipped
                .iter()
                .for_each(|skipped| self.history.skips[skipped.author.index()] += 1);
        }
    }

    pub(super) fn scheduled(&mut self, by: ValidatorId, epoch: Epoch, schedule: &Schedule) {
        let report = self.schedules.report(
            (epoch, schedule.commit),
            blake3::hash(&codec::encode(schedule)),
            by,
        );
        self.is_first(report, AGREEMENT[1], "the schedule after", schedule.commit, by);
    }

    fn executed(
        &mut self,
        by: ValidatorId,
        Executed { commit, transactions, state, .. }: &Executed,
    ) {
        if let Some(state) = state {
            let report = self.states.report(commit.index, *state, by);
            self.is_first(report, AGREEMENT[2], "the application's state after", commit.index, by);
        }
        let ids: Vec<[u8; 32]> =
            transactions.iter().map(|id| id.0).chain([commit.digest.0]).collect();
        let report = self.executions.report(commit.index, blake3::hash(ids.as_flattened()), by);
        if self.is_first(report, AGREEMENT[2], "the transactions of", commit.index, by) {
            let windows = &self.dedup_windows;
            let window = windows[(commit.epoch.0 as usize).min(windows.len() - 1)];
            self.deduplicated = self.deduplicated.min(window);
            for id in transactions.iter() {
                self.transaction(id, commit.index);
                self.deduplicated = (self.deduplicated + 1).min(window);
            }
            if std::mem::replace(&mut self.time, commit.time) > commit.time {
                self.violate(
                    "time-never-falls",
                    format!("commit {} is earlier than the one before", commit.index),
                );
            }
        }
    }

    fn transaction(&mut self, id: &TransactionId, commit: CommitIndex) {
        let key = brief(&id.0);
        match self.executed.insert(key, self.executed_count) {
            Some(earlier)
                if self.never_repeats || self.executed_count - earlier <= self.deduplicated =>
            {
                self.violate("executes-once", format!("commit {commit} executes {id} again"));
            }
            Some(_) => {}
            None => self.recent.push_back(key),
        }
        self.executed_count += 1;
        if self.recent.len() > REMEMBERED_TRANSACTIONS
            && let Some(oldest) = self.recent.pop_front()
        {
            self.executed.remove(&oldest);
        }
        if !self.awaited.is_empty()
            && self.awaited.remove(&key).is_some_and(|(_, measured)| measured)
        {
            self.rescued += 1;
        }
    }

    /// Expects a transaction that `validator` accepted to execute.
    pub(super) fn expect(&mut self, id: &TransactionId, validator: ValidatorId, measured: bool) {
        if self.executed.contains_key(&brief(&id.0)) {
            self.rescued += u64::from(measured);
        } else {
            self.awaited.insert(brief(&id.0), (validator, measured));
        }
    }

    /// A header or a vote has left validator `by`.
    pub(super) fn signed(
        &mut self,
        by: ValidatorId,
        epoch: Epoch,
        vertex: VertexId,
        digest: HeaderDigest,
    ) {
        let digest = brief(&digest.0);
        if *self
            .signed
            .entry((epoch, vertex.round))
            .or_default()
            .entry((by, vertex.author))
            .or_insert(digest)
            != digest
        {
            self.violate("signs-once", format!("validator {by} signed two headers of {vertex}"));
        }
    }
}
