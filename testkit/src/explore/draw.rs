//! The scenario that a seed stands for.
//!
//! Lasting and Byzantine faults stay within `f` stake of every committee, so every invariant must hold. Faults that
//! heal may strike anybody, the whole committee too.

use std::time::Duration;

use hammerhead_actors::config::VotesTo;
use hammerhead_protocol::{OptionValue, Parameters, Policies, Stakes, ValidatorId, ValidatorSet};
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::pin::Pinned;
use super::topology::{draw_topology, faults_of_relays};
use super::upgrades::{draw_amendments, draw_first_protocol};
use crate::fault::{Cunning, Custom, Kind};
use crate::{Fault, Network, Scenario};

/// A long series of changes keeps the committee about this small, since large ones are dear to run.
const LARGE_COMMITTEE: usize = 7;

const SMALL_TRANSACTION_BYTES: usize = 4 << 10;
const SMALL_HEADER_BYTES: usize = 32 << 10;
const SMALL_DEDUP_WINDOW: usize = 1000;

pub(super) struct Dice(pub(super) ChaCha8Rng);

impl Dice {
    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(0..choices.len())].clone()
    }

    pub(super) fn chance(&mut self, percent: u32) -> bool {
        self.0.random_ratio(percent, 100)
    }

    pub(super) fn millis(&mut self, least: u64, most: u64) -> Duration {
        Duration::from_millis(self.0.random_range(least..=most))
    }

    pub(super) fn shuffled(&mut self, count: usize) -> Vec<u16> {
        let mut validators: Vec<u16> = (0..count as u16).collect();
        validators.shuffle(&mut self.0);
        validators
    }

    fn victims(&mut self, count: usize) -> Vec<u16> {
        let mut victims = self.shuffled(count);
        victims.truncate(self.pick(&[1, 1, 1, 2, count.div_ceil(2), count]));
        victims
    }
}

/// Keeps the code of `base`, its faults, its pins, and its policy if that is a user's own.
pub(super) fn draw(base: &Scenario, seed: u64) -> Scenario {
    let dice = &mut Dice(ChaCha8Rng::seed_from_u64(seed));
    let pinned = Pinned::of(base);
    let given = &pinned.given;
    let named =
        given.faults.iter().flat_map(|fault| &fault.validators).map(|each| each.index() + 1).max();
    let count =
        dice.pick(&[1, 2, 3, 4, 4, 4, 4, 4, 4, 4, 4, 5, 5, 7, 7, 10]).max(named.unwrap_or(0));
    let largest = dice.pick(&[1, 1, 3, 9]);
    let mut scenario = base.clone().stakes((0..count).map(|_| dice.0.random_range(1..=largest)));
    if pinned.committee || gives_too_much_to_liars(&scenario, given) {
        scenario.stakes.clone_from(&given.stakes);
    }
    scenario = scenario.load(dice.pick(&[5, 40, 150])).duration(dice.millis(3000, 7000));
    scenario.seed = Some(seed);
    scenario.load_to.clear();
    scenario.tx_size = dice.pick(&[0, 32, 32, 3000]).min(given.parameters.max_transaction_bytes);
    draw_limits(&mut scenario, given, dice);
    draw_settings(&mut scenario, dice);

    draw_history(&mut scenario, dice);
    let may_change = named.is_none() && !pinned.committee;
    draw_changes(&mut scenario, may_change, dice);
    draw_first_protocol(&mut scenario, dice);
    // Dice of their own, so that a seed's other draws do not depend on these.
    let shape_dice = &mut Dice(ChaCha8Rng::seed_from_u64(!seed));
    if given.is_plain_mesh() {
        draw_topology(&mut scenario, !pinned.committee, shape_dice);
    }
    scenario.tuning.votes_to = draw_votes_to(&scenario, seed);
    fit_load_to_links(&mut scenario);
    scenario = pinned.apply(base, scenario);
    if may_change {
        draw_amendments(&mut scenario, dice);
    }

    let terms = scenario.terms().filter_map(|stakes| Stakes::new(stakes.iter().copied()).ok());
    let mut lasting = lasting_faults(&Vec::from_iter(terms), &scenario, dice);
    draw_custom_faults(&scenario, &mut lasting, dice);
    scenario.faults.extend(lasting);
    let count = scenario.seats().len();
    for change in scenario.changes.clone() {
        if dice.chance(60) {
            let fault = Fault::new(dice.pick(&[Kind::Crash, Kind::PowerLoss]), dice.victims(count));
            let fault = fault.at(change.at + dice.millis(0, 1200)).lasts(dice.millis(1, 1500));
            scenario.faults.push(fault);
        }
    }
    for _ in 0..dice.0.random_range(0..=4) {
        let fault = healing_fault(count, scenario.measured(), dice);
        scenario.faults.push(fault);
    }
    scenario.faults.extend(faults_of_relays(&scenario, !pinned.committee, shape_dice));
    scenario
}

