//! Votes that go to everyone: what they save, when nodes choose them, and how they can be abused.

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_actors::Event;
use hammerhead_actors::config::VotesTo;
use hammerhead_actors::messages::{Committed, FromValidator, Outgoing, PeerMessage, VerifyingTook};
use hammerhead_actors::protocol::ValidatorId;
use hammerhead_testkit::{Fault, Network, Preset, Scenario, millis, secs};

use crate::cunning::small_headers;
use crate::support::*;

/// Every message takes 50 ms.
fn wide() -> Network {
    Network::regions(vec![vec![100.0]])
}

fn far_apart() -> Scenario {
    Scenario::validators(4).network(wide()).load(50).tx_size(16).duration(secs(4))
}

fn voting(scenario: Scenario, to: VotesTo) -> Scenario {
    scenario.tuning(|tuning| tuning.votes_to = to)
}

fn bundles(scenario: &mut Scenario) -> Tape<()> {
    Tape::of(scenario, |sent: Outgoing| matches!(sent.message, PeerMessage::Votes(_)).then_some(()))
}

#[test]
fn a_round_takes_two_delays_in_place_of_three() {
    for (to, delays) in [(VotesTo::Author, 3), (VotesTo::Everyone, 2), (VotesTo::Auto, 2)] {
        let mut scenario = voting(far_apart(), to);
        let rounds = rounds(&mut scenario);
        flawless(&scenario);
        let round_millis = 3000 / rounds.within(A, 1000..4000).len();
        assert!((50 * delays..50 * delays + 15).contains(&round_millis), "{to:?}: {round_millis}");
    }
}

#[test]
fn nodes_choose_it_only_on_long_links_with_room() {
    let thin = far_apart().network(Network::lan().bandwidth(0.3)).load(20);
    for (place, mut scenario, is_chosen) in [
        ("a wide area", far_apart(), true),
        ("a LAN", far_apart().network(Network::lan()), false),
        ("a thin link", thin, false),
        ("relays", far_apart().topology(hammerhead_testkit::Topology::sentries()), true),
        ("the paper", far_apart().preset(Preset::Paper), false),
    ] {
        let (bundles, rounds) = (bundles(&mut scenario), rounds(&mut scenario));
        flawless(&scenario);
        assert!(!rounds.within(A, 3000..4000).is_empty(), "{place}");
        assert_eq!(!bundles.within(A, 3000..4000).is_empty(), is_chosen, "{place}");
    }
}

#[test]
fn a_validator_that_hears_only_the_votes_for_its_own_headers_keeps_up() {
    let deaf = rule([D], |heard: FromValidator, next, _| {
        if !matches!(heard.message, PeerMessage::Votes(_)) {
            next.send(heard);
        }
    });
    let mut scenario = voting(far_apart(), VotesTo::Everyone).fault(deaf);
    let fetches = Tape::of(&mut scenario, |sent: Outgoing| {
        matches!(sent.message, PeerMessage::Fetch(_)).then_some(())
    });
    let executions = executions(&mut scenario);
    flawless(&scenario);
    assert!(executions.by(D).count() + 2 >= executions.by(A).count());
    assert_eq!(fetches.by(A).count(), 0);
}

#[test]
fn validators_store_different_signers_for_one_vertex_and_restart_from_them() {
    let scenario = voting(far_apart().network(Network::aws()), VotesTo::Everyone);
    let mut scenario =
        scenario.fault(Fault::power_loss([A, B, C, D]).at(secs(2)).lasts(millis(100)));
    let (vertices, executions) = (vertices(&mut scenario), executions(&mut scenario));
    passing(&scenario);
    let mut signers = BTreeMap::<_, BTreeSet<Vec<ValidatorId>>>::new();
    for Seen { what: vertex, .. } in vertices.all() {
        signers.entry(vertex.id()).or_default().insert(vertex.signers().iter().collect());
    }
    assert!(signers.values().any(|sets| sets.len() > 1));
    assert!(executions.within(A, 3000..4000).len() > 2);
}

