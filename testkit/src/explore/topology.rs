//! Drawing a topology, and faults for its relays.

use hammerhead_actors::config::Topology;
use rand::RngExt;

use super::draw::Dice;
use crate::fault::Kind;
use crate::{Fault, Scenario};

/// Most scenarios keep the full mesh, since relays make a run several times as long. Listed links
/// need the number of validators to be `settled`.
pub(super) fn draw_topology(scenario: &mut Scenario, is_settled: bool, dice: &mut Dice) {
    let validators = scenario.seats().len() as u16;
    if validators > 7 || dice.chance(75) {
        return;
    }
    let relays = dice.pick(&[0, 0, 1, 3]);
    scenario.topology = match dice.0.random_range(0..8) {
        0 => Topology::line(),
        1 => Topology::star(),
        2 => Topology::sentries(),
        3 if is_settled && validators <= 4 => Topology::sentries().relays(2 * validators),
        4..=6 if is_settled => random_graph(validators + relays, dice).relays(relays),
        _ => Topology::ring().relays(relays),
    };
}

/// A random tree, which connects everybody, and a few more links.
fn random_graph(nodes: u16, dice: &mut Dice) -> Topology {
    let order = dice.shuffled(nodes.into());
    let mut links = Vec::new();
    for place in 1..order.len() {
        links.push((order[place], dice.pick(&order[..place])));
        if dice.chance(50) {
            links.push((order[place], dice.pick(&order[..place])));
        }
    }
    links.dedup();
    Topology::links(links)
}

/// A relay has no stake, so any number of them may fail in any way. For good, too, if
/// `may_cut_off` validators beyond those that the user has counted on.
pub(super) fn faults_of_relays(
    scenario: &Scenario,
    may_cut_off: bool,
    dice: &mut Dice,
) -> Vec<Fault> {
    let nodes = scenario.graph().map_or(0, |graph| graph.nodes());
    let mut faults = Vec::new();
    for relay in scenario.seats().len()..nodes {
        if dice.chance(30) {
            let kinds = [
                Kind::DropRelayed,
                Kind::CorruptRelayed,
                Kind::Crash,
                Kind::PowerLoss,
                Kind::Slow(dice.millis(20, 2000)),
                Kind::Loss(0.3),
            ];
            let fault = Fault::new(dice.pick(&kinds), [relay as u16]).at(dice.millis(0, 2500));
            // Only a network that is left without loss is bound to finish its work in time.
            let may_last = fault.is_byzantine() || fault.stops_nodes();
            let lasts = may_cut_off && may_last && dice.chance(50);
            faults.push(if lasts { fault } else { fault.lasts(dice.millis(1, 4000)) });
        }
    }
    faults
}
