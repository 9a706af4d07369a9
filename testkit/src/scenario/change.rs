//! A scenario's changes of committee.

use std::time::Duration;

use hammerhead_protocol::{Committee, CommitteeError, Epoch, Member, Stake, Stakes};
use serde::{Deserialize, Serialize};

use super::{MAX_TIME, Scenario};

/// From `at` on, validators 0, 1, … are to have `stakes`. So the last ones join and leave.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Change {
    #[serde(with = "humantime_serde")]
    pub(crate) at: Duration,
    pub(crate) stakes: Vec<Stake>,
}

impl Scenario {
    /// Stages the next committee on every node, `at` this long after the start of the run or once
    /// the change before it is through. Validators keep their numbers: further `stakes` bring new
    /// ones, which start then, and fewer make the last ones observers.
    pub fn change(mut self, at: Duration, stakes: impl IntoIterator<Item = u64>) -> Self {
        self.changes.push(Change { at, stakes: stakes.into_iter().map(Stake).collect() });
        self
    }

    /// The stakes of each committee in turn.
    pub(crate) fn terms(&self) -> impl Iterator<Item = &[Stake]> {
        std::iter::once(&self.stakes[..])
            .chain(self.changes.iter().map(|change| &change.stakes[..]))
    }

    /// One stake for each node that is ever a validator. Those who join later count as 1.
    pub(crate) fn seats(&self) -> Vec<Stake> {
        let mut seats = self.stakes.clone();
        seats.resize(self.terms().map(<[Stake]>::len).max().unwrap_or(0), Stake(1));
        seats
    }

    /// Each committee in turn, drawn from the members of `roster`.
    pub(crate) fn committees(&self, roster: &Committee) -> Result<Vec<Committee>, CommitteeError> {
        let members = |stakes: &[Stake]| {
            let mut members: Vec<Member> = roster.members()[..stakes.len()].to_vec();
            members.iter_mut().zip(stakes).for_each(|(member, stake)| member.stake = *stake);
            members
        };
        let genesis = if roster.members().len() == self.stakes.len() {
            roster.clone()
        } else {
            Committee::new(members(&self.stakes), roster.parameters().clone())?
        };
        let terms = (0..).map(Epoch).zip(self.terms());
        terms.map(|(epoch, stakes)| genesis.in_epoch(epoch, members(stakes))).collect()
    }

    pub(super) fn check_changes(&self) -> Result<(), String> {
        for (number, (change, before)) in (1..).zip(self.changes.iter().zip(self.terms())) {
            let mistake = match Stakes::new(change.stakes.iter().copied()) {
                Err(error) => error.to_string(),
                Ok(_) if change.stakes == before => "`stakes` are the same as before".into(),
                Ok(_) if change.at > MAX_TIME => "`at` must be under a year".into(),
                Ok(_) => continue,
            };
            return Err(format!("change {number}: {mistake}"));
        }
        Ok(())
    }
}
