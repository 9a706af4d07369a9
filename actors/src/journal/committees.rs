//! The committees of past epochs, as the stored handovers give them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use hammerhead_protocol::{Committee, Epoch, Identity, Member, Parameters};

use super::Records;
use super::records::damaged;
use crate::store::StoreError;

impl Records<'_> {
    /// The committee of `epoch`, which this node has entered.
    pub(crate) fn committee(
        self,
        genesis: &Arc<Committee>,
        epoch: Epoch,
    ) -> Result<Arc<Committee>, StoreError> {
        if epoch == Epoch(0) {
            return Ok(genesis.clone());
        }
        let handover = self.past_handover(epoch - 1)?;
        let committee = genesis.listed(epoch, handover.members, handover.parameters);
        // The handover was proved before it was stored, but perhaps by a later build.
        committee.map(Arc::new).map_err(|error| {
            StoreError::unusable(format!("it has entered epoch {epoch}, and {error}"))
        })
    }

    /// The parameters of `epoch`, which is that of `current` or an earlier one.
    pub(crate) fn parameters(
        self,
        epoch: Epoch,
        current: &Committee,
    ) -> Result<Parameters, StoreError> {
        let listed = match epoch {
            Epoch(0) => None,
            _ if epoch == current.epoch() => return Ok(current.parameters().clone()),
            _ => self.past_handover(epoch - 1)?.parameters,
        };
        current.listed_parameters(listed.as_ref()).map_err(damaged)
    }

    /// The members in `epoch`, which this node has entered.
    pub(super) fn members(
        self,
        epoch: Epoch,
        genesis: &Committee,
    ) -> Result<Vec<Member>, StoreError> {
        Ok(match epoch {
            Epoch(0) => genesis.members().to_vec(),
            _ => self.past_handover(epoch - 1)?.members,
        })
    }

    /// Who was a member in any of `epochs`.
    fn members_in(
        self,
        epochs: impl Iterator<Item = Epoch>,
        genesis: &Committee,
    ) -> Result<BTreeSet<Identity>, StoreError> {
        let mut all = BTreeSet::new();
        for epoch in epochs {
            all.extend(self.members(epoch, genesis)?.iter().map(|member| member.identity));
        }
        Ok(all)
    }

    /// The members of the last few committees before `epoch`, who may still connect.
    pub(super) fn former_members(
        self,
        epoch: Epoch,
        genesis: &Committee,
    ) -> Result<BTreeSet<Identity>, StoreError> {
        let recent = (epoch - Committee::GRACE_EPOCHS).through(epoch).filter(|past| *past < epoch);
        self.members_in(recent, genesis)
    }

    /// Those who left so long before `epoch` that the next committee will not admit them.
    pub(super) fn retired_members(
        self,
        epoch: Epoch,
        genesis: &Committee,
    ) -> Result<BTreeSet<Identity>, StoreError> {
        if epoch.0 < Committee::GRACE_EPOCHS {
            return Ok(BTreeSet::new());
        }
        // A node can still enter the first epoch that shuts it out, but none after that.
        let last = epoch - Committee::GRACE_EPOCHS;
        let once = self.members_in([Epoch(0), last - 1, last].into_iter(), genesis)?;
        Ok(&once - &self.members_in((last + 1).through(epoch), genesis)?)
    }
}

/// The parameters of each epoch from some epoch on. A commit that is replayed after a restart must
/// execute under those of its own epoch, whatever has changed since.
#[derive(Clone)]
pub(crate) struct ParameterHistory(BTreeMap<Epoch, Parameters>);

impl ParameterHistory {
    /// For the epochs from `first` to that of `current`.
    pub(crate) fn read(
        records: Records,
        first: Epoch,
        current: &Committee,
    ) -> Result<Self, StoreError> {
        let mut history = Self(BTreeMap::new());
        for epoch in first.min(current.epoch()).through(current.epoch()) {
            history.note(epoch, &records.parameters(epoch, current)?);
        }
        Ok(history)
    }

    /// Adds the epoch of `committee`, which is the latest.
    pub(crate) fn enter(&mut self, committee: &Committee) {
        self.note(committee.epoch(), committee.parameters());
    }

    fn note(&mut self, epoch: Epoch, parameters: &Parameters) {
        if self.0.last_key_value().is_none_or(|(_, latest)| latest != parameters) {
            self.0.insert(epoch, parameters.clone());
        }
    }

    pub(crate) fn of(&self, epoch: Epoch) -> &Parameters {
        let in_force = self.0.range(..=epoch).next_back();
        in_force.or(self.0.first_key_value()).expect("it holds at least one epoch").1
    }
}
