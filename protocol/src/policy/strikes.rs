//! `hammerhead` with strikes: a validator answers for how it leads, as well as for how it follows.
//!
//! Scores alone reward a validator that is prompt except when it leads, since it can be the only
//! one to link to its own late anchor. Here a leader is *struck* once more than `f` stake has gone
//! on without it. That includes an honest validator, so the faulty cannot strike anybody by
//! themselves. A strike *benches* the leader for a number of commits that doubles each time, and
//! changes the table at once, because a window ends latest just when leaders are failing.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::PolicyContext;
use super::election::Rule;
use super::reputation::{MissedLeader, Reputation, rotated};
use crate::codec::{self, DecodeError};
use crate::{
    Benching, Commit, OptionValue, Parameters, Round, Schedule, Stake, Swap, Table, ValidatorId,
    ValidatorSet,
};

const POLICY: &str = "hammerhead";
const OPTION: &str = "strikes";
/// Further strikes no longer double the time on the bench.
const MAX_STRIKES: u32 = 6;
/// Strikes are forgiven after this many commits off the bench, times the number of validators.
const FORGIVEN_AFTER: u64 = 64;
/// So many rounds above an anchor may have passed before its commit was known.
const ROUNDS_IN_FLIGHT: u64 = 3;

impl Parameters {
    /// Whether the policy is `hammerhead` with the option `strikes = true`.
    pub fn has_strikes(&self) -> bool {
        self.policy == POLICY
            && self.policy_options.get(OPTION) == Some(&OptionValue::Boolean(true))
    }

    /// Sets the option `strikes`, if the policy is `hammerhead`.
    pub fn set_strikes(&mut self, strikes: bool) {
        if self.policy == POLICY {
            self.policy_options.insert(OPTION.into(), OptionValue::Boolean(strikes));
        }
    }

    /// The parameters that a new network starts with: these, with strikes unless they say otherwise.
    /// Under protocol 1 strikes must be asked for, because the first release refuses the option.
    ///
    /// This is a last step and no part of [`Parameters::newest`], since the option suits one policy
    /// only, and callers choose the policy afterwards.
    pub fn for_new_network(mut self) -> Self {
        match (self.policy_options.get(OPTION), self.rules().excludes_first_release()) {
            (None, true) => self.set_strikes(true),
            (Some(OptionValue::Boolean(false)), false) if self.policy == POLICY => {
                self.policy_options.remove(OPTION);
            }
            _ => {}
        }
        self
    }
}

/// One validator's record as a leader. Commits are counted from the start of the epoch.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Record {
    strikes: u32,
    /// It is benched before this commit.
    until: u64,
    /// The round that brought its latest strike. It is only shown, and decides nothing.
    round: Round,
}

impl Record {
    fn is_benched(&self, commit: u64) -> bool {
        self.until > commit
    }

