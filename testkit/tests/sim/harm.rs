//! Each invariant on harm can fail, and says nothing of a run that is disturbed.

use hammerhead_actors::messages::{BatchExecuted, BatchLoaded, Payload};
use hammerhead_actors::protocol::{ProtocolVersion, ValidatorId};
use hammerhead_actors::store::Column;
use hammerhead_testkit::{Fault, Scenario, millis, secs};

use crate::cunning::small_headers;
use crate::disks::Tapped;
use crate::invariants::breaking;
use crate::support::*;

/// Validator `A` names its clients' batches only in every 60th round, and nobody carries them.
fn with_a_dawdling_proposer(scenario: Scenario) -> Scenario {
    let scenario = scenario.tuning(|tuning| tuning.no_carrying = true);
    scenario.duration(secs(4)).each_node(|validator, node| {
        node.intercept(move |next, _| {
            let mut held = Vec::new();
            Rule::new(move |Payload(round, batches)| {
                held.extend(batches);
                let due = validator != ValidatorId(A) || round.0 % 60 == 0;
                next.send(Payload(round, if due { std::mem::take(&mut held) } else { Vec::new() }));
            })
        })
    })
}

#[test]
fn a_client_that_commits_keep_passing_over_is_reported_unless_the_run_is_disturbed() {
    breaking("bounded-latency", &with_a_dawdling_proposer(light()));
    let hiccup = Fault::partition([D]).lasts(millis(100));
    flawless(&with_a_dawdling_proposer(light().fault(hiccup)));
}

#[test]
fn execution_that_falls_behind_the_order_is_reported() {
    let starved = light().load_to([A]).each_node(|validator, node| {
        node.intercept_fn(move |loaded: BatchLoaded, next| {
            if validator != ValidatorId(B) {
                next.send(loaded);
            }
        })
    });
    let report = breaking("execution-keeps-up", &starved);
    assert!(report.violations[0].detail.starts_with("validator 1 "), "{report:?}");
}

#[test]
fn stray_batches_that_stay_on_disk_are_reported() {
    let scenario = small_headers().load(5).duration(secs(25)).parameters(|all| all.gc_depth = 10);
    let scenario = scenario.tuning(|tuning| tuning.pending_bytes = 8000).each_store(|_, disk| {
        Tapped::writes(disk, |disk, mut changes, durability| {
            changes.retain(|change| change.column != Column::Batches || change.value.is_some());
            disk.write(changes, durability)
        })
    });
    flawless(&scenario.clone().fault(Fault::withhold_votes([D])));
    breaking("bounded-disk", &scenario.fault(Fault::stray_batches([D])));
}

#[test]
fn outcomes_that_are_held_until_a_large_commit_ends_are_reported() {
    // Protocol 2 does not let a header hold so many transactions.
    let scenario = light().load(0).protocol(ProtocolVersion::V1);
    let scenario = scenario.parameters(|all| all.max_header_bytes = 8 << 20);
    let hoarding = scenario.each_node(|_, node| node.intercept_fn(|_: BatchExecuted, _| ()));
    breaking("bounded-memory", &hoarding.fault(Fault::bloat([D])));
}
