//! All of this node's checkpoints that wait for a certificate: which may be signed, and which are
//! asked about next.
//!
//! A node that skips to a snapshot never signs the checkpoints before it, and nobody signs those of
//! an epoch that has ended. One that was still short of a quorum would stay so, and its
//! transactions without receipts. So a checkpoint that lets nodes move on, a *milestone*, is signed
//! only by a validator that holds the certificates of all earlier ones. Once a quorum has signed
//! it, honest nodes hold those certificates and can hand them out.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use hammerhead_protocol::{Checkpoint, CommitIndex, Committee};
use tokio::time::Instant;

use super::draft::Draft;
use crate::messages::wire::MAX_HISTORY_ITEMS;

/// Beyond this the oldest leave memory.
pub(super) const MAX_DRAFTS: usize = 1024;
const RESENT_PER_TICK: usize = 4;
/// A milestone waits for an earlier draft until that is this old. With more faults than the
/// committee tolerates it may never be certified, and the operators must still be able to change
/// the committee.
const PATIENCE: Duration = Duration::from_secs(300);

fn is_milestone(checkpoint: &Checkpoint) -> bool {
    checkpoint.snapshot.is_some() || checkpoint.next.is_some()
}

#[derive(Default)]
pub(super) struct Drafts {
    all: BTreeMap<CommitIndex, Draft>,
    /// No draft before this commit needs waiting for, since a milestone there is certified.
    settled: CommitIndex,
    /// The drafts whose votes are to be sent again. They take turns, so that none is left out.
    to_resend: VecDeque<CommitIndex>,
}

/// What is due now.
pub(super) struct Reminders {
    pub(super) ask: Vec<CommitIndex>,
    pub(super) resend: Vec<CommitIndex>,
}

impl Drafts {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    pub(super) fn get_mut(&mut self, commit: CommitIndex) -> Option<&mut Draft> {
        self.all.get_mut(&commit)
    }

    /// Adds `draft`, and gives the oldest if there is no more room for that.
    pub(super) fn insert(&mut self, draft: Draft) -> Option<Draft> {
        self.all.insert(draft.checkpoint.commit, draft);
        (self.all.len() > MAX_DRAFTS)
            .then(|| self.all.pop_first())
            .flatten()
            .map(|(_, draft)| draft)
    }

    /// Takes out the draft that a quorum's checkpoint has answered.
    pub(super) fn conclude(&mut self, agreed: &Checkpoint) -> Option<Draft> {
        if is_milestone(agreed) {
            self.settle(agreed.commit);
        }
        self.all.remove(&agreed.commit)
    }

    /// Notes that a milestone at `commit` is certified.
    pub(super) fn settle(&mut self, commit: CommitIndex) {
        self.settled = self.settled.max(commit);
    }

    /// Whether the quorum for `draft` may still need this node's signature.
    pub(super) fn may_be_needed(&self, draft: &Draft, committee: &Committee) -> bool {
        draft.checkpoint.epoch == committee.epoch()
            && draft.checkpoint.commit >= self.settled
            && !draft.is_outvoted(committee.stakes())
    }

    /// Whether the draft at `commit` is a milestone that must wait for an earlier one.
    pub(super) fn holds_back(
        &self,
        commit: CommitIndex,
        committee: &Committee,
        now: Instant,
    ) -> bool {
        let is_awaited =
            |draft: &Draft| self.may_be_needed(draft, committee) && now < draft.opened + PATIENCE;
        committee.rules().certifies_every_checkpoint()
            && self.all.get(&commit).is_some_and(|draft| is_milestone(&draft.checkpoint))
            && self.all.range(..commit).any(|(_, draft)| is_awaited(draft))
    }

    /// The earlier drafts that the one at `commit` may be waiting for, oldest first.
    pub(super) fn before(&self, commit: CommitIndex) -> Vec<CommitIndex> {
        let earlier = self.all.range(self.settled.min(commit)..commit);
        earlier.map(|(commit, _)| *commit).take(MAX_HISTORY_ITEMS).collect()
    }

