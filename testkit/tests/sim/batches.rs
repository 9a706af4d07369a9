//! Under protocol 2 a batch executes once, expires, and is charged to its author.

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_actors::Event;
use hammerhead_actors::messages::{
    BatchAdopted, BatchReceived, BatchSealed, Committed, Executed, Incoming, Outgoing, Payload,
    PeerMessage,
};
use hammerhead_actors::protocol::{Batch, Nonce, ProtocolVersion, Transaction, TransactionId};
use hammerhead_testkit::{Fault, Network, Scenario, millis, secs};

use crate::cunning::small_headers;
use crate::support::*;

/// Runs `scenario`, and counts the transactions that A executed more than once.
fn repeats(mut scenario: Scenario) -> usize {
    let executed = Tape::of(&mut scenario, |executed: Executed| Some(executed.transactions));
    flawless(&scenario);
    let mut counts = BTreeMap::<TransactionId, usize>::new();
    for seen in executed.by(A) {
        seen.what.iter().for_each(|id| *counts.entry(*id).or_default() += 1);
    }
    counts.values().filter(|count| **count > 1).count()
}

#[test]
fn a_batch_that_is_named_again_after_a_flush_executes_again_only_under_protocol_1() {
    for window in [0, 1000] {
        let scenario = small_headers().parameters(|all| all.dedup_window = window);
        let scenario = scenario.fault(Fault::replay_batches([D]));
        assert!(repeats(scenario.clone().protocol(ProtocolVersion::V1)) > 0);
        assert_eq!(repeats(scenario), 0);
    }
}

#[test]
fn a_validator_that_copies_transactions_and_flushes_the_window_repeats_none_under_protocol_2() {
    const WINDOW: usize = 100;
    // For each batch that D hears of, it orders a copy, a window of junk, and a copy of an old one.
    let mut heard = Vec::<Batch>::new();
    let copier = rule([D], move |received: BatchReceived, next, node| {
        heard.push(received.batch.clone());
        let numbers = (heard.len() * WINDOW..).take(WINDOW);
        let empty = |number| Transaction::new(Nonce((number as u128).to_le_bytes()), "");
        let junk = Batch::of(&Vec::from_iter(numbers.map(empty)), node.committee().parameters());
        let old = heard[heard.len().saturating_sub(64)].clone();
        for content in [received.batch.clone(), junk.unwrap(), old] {
            let own = node.own_batches().seal(&[content]);
            next.send(BatchReceived::new(node.identity(), own.clone()));
            node.send(BatchAdopted::new(own));
        }
        next.send(received);
    });
    let scenario =
        light().load_to([A, B, C]).parameters(|all| all.dedup_window = WINDOW).fault(copier);
    assert!(repeats(scenario.clone().protocol(ProtocolVersion::V1)) > 0);
    assert_eq!(repeats(scenario), 0);
}

#[test]
fn a_batch_that_expires_is_sealed_again_and_executes_once_without_any_window() {
    let quick = millis(5);
    let scenario = light().load(20).load_to([A]).duration(secs(1));
    let mut scenario = scenario.parameters(|all| all.dedup_window = 0).tuning(|tuning| {
        (tuning.min_round_delay, tuning.idle_round_delay) = (quick, quick);
    });
    // For longer than a batch lives, nobody hears of A's.
    let lifetime = quick * 700;
    let unnamed = rule([A], |Payload(round, _), next, _| next.send(Payload(round, Vec::new())));
    let unsent = rule([A], |outgoing: Outgoing, next, _| {
        if !matches!(outgoing.message, PeerMessage::Batch(_) | PeerMessage::Adopt(_)) {
            next.send(outgoing);
        }
    });
    scenario = scenario.fault(unnamed.lasts(lifetime)).fault(unsent.lasts(lifetime));
    let sealed = Tape::of(&mut scenario, |sealed: BatchSealed| Some(sealed.batch.ids()[0]));
    assert_eq!(repeats(scenario), 0);
    let firsts = Vec::from_iter(sealed.by(A).map(|seen| seen.what));
    assert!(firsts.iter().filter(|id| **id == firsts[0]).count() > 1, "none expired");
}

#[test]
fn an_author_that_skips_to_a_snapshot_learns_which_of_its_batches_executed() {
    let scenario = light().load_to([D]).duration(secs(2)).tuning(|tuning| {
        (tuning.min_round_delay, tuning.idle_round_delay) = (millis(5), millis(5));
        tuning.keep_bytes = 0;
    });
    let scenario = scenario.parameters(|all| {
        (all.dedup_window, all.gc_depth, all.snapshot_bytes) = (0, 10, 4 << 20);
    });
    // D's batches still leave it and are carried, and it hears of that only after their expiry.
    let deaf = rule([D], |_: Incoming, _, _| ()).at(millis(500)).lasts(secs(5));
    let mut scenario = scenario.application(hammerhead_actors::apps::Counter::default).fault(deaf);
    let restored =
        Tape::of(&mut scenario, |event| matches!(event, Event::Restored(_)).then_some(()));
    assert_eq!(repeats(scenario), 0);
    assert!(restored.by(D).next().is_some());
}

#[test]
fn a_leader_carries_batches_which_are_ordered_sooner_for_it() {
    let far = || Scenario::validators(4).network(Network::aws()).load(100).duration(secs(5));
    let mut carrying = far();
    let authors = Tape::of(&mut carrying, |sealed: BatchSealed| Some(sealed.batch.reference()));
    let commits = Tape::of(&mut carrying, |Committed(commit)| Some(commit));
    let with = flawless(&carrying).latency_ms.mean;
    let without = flawless(&far().tuning(|tuning| tuning.no_carrying = true)).latency_ms.mean;
    assert!(with < 0.85 * without, "{with} ms with carrying, and {without} ms without");

    let of_b = BTreeSet::from_iter(authors.by(B).map(|seen| seen.what));
    let anchors = commits.by(A).filter_map(|seen| seen.what.certificates.last().cloned());
    let mut of_others = anchors.filter(|anchor| anchor.author.0 != B);
    assert!(of_others.any(|anchor| anchor.batches.iter().any(|batch| of_b.contains(batch))));
}

#[test]
fn leaders_stop_carrying_for_an_author_whose_batches_make_them_late() {
    let even = Network::regions(vec![vec![100.0]]);
    let scenario = Scenario::validators(4).network(even).load(40).load_to([A, B, C]);
    let mut scenario = scenario.duration(secs(20)).fault(Fault::private_batches([D]));
    let fetches = Tape::of(&mut scenario, |outgoing: Outgoing| {
        matches!(outgoing.message, PeerMessage::Fetch(_)).then_some(())
    });
    let commits = Tape::of(&mut scenario, |Committed(commit)| Some(commit.index));
    flawless(&scenario);
    let late = |span: std::ops::Range<u64>| fetches.within(B, span).len();
    assert!(late(0..10_000) > 0, "the fault never struck");
    assert!(late(10_000..20_000) * 10 < commits.within(B, 10_000..20_000).len());
}
