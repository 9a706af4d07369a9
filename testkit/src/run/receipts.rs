//! The invariant that no executed transaction is left without a receipt.
//!
//! Nodes move on at a certified snapshot or end of an epoch, and never sign what lies before it. So
//! by then every earlier checkpoint must be certified at some honest node.

use std::collections::BTreeMap;

use hammerhead_actors::Event;
use hammerhead_protocol::{Checkpoint, CommitIndex};

/// Bounds the memory of a run in which nodes never move on.
const REMEMBERED: usize = 100_000;

#[derive(Default)]
pub(super) struct Coverage {
    /// The checkpoints from `settled` on. One is `None` if it needs no certificate: it has one, or
    /// honest validators differ in it, which only their application can cause.
    owed: BTreeMap<CommitIndex, Option<Checkpoint>>,
    settled: CommitIndex,
}

impl Coverage {
    /// An honest validator has made `checkpoint`, under rules that promise it a certificate.
    pub(super) fn sealed(&mut self, checkpoint: Checkpoint) {
        if checkpoint.commit > self.settled {
            let first = self.owed.entry(checkpoint.commit).or_insert(Some(checkpoint.clone()));
            first.take_if(|first| *first != checkpoint);
        }
        if self.owed.len() > REMEMBERED {
            self.owed.pop_first();
        }
    }

    /// Takes an honest validator's event, and says what that shows to be left behind.
    pub(super) fn event(&mut self, event: &Event) -> Option<String> {
        let certified = match event {
            Event::Checkpointed(certified) => certified,
            Event::Restored(commit) => return self.owed.insert(*commit, None).and(None),
            _ => return None,
        };
        self.owed.insert(certified.commit, None);
        if certified.snapshot.is_none() && certified.next.is_none() {
            return None;
        }
        self.settled = self.settled.max(certified.commit);
        let later = self.owed.split_off(&certified.commit);
        let mut earlier = std::mem::replace(&mut self.owed, later).into_values().flatten();
        let left = earlier.find(|each| each.epoch == certified.epoch)?;
        Some(format!(
            "nodes may move on from commit {}, and none holds a certificate for commit {}",
            certified.commit, left.commit
        ))
    }
}