/// Whether the `drawn` stakes put more than `f` in the hands of the user's Byzantine faults, so
/// that a broken invariant would prove nothing. The user's own stakes then have to serve.
fn gives_too_much_to_liars(drawn: &Scenario, given: &Scenario) -> bool {
    let byzantine = given.faults.iter().filter(|fault| fault.is_byzantine());
    let liars: ValidatorSet = byzantine.flat_map(|fault| fault.validators.clone()).collect();
    let own_will_do = liars.iter().all(|liar| liar.index() < given.stakes.len());
    let stakes = Stakes::new(drawn.stakes.iter().copied());
    own_will_do && stakes.is_ok_and(|stakes| stakes.sum(&liars) > stakes.faulty())
}

/// Headers so small that a fault can fill them in little time. A user's own transactions might not
/// fit those.
fn draw_limits(scenario: &mut Scenario, given: &Scenario, dice: &mut Dice) {
    let (limits, defaults) = (&given.parameters, Parameters::default());
    let are_free = given.hooks.workload.is_none()
        && given.tx_size <= SMALL_TRANSACTION_BYTES
        && limits.max_transaction_bytes == defaults.max_transaction_bytes
        && limits.max_header_bytes == defaults.max_header_bytes;
    if dice.chance(40) && are_free {
        scenario.parameters.max_transaction_bytes = SMALL_TRANSACTION_BYTES;
        scenario.parameters.max_header_bytes = SMALL_HEADER_BYTES;
    }
}

/// The cunning kinds that are cheap to simulate in every epoch of `scenario`.
fn cunning_kinds(scenario: &Scenario, dice: &mut Dice) -> Vec<Cunning> {
    let mut kinds = vec![
        Cunning::LateLeader { delay: dice.millis(1, 100) },
        Cunning::LateLeader { delay: dice.millis(100, 2000) },
        Cunning::SlowServer { batches: dice.pick(&[0, 4, 16]) },
        Cunning::Selective,
        Cunning::PrivateBatches,
        Cunning::CarryNothing,
        Cunning::AdoptFlood { batches: dice.pick(&[0, 4]) },
    ];
    if scenario.parameters_by_epoch().all(|limits| limits.max_header_bytes <= SMALL_HEADER_BYTES) {
        kinds.push(Cunning::Bloat { every: dice.millis(2000, 8000) });
        kinds.push(Cunning::StrayBatches { every: dice.millis(100, 2000) });
    }
    if scenario.parameters_by_epoch().all(|limits| limits.dedup_window <= SMALL_DEDUP_WINDOW) {
        kinds.push(Cunning::ReplayBatches { every: dice.millis(100, 2000) });
    }
    kinds
}

pub(super) fn draw_parameters(parameters: &mut Parameters, dice: &mut Dice) {
    let built_in = Policies::default().names();
    if built_in.contains(&parameters.policy.as_str()) {
        parameters.policy =
            if dice.chance(50) { "hammerhead" } else { dice.pick(&built_in) }.into();
        let k = (parameters.policy == "top-k")
            .then(|| ("k".into(), OptionValue::Integer(dice.pick(&[1, 2, 3]))));
        parameters.policy_options = k.into_iter().collect();
        parameters.set_strikes(dice.chance(75));
    }
    parameters.pipelined = dice.chance(70);
    parameters.window = dice.pick(&[1, 2, 3, 5, 10]);
    parameters.demote_percent = dice.pick(&[0, 20, 33, 33, 100]);
    parameters.gc_depth = dice.pick(&[2, 3, 5, 10, 50, 200]);
    parameters.dedup_window = dice.pick(&[0, 20, 1_000_000, 1_000_000]);
}

