//! Each kind of fault does what it says, and the invariants hold all the same.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use hammerhead_actors::Event;
use hammerhead_actors::messages::{
    BatchReceived, Committed, Destination, FromValidator, Incoming, Outgoing, PeerMessage, Propose,
};
use hammerhead_actors::protocol::{Header, ValidatorId};
use hammerhead_actors::store::{Change, Column, Durability, Store};
use hammerhead_testkit::{Fault, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::disks::Tapped;
use crate::support::*;

/// From the first second to the second.
fn midway(fault: Fault) -> Scenario {
    light().fault(fault.at(secs(1)).until(secs(2)))
}

const BEFORE: Range<u64> = 0..1000;
const DURING: Range<u64> = 1100..2000;
const AFTER: Range<u64> = 2100..u64::MAX;

fn heard(senders: &Tape<u16>, by: u16, span: Range<u64>) -> Vec<u16> {
    BTreeSet::from_iter(senders.within(by, span)).into_iter().collect()
}

fn complaints(scenario: &mut Scenario) -> Tape<String> {
    Tape::of(scenario, |event| if let Event::BadMessage(_, why) = event { Some(why) } else { None })
}

/// The authors that sent two different headers for one round, to anybody.
fn two_faced(headers: &Tape<Header>) -> BTreeSet<u16> {
    let mut first = BTreeMap::new();
    let headers = headers.all().into_iter().map(|seen| seen.what);
    let second =
        headers.filter(|each| *first.entry(each.id()).or_insert(each.digest()) != each.digest());
    second.map(|header| header.author.0).collect()
}

#[test]
fn a_crashed_validator_is_silent_and_then_comes_back() {
    let mut scenario =
        midway(Fault::crash([D])).parameters(|all| all.policy = "round-robin".into());
    let (senders, executions) = (senders(&mut scenario), executions(&mut scenario));
    assert!(passing(&scenario).history.skips[usize::from(D)] > 0);
    assert_eq!(heard(&senders, A, DURING), [B, C]);
    assert_eq!(heard(&senders, A, AFTER), [B, C, D]);
    assert_eq!(executions.by(D).next_back().unwrap().restarts, 1);
}

/// Follows each write with an unsynced note of how many there have been.
fn counting(disk: Arc<dyn Store>, writes: Arc<Mutex<u64>>) -> Tapped {
    Tapped::writes(disk, move |disk, changes, durability| {
        disk.write(changes, durability)?;
        *writes.lock() += 1;
        let value = Some(writes.lock().to_string().into());
        let note = Change { column: Column::State, key: b"writes".into(), value };
        disk.write(vec![note], Durability::Buffered)
    })
}

#[test]
fn a_power_loss_takes_the_unsynced_writes_that_a_crash_leaves() {
    let notes_lost = |fault| {
        let (writes, lost) = (Arc::new(Mutex::new(0)), Arc::new(Mutex::new(None)));
        let found = lost.clone();
        passing(&midway(fault).each_store(move |validator, disk| {
            if validator != ValidatorId(D) {
                return disk;
            }
            if let Some(note) = disk.get(Column::State, b"writes").unwrap() {
                let noted: u64 = str::from_utf8(&note).unwrap().parse().unwrap();
                *found.lock() = Some(*writes.lock() - noted);
            }
            Arc::new(counting(disk, writes.clone()))
        }));
        lost.lock().unwrap()
    };
    assert_eq!(notes_lost(Fault::crash([D])), 0);
    assert!(notes_lost(Fault::power_loss([D])) > 0);
}

#[test]
fn a_slow_validators_headers_come_late() {
    let mut scenario = midway(Fault::slow([D], millis(200)));
    let proposed = Tape::of(&mut scenario, |Propose(header)| Some(header));
    let received = headers_received(&mut scenario);
    flawless(&scenario);
    let delays = |span| {
        let delay = |header: Header| {
            let time = |tape: &Tape<Header>, by| tape.by(by).find(|seen| seen.what == header);
            (time(&received, A).unwrap().at - time(&proposed, D).unwrap().at).as_millis() / 100
        };
        proposed.within(D, span).into_iter().map(delay).collect::<BTreeSet<_>>()
    };
    assert_eq!([delays(0..900), delays(1100..1900)], [[0].into(), [2].into()]);
}

#[test]
fn loss_takes_its_share_of_messages_both_ways() {
    const PROBE: PeerMessage = PeerMessage::NotHeld(Vec::new());
    const PROBES: usize = 500;
    let mut unsent = 0..PROBES;
    let probe = rule([A, D], move |outgoing: Outgoing, next, node| {
        for _ in &mut unsent {
            node.send(Outgoing { to: Destination::Everyone, message: PROBE });
        }
        next.send(outgoing);
    });
    let mut scenario = midway(Fault::loss([D], 0.3)).fault(probe.at(millis(1100)));
    let probes = Tape::in_context(&mut scenario, |incoming: Incoming, node| {
        let message = PeerMessage::decode(&incoming.frame, node.committee().epoch()).ok()?;
        node.committee().validator(&incoming.from).filter(|_| message == PROBE)
    });
    flawless(&scenario);
    let percent = |from, to| {
        100 * probes.by(to).filter(|seen| seen.what == ValidatorId(from)).count() / PROBES
    };
    assert_eq!(percent(A, B), 100);
    for percent in [percent(A, D), percent(D, A)] {
        assert!((62..78).contains(&percent), "{percent}% arrived");
    }
}

#[test]
fn the_sides_of_a_partition_reach_only_themselves() {
    let mut scenario = midway(Fault::partition([C, D]));
    let (senders, executions) = (senders(&mut scenario), executions(&mut scenario));
    flawless(&scenario);
    assert_eq!([heard(&senders, A, DURING), heard(&senders, D, DURING)], [[B], [C]]);
    assert_eq!(executions.within(A, DURING), []);
    assert_eq!(heard(&senders, A, AFTER), [B, C, D]);
}

#[test]
fn a_cut_parts_only_those_that_it_names() {
    let mut scenario = midway(Fault::cut([A, B]));
    let senders = senders(&mut scenario);
    flawless(&scenario);
    assert_eq!([heard(&senders, A, DURING), heard(&senders, B, DURING)], [[C, D], [C, D]]);
    assert_eq!(heard(&senders, C, DURING), [A, B, D]);
}

#[test]
fn a_skewed_clock_shows_in_headers() {
    let mut scenario = midway(Fault::clock_skew([D], -3_600_000));
    let sent = headers_sent(&mut scenario);
    flawless(&scenario);
    let minutes_behind = |span: Range<u64>| {
        let time = |by| sent.within(by, span.clone())[0].time.0;
        (time(A) + 30_000 - time(D)) / 60_000
    };
    assert_eq!([BEFORE, DURING, AFTER].map(minutes_behind), [0, 60, 0]);
}

#[test]
fn an_equivocator_and_a_twin_send_two_headers_for_a_round() {
    for fault in [Fault::equivocate([D]), Fault::twin([D]), Fault::shifting_twin([D], ROUND * 4)] {
        let mut scenario = light().fault(fault);
        let received = headers_received(&mut scenario);
        assert!(passing(&scenario).equivocations > 0, "{}", scenario.to_toml());
        assert_eq!(two_faced(&received), [D].into());
    }
}

#[test]
fn withheld_votes_never_arrive() {
    let mut scenario = midway(Fault::withhold_votes([D]));
    let voters = Tape::of(&mut scenario, |FromValidator { from, message }| {
        matches!(message, PeerMessage::Vote(_)).then_some(from.0)
    });
    flawless(&scenario);
    assert_eq!(heard(&voters, A, BEFORE), [B, C, D]);
    assert_eq!(heard(&voters, A, DURING), [B, C]);
}

#[test]
fn withheld_batches_are_fetched_from_those_who_certified_them() {
    let mut scenario = light().load_to([D]).fault(Fault::withhold_batches([D]));
    let sources = Tape::of(&mut scenario, |received: BatchReceived| Some(received.from));
    flawless(&scenario);
    let author = sources.by(A).next().unwrap().what;
    assert!(sources.by(C).count() > 10 && sources.by(C).all(|seen| seen.what != author));
}

#[test]
fn a_shunner_never_links_to_a_leader() {
    let support_by_d = |scenario: Scenario| {
        let mut scenario = scenario.parameters(|all| all.policy = "round-robin".into());
        let anchors = Tape::of(&mut scenario, |Committed(commit)| Some(commit.anchor));
        let sent = headers_sent(&mut scenario);
        flawless(&scenario);
        let anchors: BTreeSet<_> = anchors.by(A).map(|seen| seen.what).collect();
        assert!(sent.by(D).count() > 20);
        sent.by(D).filter(|seen| seen.what.links().any(|link| anchors.contains(&link))).count()
    };
    assert!(support_by_d(light()) > 20);
    assert_eq!(support_by_d(light().fault(Fault::shun_leader([D]))), 0);
}

#[test]
fn bad_signatures_are_caught_by_the_stand_in_and_by_bls() {
    for scenario in [light(), light().real_bls()] {
        let mut scenario = scenario.duration(secs(1)).fault(Fault::bad_signatures([D]));
        let complaints = complaints(&mut scenario);
        passing(&scenario);
        for honest in [A, B, C] {
            assert!(complaints.by(honest).any(|seen| seen.what.contains("bad signature")));
        }
    }
}

#[test]
fn a_flood_is_dropped_while_commits_go_on() {
    // Otherwise nobody would wait for the crashed leader, whose link is seen to be down.
    let waiting = |fault| midway(fault).tuning(|tuning| tuning.fixed_leader_wait = true);
    let mut scenario = waiting(Fault::flood([D])).load_to([A, B, C]);
    let mut without = waiting(Fault::crash([D])).load_to([A, B, C]);
    let baseline = executions(&mut without);
    flawless(&without);
    let (complaints, executions) = (complaints(&mut scenario), executions(&mut scenario));
    flawless(&scenario);
    assert!(complaints.within(A, BEFORE).is_empty() && !complaints.within(A, DURING).is_empty());
    // The flooder drowns its own messages, and must cost the others no more than its absence.
    assert!(executions.within(A, DURING).len() >= baseline.within(A, DURING).len().max(1));
}
