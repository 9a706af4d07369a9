//! Leader Utilization: with crashes only, the paper bounds the skipped leaders by `O(T) · f`,
//! however long the run.

use hammerhead_protocol::{Committee, PolicyContext, ValidatorId, ValidatorSet};

use crate::Scenario;

/// In shorter windows live validators score 0 too, and cannot be told from crashed ones.
const MIN_WINDOW: u64 = 5;

/// The most leaders that the run may skip, if the paper's assumptions hold for it: `hammerhead`,
/// a full mesh, no faults but crashes, few enough of those to be demoted, and a timeout that suits
/// the network.
///
/// A crash goes unpunished for the window that it happens in and the next. Those hold `2T`
/// commits, and as the crashed hold under a third of the slots, fewer skips than that, but for
/// where their slots bunch together.
pub(super) fn bound(scenario: &Scenario, committee: &Committee) -> Option<u64> {
    if !scenario.is_plain_mesh() {
        return None;
    }
    let (stakes, parameters) = (committee.stakes(), committee.parameters());
    let absent =
        (stakes.count() - scenario.crashed..stakes.count()).map(|index| ValidatorId(index as u16));
    let crashes: Vec<ValidatorId> =
        scenario.faults.iter().flat_map(|fault| fault.validators.clone()).chain(absent).collect();
    let crashed: ValidatorSet = crashes.iter().copied().collect();

    let stake = stakes.sum(&crashed);
    let demotable = stake <= stakes.faulty()
        && u128::from(stake.0) * 100
            <= u128::from(stakes.total().0) * u128::from(parameters.demote_percent);
    let applies = parameters.policy == "hammerhead"
        && parameters.window >= MIN_WINDOW
        && demotable
        && scenario.changes.is_empty()
        && scenario.faults.iter().all(|fault| fault.stops_nodes())
        && scenario.network.is_timely(scenario.tuning.leader_timeout);
    let table = PolicyContext::new(committee).base_table().clone();
    let slots = table.slots().iter().filter(|slot| crashed.contains(**slot)).count() as u64;
    // The start counts as one more disturbance.
    applies.then(|| (crashes.len() as u64 + 1) * 2 * (parameters.window + slots))
}
