//! Making a failing scenario as simple as it can be while it still fails in the same way.

use std::time::Duration;

use crate::fault::Trigger;
use crate::{Network, Scenario, Violation};

const MAX_RUNS: usize = 200;
const MIN_DURATION: Duration = Duration::from_millis(500);
/// Waiting out the whole drain is most of what a run that stalls or loses a transaction costs.
const HASTY_DRAIN: Duration = Duration::from_secs(5);

pub(super) fn shrink(scenario: Scenario, violation: Violation, seed: u64) -> (Scenario, Violation) {
    let hasty = Scenario { drain_limit: Some(HASTY_DRAIN), ..scenario.clone() };
    if let Some(found) = breaks_the_same(&hasty, &violation, seed) {
        let simplest = Scenario { drain_limit: None, ..simplify(hasty, found, seed).0 };
        // In haste, a run that is only slow looks stalled too.
        if let Some(confirmed) = breaks_the_same(&simplest, &violation, seed) {
            return (simplest, confirmed);
        }
    }
    simplify(scenario, violation, seed)
}

fn breaks_the_same(scenario: &Scenario, violation: &Violation, seed: u64) -> Option<Violation> {
    let found = scenario.simulate(seed).ok()?.violations.into_iter().next()?;
    (found.invariant == violation.invariant).then_some(found)
}

fn simplify(mut scenario: Scenario, mut violation: Violation, seed: u64) -> (Scenario, Violation) {
    // Going round, and not back to the first after each success, spares runs that would fail again.
    let (mut next, mut refused) = (0, 0);
    for _ in 0..MAX_RUNS {
        let mut candidates = simplifications(&scenario);
        if refused >= candidates.len() {
            break;
        }
        next %= candidates.len();
        let candidate = candidates.swap_remove(next);
        match breaks_the_same(&candidate, &violation, seed) {
            Some(found) => (scenario, violation, refused) = (candidate, found, 0),
            None => (next, refused) = (next + 1, refused + 1),
        }
    }
    (scenario, violation)
}

/// Each differs from `scenario` in one way, the boldest first.
fn simplifications(scenario: &Scenario) -> Vec<Scenario> {
    let mut all = Vec::new();
    let mut offer = |change: &dyn Fn(&mut Scenario)| {
        let mut candidate = scenario.clone();
        change(&mut candidate);
        let differs = candidate.faults.len() < scenario.faults.len()
            || candidate.to_toml() != scenario.to_toml();
        if differs && candidate.honours_pins() {
            all.push(candidate);
        }
    };
    for place in 0..scenario.faults.len() {
        offer(&|s| drop(s.faults.remove(place)));
    }
    offer(&|s| drop(s.changes.pop()));
    for place in
        (0..scenario.changes.len()).filter(|place| scenario.changes[*place].stakes.is_some())
    {
        offer(&|s| s.changes[place].parameters = Default::default());
    }
    offer(&|s| {
        s.duration =
            Some(Duration::from_millis(s.measured().as_millis() as u64 / 2).max(MIN_DURATION))
    });
    for (place, fault) in scenario.faults.iter().enumerate() {
        for victim in (0..fault.validators.len()).filter(|_| fault.validators.len() > 1) {
            offer(&|s| s.faults[place].validators.retain(|each| *each != fault.validators[victim]));
        }
        if fault.lasts.is_none() && fault.until.is_none() {
            offer(&|s| s.faults[place].start = Trigger::Time(Duration::ZERO));
        }
    }
    let plain = Scenario::default();
    offer(&|s| s.topology = plain.topology.clone());
    offer(&|s| s.network = Network::lan());
    offer(&|s| s.load = Some(s.rate().min(5)));
    offer(&|s| s.tx_size = plain.tx_size.min(s.parameters.max_transaction_bytes));
    offer(&|s| s.parameters.gc_depth = plain.parameters.gc_depth);
    offer(&|s| s.parameters.dedup_window = plain.parameters.dedup_window);
    offer(&|s| s.tuning.keep_bytes = plain.tuning.keep_bytes);
    offer(&|s| s.parameters.snapshot_bytes = plain.parameters.snapshot_bytes);
    offer(&|s| s.parameters.window = plain.parameters.window);
    offer(&|s| s.parameters.demote_percent = plain.parameters.demote_percent);
    offer(&|s| s.parameters.pipelined = true);
    offer(&|s| s.tuning.idle_round_delay = plain.tuning.idle_round_delay);
    offer(&|s| s.tuning.leader_timeout = plain.tuning.leader_timeout);
    // With faults that last, another committee could put more than `f` stake in their hands.
    if scenario
        .faults
        .iter()
        .all(|fault| !fault.is_byzantine() && fault.lasts.or(fault.until).is_some())
    {
        offer(&|s| s.stakes.fill(plain.stakes[0]));
        offer(&|s| s.stakes.truncate(s.stakes.len().max(2) - 1));
    }
    all
}
