//! Scores: a validator earns a point for each vertex that is quick to link to a leader.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::PolicyContext;
use crate::{Commit, Round, ValidatorId, ValidatorSet, VertexId};

/// The scores of a window that has ended.
pub(super) struct Ranking {
    pub(super) scores: Vec<u64>,
    pub(super) worst_first: Vec<ValidatorId>,
}

/// A vertex whose parents lack the leader of a decided round.
pub(super) struct MissedLeader {
    /// That round and its leader.
    pub(super) anchor: VertexId,
    /// The vertex's author.
    pub(super) by: ValidatorId,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Reputation {
    scores: Vec<u64>,
    /// The leader that each ordered or skipped round had when it was decided.
    decided: BTreeMap<Round, ValidatorId>,
    commits: u64,
}

impl Reputation {
    pub(super) fn new(context: &PolicyContext) -> Self {
        Self { scores: vec![0; context.stakes.count()], decided: BTreeMap::new(), commits: 0 }
    }

    pub(super) fn scores(&self) -> Vec<u64> {
        self.scores.clone()
    }

    /// The commits of this epoch so far.
    pub(super) fn commits(&self) -> u64 {
        self.commits
    }

    /// Scores a commit. If it ends a window, ranks the validators and starts again from 0.
    pub(super) fn on_commit(
        &mut self,
        commit: &Commit,
        context: &PolicyContext,
    ) -> Option<Ranking> {
        self.score(commit, context);
        let scores = self.end_window(context)?;
        let earlier_windows = self.commits / context.parameters.window - 1;
        let mut worst_first: Vec<ValidatorId> = context.stakes.everyone().iter().collect();
        worst_first.sort_by_key(|id| (scores[id.index()], rotated(*id, earlier_windows, context)));
        Some(Ranking { scores, worst_first })
    }

    /// Gives out a commit's points, and returns the vertices that could have earned one and did not.
    ///
    /// Only what the anchor reaches by parents counts: a vertex that needed a weak link was late.
    pub(super) fn score(&mut self, commit: &Commit, context: &PolicyContext) -> Vec<MissedLeader> {
        let decided = commit.skipped.iter().chain([&commit.anchor]);
        self.decided.extend(decided.map(|id| (id.round, id.author)));

        let mut missed = Vec::new();
        let mut reached = BTreeMap::<Round, ValidatorSet>::new();
        reached.insert(commit.anchor.round, commit.anchor.author.into());
        for vertex in commit.certificates.iter().rev() {
            if !reached.get(&vertex.round).is_some_and(|set| set.contains(vertex.author)) {
                continue;
            }
            let previous = vertex.round - 1;
            *reached.entry(previous).or_default() |= vertex.parents;
            let Some(&leader) = self.decided.get(&previous) else { continue };
            if vertex.parents.contains(leader) {
                self.scores[vertex.author.index()] += 1;
            } else {
                let anchor = VertexId::new(previous, leader);
                missed.push(MissedLeader { anchor, by: vertex.author });
            }
        }

        let floor = commit.position().floor(context.parameters.gc_depth);
        self.decided = self.decided.split_off(&floor);
        self.commits += 1;
        missed
    }

    /// If the last commit ended a window, returns its scores and starts again from 0.
    pub(super) fn end_window(&mut self, context: &PolicyContext) -> Option<Vec<u64>> {
        let ended = self.commits.is_multiple_of(context.parameters.window);
        ended.then(|| std::mem::replace(&mut self.scores, vec![0; context.stakes.count()]))
    }
}

/// Breaks ties in a ranking. They rotate with the `windows` that have passed, so that in a healthy
/// network nobody is demoted for good.
pub(super) fn rotated(validator: ValidatorId, windows: u64, context: &PolicyContext) -> u64 {
    let count = context.stakes.count() as u64;
    (u64::from(validator.0) + count - windows % count) % count
}
