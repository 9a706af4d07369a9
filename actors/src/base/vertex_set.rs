//! A compact set of places in the DAG.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use hammerhead_protocol::{Round, ValidatorSet, VertexId};

/// A set of places that counts all those at or below a horizon as members.
#[derive(Debug, Default)]
pub(crate) struct VertexSet {
    horizon: Round,
    rounds: BTreeMap<Round, ValidatorSet>,
}

impl VertexSet {
    /// Adds `id`, and says whether it is new to the set.
    pub(crate) fn insert(&mut self, id: VertexId) -> bool {
        id.round > self.horizon && self.rounds.entry(id.round).or_default().insert(id.author)
    }

    /// Takes out the vertices of `authors` in `round`, if that is above the horizon.
    pub(crate) fn remove(&mut self, round: Round, authors: ValidatorSet) {
        if let Entry::Occupied(mut members) = self.rounds.entry(round) {
            *members.get_mut() = *members.get() - authors;
            if members.get().is_empty() {
                members.remove();
            }
        }
    }

    pub(crate) fn contains(&self, id: VertexId) -> bool {
        id.round <= self.horizon || self.authors(id.round).contains(id.author)
    }

    pub(crate) fn authors(&self, round: Round) -> ValidatorSet {
        self.rounds.get(&round).copied().unwrap_or_default()
    }

    /// The members above the horizon, in order.
    pub(crate) fn iter(&self) -> impl Iterator<Item = VertexId> {
        let ids = |(round, authors): (&Round, &ValidatorSet)| {
            let round = *round;
            authors.iter().map(move |author| VertexId::new(round, author))
        };
        self.rounds.iter().flat_map(ids)
    }

    pub(crate) fn raise_horizon(&mut self, horizon: Round) {
        self.horizon = self.horizon.max(horizon);
        self.rounds = self.rounds.split_off(&(self.horizon + 1));
    }
}
