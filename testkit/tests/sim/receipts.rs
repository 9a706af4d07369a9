//! Every executed transaction gets a receipt, whatever keeps its checkpoint from being signed.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::messages::{FromPeer, HistoryMessage, Outgoing, PeerMessage, Sealed};
use hammerhead_actors::protocol::{Checkpoint, CommitIndex, ProtocolVersion, ValidatorId};
use hammerhead_actors::{Application, Bytes, CommitInfo, Event, Role};
use hammerhead_testkit::{Fault, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::lifecycle::forgetful;
use crate::support::*;

/// Whether `message` is a signature on a checkpoint other than those that are `spared`.
fn is_lost(message: &HistoryMessage, spared: fn(&Checkpoint) -> bool) -> bool {
    match message {
        HistoryMessage::Vote(checkpoint, _) => !spared(checkpoint),
        HistoryMessage::Certified(certified) => !spared(&certified.checkpoint),
        _ => false,
    }
}

/// These validators send no signatures but on the checkpoints that are `spared`.
fn reticent(validators: &[u16], spared: fn(&Checkpoint) -> bool) -> Fault {
    rule(validators.to_vec(), move |outgoing: Outgoing, next, _| match &outgoing.message {
        PeerMessage::History(message) if is_lost(message, spared) => {}
        _ => next.send(outgoing),
    })
}

fn is_ending(checkpoint: &Checkpoint) -> bool {
    checkpoint.next.is_some()
}

/// Checks that A ends up with the certificates of all the checkpoints that it made in the first
/// `span`, and that under protocol 1 the same faults cost it some.
#[track_caller]
fn assert_only_protocol_1_leaves_a_gap(scenario: &Scenario, span: Duration) {
    for protocol in [ProtocolVersion::V1, ProtocolVersion::V2] {
        let mut scenario = scenario.clone().parameters(|parameters| parameters.protocol = protocol);
        let sealed = Tape::of(&mut scenario, |Sealed(checkpoint)| Some(checkpoint.commit));
        let certified = Tape::of(&mut scenario, |event| {
            if let Event::Checkpointed(checkpoint) = event { Some(checkpoint.commit) } else { None }
        });
        passing(&scenario);
        let made = BTreeSet::from_iter(sealed.within(A, 0..span.as_millis() as u64));
        let gaps = &made - &certified.by(A).map(|seen| seen.what).collect();
        assert_eq!(gaps.is_empty(), protocol == ProtocolVersion::V2, "{gaps:?} of {made:?}");
    }
}

#[test]
fn an_epoch_does_not_end_before_its_other_checkpoints_are_certified() {
    let scenario = light().duration(secs(5)).change(secs(2), [1, 1, 1, 2]);
    let scenario = scenario.fault(reticent(&[A, B, C, D], is_ending).until(secs(4)));
    assert_only_protocol_1_leaves_a_gap(&scenario, secs(3));
}

#[test]
fn a_validator_that_left_an_epoch_without_a_certificate_gets_it_in_the_next() {
    let deaf = rule([A], |heard: FromPeer, next, _| {
        if !is_lost(&heard.message, is_ending) {
            next.send(heard);
        }
    });
    let scenario = light().duration(secs(9)).change(secs(2), [1, 1, 1, 1, 1]);
    assert_only_protocol_1_leaves_a_gap(&scenario.fault(deaf.until(secs(4))), secs(3));
}

#[test]
fn nobody_skips_past_a_checkpoint_that_needs_its_signature() {
    // C sleeps, and D signs only snapshots, so that C has to skip to one.
    let snapshots_only = reticent(&[D], |checkpoint| checkpoint.snapshot.is_some());
    let scenario = forgetful().parameters(|parameters| parameters.snapshot_bytes = 3 << 20);
    let scenario = scenario.duration(secs(11)).fault(snapshots_only.byzantine());
    let scenario = scenario.fault(Fault::crash([C]).at(millis(200)).until(secs(8)));
    assert_only_protocol_1_leaves_a_gap(&scenario, secs(8));
}

#[test]
fn the_invariant_notices_a_checkpoint_that_is_passed_over() {
    let scenario = light().change(secs(2), [1, 1, 1]).each_node(|_, node| {
        node.wrap_fn(Role::Checkpointer, |envelope| {
            if envelope.get::<Sealed>().is_none_or(|Sealed(checkpoint)| is_ending(checkpoint)) {
                envelope.pass_on();
            }
        })
    });
    assert_eq!(scenario.simulate(1).unwrap().violations[0].invariant, "receipts-for-all");
}

/// What an application's database holds: its last commit, and its count of transactions.
type Database = Arc<Mutex<(CommitIndex, u64)>>;

/// A counter whose every commit is on disk at once, and for good.
struct Durable {
    database: Database,
    count: u64,
}

impl Application for Durable {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        self.count += 1;
        self.count.to_string().into()
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        *self.database.lock() = (commit.index, self.count);
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(self.database.lock().0)
    }
}

#[test]
fn a_checkpoint_covers_the_results_that_a_replay_does_not_give_again() {
    let (cut, databases) = (millis(600), Mutex::new(BTreeMap::<ValidatorId, Database>::new()));
    let scenario = light().duration(secs(2)).each_application(move |validator| {
        let database = databases.lock().entry(validator).or_default().clone();
        let count = database.lock().1;
        Durable { database, count }
    });
    // D keeps its power, and so shows what the others must sign.
    let mut scenario = scenario.fault(Fault::power_loss([A, B, C]).at(cut).lasts(millis(100)));
    let sealed = Tape::of(&mut scenario, |Sealed(checkpoint)| Some(checkpoint));
    passing(&scenario);
    let next = sealed.by(D).find(|seen| seen.at > cut + millis(100)).unwrap().what;
    for validator in [A, B, C] {
        assert!(sealed.by(validator).any(|seen| seen.restarts == 1 && seen.what == next));
    }
}
