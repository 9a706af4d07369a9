//! The changes of parameters that a seed stands for, the switch from protocol 1 to 2 among them.

use std::time::Duration;

use hammerhead_protocol::{Parameters, ProtocolVersion};

use super::draw::{Dice, draw_parameters};
use crate::Scenario;
use crate::scenario::{Amendment, Change};

pub(super) fn draw_first_protocol(scenario: &mut Scenario, dice: &mut Dice) {
    if dice.chance(35) && !scenario.protocol_choice.asked {
        scenario.parameters.protocol = ProtocolVersion::V1;
    }
}

/// Gives some of the drawn changes of committee new parameters, and may add one that has only those.
/// The pins have been applied, and hold in every epoch.
pub(super) fn draw_amendments(scenario: &mut Scenario, dice: &mut Dice) {
    let can_upgrade = scenario.parameters.protocol < ProtocolVersion::NEWEST;
    if dice.chance(if can_upgrade { 60 } else { 20 }) {
        let after = scenario.changes.last().map_or(Duration::ZERO, |change| change.at);
        let at = after + dice.millis(0, 2500);
        scenario.changes.push(Change { at, stakes: None, parameters: Amendment::default() });
    }
    let mut before = scenario.parameters.clone().for_new_network();
    for place in 0..scenario.changes.len() {
        if scenario.changes[place].stakes.is_none() || dice.chance(50) {
            let after = scenario.pinned_parameters(&before, amended(&before, dice));
            scenario.changes[place].parameters = Amendment::between(&before, &after);
            before = after;
        }
    }
    scenario.changes.retain(|change| change.stakes.is_some() || !change.parameters.is_empty());
}

fn amended(before: &Parameters, dice: &mut Dice) -> Parameters {
    let mut after = before.clone();
    if dice.chance(75) {
        after.protocol = ProtocolVersion::NEWEST;
    }
    if dice.chance(70) {
        draw_parameters(&mut after, dice);
    }
    if dice.chance(25) {
        after.snapshot_bytes = dice.pick(&[1 << 19, 4 << 20, 128 << 20]);
        after.max_transaction_bytes = Parameters::MAX_TRANSACTION_BYTES;
        after.max_header_bytes = 64 << 20;
    }
    after
}
