//! Crashes at every step, and disks that come back other than they were left.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use hammerhead_actors::messages::{Committed, Executed, Scheduled};
use hammerhead_actors::protocol::{CommitIndex, Round, StateDigest, ValidatorId};
use hammerhead_actors::store::{MemoryStore, Store};
use hammerhead_actors::{Application, Bytes, CommitInfo};
use hammerhead_testkit::{Fault, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::disks::Tapped;
use crate::support::*;

/// Strikes A before each of its first writes and sends in turn. Gives the numbers of commits that
/// it had made by then.
fn sweep(strike: fn([u16; 1]) -> Fault) -> BTreeSet<u64> {
    let commits_before = |step| {
        let mut scenario = light()
            .duration(ROUND * 12)
            .parameters(|parameters| parameters.window = 2)
            .fault(strike([A]).at_step(step).lasts(ROUND));
        let commits = Tape::of(&mut scenario, |Committed(commit)| Some(commit.index));
        let amnesias = amnesias(&mut scenario);
        passing(&scenario);
        // Peers would cover up a missing sync, by telling A what it had signed.
        assert!(amnesias.all().is_empty(), "step {step} lost something that was signed");
        assert_eq!(commits.by(A).next_back().unwrap().restarts, 1, "step {step}");
        commits.by(A).filter(|seen| seen.restarts == 0).count() as u64
    };
    (1..=120).map(commits_before).collect()
}

/// From before the first commit until after the second swap.
const SWEPT_COMMITS: [u64; 6] = [0, 1, 2, 3, 4, 5];

#[test]
fn a_power_loss_between_any_two_steps_loses_no_promise() {
    assert!(sweep(Fault::power_loss).is_superset(&SWEPT_COMMITS.into()));
}

#[test]
fn a_crash_between_any_two_steps_keeps_commits_and_schedule_in_step() {
    assert!(sweep(Fault::crash).is_superset(&SWEPT_COMMITS.into()));
}

#[test]
fn the_whole_committee_can_lose_power_at_once() {
    for moment in (0..20).map(|tick| millis(400 + 10 * tick)) {
        let blackout = Fault::power_loss([A, B, C, D]).at(moment).lasts(ROUND);
        let mut scenario = light().duration(secs(1)).fault(blackout);
        let amnesias = amnesias(&mut scenario);
        passing(&scenario);
        assert!(amnesias.all().is_empty());
    }
}

#[test]
fn what_was_accepted_while_cut_off_executes_once_after_a_restart() {
    let mut scenario = (light().load_to([A]).load(500).duration(millis(2700)))
        .fault(Fault::partition([A]).until(secs(4)))
        .fault(Fault::power_loss([A]).at(millis(2600)).until(secs(3)));
    let executed = Tape::of(&mut scenario, |executed: Executed| Some(executed.transactions.len()));
    let report = passing(&scenario);
    assert!(report.committed >= 1000 && report.committed + report.refused == report.submitted);
    assert_eq!(executed.within(B, 0..4000).iter().sum::<usize>(), 0);
    assert!(executed.by(B).map(|seen| seen.what as u64).sum::<u64>() >= report.committed);
}

/// Cuts A's power at `round`. Gives the records that it then reads, and its time to propose again.
fn cost_of_a_restart(round: u32) -> (usize, Duration) {
    let reads = Arc::new(AtomicUsize::new(0));
    let counter = reads.clone();
    let mut scenario = (light().load(1).duration(ROUND * (round + 40)))
        .parameters(|parameters| (parameters.gc_depth, parameters.dedup_window) = (10, 5))
        // A snapshot every 40 commits, so that the shorter history is past its first too.
        .parameters(|parameters| parameters.snapshot_bytes = 5 << 20)
        .fault(Fault::power_loss([A]).at_round(round.into()).lasts(ROUND))
        .each_store(move |ValidatorId(validator), disk| {
            let reads = if validator == A { counter.clone() } else { Arc::default() };
            // What it read before this start was to answer its peers' routine inquiries.
            reads.store(0, Ordering::Relaxed);
            Tapped::reads(disk, reads)
        });
    let databases: [Arc<Mutex<Rows>>; 4] = Default::default();
    scenario = scenario.each_node(move |validator, node| {
        node.application(Durable::open(databases[validator.index()].clone()))
    });
    let sent = headers_sent(&mut scenario);
    let schedules = Tape::of(&mut scenario, |Scheduled(schedule)| Some(schedule.last));
    passing(&scenario);
    let resumed = schedules.by(A).find(|seen| seen.restarts == 1).unwrap();
    // Only the commits since the last sync are made again, so the floor hardly falls even inside.
    assert!(resumed.what + 3 >= Round(round.into()), "{} after {round}", resumed.what);
    // Sending its last header again is not yet rejoining.
    let last = sent.by(A).filter(|seen| seen.restarts == 0).map(|seen| seen.what.round).max();
    let proposed = sent.by(A).find(|seen| Some(seen.what.round) > last).unwrap();
    (reads.load(Ordering::Relaxed), proposed.at - resumed.at)
}

fn assert_restarts_as_fast_as_after_200_rounds(round: u32) {
    // At any age rejoining takes about 200 or 400 ms, depending on where the crash falls.
    let (early, late) = ([200, 201, 202].map(cost_of_a_restart), cost_of_a_restart(round));
    let slowest = early.iter().map(|(_, time)| *time).max().unwrap();
    assert!(late.0 < early[0].0 * 3 / 2 && late.1 < slowest + ROUND, "{late:?} against {early:?}");
}

#[test]
fn a_restart_after_1000_rounds_costs_what_one_after_200_does() {
    assert_restarts_as_fast_as_after_200_rounds(1000);
}

#[test]
#[ignore = "slow"]
fn a_restart_after_20_000_rounds_costs_what_one_after_200_does() {
    assert_restarts_as_fast_as_after_200_rounds(20_000);
}

/// A restarts twice. What `backup` takes from its disk at the first is all that it has at the second.
fn restored(backup: fn(&MemoryStore) -> MemoryStore) -> Scenario {
    let disks = Mutex::new(Vec::<MemoryStore>::new());
    let scenario = light().load_to([B, C, D]).duration(secs(4));
    let scenario = [secs(1), secs(2)]
        .into_iter()
        .fold(scenario, |scenario, at| scenario.fault(Fault::crash([A]).at(at).lasts(millis(10))));
    scenario.each_store(move |validator, disk| -> Arc<dyn Store> {
        let disks = &mut *disks.lock();
        match &disks[..] {
            _ if validator != ValidatorId(A) => return disk,
            [] => disks.push(MemoryStore::default()),
            [first] => disks.extend([backup(first), first.clone()]),
            _ => drop(disks.pop()),
        }
        Arc::new(disks.last().unwrap().clone())
    })
}

#[test]
fn a_wiped_or_restored_validator_is_silent_until_it_cannot_contradict_itself() {
    for backup in [|_: &MemoryStore| MemoryStore::default(), MemoryStore::copy] {
        let mut scenario = restored(backup);
        let (amnesias, sent) = (amnesias(&mut scenario), headers_sent(&mut scenario));
        assert_eq!(flawless(&scenario).equivocations, 0);
        let rounds = |restarts| {
            sent.by(A).filter(move |seen| seen.restarts == restarts).map(|seen| seen.what.round)
        };
        let fence = amnesias.by(A).next().unwrap();
        assert_eq!(fence.restarts, 2);
        assert!(rounds(1).max().unwrap() <= fence.what && fence.what < rounds(2).min().unwrap());
    }
}

#[derive(Default, Clone, Copy)]
struct Rows {
    count: u64,
    applied: CommitIndex,
}

/// A counter with a database of its own, which outlives it.
struct Durable {
    working: Rows,
    database: Arc<Mutex<Rows>>,
}

impl Durable {
    fn open(database: Arc<Mutex<Rows>>) -> Self {
        let working = *database.lock();
        Self { working, database }
    }
}

impl Application for Durable {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        self.working.count += 1;
        Bytes::new()
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        assert_eq!(commit.index, self.working.applied + 1);
        self.working.applied = commit.index;
        *self.database.lock() = self.working;
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(self.working.applied)
    }

    fn state_digest(&self) -> Option<StateDigest> {
        Some(StateDigest(blake3::hash(&self.working.count.to_le_bytes()).into()))
    }
}

#[test]
fn an_application_that_is_ahead_of_the_store_is_caught_up_with() {
    let databases: [Arc<Mutex<Rows>>; 4] = Default::default();
    flawless(&restored(MemoryStore::copy).each_node(move |validator, node| {
        node.application(Durable::open(databases[validator.index()].clone()))
    }));
}

#[test]
fn an_application_that_is_behind_the_store_is_replayed_to() {
    let mut scenario = (light().fault(Fault::crash([A]).at(secs(2)).lasts(ROUND)))
        .application(|| Durable::open(Arc::default()));
    let executions = executions(&mut scenario);
    passing(&scenario);
    assert_eq!(executions.by(A).find(|seen| seen.restarts == 1).unwrap().what, CommitIndex(1));
}
