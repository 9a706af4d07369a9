//! Strikes, the wait for leaders and fetching, together: no validator sets the others' pace.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::Event;
use hammerhead_actors::config::VotesTo;
use hammerhead_actors::messages::{Outgoing, PeerMessage, Propose, Scheduled};
use hammerhead_actors::protocol::Schedule;
use hammerhead_testkit::{Fault, Network, Scenario, millis, secs};

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::spawn_local;
use tokio::time::{sleep, timeout};

use crate::support::*;

/// Late enough for every round trip to have been measured.
const MIDWAY: Duration = millis(500);

/// Four validators with the default timing, of which `D` has no clients.
fn defaults() -> Scenario {
    Scenario::validators(4).load(50).tx_size(16).load_to([A, B, C]).duration(secs(4))
}

fn schedules(scenario: &mut Scenario) -> Tape<Arc<Schedule>> {
    Tape::of(scenario, |Scheduled(schedule)| Some(schedule))
}

fn ever_benched(schedules: &Tape<Arc<Schedule>>) -> BTreeSet<u16> {
    let benchings = schedules.by(A).flat_map(|seen| seen.what.benched.clone());
    benchings.map(|benching| benching.validator.0).collect()
}

fn mean(scenario: &Scenario) -> f64 {
    flawless(scenario).latency_ms.mean
}

#[test]
fn a_healthy_network_gives_up_on_no_leader_however_unevenly_it_is_spread() {
    let apart =
        |one: usize, other: usize| if one == other || one.max(other) < 7 { 1.0 } else { 280.0 };
    let uneven = (0..10).map(|row| (0..10).map(|column| apart(row, column)).collect());
    let uneven = Network::regions(uneven.collect());
    // If nobody is demoted, the far validators go on leading.
    for (network, demote_percent, votes_to) in [
        (Network::aws(), 33, VotesTo::Author),
        (Network::aws(), 33, VotesTo::Auto),
        (uneven.clone(), 33, VotesTo::Auto),
        (uneven.clone(), 0, VotesTo::Auto),
        (uneven, 0, VotesTo::Everyone),
    ] {
        let scenario = Scenario::validators(10).network(network).load(20).duration(secs(6));
        let scenario = scenario.tuning(|tuning| tuning.votes_to = votes_to);
        let mut scenario = scenario.parameters(|all| all.demote_percent = demote_percent);
        let timeouts = Tape::of(&mut scenario, |event| match event {
            Event::LeaderTimedOut(anchor) => Some(anchor),
            _ => None,
        });
        let schedules = schedules(&mut scenario);
        flawless(&scenario);
        assert!(timeouts.all().is_empty(), "{:?}", timeouts.all());
        assert_eq!(ever_benched(&schedules), [].into());
    }
}

#[test]
fn a_late_leader_is_benched_and_costs_little_where_the_papers_rules_let_it_stall_everybody() {
    let bound = 3.0 * mean(&defaults().fault(Fault::crash([D]).at(MIDWAY)));
    let late = |delay| defaults().fault(Fault::late_leader([D], millis(delay)).at(MIDWAY));
    for delay in [60, 240, 900] {
        let mut scenario = late(delay).duration(secs(8));
        let schedules = schedules(&mut scenario);
        let mean = mean(&scenario);
        assert!(mean < bound, "{mean} ms with a delay of {delay} ms, against {bound}");
        assert_eq!(ever_benched(&schedules), [D].into());
    }
    let as_in_the_paper = late(900)
        .parameters(|all| all.set_strikes(false))
        .tuning(|tuning| tuning.fixed_leader_wait = true);
    assert!(mean(&as_in_the_paper) > 3.0 * bound);
}

/// The mean latency with `faults`, as a multiple of that with `D` crashed. Nobody is ever demoted.
fn harm_without_reputation(faults: impl IntoIterator<Item = Fault>) -> f64 {
    let scenario = defaults().warmup(secs(3)).parameters(|all| all.policy = "round-robin".into());
    let crashed = mean(&scenario.clone().fault(Fault::crash([D])));
    mean(&faults.into_iter().fold(scenario, Scenario::fault)) / crashed
}

#[test]
fn a_leader_that_neither_votes_nor_makes_other_vertices_is_not_taken_for_far() {
    let [noted, known] = std::array::repeat(Arc::<Mutex<Option<Arc<Schedule>>>>::default());
    let note = rule([D], move |scheduled: Scheduled, next, _| {
        *noted.lock() = Some(scheduled.0.clone());
        next.send(scheduled);
    });
    let only_anchors = rule([D], move |Propose(header), next, _| {
        if known.lock().as_ref().is_some_and(|known| known.anchor(header.round) == header.id()) {
            next.send(Propose(header));
        }
    });
    let late = Fault::late_leader([D], millis(900));
    let harm = harm_without_reputation([note, only_anchors, Fault::withhold_votes([D]), late]);
    assert!(harm < 3.0, "{harm}");
}

#[test]
fn a_leader_cannot_teach_a_lag_and_still_be_prompt_now_and_then() {
    let release = Arc::new(Notify::new());
    let teach = rule([D], move |outgoing: Outgoing, next, _| {
        let (next, release) = (next.clone(), release.clone());
        match &outgoing.message {
            PeerMessage::Certificates(all) if all[0].round.0 % 16 >= 13 => {
                release.notify_waiters();
                next.send(outgoing);
            }
            PeerMessage::Certificates(_) => drop(spawn_local(async move {
                timeout(millis(900), release.notified()).await.unwrap_or_default();
                next.send(outgoing);
            })),
            PeerMessage::Vote(_) => drop(spawn_local(async move {
                sleep(millis(400)).await;
                next.send(outgoing);
            })),
            _ => next.send(outgoing),
        }
    });
    let harm = harm_without_reputation([teach]);
    assert!(harm < 3.0, "{harm}");
}

#[test]
fn nobody_waits_for_a_crashed_leader_unless_the_wait_is_fixed() {
    let slowest = |fixed| {
        let scenario = defaults().fault(Fault::crash([D]).at(secs(1)));
        let scenario = scenario.parameters(|all| all.policy = "round-robin".into());
        flawless(&scenario.tuning(|tuning| tuning.fixed_leader_wait = fixed)).latency_ms.p99
    };
    assert!(slowest(false) < 150.0 && slowest(true) > 1000.0);
}

#[test]
fn withheld_certificates_and_trickled_batches_cost_round_trips_and_no_fixed_pause() {
    let bound = 3.0 * mean(&defaults().fault(Fault::crash([D]).at(MIDWAY)));
    for fault in [Fault::selective([D]), Fault::slow_server([D])] {
        // A leader starts with half a second of credit, which would decide a short run's mean.
        let scenario = defaults().duration(secs(10)).fault(fault.at(MIDWAY));
        let latency = flawless(&scenario).latency_ms;
        let is_quick = latency.mean < bound && latency.p50 < bound / 2.0;
        assert!(is_quick, "{latency:?} against {bound}:\n{}", scenario.to_toml());
    }
}
