//! A node says that it is healthy only while it is level, and a transaction would execute.

use hammerhead_actors::messages::{Executed, Outgoing, PeerMessage};
use hammerhead_actors::{Event, Health};
use hammerhead_testkit::{Fault, Network, Scenario, millis, secs};

use crate::support::*;

pub(crate) fn healths(scenario: &mut Scenario) -> Tape<Health> {
    Tape::of(scenario, |event| if let Event::Health(health) = event { Some(health) } else { None })
}

#[test]
fn a_restarted_validator_is_healthy_only_once_it_is_level() {
    let mut scenario =
        light().duration(secs(5)).fault(Fault::crash([A]).at(secs(2)).lasts(secs(1)));
    let (healths, executions) = (healths(&mut scenario), executions(&mut scenario));
    passing(&scenario);
    let mut since_restart = healths.by(A).filter(|seen| seen.restarts == 1).peekable();
    assert!(matches!(since_restart.peek().unwrap().what, Health::Replaying(..)));
    let healthy_at = since_restart.find(|seen| seen.what == Health::Healthy).unwrap().at;
    let reached = |by, at| executions.by(by).rfind(|seen| seen.at <= at).unwrap().what;
    assert!(reached(A, healthy_at) > reached(B, secs(3)));
}

#[test]
fn a_validator_that_restarts_alone_is_not_healthy() {
    let mut scenario = (light().duration(secs(6)))
        .fault(Fault::power_loss([A]).at(secs(1)).lasts(millis(100)))
        .fault(Fault::crash([B, C, D]).at(secs(1)).until(secs(4)));
    let healths = healths(&mut scenario);
    passing(&scenario);
    let alone = healths.within(A, 1050..4000);
    assert!(!alone.contains(&Health::Healthy), "{alone:?}");
    assert!(matches!(alone.last().unwrap(), Health::NoQuorum { .. }), "{alone:?}");
    assert_eq!(healths.by(A).next_back().unwrap().what, Health::Healthy);
}

#[test]
fn a_validator_whose_headers_reach_nobody_says_so_although_it_follows() {
    let mute = rule([D], |outgoing: Outgoing, next, _| {
        if !matches!(outgoing.message, PeerMessage::Header(..)) {
            next.send(outgoing);
        }
    });
    let scenario = light().load_to([A, B, C]).duration(secs(8));
    let mut scenario = scenario.fault(mute.at(secs(1)).until(secs(6)));
    let (healths, executions) = (healths(&mut scenario), executions(&mut scenario));
    passing(&scenario);
    assert!(executions.within(D, 5000..6000).len() > 2);
    assert_eq!(healths.within(D, 0..6000).last(), Some(&Health::Unheard));
    assert_eq!(healths.by(D).next_back().unwrap().what, Health::Healthy);
}

#[test]
fn neither_a_change_of_committee_nor_a_far_network_is_taken_for_trouble() {
    let changing = light().duration(secs(6)).change(secs(2), [1, 1, 1, 2]);
    // Its commits are further apart than its tuning alone would allow for.
    let far = light().duration(secs(30)).network(Network::regions(vec![vec![900.0]]));
    for (mut scenario, settled) in [(changing, secs(1)), (far, secs(15))] {
        let healths = healths(&mut scenario);
        let applied = Tape::of(&mut scenario, |executed: Executed| Some(executed.commit.index));
        passing(&scenario);
        let last = healths.by(A).next_back().unwrap();
        assert!(last.what == Health::Healthy && last.at < settled, "{:?}", healths.all());
        assert!(applied.by(A).next_back().unwrap().at > 2 * settled);
    }
}

#[test]
fn a_run_whose_transactions_all_commit_in_the_drain_passes() {
    let report = flawless(&light().network(Network::aws()).duration(millis(100)));
    assert!(report.commits == 0 && report.committed > 0, "{report:?}");
}
