//! The checkpoints of earlier epochs that this node left without a certificate. Other nodes have
//! one, so it goes on asking, and can then give its own clients their receipts.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use actix::Message;
use hammerhead_protocol::{Checkpoint, CommitIndex, Committee, Epoch};

use crate::NodeContext;
use crate::journal::Records;
use crate::store::StoreError;

/// For how many epochs a certificate is asked for. Each costs the loading of its committee.
const EPOCHS: u64 = 4;

#[derive(Default, Message)]
#[rtype(result = "()")]
pub(super) struct Past {
    pub(super) wanted: Vec<Checkpoint>,
    /// Who signed those.
    pub(super) committees: BTreeMap<Epoch, Arc<Committee>>,
    pub(super) given_up: Vec<CommitIndex>,
    /// The commit of the newest certified snapshot.
    pub(super) settled: CommitIndex,
}

impl Past {
    /// Sorts the `drafts` of earlier epochs.
    pub(super) fn read(
        drafts: Vec<Checkpoint>,
        node: &NodeContext,
        records: Records,
    ) -> Result<Self, StoreError> {
        let holdings = records.holdings()?;
        let settled = holdings.snapshot.map(|certified| certified.checkpoint.commit);
        let mut past = Self { settled: settled.unwrap_or_default(), ..Self::default() };
        for draft in drafts {
            let is_stale =
                draft.epoch + EPOCHS < node.committee().epoch() || draft.commit <= holdings.pruned;
            if is_stale || records.certified(draft.commit)?.is_some() {
                past.given_up.push(draft.commit);
                continue;
            }
            if let Entry::Vacant(entry) = past.committees.entry(draft.epoch) {
                entry.insert(records.committee(&node.0.core.genesis, draft.epoch)?);
            }
            past.wanted.push(draft);
        }
        Ok(past)
    }
}
