//! Each cunning kind of fault does what it says.

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_actors::messages::{AdoptionAsked, BatchReceived, Committed, FromValidator};
use hammerhead_actors::messages::{Outgoing, PeerMessage};
use hammerhead_actors::protocol::{BatchRef, Commit, ProtocolVersion, ValidatorId};
use hammerhead_testkit::{Fault, Scenario, millis};

use crate::support::*;

const HEADER_BYTES: usize = 8000;

/// Honest clients only, and headers that are quick to fill.
pub(crate) fn small_headers() -> Scenario {
    light().load_to([A, B, C]).parameters(|all| {
        (all.max_transaction_bytes, all.max_header_bytes) = (1000, HEADER_BYTES);
    })
}

fn commits(scenario: &mut Scenario) -> Tape<Commit> {
    Tape::of(scenario, |Committed(commit)| Some(Commit::clone(&commit)))
}

/// Each vertex then names only what its author has chosen.
fn without_carrying(scenario: Scenario) -> Scenario {
    scenario.tuning(|tuning| tuning.no_carrying = true)
}

fn ordered_for(author: u16, commits: &Tape<Commit>) -> Vec<BatchRef> {
    let vertices = commits.by(A).flat_map(|seen| seen.what.certificates);
    let own = vertices.filter(|vertex| vertex.author == ValidatorId(author));
    own.flat_map(|vertex| vertex.batches.clone()).collect()
}

#[test]
fn a_late_leader_delays_its_anchors_and_nothing_else_and_links_to_them() {
    let mut scenario = light().fault(Fault::late_leader([D], millis(100))).parameters(|all| {
        all.policy = "round-robin".into();
    });
    scenario = scenario.tuning(|tuning| tuning.fixed_leader_wait = true);
    let (vertices, commits) = (vertices(&mut scenario), commits(&mut scenario));
    flawless(&scenario);
    let anchors: BTreeSet<_> = commits.by(A).map(|seen| seen.what.anchor).collect();
    let last = anchors.last().unwrap().round;
    let at_a: BTreeMap<_, _> = vertices.by(A).map(|seen| (seen.what.id(), seen.at)).collect();
    let own = vertices.by(D).filter(|seen| seen.what.author.0 == D && seen.what.round < last);
    let mut late = 0;
    for Seen { what: vertex, at, .. } in own {
        let is_late = at_a[&vertex.id()] >= at + millis(100);
        assert_eq!(is_late, anchors.contains(&vertex.id()), "{}", vertex.id());
        assert!(vertex.round.0 == 1 || vertex.parents.contains(ValidatorId(D)));
        late += usize::from(is_late);
    }
    assert!(late > 5);
}

#[test]
fn a_slow_server_leaves_one_peer_in_turn_to_fetch_its_many_batches() {
    let mut scenario = light().load_to([A, B, C]).fault(Fault::slow_server([D]));
    let fetchers = Tape::of(&mut scenario, |outgoing: Outgoing| match outgoing.message {
        PeerMessage::Fetch(items) => Some(items.len()),
        _ => None,
    });
    let commits = commits(&mut scenario);
    flawless(&scenario);
    assert!(ordered_for(D, &commits).len() > 128 * 20);
    for (second, victim) in [C, A, B].into_iter().enumerate() {
        let span = second as u64 * 1000 + 300..second as u64 * 1000 + 900;
        let fetching =
            [A, B, C].into_iter().filter(|by| !fetchers.within(*by, span.clone()).is_empty());
        assert_eq!(Vec::from_iter(fetching), [victim]);
    }
}

#[test]
fn a_selective_validator_votes_for_nobody_and_its_vertices_must_be_fetched() {
    let mut scenario = light().load_to([A, B, C]).fault(Fault::selective([D]));
    let voters = Tape::of(&mut scenario, |FromValidator { from, message }| {
        matches!(message, PeerMessage::Vote(_)).then_some(from.0)
    });
    let fetches = Tape::of(&mut scenario, |outgoing: Outgoing| {
        matches!(outgoing.message, PeerMessage::Fetch(_)).then_some(())
    });
    flawless(&scenario);
    assert!(voters.all().iter().all(|seen| seen.what != D));
    assert!([A, B, C].into_iter().all(|honest| fetches.by(honest).count() > 5));
}

#[test]
fn bloat_brings_several_full_headers_into_one_commit() {
    // Under protocol 2 a header is full with one batch of empty transactions.
    let fullest = [(ProtocolVersion::V1, HEADER_BYTES), (ProtocolVersion::V2, HEADER_BYTES / 4)];
    for (protocol, full) in fullest {
        let mut scenario = small_headers().protocol(protocol).fault(Fault::bloat([D]));
        let commits = commits(&mut scenario);
        flawless(&scenario);
        let bytes =
            |commit: &Commit| commit.batches().map(|batch| batch.bytes as usize).sum::<usize>();
        let largest = commits.by(A).map(|seen| bytes(&seen.what)).max().unwrap();
        assert!(largest > 3 * full, "{largest}");
    }
}

#[test]
fn replay_batches_names_others_batches_after_a_window_of_its_own_transactions() {
    let scenario = without_carrying(small_headers()).parameters(|all| all.dedup_window = 1000);
    let mut scenario = scenario.fault(Fault::replay_batches([D]));
    let commits = commits(&mut scenario);
    flawless(&scenario);
    let honest =
        BTreeSet::from_iter([A, B, C].into_iter().flat_map(|by| ordered_for(by, &commits)));
    let named = ordered_for(D, &commits);
    let replayed = named.iter().position(|batch| honest.contains(batch)).unwrap();
    assert!(named[..replayed].iter().map(|batch| batch.bytes).sum::<u32>() >= 1000 * 20);
}

#[test]
fn an_adopt_flood_asks_for_new_batches_and_for_ordered_ones() {
    let scenario = light().load_to([A, B, C]).duration(millis(600));
    let mut scenario = scenario.fault(Fault::adopt_flood([D]));
    let asked = Tape::of(&mut scenario, |AdoptionAsked { batches, .. }| Some(batches));
    let commits = commits(&mut scenario);
    flawless(&scenario);
    let honest =
        BTreeSet::from_iter([A, B, C].into_iter().flat_map(|by| ordered_for(by, &commits)));
    for peer in [A, B, C] {
        let last = asked.by(peer).next_back().unwrap().what;
        assert!(last.len() > 384 && honest.contains(last.last().unwrap()));
    }
}

#[test]
fn stray_batches_reach_every_peer_and_are_never_ordered() {
    let mut scenario = small_headers().fault(Fault::stray_batches([D]));
    let received =
        Tape::of(&mut scenario, |received: BatchReceived| Some(received.batch.reference()));
    let commits = commits(&mut scenario);
    flawless(&scenario);
    let mut ordered = commits.by(A).flat_map(|seen| Vec::from_iter(seen.what.batches()));
    assert!(ordered.all(|batch| batch.bytes < 1000));
    for peer in [A, B, C] {
        assert!(received.by(peer).filter(|seen| seen.what.bytes > 1000).count() >= 7);
    }
}