    fn strike(&mut self, round: Round, commit: u64, validators: u64) {
        let forgiven = commit >= self.until.saturating_add(FORGIVEN_AFTER * validators);
        let earlier = if forgiven { 0 } else { self.strikes };
        let strikes = earlier.saturating_add(1).min(MAX_STRIKES);
        *self = Self { strikes, until: commit + (validators << strikes), round };
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Strikes {
    reputation: Reputation,
    /// The scores of the last whole window. They start at 1, so that nobody starts as a suspect.
    standing: Vec<u64>,
    records: Vec<Record>,
    /// For each decided round, the stake that went on without its leader.
    gave_up: BTreeMap<Round, Stake>,
    /// Rounds whose leader changed too late for anybody to know whom to wait for.
    excused: BTreeSet<Round>,
    swap: Option<Swap>,
}

impl Strikes {
    pub(super) fn new(context: &PolicyContext) -> Self {
        let count = context.stakes.count();
        Self {
            reputation: Reputation::new(context),
            standing: vec![1; count],
            records: vec![Record::default(); count],
            gave_up: BTreeMap::new(),
            excused: BTreeSet::new(),
            swap: None,
        }
    }

    fn is_benched(&self, validator: ValidatorId) -> bool {
        self.records[validator.index()].is_benched(self.reputation.commits())
    }

    fn is_demoted(&self, validator: ValidatorId) -> bool {
        self.swap.as_ref().is_some_and(|swap| swap.demoted.contains(&validator))
    }

    fn is_suspect(&self, validator: ValidatorId) -> bool {
        self.is_benched(validator) || self.standing[validator.index()] == 0
    }

    fn benched(&self, context: &PolicyContext) -> impl Iterator<Item = ValidatorId> {
        context.stakes.everyone().iter().filter(|validator| self.is_benched(*validator))
    }

    /// Counts the stake that gave up on each leader, and returns those whom that strikes, each
    /// with the round that it led.
    fn count_missed(
        &mut self,
        missed: Vec<MissedLeader>,
        context: &PolicyContext,
    ) -> BTreeMap<ValidatorId, Round> {
        let (mut struck, faulty) = (BTreeMap::new(), context.stakes.faulty());
        for MissedLeader { anchor, by } in missed {
            if self.excused.contains(&anchor.round) {
                continue;
            }
            let gave_up = self.gave_up.entry(anchor.round).or_default();
            let before = std::mem::replace(gave_up, *gave_up + context.stakes.of(by));
            let crossed = before <= faulty && *gave_up > faulty;
            // Rounds that it led before it lost its slots are the same offence, reported late.
            let punished = self.is_benched(anchor.author) && self.is_demoted(anchor.author);
            if crossed && !punished {
                struck.entry(anchor.author).or_insert(anchor.round);
            }
        }
        struck
    }

    fn worst_first(&self, context: &PolicyContext) -> Vec<ValidatorId> {
        let windows = self.reputation.commits() / context.parameters.window;
        let mut ranking: Vec<ValidatorId> = context.stakes.everyone().iter().collect();
        ranking.sort_by_key(|&id| {
            let standing = self.standing[id.index()];
            let strikes = if self.is_benched(id) { self.records[id.index()].strikes } else { 0 };
            (standing > 0, Reverse(strikes), standing, rotated(id, windows, context))
        });
        ranking
    }

    /// A suspect that is too large to demote must not shield the smaller ones behind it.
    fn demote(&self, worst_first: &[ValidatorId], context: &PolicyContext) -> Vec<ValidatorId> {
        let limit = context.stakes.demotable(context.parameters.demote_percent);
        let (mut demoted, mut taken) = (Vec::new(), Stake(0));
        for &validator in worst_first {
            let with_it = taken + context.stakes.of(validator);
            if with_it <= limit {
                demoted.push(validator);
                taken = with_it;
            } else if !self.is_suspect(validator) {
                break;
            }
        }
        demoted
    }

    /// Takes the best until they match the stake of the `demoted`, so that a validator with little
    /// stake cannot inherit many slots.
    fn promote(
        &self,
        worst_first: &[ValidatorId],
        demoted: ValidatorSet,
        context: &PolicyContext,
    ) -> Vec<ValidatorId> {
        let (wanted, mut taken) = (context.stakes.sum(&demoted), Stake(0));
        let best_first = worst_first.iter().rev().copied();
        let fit = best_first.filter(|id| !demoted.contains(*id) && !self.is_suspect(*id));
        fit.take_while(|id| {
            let short = taken < wanted;
            taken = taken + context.stakes.of(*id);
            short
        })
        .collect()
    }

    fn next_swap(&self, context: &PolicyContext) -> Swap {
        let worst_first = self.worst_first(context);
        let mut demoted = self.demote(&worst_first, context);
        let losers: ValidatorSet = demoted.iter().copied().collect();
        let mut promoted = self.promote(&worst_first, losers, context);

        let winners: ValidatorSet = promoted.iter().copied().collect();
        let slots = context.base.slots().iter().copied();
        let heirs: Vec<ValidatorId> = slots.filter(|owner| winners.contains(*owner)).collect();
        if heirs.is_empty() {
            demoted.clear();
            promoted.clear();
        }
        let (table, benched) =
            (context.base.dealt(losers, &heirs), self.benched(context).collect());
        Swap { scores: self.standing.clone(), demoted, promoted, table, benched: Some(benched) }
    }

    /// Excuses the rounds just above `last` to which `next` gives another leader.
    fn excuse(&mut self, last: Round, next: &Table, context: &PolicyContext) {
        let current = self.swap.as_ref().map_or(&context.base, |swap| &swap.table);
        let in_flight = (last + 1).through(last + ROUNDS_IN_FLIGHT);
        self.excused
            .extend(in_flight.filter(|round| current.leader(*round) != next.leader(*round)));
    }
}

impl Rule for Strikes {
    fn on_commit(&mut self, commit: &Commit, context: &PolicyContext) -> Option<Swap> {
        let missed = self.reputation.score(commit, context);
        let struck = self.count_missed(missed, context);
        let (commits, validators) = (self.reputation.commits(), context.stakes.count() as u64);
        for (validator, round) in &struck {
            self.records[validator.index()].strike(*round, commits, validators);
        }
        let floor = commit.position().floor(context.parameters.gc_depth);
        self.gave_up = self.gave_up.split_off(&floor);
        self.excused = self.excused.split_off(&floor);

        match self.reputation.end_window(context) {
            Some(scores) => self.standing = scores,
            None if struck.is_empty() => return None,
            None => {}
        }
        let swap = self.next_swap(context);
        self.excuse(commit.anchor.round, &swap.table, context);
        self.swap = Some(swap);
        self.swap.clone()
    }

    fn shape(&self, schedule: &mut Schedule, context: &PolicyContext) {
        schedule.scores = self.reputation.scores();
        if let Some(swap) = &self.swap {
            schedule.apply(swap);
        }
        let benching = |validator: ValidatorId| {
            let Record { strikes, until, round } = self.records[validator.index()];
            let until = schedule.commit + (until - self.reputation.commits());
            Benching { validator, strikes, round, until }
        };
        schedule.benched = self.benched(context).map(benching).collect();
    }

    fn save(&self) -> Bytes {
        codec::encode(self)
    }

    fn restore(&mut self, saved: &[u8]) -> Result<(), DecodeError> {
        codec::decode(saved).map(|restored| *self = restored)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn strikes_are_forgiven_exactly_64_n_commits_after_the_bench() {
        let after_a_strike_at = |commit| {
            let mut record = Record { strikes: 3, until: 100, round: Round(1) };
            record.strike(Round(9), commit, 4);
            (record.strikes, record.until - commit)
        };
        assert_eq!(after_a_strike_at(100 + 64 * 4 - 1), (4, 4 * 16));
        assert_eq!(after_a_strike_at(100 + 64 * 4), (1, 4 * 2));
    }
}
