//! The vertices in view, packed a round at a time.

use std::collections::BTreeMap;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use hammerhead_protocol::{
    CommitIndex, ReplayedCommit, Round, Stakes, TraceVertex, ValidatorId, ValidatorSet, VertexId,
};
use serde::Serialize;

use super::{MAX_ROUND, ViewError, check_members};

#[derive(Debug, Clone, Serialize)]
pub(super) struct RoundView {
    round: Round,
    /// One bitmap: who has a vertex.
    authors: String,
    /// A bitmap for each of those, in order.
    parents: String,
    /// Each commit that orders some of the round, with a bitmap of their authors.
    ordered: Vec<(CommitIndex, String)>,
    /// Each weak link, after the author that it starts from.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    weak: Vec<(ValidatorId, VertexId)>,
}

/// The vertices of a trace, checked and sorted.
pub(super) struct Window<'a> {
    pub(super) stakes: &'a Stakes,
    rounds: BTreeMap<Round, BTreeMap<ValidatorId, &'a TraceVertex>>,
}

impl<'a> Window<'a> {
    pub(super) fn new(vertices: &'a [TraceVertex], stakes: &'a Stakes) -> Result<Self, ViewError> {
        let mut rounds = BTreeMap::<Round, BTreeMap<_, _>>::new();
        for vertex in vertices {
            if vertex.round > MAX_ROUND {
                return Err(ViewError::Round(vertex.round));
            }
            let linked = vertex.weak.iter().map(|link| link.author);
            let strangers = parents(vertex) - stakes.everyone();
            check_members(stakes, strangers.iter().chain(linked).chain([vertex.author]))?;
            let earlier = rounds.entry(vertex.round).or_default().insert(vertex.author, vertex);
            if earlier.is_some_and(|earlier| links(earlier) != links(vertex)) {
                return Err(ViewError::Repeated(vertex.id()));
            }
        }
        Ok(Self { stakes, rounds })
    }

    pub(super) fn has_round(&self, round: Round) -> bool {
        self.rounds.contains_key(&round)
    }

    pub(super) fn has_vertex(&self, id: VertexId) -> bool {
        self.rounds.get(&id.round).is_some_and(|round| round.contains_key(&id.author))
    }

    /// The authors that have `id` as a parent, if the round after it is in view.
    pub(super) fn supporters(&self, id: VertexId) -> Option<ValidatorSet> {
        let next = self.rounds.get(&(id.round + 1))?.values();
        let linking = next.filter(|vertex| parents(vertex).contains(id.author));
        Some(linking.map(|vertex| vertex.author).collect())
    }

    pub(super) fn pack(&self, commits: &[&ReplayedCommit]) -> Vec<RoundView> {
        let mut ordered = BTreeMap::<Round, BTreeMap<CommitIndex, ValidatorSet>>::new();
        for commit in commits {
            for id in commit.vertices.iter().filter(|id| self.has_vertex(**id)) {
                let round = ordered.entry(id.round).or_default();
                round.entry(commit.index).or_default().insert(id.author);
            }
        }
        let pack = |(round, vertices): (&Round, &BTreeMap<ValidatorId, &TraceVertex>)| RoundView {
            round: *round,
            authors: self.bitmaps([vertices.keys().copied().collect()]),
            parents: self.bitmaps(vertices.values().copied().map(parents)),
            ordered: (ordered.remove(round).into_iter().flatten())
                .map(|(commit, authors)| (commit, self.bitmaps([authors])))
                .collect(),
            weak: (vertices.values())
                .flat_map(|vertex| vertex.weak.iter().map(|link| (vertex.author, *link)))
                .collect(),
        };
        self.rounds.iter().map(pack).collect()
    }

    /// Base64 of the sets end to end, each in whole bytes with validator 0 in the lowest bit.
    fn bitmaps(&self, sets: impl IntoIterator<Item = ValidatorSet>) -> String {
        let mut bytes = Vec::new();
        for set in sets {
            let start = bytes.len();
            bytes.resize(start + self.stakes.count().div_ceil(8), 0);
            for member in set.iter() {
                bytes[start + member.index() / 8] |= 1 << (member.index() % 8);
            }
        }
        STANDARD.encode(bytes)
    }
}

/// A trace may list parents in round 1, where they mean nothing.
fn parents(vertex: &TraceVertex) -> ValidatorSet {
    if vertex.round > Round(1) { vertex.parents } else { ValidatorSet::default() }
}

fn links(vertex: &TraceVertex) -> (ValidatorSet, &[VertexId]) {
    (parents(vertex), &vertex.weak)
}