fn draw_settings(scenario: &mut Scenario, dice: &mut Dice) {
    draw_parameters(&mut scenario.parameters, dice);
    let tuning = &mut scenario.tuning;
    tuning.min_round_delay = dice.millis(20, 80);
    tuning.idle_round_delay = dice.millis(100, 500);
    let (network, timeouts) = match dice.0.random_range(0..10) {
        0 | 1 => (Network::aws(), [300, 1000]),
        2 => (Network::regions(vec![vec![600.0]]).jitter(vec![vec![900.0]]), [300, 2000]),
        3 => (Network::lan().bandwidth(dice.pick(&[0.3, 1.0, 5.0])), [300, 1000]),
        4 | 5 => (Network::regions(vec![vec![20.0]]).jitter(vec![vec![60.0]]), [100, 400]),
        _ => (Network::lan(), [50, 300]),
    };
    tuning.leader_timeout = Duration::from_millis(dice.pick(&timeouts));
    tuning.fixed_leader_wait = dice.chance(15);
    tuning.no_carrying = dice.chance(15);
    scenario.network =
        network.loss(dice.pick(&[0.0, 0.0, 0.0, 0.02])).reorder(dice.pick(&[0.0, 0.0, 0.2]));
}

/// Nodes that choose for themselves seldom send votes to everyone on the networks drawn here, so it
/// is often forced, wherever the links can carry it.
fn draw_votes_to(scenario: &Scenario, seed: u64) -> VotesTo {
    let dice = &mut Dice(ChaCha8Rng::seed_from_u64(seed.rotate_left(u64::BITS / 2)));
    let has_room = scenario.network.mbit_per_second >= Network::lan().mbit_per_second;
    let forced = if has_room { VotesTo::Everyone } else { VotesTo::Auto };
    dice.pick(&[VotesTo::Auto, VotesTo::Auto, forced, forced, VotesTo::Author])
}

/// A load far beyond what slow links carry would only test how long the run waits for its end.
fn fit_load_to_links(scenario: &mut Scenario) {
    if scenario.network.mbit_per_second < Network::lan().mbit_per_second {
        let bytes_per_second = scenario.network.mbit_per_second * 1e6 / 8.0;
        // A hub sends what all others would.
        let copies = if scenario.is_plain_mesh() { 1 } else { scenario.seats().len() as u64 };
        let most = bytes_per_second as u64 / 4 / copies / (scenario.tx_size as u64 + 500);
        scenario.load = scenario.load.map(|load| load.min(most.max(1)));
    }
}

/// Snapshots a few commits apart and little history, so that a short absence needs a snapshot.
fn draw_history(scenario: &mut Scenario, dice: &mut Dice) {
    if dice.chance(50) {
        scenario.parameters.snapshot_bytes = dice.pick(&[1 << 19, 1 << 20, 4 << 20]);
        scenario.tuning.keep_bytes = dice.pick(&[0, 0, 50_000, u32::MAX.into()]);
    }
}

/// None is `allowed` beside faults of the user's, which a change could make too weighty.
fn draw_changes(scenario: &mut Scenario, allowed: bool, dice: &mut Dice) {
    scenario.changes.clear();
    let (mut at, mut stakes) =
        (Duration::ZERO, Vec::from_iter(scenario.stakes.iter().map(|stake| stake.0)));
    let few = if allowed { dice.pick(&[0, 0, 0, 1, 1, 2, 3]) } else { 0 };
    let more = if few == 3 { dice.pick(&[0, 1, 3, 5]) } else { 0 };
    for change in 0..few + more {
        let (one, count) = (dice.0.random_range(0..stakes.len()), dice.pick(&[1, 1, 2]));
        let may_grow = change < few || stakes.len() < LARGE_COMMITTEE;
        match dice.0.random_range(0..if may_grow { 3 } else { 2 }) {
            0 if stakes.len() > count => stakes.truncate(stakes.len() - count),
            1 => stakes[one] += 1,
            _ => stakes.extend(vec![stakes[one]; count]),
        }
        at += dice.millis(0, 2000);
        *scenario = scenario.clone().change(at, stakes.clone());
    }
}

