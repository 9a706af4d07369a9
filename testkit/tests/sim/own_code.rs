//! What users add to a scenario: invariants on their state, fault actors, and pins for `explore`.

use std::collections::BTreeSet;
use std::sync::Arc;

use hammerhead_actors::actix::{Actor, Context, Handler};
use hammerhead_actors::apps::Counter;
use hammerhead_actors::config::Keys;
use hammerhead_actors::messages::{Committed, Incoming, Outgoing};
use hammerhead_actors::protocol::{Committee, Epoch, Parameters, Stake, ValidatorId};
use hammerhead_actors::{Application, Bytes, CommitInfo, Event, NodeBuilder};
use hammerhead_testkit::{Fault, FaultActor, FaultContext, Network, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::invariants::breaking;
use crate::support::*;

/// Counts transactions in steps of its own size. Its snapshots restore to the wrong count.
struct Tally {
    step: u64,
    count: u64,
}

impl Tally {
    fn in_steps_of(step: u64) -> Self {
        Self { step, count: 0 }
    }
}

impl Application for Tally {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        self.count += self.step;
        Bytes::new()
    }

    fn snapshot(&self) -> Option<Bytes> {
        Some(Bytes::new())
    }

    fn restore(&mut self, _: &[u8]) -> Result<(), String> {
        self.count = 1;
        Ok(())
    }
}

fn stays_even(scenario: Scenario) -> Scenario {
    scenario.invariant_on("stays-even", |tally: &Tally| match tally.count % 2 {
        0 => Ok(()),
        _ => Err(format!("the count is {}", tally.count)),
    })
}

#[test]
fn an_invariant_reads_the_state_of_honest_validators_and_changes_nothing() {
    let even = light().application(|| Tally::in_steps_of(2));
    assert_eq!(flawless(&stays_even(even.clone())).run_digest, flawless(&even).run_digest);

    let odd_one_out = |ValidatorId(me)| Tally::in_steps_of(if me == C { 1 } else { 2 });
    let scenario = stays_even(light()).each_application(odd_one_out);
    let detail = &breaking("stays-even", &scenario).violations[0].detail;
    assert!(detail.starts_with("validator 2 after commit"), "{detail}");
    passing(&scenario.fault(Fault::withhold_votes([C])));
}

#[test]
fn an_invariant_reads_a_restored_state() {
    let scenario = stays_even(light()).application(|| Tally::in_steps_of(2));
    let scenario = scenario.parameters(|parameters| parameters.snapshot_bytes = 1 << 19);
    let report =
        breaking("stays-even", &scenario.fault(Fault::crash([B]).at(secs(2)).lasts(ROUND)));
    assert_eq!(
        report.violations[0].detail,
        "validator 1 after restoring a snapshot: the count is 1"
    );
}

#[test]
fn an_invariant_that_would_read_nothing_is_refused() {
    let tally = || Tally::in_steps_of(2);
    for scenario in [
        light(),
        light().application(Counter::default),
        light().application(tally).each_node(move |_, node| node.application(tally())),
    ] {
        let error = stays_even(scenario).simulate(1).unwrap_err().to_string();
        assert!(error.contains("`stays-even` reads a") && error.contains("Tally"), "{error}");
    }
}

/// What a [`Spy`] received, in which epoch, and whether the fault was on.
type Sightings = Arc<Mutex<BTreeSet<(&'static str, Epoch, bool)>>>;

/// Passes everything on, and holds the schedule that it is told against the commits that follow.
struct Spy {
    fault: FaultContext,
    sightings: Sightings,
}

impl Spy {
    fn actor(sightings: &Sightings) -> FaultActor<Self> {
        let sightings = sightings.clone();
        let spy = FaultActor::new(move |fault| Self { fault, sightings: sightings.clone() });
        spy.intercepts::<Incoming>().intercepts::<Outgoing>().hears::<Committed>()
    }

    fn note(&self, what: &'static str) {
        let epoch = self.fault.node().committee().epoch();
        self.sightings.lock().insert((what, epoch, self.fault.is_on()));
    }
}

impl Actor for Spy {
    type Context = Context<Self>;
}

impl Handler<Incoming> for Spy {
    type Result = ();

    fn handle(&mut self, incoming: Incoming, _: &mut Context<Self>) {
        self.note("incoming");
        self.fault.pass(incoming);
    }
}

impl Handler<Outgoing> for Spy {
    type Result = ();

    fn handle(&mut self, outgoing: Outgoing, _: &mut Context<Self>) {
        self.note("outgoing");
        self.fault.pass(outgoing);
    }
}

impl Handler<Committed> for Spy {
    type Result = ();

    fn handle(&mut self, _: Committed, _: &mut Context<Self>) {
        self.note("committed");
    }
}

#[test]
fn a_fault_actor_stands_on_two_edges_while_it_is_on_and_always_hears_a_third() {
    let sightings = Sightings::default();
    let fault = Fault::custom([A], Spy::actor(&sightings)).at(millis(500));
    passing(&light().duration(secs(4)).change(secs(1), [2, 1, 1, 1]).fault(fault));

    let on = |what| [(what, Epoch(0), true), (what, Epoch(1), true)];
    let expected = ["incoming", "outgoing", "committed"].into_iter().flat_map(on);
    assert_eq!(*sightings.lock(), expected.chain([("committed", Epoch(0), false)]).collect());
}

type Forecasts = Arc<Mutex<BTreeSet<(u64, Option<ValidatorId>)>>>;

/// Notes who it takes to lead the round of each of its node's headers.
struct Forecaster(FaultContext, Forecasts);

impl Actor for Forecaster {
    type Context = Context<Self>;
}

impl Handler<Event> for Forecaster {
    type Result = ();

    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        if let Event::Proposed(round) = event {
            self.1.lock().insert((round.0, self.0.leader(round)));
        }
    }
}

