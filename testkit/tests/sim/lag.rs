//! Validators that are late, away or cut off.

use std::collections::BTreeSet;
use std::time::Duration;

use hammerhead_actors::messages::{Outgoing, PeerMessage, Propose};
use hammerhead_actors::protocol::{CommitIndex, ValidatorId};
use hammerhead_testkit::{Fault, Scenario, millis, secs};

use crate::support::*;

fn longest_pause(executions: &Tape<CommitIndex>, validator: u16) -> Duration {
    let times: Vec<_> = executions.by(validator).map(|seen| seen.at).collect();
    times.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap()
}

#[test]
fn a_bare_quorum_gets_over_one_lost_message_of_any_kind() {
    let kinds: [fn(&PeerMessage) -> bool; 4] = [
        |message| matches!(message, PeerMessage::Vote(_)),
        |message| matches!(message, PeerMessage::Header(..)),
        |message| matches!(message, PeerMessage::Certificates(_)),
        |message| matches!(message, PeerMessage::Batch(_)),
    ];
    for is_of_kind in kinds {
        let mut lost = false;
        let lose_one = rule([A], move |outgoing: Outgoing, next, _| {
            if !is_of_kind(&outgoing.message) || std::mem::replace(&mut lost, true) {
                next.send(outgoing);
            }
        });
        let mut scenario = light().crashed(1).duration(secs(6)).fault(lose_one.at(secs(4)));
        let executions = executions(&mut scenario);
        flawless(&scenario);
        assert!(longest_pause(&executions, B) < millis(1500));
    }
}

#[test]
fn a_bare_quorum_resumes_after_one_member_was_cut_off_for_thirty_seconds() {
    let cut = Fault::partition([A]).at(secs(1)).until(secs(31));
    let mut scenario = light().crashed(1).load(5).duration(secs(33)).fault(cut);
    let executions = executions(&mut scenario);
    flawless(&scenario);
    assert_eq!(executions.within(A, 3000..31_000), []);
    assert!(longest_pause(&executions, A) < secs(32));
}

#[test]
fn a_validator_rejoins_from_any_distance_with_no_gap() {
    const GC_DEPTH: u64 = 10;
    const STOPS_AT: u64 = 10;
    let base = light().load(10).load_to([D]).parameters(|all| all.gc_depth = GC_DEPTH);
    let crash = Fault::crash([D]).at_round(STOPS_AT);
    let mut without_d = base.clone().duration(secs(30)).fault(crash.clone());
    let rounds = rounds(&mut without_d);
    passing(&without_d);

    for missed in (GC_DEPTH - 2..=GC_DEPTH + 3).chain([2 * GC_DEPTH + 1, 50 * GC_DEPTH]) {
        let back = rounds.by(A).find(|seen| seen.what.0 == STOPS_AT + missed).unwrap().at;
        let mut scenario = base.clone().duration(back + secs(1)).fault(crash.clone().until(back));
        let executions = executions(&mut scenario);
        let report = passing(&scenario);
        let last_second = report.history.latency_by_second.len() as u64;
        assert!(last_second > back.as_secs(), "D answered nobody after {missed} rounds");
        let applied: BTreeSet<u64> = executions.by(D).map(|seen| seen.what.0).collect();
        assert_eq!(applied.last(), Some(&(applied.len() as u64)), "after {missed} rounds");
    }
}

#[test]
fn a_validator_that_always_misses_the_next_round_is_demoted_and_still_heard() {
    let report = flawless(&light().duration(secs(5)).fault(Fault::slow([A], ROUND * 8)));
    assert_eq!(report.demoted, [ValidatorId(A)]);
}

#[test]
fn old_headers_that_arrive_after_their_batches_were_proposed_again_do_no_harm() {
    let mut scenario = (light().duration(secs(5)).parameters(|all| all.gc_depth = 5))
        .fault(Fault::slow([A], secs(2)).at(millis(500)).until(secs(2)));
    let proposed = Tape::of(&mut scenario, |Propose(header)| Some(header.batches.clone()));
    flawless(&scenario);
    let batches: Vec<_> = proposed.by(A).flat_map(|seen| seen.what).collect();
    assert!(BTreeSet::from_iter(&batches).len() < batches.len(), "none was proposed again");
}

#[test]
fn one_validator_waits_minutes_for_the_others() {
    let outage = Fault::crash([B, C, D]).at(secs(1)).until(secs(181));
    let mut scenario = light().load(1).duration(secs(183)).fault(outage);
    let executions = executions(&mut scenario);
    passing(&scenario);
    assert!((secs(179)..secs(182)).contains(&longest_pause(&executions, A)));
}

#[test]
fn two_validators_that_cannot_reach_each_other_both_commit_and_are_heard() {
    let mut scenario = light().load_to([A, B]).duration(secs(6)).fault(Fault::cut([A, B]));
    let executions = executions(&mut scenario);
    flawless(&scenario);
    assert!(longest_pause(&executions, A).max(longest_pause(&executions, B)) < secs(2));
}

#[test]
fn a_clock_that_is_an_hour_off_and_steps_back_slows_nobody() {
    let commits = |scenario: Scenario| flawless(&scenario).commits;
    let skewed = light()
        .fault(Fault::clock_skew([A], 3_600_000).until(secs(1)))
        .fault(Fault::clock_skew([A], -3_600_000).at(secs(2)));
    assert!(commits(skewed) + 1 >= commits(light()));
}
