//! Changes of committee, snapshots and pruning, under faults.

use std::collections::VecDeque;
use std::sync::Arc;

use hammerhead_actors::config::Tuning;
use hammerhead_actors::messages::{Destination, HistoryMessage, Outgoing, PeerMessage, Sealed};
use hammerhead_actors::protocol::{CommitIndex, Epoch, Nonce, Stake, Transaction, ValidatorId};
use hammerhead_actors::store::{Column, Store};
use hammerhead_actors::{Bytes, Event};
use hammerhead_testkit::{Fault, Network, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::support::*;

/// A snapshot every eight commits, and no history beyond what they need.
pub(crate) fn forgetful() -> Scenario {
    let scenario = light().parameters(|parameters| parameters.snapshot_bytes = 1 << 20);
    scenario
        .parameters(|parameters| parameters.gc_depth = 10)
        .tuning(|tuning| tuning.keep_bytes = 0)
}

fn epochs(scenario: &mut Scenario) -> Tape<Epoch> {
    Tape::of(
        scenario,
        |event| if let Event::Epoch(next) = event { Some(next.epoch()) } else { None },
    )
}

pub(crate) fn restores(scenario: &mut Scenario) -> Tape<CommitIndex> {
    Tape::of(
        scenario,
        |event| if let Event::Restored(commit) = event { Some(commit) } else { None },
    )
}

type Lie = fn(&mut HistoryMessage);

/// `liar` rewrites what it says about history.
fn lying(liar: u16, lie: Lie) -> Fault {
    rule([liar], move |mut outgoing: Outgoing, next, _| {
        if let PeerMessage::History(message) = &mut outgoing.message {
            lie(Arc::make_mut(message));
        }
        next.send(outgoing);
    })
}

#[test]
fn validators_join_and_leave_across_continents_with_a_short_pause() {
    let scenario = Scenario::validators(4).network(Network::aws()).load(100).duration(secs(20));
    let mut scenario = scenario.change(secs(3), [1, 1, 1, 1, 1, 2]).change(secs(11), [2, 1, 1]);
    let (epochs, executions) = (epochs(&mut scenario), executions(&mut scenario));
    flawless(&scenario);
    for validator in 0..6 {
        assert_eq!(epochs.by(validator).next_back().unwrap().what, Epoch(2));
    }
    let applied: Vec<_> = executions.by(A).collect();
    for (before, after) in applied.iter().zip(&applied[1..]) {
        assert!(
            after.what == before.what + 1 && after.at < before.at + secs(3),
            "{before:?} {after:?}"
        );
    }
}

#[test]
fn a_power_loss_anywhere_in_a_change_loses_nothing() {
    let scenario = forgetful().duration(millis(1200)).change(millis(100), [1, 1, 1]);
    for (victim, step) in [A, D].into_iter().cycle().zip((20..320).step_by(5)) {
        passing(
            &scenario.clone().fault(Fault::power_loss([victim]).at_step(step).lasts(millis(50))),
        );
    }
}

/// D sleeps through two changes and all history, and must come back by way of a snapshot.
fn complaints_of_a_sleeper(liar: u16, lie: Lie) -> Vec<String> {
    // By then nothing is held for the newcomer's download any more.
    let wakes = secs(40);
    let scenario =
        forgetful().duration(wakes + secs(1)).fault(Fault::crash([D]).at(millis(500)).until(wakes));
    let scenario = scenario.change(secs(1), [1; 5]).change(secs(3), [2, 1, 1, 1]);
    // The liar answers first.
    let honest = [A, B, C].into_iter().filter(|each| *each != liar);
    let mut scenario =
        scenario.fault(lying(liar, lie)).fault(Fault::slow(honest, millis(20)).at(wakes));
    let restores = restores(&mut scenario);
    let complaints = Tape::of(&mut scenario, |event| {
        if let Event::BadMessage(_, cause) = event { Some(cause) } else { None }
    });
    passing(&scenario);
    assert!(restores.by(D).next().is_some());
    complaints.by(D).map(|seen| seen.what).collect()
}

#[test]
fn a_sleeper_rejoins_after_two_changes_whatever_one_peer_tells_it() {
    let lies: [(Lie, &str); 3] = [
        (
            |message| {
                if let HistoryMessage::Chunk(_, Some(chunk)) = message {
                    *chunk = "false".into();
                }
            },
            "a chunk of a snapshot is false",
        ),
        (
            |message| {
                if let HistoryMessage::Holdings(holdings) = message {
                    holdings
                        .snapshot
                        .iter_mut()
                        .for_each(|offer| offer.checkpoint.commit.0 += 1000);
                }
            },
            "the checkpoint of a snapshot is false",
        ),
        (
            |message| {
                if let HistoryMessage::Handover(handover) = message {
                    handover.members[0].stake = Stake(1000);
                }
            },
            "a handover is false",
        ),
    ];
    for (lie, complaint) in lies {
        // Not every peer is asked for everything, so each takes its turn at lying.
        let heard = [A, B, C].map(|liar| complaints_of_a_sleeper(liar, lie)).concat();
        assert!(heard.iter().any(|cause| cause == complaint), "{complaint}: {heard:?}");
    }
}

#[test]
fn forged_checkpoint_votes_stop_no_checkpoint() {
    let mut scenario = light().fault(lying(A, |message| {
        if let HistoryMessage::Vote(_, signature) = message {
            signature.0[0] ^= 1;
        }
    }));
    let certified = Tape::of(&mut scenario, |event| {
        if let Event::Checkpointed(checkpoint) = event { Some(checkpoint.commit) } else { None }
    });
    flawless(&scenario);
    assert!([B, C, D].into_iter().all(|validator| certified.by(validator).count() >= 2));
}

#[test]
fn history_is_kept_until_a_later_snapshot_is_certified() {
    // A keeps to itself both its signatures and the certificates that it could make with them.
    let signs_no_checkpoint = rule([A], |outgoing: Outgoing, next, _| match &outgoing.message {
        PeerMessage::History(message)
            if matches!(**message, HistoryMessage::Vote(..) | HistoryMessage::Certified(_)) => {}
        _ => next.send(outgoing),
    });
    let scenario = forgetful().duration(secs(8)).fault(signs_no_checkpoint.byzantine());
    // Without D, nothing is certified: before the first snapshot, or after a few.
    for asleep_from in [millis(200), secs(2)] {
        let mut scenario = scenario.clone().fault(Fault::crash([D]).at(asleep_from).until(secs(6)));
        let pruned =
            Tape::of(&mut scenario, |event| matches!(event, Event::Pruned(_)).then_some(()));
        passing(&scenario);
        assert!(pruned.by(B).any(|seen| seen.at > secs(6)), "pruning goes on once D signs again");
    }
}

#[test]
fn history_is_pruned_although_certificates_come_many_snapshots_late() {
    let mut held = VecDeque::new();
    let mut scenario =
        forgetful().duration(secs(6)).fault(rule([A, B, C, D], move |sealed: Sealed, next, _| {
            held.push_back(sealed);
            held.drain(..held.len().saturating_sub(5)).for_each(|late| next.send(late));
        }));
    let pruned = Tape::of(&mut scenario, |event| matches!(event, Event::Pruned(_)).then_some(()));
    passing(&scenario);
    assert!(pruned.by(A).count() >= 2);
}

#[test]
fn a_peer_whose_round_trip_outlasts_three_snapshots_downloads_one() {
    let scenario =
        forgetful().duration(secs(4)).fault(Fault::crash([D]).at(millis(200)).until(secs(3)));
    let mut scenario = scenario.fault(Fault::slow([D], millis(1500)));
    let restores = restores(&mut scenario);
    passing(&scenario);
    assert!(restores.by(D).next().is_some());
}

#[test]
fn seeds_that_once_left_a_validator_behind_pass() {
    for seed in [1083, 1257, 1755] {
        assert_eq!(Scenario::default().drawn(seed).simulate(seed).unwrap().violations, []);
    }
}

#[test]
fn an_archive_that_is_cut_off_says_so_and_skips_nothing() {
    let scenario =
        forgetful().duration(secs(2)).fault(Fault::crash([D]).at(millis(200)).until(secs(6)));
    let mut scenario = scenario.each_node(|ValidatorId(me), node| {
        let mut tuning = Tuning::default();
        tuning.archive = true;
        if me == D { node.tuning(tuning) } else { node }
    });
    let restores = restores(&mut scenario);
    let report = scenario.simulate(1).unwrap();
    assert!(report.violations[0].detail.contains("peers have pruned"), "{report:?}");
    assert_eq!(restores.all().len(), 0);
}

/// What `columns` of A's disk hold after a run that passes.
fn left_on_disk(scenario: Scenario, columns: &[Column]) -> Vec<(Bytes, Bytes)> {
    records_in(&*disk_after(scenario), columns)
}

fn disk_after(scenario: Scenario) -> Arc<dyn Store> {
    let disk = Arc::new(Mutex::new(None::<Arc<dyn Store>>));
    let noted = disk.clone();
    passing(&scenario.each_store(move |_, store| {
        noted.lock().get_or_insert(store.clone());
        store
    }));
    disk.lock().take().unwrap()
}

fn records_in(disk: &dyn Store, columns: &[Column]) -> Vec<(Bytes, Bytes)> {
    let all = |column: &Column| disk.scan(*column, &[][..]..&[0xff; 64][..], usize::MAX).unwrap();
    columns.iter().flat_map(all).collect()
}

#[test]
fn batches_that_are_never_ordered_count_as_history_and_are_pruned_across_a_restart() {
    const JUNK_BYTES: usize = 20_000;
    let litters = rule([D], |outgoing: Outgoing, next, _| {
        if let PeerMessage::Header(header, _) = &outgoing.message {
            let mut junk = Vec::new();
            Transaction::new(Nonce([0; 16]), header.round.0.to_be_bytes().repeat(JUNK_BYTES / 8))
                .encode_into(&mut junk);
            next.send(Outgoing {
                to: Destination::Everyone,
                message: PeerMessage::Batch(junk.into()),
            });
        }
        next.send(outgoing);
    });
    let scenario = forgetful().duration(secs(30)).tuning(|tuning| tuning.keep_bytes = 2 << 20);
    let scenario =
        scenario.fault(litters.byzantine()).fault(Fault::crash([A]).at(secs(3)).lasts(millis(200)));
    let batches = left_on_disk(scenario, &[Column::Batches]).into_iter().map(|(_, batch)| batch);
    let rounds = batches
        .filter(|batch| batch.len() > JUNK_BYTES)
        .map(|junk| u64::from_be_bytes(*junk.last_chunk().unwrap()));
    let oldest = rounds.min().unwrap();
    assert!(oldest > 300, "of 600 rounds, the junk of {oldest} is still there");
}

#[test]
fn the_store_levels_off_at_the_configured_size() {
    // That outlasts the BatchStore's cache, which keeps a batch from being pruned.
    const KEEP: u64 = 4 << 20;
    // Snapshots come on top of `keep_bytes`, so they are weighed apart.
    let stored_after = |seconds| {
        let scenario = forgetful().load(200).tx_size(2000).duration(secs(seconds));
        let scenario = scenario.parameters(|parameters| parameters.dedup_window = 500);
        let disk = disk_after(scenario.tuning(|tuning| tuning.keep_bytes = KEEP));
        let bytes = |columns: &[Column]| -> u64 {
            let records = records_in(&*disk, columns);
            records.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum()
        };
        (bytes(Column::ALL), bytes(&[Column::Snapshots]))
    };
    // Three and five times as much as is kept has passed, and each validator's record of executed
    // batches is full.
    let ((earlier, _), (later, snapshots)) = (stored_after(25), stored_after(40));
    assert!(
        (KEEP * 3 / 4..KEEP * 5 / 4).contains(&(later - snapshots)) && later < earlier + KEEP / 8,
        "{earlier}, {later}, {snapshots}"
    );
}