#[test]
fn a_fault_actor_knows_who_leads() {
    let forecasts = Forecasts::default();
    let noted = forecasts.clone();
    let forecaster = FaultActor::new(move |fault| Forecaster(fault, noted.clone()));
    let mut scenario = light().fault(Fault::custom([A], forecaster.hears::<Event>()));
    scenario =
        scenario.parameters(|all| (all.policy, all.pipelined) = ("round-robin".into(), false));
    let anchors = Tape::of(&mut scenario, |Committed(commit)| Some(commit.anchor));
    passing(&scenario);

    let forecasts = forecasts.lock();
    assert!(anchors.by(A).count() > 20);
    for anchor in anchors.by(A).map(|seen| seen.what) {
        assert!(forecasts.contains(&(anchor.round.0, Some(anchor.author))), "{anchor}");
        assert!(forecasts.contains(&(anchor.round.0 - 1, None)), "{anchor}");
    }
}

fn drawn(scenario: &Scenario) -> impl Iterator<Item = toml::Table> {
    (0..200).map(|seed| {
        let drawn = scenario.drawn(seed);
        drawn.check().unwrap();
        drawn.to_toml().parse().unwrap()
    })
}

fn faults(file: &toml::Table) -> &[toml::Value] {
    file.get("fault").map_or(&[], |faults| faults.as_array().unwrap())
}

#[test]
fn explore_draws_own_kinds_of_fault_and_a_byzantine_one_within_f() {
    let spy = Spy::actor(&Sightings::default());
    let scenario = Scenario::default().pin(|drawn| drawn.resize(7));
    let scenario = scenario.fault_kind("honest", spy.clone()).fault_kind("liar", spy.byzantine());
    let most_victims = |name: &str| {
        let victims = |file: toml::Table| -> usize {
            let own = faults(&file).iter().filter(|each| each.get("name") == Some(&name.into()));
            own.map(|fault| fault["validators"].as_array().unwrap().len()).sum()
        };
        drawn(&scenario).map(victims).max()
    };
    assert_eq!((most_victims("liar"), most_victims("honest")), (Some(2), Some(7)));
}

#[test]
fn explore_keeps_what_is_pinned_and_draws_the_rest() {
    let limits = |all: &mut Parameters| {
        (all.policy, all.gc_depth, all.max_transaction_bytes) = ("shoal".into(), 9, 100);
    };
    let in_code = Scenario::default()
        .pin(move |drawn| drawn.stakes([3, 2, 2, 2]).network(Network::aws()).parameters(limits));
    let folder = tempfile::tempdir().unwrap();
    let file = "stakes = [3, 2, 2, 2]\nnetwork = 'aws'\npolicy = 'shoal'\ngc_depth = 9\n\
                max_transaction_bytes = 100";
    std::fs::write(folder.path().join("mine.toml"), file).unwrap();
    let from_file = Scenario::default().pin_file(folder.path().join("mine.toml")).unwrap();

    for scenario in [in_code, from_file] {
        let files: Vec<_> = drawn(&scenario).collect();
        let values = |key: &str| -> BTreeSet<_> {
            files.iter().map(|file| file.get(key).map(ToString::to_string)).collect()
        };
        for (key, value) in file.parse::<toml::Table>().unwrap() {
            assert_eq!(values(&key), [Some(value.to_string())].into(), "{key}");
        }
        assert_eq!([values("change"), values("policy_options")], [[None].into(), [None].into()]);
        for key in ["window", "no_pipeline", "load", "duration", "fault"] {
            assert!(values(key).len() > 1, "{key} is not drawn");
        }
    }
}

#[test]
fn explore_never_draws_stakes_that_give_a_users_byzantine_fault_more_than_f() {
    let in_code = Scenario::default().fault(Fault::equivocate([A]));
    let pinned = Scenario::default().pin(|drawn| drawn.fault(Fault::equivocate([A])));
    for file in drawn(&in_code).chain(drawn(&pinned)) {
        let stakes = file.get("stakes").map(|stakes| stakes.clone().try_into().unwrap());
        let stakes: Vec<u64> = stakes.unwrap_or(vec![1; 4]);
        assert!(3 * stakes[0] < stakes.iter().sum(), "{file}");
    }
}

#[test]
fn explore_counts_validators_that_are_pinned_as_down_towards_f() {
    let pins: [fn(Scenario) -> Scenario; 2] =
        [|drawn| drawn.crashed(1), |drawn| drawn.resize(4).fault(Fault::crash([D]))];
    for file in
        pins.into_iter().flat_map(|pin| Vec::from_iter(drawn(&Scenario::default().pin(pin))))
    {
        for fault in faults(&file).iter().filter(|fault| fault.get("lasts").is_none()) {
            assert_eq!(fault["validators"], vec![i64::from(D)].into(), "{file}");
        }
    }
}

#[test]
fn a_fault_that_needs_a_scenario_is_not_installed_on_a_node_of_ones_own() {
    let keys = Keys::from_seed(&[1; 32]);
    let members = vec![keys.member("solo", Stake(1))];
    let committee = Committee::new(members, Default::default()).unwrap();
    let refusal = |fault: Fault| {
        let node = NodeBuilder::new(committee.clone(), keys.identity());
        fault.install(node).err().map(|error| error.to_string()).unwrap_or_default()
    };
    assert_eq!(refusal(Fault::bloat([A])), "");
    assert!(refusal(Fault::partition([A])).contains("only in a scenario"));
    assert!(refusal(Fault::bloat([A]).at(secs(1))).contains("timed"));
    assert!(refusal(Fault::bloat([])).contains("lists nobody"));
}
