//! Networks in which not everybody is linked to everybody.

use std::collections::BTreeSet;

use hammerhead_actors::Event;
use hammerhead_actors::protocol::ValidatorId;
use hammerhead_testkit::{Fault, Network, Scenario, Topology, millis, secs};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::*;

fn mean_ms(scenario: Scenario) -> f64 {
    flawless(&scenario).latency_ms.mean
}

#[test]
fn every_named_shape_commits_through_a_change_of_committee_and_a_restart() {
    for (name, count) in [("ring", 7), ("line", 4), ("star", 4), ("sentries", 4)] {
        let scenario = light().resize(count).topology(Topology::named(name).unwrap());
        let restart = Fault::crash([B]).at(secs(2)).lasts(millis(300));
        let mut scenario = scenario.change(secs(1), vec![1; usize::from(count) + 1]).fault(restart);
        let executions = executions(&mut scenario);
        let report = passing(&scenario.duration(secs(4)));
        assert!(report.history.anchors[usize::from(count)] > 0, "{name}: the newcomer never led");
        assert!(executions.by(B).any(|seen| seen.restarts == 1), "{name}");
    }
}

#[test]
fn relaying_adds_little_latency() {
    let lan = || Scenario::validators(7).load(100).warmup(secs(1)).duration(millis(500));
    assert!(mean_ms(lan().topology(Topology::ring())) < 150.0);
    assert!(mean_ms(lan().resize(4).topology(Topology::ring())) < 150.0);
    // The link fails silently, and is routed round during the warm-up.
    let cut = lan().warmup(millis(2500)).fault(Fault::cut([A, B]).at(millis(300)));
    assert!(mean_ms(cut) < 1.5 * mean_ms(lan()));

    let aws = || {
        Scenario::validators(10).network(Network::aws()).load(50).warmup(secs(2)).duration(secs(6))
    };
    assert!(mean_ms(aws().topology(Topology::sentries())) < 1.15 * mean_ms(aws()));
}

#[test]
fn relaying_takes_the_relays_bandwidth() {
    // Each validator sends 8 Mbit/s to three others. A hub sends that nine times over.
    let busy = |topology| {
        let scenario = light().load(400).tx_size(10_000).topology(topology);
        mean_ms(scenario.network(Network::lan().bandwidth(50.0)))
    };
    assert!(busy(Topology::star()) > 2.0 * busy(Topology::full()));
}

#[test]
fn a_relay_that_drops_or_corrupts_stops_nobody_and_gets_nobody_else_blamed() {
    // Relay 4 is a short cut between the ends of a line.
    let links = Topology::links([(A, B), (B, C), (C, D), (A, 4), (4, D)]).relays(1);
    for (fault, is_noticed) in
        [(Fault::drop_relayed([4]), false), (Fault::corrupt_relayed([4]), true)]
    {
        let scenario = light().topology(links.clone()).duration(secs(6));
        let mut scenario = scenario.fault(fault.at(secs(1)));
        let blamed = Tape::in_context(&mut scenario, |event, node| match event {
            Event::BadMessage(peer, _) => Some(node.committee().validator(&peer)),
            _ => None,
        });
        let headers = headers_received(&mut scenario);
        let report = flawless(&scenario);
        let blamed = BTreeSet::from_iter(blamed.all().into_iter().map(|seen| seen.what));
        assert_eq!(Vec::from_iter(blamed), Vec::from_iter(is_noticed.then_some(None)));
        let heard = |span| headers.within(D, span).iter().any(|own| own.author == ValidatorId(A));
        assert_eq!([heard(500..1000), heard(4500..6000), report.equivocations == 0], [true; 3]);
    }
}

#[test]
fn a_random_graph_commits_if_its_honest_nodes_are_connected() {
    for seed in 0..4 {
        // Five validators and two relays form a tree. Three faulty relays offer short cuts.
        let dice = &mut ChaCha8Rng::seed_from_u64(seed);
        let order = [5, A, B, 6, C, D, 4];
        let parent = |place: usize| (order[place], order[dice.random_range(place / 2..place)]);
        let mut links = BTreeSet::from_iter((1..order.len()).map(parent));
        for faulty in 7..10 {
            links.extend([(); 4].map(|()| (faulty, dice.random_range(0..faulty))));
        }
        let scenario = light().resize(5).topology(Topology::links(links).relays(5));
        let scenario =
            scenario.fault(Fault::drop_relayed([7, 8])).fault(Fault::corrupt_relayed([9]));
        let report = flawless(&scenario.warmup(secs(3)).duration(secs(1)));
        assert!(report.latency_ms.p99 < 500.0, "seed {seed}: {report:?}");
    }
}

#[test]
fn a_relay_that_delays_is_left_for_a_longer_route_that_is_quicker() {
    let links = Topology::links([(A, B), (B, C), (C, D), (A, 4), (4, D)]).relays(1);
    let scenario = light().topology(links).fault(Fault::slow([4], millis(700)));
    let report = flawless(&scenario.warmup(secs(5)).duration(secs(1)));
    assert!(report.latency_ms.p99 < 500.0, "{report:?}");
}

#[test]
fn a_validator_with_two_sentries_loses_nothing_when_either_dies() {
    for sentry in [4, 8] {
        let scenario = light().topology(Topology::sentries().relays(8)).load_to([A]);
        let scenario = scenario.warmup(secs(1)).duration(secs(2));
        let report = flawless(&scenario.fault(Fault::crash([sentry]).at(secs(2))));
        assert!(report.latency_ms.p99 < 1000.0, "{report:?}");
    }
}

#[test]
fn no_commit_is_owed_by_a_coming_committee_whose_quorum_is_cut_off_for_good() {
    // The run ends while the change is under way, and node 3 is the newcomer's only sentry.
    let scenario = Scenario::validators(1).topology(Topology::sentries()).load(5).duration(secs(1));
    let report = scenario.change(millis(500), [1, 1]).fault(Fault::crash([3])).simulate(1).unwrap();
    assert!(report.violations.is_empty() && report.commits > 0, "{report:?}");
}

#[test]
fn a_topology_that_cannot_work_is_refused() {
    for (scenario, cause) in [
        (light().topology(Topology::links([(A, B), (C, D)])), "from node 0 to node 2"),
        (light().relays(1).fault(Fault::equivocate([4])), "node 4 is a relay"),
        (light().relays(1).fault(Fault::crash([5])), "there is no validator 5"),
    ] {
        let error = scenario.simulate(1).unwrap_err().to_string();
        assert!(error.contains(cause), "expected {cause:?}, got {error:?}");
    }
}