    /// The milestones that this node has yet to sign.
    pub(super) fn unsigned_milestones(&self) -> Vec<CommitIndex> {
        let unsigned =
            self.all.values().filter(|each| !each.signing && is_milestone(&each.checkpoint));
        unsigned.map(|draft| draft.checkpoint.commit).collect()
    }

    pub(super) fn remind(&mut self, now: Instant) -> Reminders {
        // Execution waits for an epoch's last checkpoint, and that for the others.
        let is_urgent =
            self.all.last_key_value().is_some_and(|(_, last)| last.checkpoint.next.is_some());
        let due =
            |draft: &mut Draft| draft.is_due(now, is_urgent).then_some(draft.checkpoint.commit);
        let mut ask: Vec<_> = Vec::new();
        // The newest come first, but leave room for the oldest, which hold the milestones back.
        ask.extend(self.all.values_mut().rev().filter_map(due).take(MAX_HISTORY_ITEMS / 2));
        ask.extend(self.all.values_mut().filter_map(due).take(MAX_HISTORY_ITEMS - ask.len()));
        self.to_resend.retain(|commit| self.all.contains_key(commit));
        for commit in &ask {
            if !self.to_resend.contains(commit) {
                self.to_resend.push_back(*commit);
            }
        }
        let resend = self.to_resend.drain(..RESENT_PER_TICK.min(self.to_resend.len())).collect();
        Reminders { ask, resend }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use hammerhead_protocol::{ChunkDigest, Parameters, ValidatorId};

    use super::*;
    use crate::fixtures;

    fn checkpoint(commit: u64, has_snapshot: bool) -> Checkpoint {
        let mut checkpoint = Checkpoint::new(&fixtures::commits(&[&[]])[0], &[]);
        checkpoint.commit = CommitIndex(commit);
        checkpoint.snapshot = has_snapshot.then_some(ChunkDigest([1; 32]));
        checkpoint
    }

    fn drafts(checkpoints: impl IntoIterator<Item = Checkpoint>, now: Instant) -> Drafts {
        let mut drafts = Drafts::default();
        checkpoints.into_iter().for_each(|each| drop(drafts.insert(Draft::new(each, false, now))));
        drafts
    }

    #[test]
    fn a_milestone_waits_for_earlier_drafts_as_long_as_they_may_need_it_to() {
        let members = fixtures::committee(4).members().to_vec();
        let [first, second] = [Parameters::default(), Parameters::newest()]
            .map(|parameters| Committee::new(members.clone(), parameters).unwrap());
        let (now, milestone) = (Instant::now(), CommitIndex(9));
        let waiting =
            || drafts([checkpoint(1, false), checkpoint(2, false), checkpoint(9, true)], now);
        let mut all = waiting();
        assert!(all.holds_back(milestone, &second, now));
        assert!(!all.holds_back(CommitIndex(2), &second, now));
        assert!(!all.holds_back(milestone, &first, now));
        assert!(!all.holds_back(milestone, &second, now + PATIENCE));

        // Neither a later certificate nor the dissent of a faulty share frees it.
        all.conclude(&checkpoint(2, false));
        for (dissenter, is_held) in [(0, true), (1, false)] {
            all.get_mut(CommitIndex(1)).unwrap().dissenters.insert(ValidatorId(dissenter));
            assert_eq!(all.holds_back(milestone, &second, now), is_held);
        }
        let mut all = waiting();
        all.conclude(&checkpoint(5, true));
        assert!(!all.holds_back(milestone, &second, now));
    }

    #[test]
    fn every_vote_is_sent_again_however_many_fall_due_together() {
        let now = Instant::now();
        let mut all = drafts((1..=100).map(|commit| checkpoint(commit, false)), now);
        let ticks = (0..100).map(|tick| now + Duration::from_millis(100) * tick);
        let resent: BTreeSet<_> = ticks.flat_map(|now| all.remind(now).resend).collect();
        assert_eq!(resent.len(), 100);
    }
}