/// The validators that the user's own scenario has already made faulty for good.
fn already_faulty(given: &Scenario) -> ValidatorSet {
    let never_heals = |fault: &Fault| {
        fault.lasts.or(fault.until).is_none() && !matches!(fault.kind, Kind::Custom(_))
    };
    let lasting = given.faults.iter().filter(|fault| fault.is_byzantine() || never_heals(fault));
    let absent = (0..given.stakes.len() as u16).rev().take(given.crashed).map(ValidatorId);
    lasting.flat_map(|fault| fault.validators.clone()).chain(absent).collect()
}

/// The user's own kinds. A Byzantine one takes the place of a lasting fault, and so stays within
/// `f` stake. Any other may strike anybody, and heals.
fn draw_custom_faults(scenario: &Scenario, faults: &mut Vec<Fault>, dice: &mut Dice) {
    let (byzantine, honest): (Vec<Custom>, Vec<Custom>) =
        scenario.hooks.fault_kinds.values().cloned().partition(|kind| kind.byzantine);
    for fault in faults.iter_mut() {
        if !byzantine.is_empty() && dice.chance(50) {
            fault.kind = Kind::Custom(dice.pick(&byzantine));
        }
    }
    if !honest.is_empty() && dice.chance(50) {
        let (kind, victims) = (dice.pick(&honest), dice.victims(scenario.seats().len()));
        let at = dice.millis(0, scenario.measured().as_millis() as u64);
        faults.push(Fault::new(Kind::Custom(kind), victims).at(at).lasts(dice.millis(1, 4000)));
    }
}

fn lasting_faults(terms: &[Stakes], given: &Scenario, dice: &mut Dice) -> Vec<Fault> {
    let mut faulty = already_faulty(given);
    let mut victims = dice.shuffled(terms.iter().map(Stakes::count).max().unwrap_or(0));
    victims.retain(|victim| {
        let after = faulty | ValidatorId(*victim).into();
        let bearable =
            |stakes: &Stakes| stakes.sum(&(after & stakes.everyone())) <= stakes.faulty();
        let chosen = terms.iter().all(bearable) && dice.chance(75);
        faulty = if chosen { after } else { faulty };
        chosen
    });
    let group = if dice.chance(50) { victims.len().max(1) } else { 1 };
    let fault = |victims: &[u16]| {
        let kinds = [
            Kind::Crash,
            Kind::Crash,
            Kind::Slow(dice.millis(50, 2000)),
            Kind::Equivocate,
            Kind::Equivocate,
            Kind::WithholdVotes,
            Kind::WithholdBatches,
            Kind::ShunLeader,
            Kind::BadSignatures,
            Kind::BadVotes,
            Kind::DropRelayed,
            Kind::CorruptRelayed,
            Kind::Flood { per_second: 200 },
            Kind::Twin { every: None },
            Kind::Twin { every: Some(dice.millis(50, 1500)) },
            Kind::Twin { every: Some(dice.millis(50, 1500)) },
        ];
        let cunning = cunning_kinds(given, dice).into_iter().map(Kind::Cunning);
        let kinds = Vec::from_iter(kinds.into_iter().chain(cunning));
        Fault::new(dice.pick(&kinds), victims.iter().copied()).at(dice.millis(0, 2500))
    };
    victims.chunks(group).map(fault).collect()
}

fn healing_fault(count: usize, duration: Duration, dice: &mut Dice) -> Fault {
    let victims = dice.victims(count);
    let kinds = [
        Kind::Crash,
        Kind::PowerLoss,
        Kind::PowerLoss,
        Kind::Slow(dice.millis(20, 2000)),
        Kind::Loss(dice.pick(&[0.05, 0.3, 1.0])),
        Kind::Partition,
        if victims.len() > 1 { Kind::Cut } else { Kind::Partition },
        Kind::ClockSkew { millis: dice.pick(&[-3_600_000, -500, 3_600_000]) },
    ];
    let fault = Fault::new(dice.pick(&kinds), victims);
    let longest = dice.pick(&[100, 1000, 4000]);
    let fault = fault.lasts(dice.millis(1, longest));
    match dice.0.random_range(0..6) {
        0 => fault.at_commit(dice.0.random_range(1..30)),
        1 => fault.at_swap(dice.0.random_range(1..4)),
        2 | 3 if fault.stops_nodes() && fault.validators.len() == 1 => {
            fault.at_step(dice.0.random_range(1..600))
        }
        _ => fault.at(dice.millis(0, duration.as_millis() as u64)),
    }
}
