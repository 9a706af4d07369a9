//! What became of each anchor, and the evidence for it.

use hammerhead_protocol::{CommitIndex, ReplayedCommit, Round, Timestamp, ValidatorId, VertexId};
use serde::Serialize;

use super::ExactStake;
use super::rounds::Window;

#[derive(Debug, Clone, Copy, Serialize)]
#[serde(rename_all = "camelCase")]
enum Outcome {
    /// Ordered, and more than `f` stake of the next round links to it.
    Direct,
    /// Ordered with less, so through a later anchor.
    Indirect,
    /// Ordered on evidence that lies beyond the last round in view.
    Ordered,
    /// Skipped although its vertex exists.
    Skipped,
    /// Skipped, and there is no vertex.
    Missing,
}

#[derive(Debug, Clone, Serialize)]
pub(super) struct AnchorView {
    round: Round,
    leader: ValidatorId,
    outcome: Outcome,
    /// The stake of the next round that links to it, if that round is in view.
    support: Option<ExactStake>,
    /// The commit that ordered or skipped it.
    commit: CommitIndex,
}

/// The anchors in view that `commit` decided, lowest first.
pub(super) fn of(commit: &ReplayedCommit, window: &Window<'_>) -> Vec<AnchorView> {
    let judge = |id: &VertexId| {
        let support = window.supporters(*id).map(|authors| window.stakes.sum(&authors));
        let outcome = match (*id == commit.anchor, window.has_vertex(*id)) {
            (false, false) => Outcome::Missing,
            (false, true) => Outcome::Skipped,
            _ if support.is_some_and(|stake| stake > window.stakes.faulty()) => Outcome::Direct,
            // A vertex two rounds on proves that a quorum of the next round is in view. Until
            // then an early commit, which counts headers, would pass for an indirect one.
            _ if window.has_round(id.round + 2) => Outcome::Indirect,
            _ => Outcome::Ordered,
        };
        let support = support.map(ExactStake);
        AnchorView { round: id.round, leader: id.author, outcome, support, commit: commit.index }
    };
    let decided = commit.skipped.iter().chain([&commit.anchor]);
    decided.filter(|id| window.has_round(id.round)).map(judge).collect()
}

/// The round after the anchor that came before the `first` commit in view. Earlier commits cannot
/// have ordered a vertex of that round or a higher one.
pub(super) fn order_known_from(first: Option<&ReplayedCommit>, pipelined: bool) -> Round {
    let decided =
        first.map_or(Round(1), |commit| commit.skipped.first().unwrap_or(&commit.anchor).round);
    // Without pipelining, a round with no anchor lies between the two.
    (decided - u64::from(!pipelined)).max(Round(1))
}

#[derive(Debug, Clone, Serialize)]
pub(super) struct CommitView {
    index: CommitIndex,
    anchor: VertexId,
    time: Timestamp,
    /// How many vertices it orders, in view or not.
    size: usize,
}

impl From<&ReplayedCommit> for CommitView {
    fn from(commit: &ReplayedCommit) -> Self {
        let ReplayedCommit { index, anchor, time, .. } = *commit;
        Self { index, anchor, time, size: commit.vertices.len() }
    }
}
