//! A scenario's changes of committee: of its members, of its parameters, or of both.

use std::time::Duration;

use hammerhead_protocol::{Committee, Member, Parameters, Stake, Stakes};
use serde::{Deserialize, Serialize};

use super::amendment::Amendment;
use super::{MAX_TIME, Scenario};

/// From `at` on, validators 0, 1, … are to have `stakes`, so that the last ones join and leave.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Change {
    #[serde(with = "humantime_serde")]
    pub(crate) at: Duration,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) stakes: Option<Vec<Stake>>,
    #[serde(flatten)]
    pub(crate) parameters: Amendment,
}

impl Scenario {
    /// Stages the next committee on every node, `at` this long after the start of the run or once
    /// the change before it is through. Validators keep their numbers: further `stakes` bring new
    /// ones, which start then, and fewer make the last ones observers.
    pub fn change(mut self, at: Duration, stakes: impl IntoIterator<Item = u64>) -> Self {
        let stakes = Some(stakes.into_iter().map(Stake).collect());
        self.changes.push(Change { at, stakes, parameters: Amendment::default() });
        self
    }

    /// Like [`change`](Self::change), for the parameters. `edit` is given those that would hold
    /// until then, so set the first ones before you call this. A new policy loses the old one's
    /// options, unless `edit` sets others.
    ///
    /// ```
    /// use hammerhead_actors::protocol::ProtocolVersion;
    /// use hammerhead_testkit::{Scenario, secs};
    ///
    /// let upgrade = Scenario::validators(4)
    ///     .protocol(ProtocolVersion::V1)
    ///     .change_parameters(secs(2), |next| next.protocol = ProtocolVersion::V2);
    /// assert!(upgrade.to_toml().ends_with("at = \"2s\"\nprotocol = 2\n"));
    /// ```
    pub fn change_parameters(mut self, at: Duration, edit: impl FnOnce(&mut Parameters)) -> Self {
        let before = self.parameters_by_epoch().last().unwrap_or_default();
        let mut after = before.clone();
        edit(&mut after);
        if after.policy != before.policy && after.policy_options == before.policy_options {
            after.policy_options.clear();
        }
        let parameters = Amendment::between(&before, &after);
        self.add_changes([Change { at, stakes: None, parameters }]);
        self
    }

    /// Adds changes that the user asked for.
    pub(super) fn add_changes(&mut self, changes: impl IntoIterator<Item = Change>) {
        for change in changes {
            self.protocol_choice.asked |= change.parameters.sets_protocol();
            self.changes.push(change);
        }
    }

    /// The stakes of each committee in turn.
    pub(crate) fn terms(&self) -> impl Iterator<Item = &[Stake]> {
        let later = self.changes.iter().scan(&self.stakes[..], |stakes, change| {
            *stakes = change.stakes.as_deref().unwrap_or(stakes);
            Some(*stakes)
        });
        std::iter::once(&self.stakes[..]).chain(later)
    }

    /// The parameters of each committee in turn, as far as the changes can be read.
    pub(crate) fn parameters_by_epoch(&self) -> impl Iterator<Item = Parameters> {
        let mut changes = self.changes.iter();
        std::iter::successors(Some(self.parameters.clone().for_new_network()), move |before| {
            changes.next()?.parameters.apply(before).ok()
        })
    }

    /// One stake for each node that is ever a validator. Those who join later count as 1.
    pub(crate) fn seats(&self) -> Vec<Stake> {
        let mut seats = self.stakes.clone();
        seats.resize(self.terms().map(<[Stake]>::len).max().unwrap_or(0), Stake(1));
        seats
    }

    /// Each committee in turn, drawn from the members of `roster`.
    pub(crate) fn committees(&self, roster: &Committee) -> Result<Vec<Committee>, String> {
        let members = |stakes: &[Stake]| {
            let mut members: Vec<Member> = roster.members()[..stakes.len()].to_vec();
            members.iter_mut().zip(stakes).for_each(|(member, stake)| member.stake = *stake);
            members
        };
        let genesis = if roster.members().len() == self.stakes.len() {
            Ok(roster.clone())
        } else {
            Committee::new(members(&self.stakes), roster.parameters().clone())
        };
        let mut committees = vec![genesis.map_err(|error| error.to_string())?];
        for (number, (change, stakes)) in self.changes.iter().zip(self.terms().skip(1)).enumerate()
        {
            let before = &committees[number];
            let parameters = change.parameters.apply(before.parameters())?;
            let next = before.successor(members(stakes), &parameters);
            committees.push(next.map_err(|error| format!("change {}: {error}", number + 1))?);
        }
        Ok(committees)
    }

    pub(super) fn check_changes(&self) -> Result<(), String> {
        let befores = self.terms().zip(self.parameters_by_epoch());
        for (number, (change, (stakes, parameters))) in (1..).zip(self.changes.iter().zip(befores))
        {
            change
                .check(stakes, &parameters)
                .map_err(|cause| format!("change {number}: {cause}"))?;
        }
        Ok(())
    }
}

impl Change {
    fn check(&self, stakes_before: &[Stake], before: &Parameters) -> Result<(), String> {
        let stakes = self.stakes.as_deref().unwrap_or(stakes_before);
        Stakes::new(stakes.iter().copied()).map_err(|error| error.to_string())?;
        let after = self.parameters.apply(before)?;
        before.check_successor(&after).map_err(|error| error.to_string())?;
        if stakes == stakes_before && after == *before {
            return Err("`stakes` are the same as before, and so are the parameters".into());
        }
        (self.at <= MAX_TIME).then_some(()).ok_or_else(|| "`at` must be under a year".into())
    }
}
