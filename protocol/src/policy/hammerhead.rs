//! `hammerhead`: after each window, the worst-scoring validators give their slots to the best.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::PolicyContext;
use super::election::Rule;
use super::reputation::{Ranking, Reputation};
use crate::codec::{self, DecodeError};
use crate::{Commit, Schedule, Stake, Swap, ValidatorId};

#[derive(Serialize, Deserialize)]
pub(super) struct HammerHead {
    reputation: Reputation,
    swap: Option<Swap>,
}

impl HammerHead {
    pub(super) fn new(context: &PolicyContext) -> Self {
        Self { reputation: Reputation::new(context), swap: None }
    }
}

impl Rule for HammerHead {
    fn on_commit(&mut self, commit: &Commit, context: &PolicyContext) -> Option<Swap> {
        let ranking = self.reputation.on_commit(commit, context)?;
        self.swap = Some(swap(ranking, context));
        self.swap.clone()
    }

    fn shape(&self, schedule: &mut Schedule, _: &PolicyContext) {
        schedule.scores = self.reputation.scores();
        if let Some(swap) = &self.swap {
            schedule.apply(swap);
        }
    }

    fn save(&self) -> Bytes {
        codec::encode(self)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), DecodeError> {
        codec::decode(saved).map(|restored| *self = restored)
    }
}

fn swap(Ranking { scores, worst_first }: Ranking, context: &PolicyContext) -> Swap {
    let stakes = &context.stakes;
    let limit = stakes.demotable(context.parameters.demote_percent);
    let mut running = Stake(0);
    let within_limit = worst_first.iter().take_while(|validator| {
        running = running + stakes.of(**validator);
        running <= limit
    });
    let (worst, others) = worst_first.split_at(within_limit.count());

    let best = others.iter().rev().take(worst.len()).copied();
    let promoted: Vec<ValidatorId> = best.filter(|id| scores[id.index()] > 0).collect();
    let demoted = if promoted.is_empty() { Vec::new() } else { worst.to_vec() };

    // Starting from the base table lets a validator that has recovered win its slots back.
    let table = context.base.dealt(demoted.iter().copied().collect(), &promoted);
    Swap { scores, demoted, promoted, table, benched: None }
}
