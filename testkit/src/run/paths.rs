//! Who can be expected to reach whom, under a run's topology and the faults that are on.

use hammerhead_actors::config::Graph;
use hammerhead_protocol::{ValidatorId, ValidatorSet};

use crate::Fault;

/// The nodes that `node` is bound to reach, itself among them. Nobody can count on a dishonest node
/// to relay, or to take what is relayed, so it counts only as a neighbour.
pub(super) fn reached_from(
    node: ValidatorId,
    graph: &Graph,
    (up, honest): (ValidatorSet, ValidatorSet),
    faults: &[&Fault],
) -> ValidatorSet {
    let id = |number: usize| ValidatorId(number as u16);
    let passes = |from: usize, to: usize| {
        let (from, to) = (id(from), id(to));
        let all_honest = [node, from, to].iter().all(|each| honest.contains(*each));
        up.contains(to)
            && (from == node || all_honest)
            && !faults.iter().any(|fault| fault.separates(from, to))
    };
    let neighbours = graph.neighbours(node.index()).filter(|next| passes(node.index(), *next));
    // In a full mesh there is seldom anybody left to search for.
    let near: ValidatorSet = neighbours.map(id).chain([node]).collect();
    if near == up {
        return near;
    }
    graph.reached_from(node.index(), passes).into_iter().map(id).collect()
}
