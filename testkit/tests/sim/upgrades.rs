//! Changes of parameters and of the protocol under faults, and changes that raise no false alarm.

use std::collections::BTreeSet;
use std::sync::Arc;

use hammerhead_actors::messages::Committed;
use hammerhead_actors::protocol::{Epoch, Parameters, ProtocolVersion, ValidatorId};
use hammerhead_actors::store::{Column, Store};
use hammerhead_actors::{Component, Event, Health, Role};
use hammerhead_testkit::{Fault, Network, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::health::healths;
use crate::lifecycle::forgetful;
use crate::support::*;

fn upgrade(next: &mut Parameters) {
    (next.protocol, next.window, next.gc_depth) = (ProtocolVersion::V2, 3, 5);
}

/// The number at the head of the store's `owner` record, and whether it holds a handover.
fn format_and_handover(store: &dyn Store) -> Option<(u8, bool)> {
    let format = store.get(Column::State, b"owner").unwrap()?[2];
    Some((format, !store.scan(Column::Checkpoints, &b"h"[..]..&b"i"[..], 1).unwrap().is_empty()))
}

#[test]
fn a_power_loss_anywhere_in_the_switch_loses_nothing_and_leaves_the_store_in_one_format() {
    let found = Arc::new(Mutex::new(BTreeSet::new()));
    let noted = found.clone();
    let scenario = forgetful().protocol(ProtocolVersion::V1).duration(millis(1200));
    let scenario = scenario.change_parameters(millis(100), upgrade).each_store(move |_, store| {
        noted.lock().extend(format_and_handover(&*store));
        store
    });
    for (victim, step) in [A, D].into_iter().cycle().zip((20..380).step_by(6)) {
        passing(
            &scenario.clone().fault(Fault::power_loss([victim]).at_step(step).lasts(millis(50))),
        );
    }
    assert_eq!(*found.lock(), [(1, false), (2, true)].into());
}

#[test]
fn a_change_of_members_alone_leaves_the_store_in_the_first_format() {
    let disk = Arc::new(Mutex::new(None::<Arc<dyn Store>>));
    let noted = disk.clone();
    let scenario = light().protocol(ProtocolVersion::V1).change(millis(100), [2, 1, 1, 1]);
    flawless(&scenario.each_store(move |_, store| {
        noted.lock().get_or_insert(store.clone());
        store
    }));
    assert_eq!(format_and_handover(&*disk.lock().take().unwrap()), Some((1, true)));
}

#[test]
fn a_sleeper_skips_to_a_snapshot_from_after_the_switch() {
    let scenario = forgetful().protocol(ProtocolVersion::V1).duration(secs(7));
    let scenario = scenario.change_parameters(secs(1), upgrade);
    let scenario = scenario.change_parameters(secs(2), |next| next.dedup_window = 30);
    let mut scenario = scenario.fault(Fault::crash([D]).at(millis(500)).until(secs(6)));
    let restored = Tape::in_context(&mut scenario, |event, node| {
        matches!(event, Event::Restored(_)).then(|| node.committee().parameters().clone())
    });
    passing(&scenario);
    let parameters = restored.by(D).next_back().unwrap().what;
    assert_eq!((parameters.protocol, parameters.dedup_window), (ProtocolVersion::V2, 30));
}

fn without_complaints(scenario: Scenario) -> Scenario {
    scenario.invariant("no-bad-messages", || {
        |validator, event: &Event| match event {
            Event::BadMessage(_, cause) => Err(format!("validator {validator}: {cause}")),
            _ => Ok(()),
        }
    })
}

#[test]
fn honest_nodes_see_no_bad_message_as_validators_join_and_leave() {
    let scenario = without_complaints(light().network(Network::aws()).duration(secs(14)));
    let scenario = scenario.tuning(|tuning| tuning.leader_timeout = secs(1));
    let scenario = scenario.change(secs(1), [1; 7]).change(secs(6), [1; 3]);
    flawless(&scenario.change(secs(10), [1; 5]).fault(Fault::slow([B], millis(400))));
}

#[test]
fn a_validator_that_left_long_ago_refuses_transactions_before_it_is_shut_out() {
    let leaves = light().duration(secs(12)).change(secs(1), [1; 3]);
    let later = |scenario: Scenario, step: u64| scenario.change(secs(step + 1), [step + 1, 1, 1]);
    let mut scenario = without_complaints((1..=6).fold(leaves, later));
    let healths = healths(&mut scenario);
    let report = passing(&scenario);
    assert!(healths.by(D).any(|seen| seen.what == Health::Retired));
    assert!(report.refused > 0, "{report:?}");
    assert_eq!(report.committed + report.refused, report.submitted, "{report:?}");
}

#[test]
fn explore_switches_the_protocol_and_changes_other_parameters_but_not_pinned_ones() {
    let changes = |base: &Scenario| -> String {
        let later = |file: String| file.split_once("[[change]]").map(|(_, rest)| rest.to_owned());
        (0..100).filter_map(|seed| later(base.drawn(seed).to_toml())).collect()
    };
    let free = changes(&Scenario::default());
    for key in ["protocol = 2", "window = ", "policy = ", "gc_depth = ", "max_header_bytes = "] {
        assert!(free.contains(&format!("\n{key}")), "{key}");
    }
    let pinned =
        changes(&Scenario::default().pin(|drawn| {
            drawn.protocol(ProtocolVersion::V1).parameters(|pinned| pinned.gc_depth = 9)
        }));
    assert!(
        pinned.contains("\nwindow = ")
            && !pinned.contains("protocol")
            && !pinned.contains("gc_depth")
    );
}

#[test]
fn a_change_that_is_not_allowed_is_named() {
    let mistake = |edit: fn(&mut Parameters)| {
        light().change_parameters(secs(1), edit).check().unwrap_err().to_string()
    };
    assert!(mistake(|_| ()).starts_with("change 1: `stakes` are the same"));
    assert!(mistake(|next| next.window = 0).starts_with("change 1: `window` is 0"));
    assert!(mistake(|next| next.protocol = ProtocolVersion::V1).contains("cannot fall"));
}

#[test]
fn a_scenario_gets_the_newest_protocol_unless_it_replaces_an_executor_and_does_not_ask() {
    let protocol_of = |mut scenario: Scenario| {
        let seen = Tape::in_context(&mut scenario, |_: Event, node| {
            (node.committee().epoch() == Epoch(0)).then(|| node.committee().parameters().protocol)
        });
        // D's Executor does nothing, so D is stopped before the run would wait for it.
        scenario
            .load(0)
            .duration(millis(200))
            .fault(Fault::crash([D]).at(millis(100)))
            .simulate(1)
            .unwrap();
        seen.by(A).next_back().unwrap().what
    };
    let with_own_executor = light().each_node(|ValidatorId(me), node| match me {
        D => node.replace(
            Role::Executor,
            Component::new(|_| Rule::new(drop::<Committed>)).handles::<Committed>(),
        ),
        _ => node,
    });
    assert_eq!(protocol_of(light().each_store(|_, store| store)), ProtocolVersion::NEWEST);
    assert_eq!(protocol_of(with_own_executor.clone()), ProtocolVersion::V1);
    assert_eq!(protocol_of(with_own_executor.protocol(ProtocolVersion::V2)), ProtocolVersion::V2);
}
