//! Who the validators were in each epoch whose commits may still be applied.

use std::collections::BTreeMap;
use std::sync::Arc;

use hammerhead_protocol::{Committee, Epoch};

use super::Records;
use crate::base::accounts::Roster;
use crate::store::StoreError;

/// A commit that is replayed after a restart must be shared out by the stakes of its own epoch.
pub(crate) struct Rosters(BTreeMap<Epoch, Arc<Roster>>);

impl Rosters {
    /// For the epochs from `first` to that of `current`.
    pub(crate) fn read(
        records: Records,
        first: Epoch,
        genesis: &Committee,
        current: &Committee,
    ) -> Result<Self, StoreError> {
        let mut all = BTreeMap::new();
        for epoch in first.through(current.epoch()).filter(|epoch| *epoch < current.epoch()) {
            all.insert(epoch, Arc::new(Roster::new(&records.members(epoch, genesis)?)));
        }
        all.insert(current.epoch(), Arc::new(Roster::new(current.members())));
        Ok(Self(all))
    }

    /// For a node that has applied all commits before the epoch of `committee`.
    pub(crate) fn from_now_on(committee: &Committee) -> Self {
        Self([(committee.epoch(), Arc::new(Roster::new(committee.members())))].into())
    }

    pub(crate) fn of(&self, epoch: Epoch) -> &Arc<Roster> {
        self.0.get(&epoch).expect("no commit is applied that is older than the last snapshot")
    }
}
