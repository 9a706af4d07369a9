//! Scores and demotions over time.

use std::collections::BTreeMap;

use hammerhead_protocol::{
    CommitIndex, ReplayedCommit, Round, Stake, Stakes, Swap, TraceConfig, ValidatorId,
};
use serde::Serialize;

use super::{ViewError, check_members};

/// How a policy rates the validators from one commit until the next change.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct Standing {
    commit: CommitIndex,
    demoted: Vec<ValidatorId>,
    promoted: Vec<ValidatorId>,
    /// `None` in a network without strikes.
    #[serde(skip_serializing_if = "Option::is_none")]
    benched: Option<Vec<ValidatorId>>,
    scores: Vec<u64>,
}

impl Standing {
    /// The standing after `commit`. `demoted` is worst first, if the policy ranks. `scores` has an
    /// entry for each validator, or none if the policy keeps no scores.
    pub fn new(commit: CommitIndex, demoted: Vec<ValidatorId>, scores: Vec<u64>) -> Self {
        Self { commit, demoted, promoted: Vec::new(), benched: None, scores }
    }

    pub(crate) fn of_swap(commit: CommitIndex, swap: Swap) -> Self {
        let Swap { scores, demoted, promoted, benched, .. } = swap;
        Self { commit, demoted, promoted, benched, scores }
    }

    pub(crate) fn of_commit(commit: &ReplayedCommit) -> Option<Self> {
        Some(Self::of_swap(commit.index, commit.schedule.clone()?))
    }

    fn check(&self, stakes: &Stakes) -> Result<(), ViewError> {
        if ![0, stakes.count()].contains(&self.scores.len()) {
            return Err(ViewError::Scores(self.commit, self.scores.len(), stakes.count()));
        }
        let benched = self.benched.iter().flatten();
        check_members(stakes, self.demoted.iter().chain(&self.promoted).chain(benched).copied())
    }
}

#[derive(Debug, Clone, Serialize)]
pub(super) struct StandingView {
    /// It holds for the rounds above this one: 0 if it dates from before the commits in view.
    round: Round,
    #[serde(flatten)]
    standing: Standing,
}

/// The swaps of `commits`, which are sorted, among the `given` standings, each at its round.
pub(super) fn merge(
    given: Vec<Standing>,
    commits: &[&ReplayedCommit],
    stakes: &Stakes,
) -> Result<Vec<StandingView>, ViewError> {
    let mut all = given;
    all.extend(commits.iter().copied().filter_map(Standing::of_commit));
    all.sort_by_key(|standing| standing.commit);
    let mut by_round = BTreeMap::new();
    for standing in all {
        standing.check(stakes)?;
        let round = match commits.binary_search_by_key(&standing.commit, |commit| commit.index) {
            Ok(place) => commits[place].anchor.round,
            Err(0) => Round(0),
            Err(_) => continue,
        };
        by_round.insert(round, StandingView { round, standing });
    }
    Ok(by_round.into_values().collect())
}

pub(super) fn demote_limit(config: &TraceConfig, stakes: &Stakes) -> Option<Stake> {
    (config.policy == "hammerhead").then(|| stakes.demotable(config.demote_percent))
}