#[test]
fn bad_votes_sent_to_everyone_get_only_their_sender_blamed_and_only_once() {
    let base = voting(far_apart(), VotesTo::Everyone).load_to([A, B, C]);
    let crashed = flawless(&base.clone().fault(Fault::crash([D]))).latency_ms.mean;
    for scenario in [base.clone().duration(secs(8)), base.real_bls().duration(secs(2))] {
        let mut scenario = scenario.fault(Fault::bad_votes([D]));
        let blamed = Tape::in_context(&mut scenario, |event, node| match event {
            Event::BadMessage(peer, _) => node.committee().validator(&peer),
            _ => None,
        });
        let mean = flawless(&scenario).latency_ms.mean;
        assert!(mean < 1.2 * crashed, "{mean} against {crashed}");
        for honest in [A, B, C] {
            let blamed = Vec::from_iter(blamed.by(honest).map(|seen| seen.what.0));
            // Jobs that were under way together may each find it.
            assert!(
                (1..=3).contains(&blamed.len()) && blamed.iter().all(|peer| *peer == D),
                "{blamed:?}"
            );
        }
    }
}

#[test]
fn an_equivocator_gets_no_honest_voter_blamed() {
    let mut scenario = voting(far_apart(), VotesTo::Everyone).fault(Fault::equivocate([D]));
    let complaints = Tape::of(&mut scenario, |event| match event {
        Event::BadMessage(_, cause) => Some(cause),
        _ => None,
    });
    assert!(passing(&scenario).commits > 10);
    assert!(
        [A, B, C].into_iter().all(|by| complaints.by(by).count() == 0),
        "{:?}",
        complaints.all()
    );
}

#[test]
fn faults_that_hide_vertices_still_do_so() {
    let run = |fault: Fault| {
        let mut scenario = voting(small_headers(), VotesTo::Everyone).fault(fault.at(millis(200)));
        let commits = Tape::of(&mut scenario, |Committed(commit)| Some(commit));
        let timeouts = Tape::of(&mut scenario, |event| match event {
            Event::LeaderTimedOut(anchor) => Some(anchor),
            _ => None,
        });
        let fetches = Tape::of(&mut scenario, |sent: Outgoing| {
            matches!(sent.message, PeerMessage::Fetch(_)).then_some(())
        });
        flawless(&scenario);
        let bytes = commits.by(A).map(|seen| seen.what.batches().map(|batch| batch.bytes).sum());
        let largest: Option<u32> = bytes.max();
        (largest.unwrap(), timeouts.by(A).count(), fetches.by(C).count())
    };
    // A header is full with one batch of empty transactions, which has a quarter of its bytes.
    assert!(run(Fault::bloat([D])).0 > 3 * 2000);
    assert!(run(Fault::stray_batches([D])).0 < 1000);
    assert!(run(Fault::late_leader([D], millis(400))).1 > 0);
    assert!(run(Fault::selective([D])).2 > 0);
}

#[test]
fn vertices_that_are_certified_in_private_and_given_to_one_validator_cost_little() {
    let scenario = Scenario::validators(7).network(wide()).load(20).tx_size(16).load_to(0..5);
    // They have to be seen at it first, and to lose their slots as leaders.
    let scenario = scenario.warmup(secs(5)).duration(secs(2));
    let crashed = flawless(&scenario.clone().fault(Fault::crash([5, 6]))).latency_ms.mean;
    let scenario = scenario.fault(Fault::selective([5, 6]).at(secs(1)));
    let mean = flawless(&scenario).latency_ms.mean;
    assert!(mean < 1.5 * crashed, "{mean} against {crashed}");
}

#[test]
fn on_a_lan_a_rounds_certificates_have_the_same_signers_and_are_verified_together() {
    let mut scenario = Scenario::validators(7).load(100).tx_size(16).duration(secs(1));
    let (vertices, jobs) =
        (vertices(&mut scenario), Tape::of(&mut scenario, |_: VerifyingTook| Some(())));
    flawless(&scenario);
    let by_all = vertices.by(A).filter(|seen| seen.what.signers().len() == 7).count();
    let (all, jobs) = (vertices.by(A).count(), jobs.by(A).count());
    assert!(by_all * 10 >= all * 8 && jobs * 7 <= all * 3, "{by_all} of {all} in {jobs} jobs");
}

#[test]
fn a_light_load_takes_fewer_rounds() {
    let rounds_under = |load| {
        let mut scenario = Scenario::validators(4).load(load).tx_size(16).duration(secs(2));
        let rounds = rounds(&mut scenario);
        flawless(&scenario);
        rounds.within(A, 1000..2000).len()
    };
    let (light, full) = (rounds_under(100), rounds_under(600));
    assert!(light <= 45 && full >= 85, "{light} and {full}");
}
