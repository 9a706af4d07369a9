//! Every invariant can fail: each test breaks one on purpose, and expects to hear of it.

use std::sync::Arc;

use hammerhead_actors::messages::{
    Committed, Executed, Ordered, Outgoing, Payload, PeerMessage, Scheduled,
};
use hammerhead_actors::protocol::{Timestamp, ValidatorId};
use hammerhead_actors::{Application, Bytes, CommitInfo, Event};
use hammerhead_testkit::{Fault, Report, Scenario, secs};

use crate::support::*;

#[track_caller]
pub(crate) fn breaking(invariant: &str, scenario: &Scenario) -> Report {
    let report = scenario.simulate(1).unwrap();
    let broken = report.violations.iter().any(|violation| violation.invariant == invariant);
    assert!(broken && !report.passed(), "expected {invariant}: {report:?}");
    report
}

/// For runs that wait out the whole drain.
fn leisurely() -> Scenario {
    light().tuning(|tuning| (tuning.min_round_delay, tuning.idle_round_delay) = (secs(1), secs(1)))
}

#[test]
fn more_than_f_twins_or_equivocators_fork_the_order() {
    for fault in [Fault::twin([C, D]), Fault::equivocate([C, D])] {
        // Whether the two sides fork or only stall depends on who leads, which the seed decides.
        let mut reports = (1..=4).map(|seed| light().fault(fault.clone()).simulate(seed).unwrap());
        let forked = reports.find(|report| !report.agreed).unwrap();
        assert!(forked.violations.iter().any(|each| each.invariant == "same-commits"));
    }
}

#[test]
fn a_schedule_that_differs_is_reported() {
    let inflate = rule([A], |Scheduled(mut schedule), next, _| {
        Arc::make_mut(&mut schedule).scores.push(1);
        next.send(Scheduled(schedule));
    });
    assert!(!breaking("same-schedules", &light().fault(inflate.at(secs(1)))).agreed);
}

#[test]
fn a_state_or_a_list_of_transactions_that_differs_is_reported() {
    let changes: [fn(&mut Executed); 2] = [
        |executed| executed.state.iter_mut().for_each(|state| state.0[0] ^= 1),
        |executed| executed.transactions = Arc::new([]),
    ];
    for change in changes {
        let diverge = rule([A], move |mut executed, next, _| {
            change(&mut executed);
            next.send(executed);
        });
        assert!(!breaking("same-execution", &light().fault(diverge)).agreed);
    }
}

#[test]
fn a_transaction_that_executes_twice_is_reported() {
    let repeat = rule([A, B, C, D], |mut executed: Executed, next, _| {
        executed.transactions = executed.transactions.repeat(2).into();
        next.send(executed);
    });
    breaking("executes-once", &light().fault(repeat));
}

#[test]
fn a_commit_time_that_falls_is_reported() {
    let rewind = rule([A, B, C, D], |Committed(mut commit), next, _| {
        Arc::make_mut(&mut commit).summary.time = Timestamp(1);
        next.send(Committed(commit));
    });
    breaking("time-never-falls", &light().fault(rewind.at(secs(1))));
}

#[test]
fn a_second_header_is_reported_unless_its_author_is_known_to_be_byzantine() {
    let stutter = rule([A], |outgoing: Outgoing, next, _| {
        next.send(outgoing.clone());
        if let PeerMessage::Header(header, signature) = outgoing.message {
            let second = header.edited(|fields| fields.time.0 += 1);
            next.send(Outgoing { message: PeerMessage::Header(second, signature), ..outgoing });
        }
    });
    breaking("signs-once", &light().fault(stutter.clone()));
    assert!(passing(&light().fault(stutter.byzantine())).equivocations > 0);
}

#[test]
fn an_accepted_transaction_that_never_executes_is_reported() {
    let forget = rule([A, B, C, D], |Payload(round, _), next, _| next.send(Payload(round, vec![])));
    let scenario = leisurely().tuning(|tuning| tuning.no_carrying = true);
    let report = breaking("accepted-executes", &scenario.fault(forget));
    assert_eq!(report.lost, report.submitted);
}

#[test]
fn a_validator_that_commits_no_more_is_reported() {
    let swallow = rule([A], |_: Ordered, _, _| ());
    breaking("commits-again", &leisurely().load(0).fault(swallow));
}

#[test]
fn a_validator_that_stops_is_reported_with_the_cause() {
    struct Brittle;

    impl Application for Brittle {
        fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
            panic!("out of cheese")
        }
    }

    let report = breaking("stays-up", &light().application(|| Brittle));
    assert!(report.violations[0].detail.contains("panicked: out of cheese"), "{report:?}");
}

#[test]
fn a_crashed_leader_that_keeps_its_slots_is_reported() {
    let scenario = light().crashed(1).duration(secs(20)).parameters(|all| all.window = 5);
    assert!(passing(&scenario).skipped_leaders < 10);
    let never_swap = scenario.each_node(|_, node| {
        node.intercept(|next, _| {
            let mut first_table = None;
            Rule::new(move |Scheduled(mut schedule)| {
                let table = first_table.get_or_insert_with(|| schedule.table.clone());
                Arc::make_mut(&mut schedule).table = table.clone();
                next.send(Scheduled(schedule));
            })
        })
    });
    breaking("leader-utilization", &never_swap);
}

#[test]
fn a_users_invariant_fails_the_run_in_its_own_words() {
    let scenario = light().invariant("b-stays-low", || {
        |validator, event: &Event| match event {
            Event::Reached(round) if validator == ValidatorId(B) && round.0 > 9 => {
                Err(format!("round {round}"))
            }
            _ => Ok(()),
        }
    });
    let report = breaking("b-stays-low", &scenario);
    assert!(report.agreed && report.violations[0].detail == "round 10", "{report:?}");
}

#[test]
fn a_run_without_a_quorum_does_not_pass() {
    let report = light().crashed(2).simulate(1).unwrap();
    assert_eq!(report.failure().as_deref(), Some("nothing was committed"));
}
