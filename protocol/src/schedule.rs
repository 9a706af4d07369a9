//! Who leads which round.

use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::digest::Layout;
use crate::{CommitIndex, Round, Stakes, ValidatorId, ValidatorSet, VertexId};

const MAX_SLOTS: u64 = 4096;

/// A list of leader slots that the rounds walk through. It is never empty.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "Vec<ValidatorId>")]
pub struct Table(Arc<[ValidatorId]>);

impl Table {
    /// Slots in proportion to stake, at least one for each validator, shuffled by `seed`.
    pub(crate) fn base(stakes: &Stakes, seed: &[u8; 32]) -> Self {
        let unit = stakes.as_slice().iter().map(|stake| stake.0).fold(0, greatest_common_divisor);
        let total = stakes.total().0 / unit;
        let spare = u128::from(MAX_SLOTS) - stakes.count() as u128;
        let share = |validator| match stakes.of(validator).0 / unit {
            units if total <= MAX_SLOTS => units as usize,
            units => 1 + (u128::from(units) * spare / u128::from(total)) as usize,
        };
        let mut slots: Vec<ValidatorId> = (stakes.everyone().iter())
            .flat_map(|validator| std::iter::repeat_n(validator, share(validator)))
            .collect();
        let mut draws = Layout::new("base-table").fixed(seed).draws();
        for last in (1..slots.len()).rev() {
            slots.swap(last, draws.below(last as u128 + 1) as usize);
        }
        Self(slots.into())
    }

    /// The slots, in order.
    pub fn slots(&self) -> &[ValidatorId] {
        &self.0
    }

    /// The leader of `round`.
    ///
    /// Candidates are two rounds apart, so each parity walks the whole table. With `round mod L`,
    /// crashed validators in all the even slots would stop the order for good.
    pub fn leader(&self, round: Round) -> ValidatorId {
        let length = self.0.len() as u64;
        let offset = if round.0.is_multiple_of(2) { length - 1 } else { length / 2 };
        self.0[((round.0 / 2 + offset) % length) as usize]
    }

    /// This table with the slots of `losers`, in slot order, dealt to `heirs` in turn.
    pub(crate) fn dealt(&self, losers: ValidatorSet, heirs: &[ValidatorId]) -> Self {
        let mut heirs = heirs.iter().cycle();
        let mut deal = |owner| if losers.contains(owner) { heirs.next().copied() } else { None };
        Self(self.0.iter().map(|&owner| deal(owner).unwrap_or(owner)).collect())
    }
}

impl TryFrom<Vec<ValidatorId>> for Table {
    type Error = &'static str;

    fn try_from(slots: Vec<ValidatorId>) -> Result<Self, Self::Error> {
        if slots.is_empty() {
            Err("a table needs at least one slot")
        } else {
            Ok(Self(slots.into()))
        }
    }
}

fn greatest_common_divisor(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { greatest_common_divisor(b, a % b) }
}

/// A change of table under `hammerhead`: at the end of a window, or after a strike.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Swap {
    /// Each validator's points in the last whole window.
    pub scores: Vec<u64>,
    /// Who lost their slots, worst first.
    pub demoted: Vec<ValidatorId>,
    /// Who gained them, best first.
    pub promoted: Vec<ValidatorId>,
    /// The new table.
    pub table: Table,
    /// Who is benched, in ascending order. `None` in a network without strikes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub benched: Option<Vec<ValidatorId>>,
}

/// A validator that is benched for having been late as a leader. It inherits no slots, and is among
/// the first to lose its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Benching {
    /// Who it is.
    pub validator: ValidatorId,
    /// Its strikes that are not yet forgiven. Each doubles the time on the bench.
    pub strikes: u32,
    /// The round of its latest strike: it led, and more than `f` stake went on without it.
    pub round: Round,
    /// The first commit at which it is benched no more.
    pub until: CommitIndex,
}

impl fmt::Display for Benching {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { strikes, round, until, .. } = self;
        write!(
            out,
            "it is benched until commit {until}: the others gave up waiting for it as the leader \
             of round {round}, which was its strike number {strikes}"
        )
    }
}

/// The leaders of all rounds above the last ordered anchor, until the next commit.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Schedule {
    /// The commit that this schedule follows from.
    pub commit: CommitIndex,
    /// The round of that commit's anchor.
    pub last: Round,
    /// The leaders of the rounds just above `last`, under a policy that names them one by one.
    pub upcoming: Vec<ValidatorId>,
    /// The leaders of all other rounds.
    pub table: Table,
    /// Each validator's points so far, under a policy that keeps any.
    pub scores: Vec<u64>,
    /// The validators that the policy holds to be in poor standing.
    pub demoted: Vec<ValidatorId>,
    /// The latest swap, under `hammerhead`.
    pub swap: Option<Swap>,
    /// Who is benched and why, in ascending order, under `hammerhead` with strikes.
    #[serde(default)]
    pub benched: Vec<Benching>,
}

impl Schedule {
    pub(crate) fn apply(&mut self, swap: &Swap) {
        self.table = swap.table.clone();
        self.demoted.clone_from(&swap.demoted);
        self.swap = Some(swap.clone());
    }

    /// The leader of `round`, which is above `last`.
    pub fn leader(&self, round: Round) -> ValidatorId {
        let ahead = usize::try_from((round - 1).0.wrapping_sub(self.last.0)).ok();
        let named = ahead.and_then(|ahead| self.upcoming.get(ahead));
        named.copied().unwrap_or_else(|| self.table.leader(round))
    }

    /// The place of the leader's vertex in `round`.
    pub fn anchor(&self, round: Round) -> VertexId {
        VertexId::new(round, self.leader(round))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Stake;

    fn base(stakes: &[u64]) -> Vec<u16> {
        let stakes = Stakes::new(stakes.iter().copied().map(Stake)).unwrap();
        Table::base(&stakes, &[7; 32]).slots().iter().map(|slot| slot.0).collect()
    }

    fn shares(stakes: &[u64]) -> Vec<usize> {
        let table = base(stakes);
        (0..).zip(stakes).map(|(id, _)| table.iter().filter(|slot| **slot == id).count()).collect()
    }

    #[test]
    fn slots_follow_stake_and_everybody_has_one() {
        assert_eq!(shares(&[70, 10, 10, 10]), [7, 1, 1, 1]);
        assert_eq!(shares(&[u64::MAX / 2, u64::MAX / 4, 1]), [2729, 1365, 1]);
    }

    #[test]
    fn the_shuffle_is_pinned() {
        assert_eq!(base(&[1; 8]), [3, 6, 4, 5, 7, 2, 1, 0]);
    }

    #[test]
    fn each_parity_walks_the_whole_table() {
        for length in 1..10 {
            let table = Table::try_from((0..length).map(ValidatorId).collect::<Vec<_>>()).unwrap();
            for first in [1, 2] {
                let rounds = (first..).step_by(2).take(length.into());
                let leaders: crate::ValidatorSet = rounds.map(|r| table.leader(Round(r))).collect();
                assert_eq!(leaders.len(), usize::from(length));
            }
        }
    }
}
