//! One of this node's checkpoints, while it waits for a quorum's signatures.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::crypto::{Claim, Scheme, Signature};
use hammerhead_protocol::{
    CertifiedCheckpoint, Checkpoint, Committee, Rules, Stakes, ValidatorId, ValidatorSet,
};
use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const MAX_PAUSE: Duration = Duration::from_secs(8);

type Votes = BTreeMap<ValidatorId, Signature>;

pub(super) struct Draft {
    pub(super) checkpoint: Checkpoint,
    pub(super) opened: Instant,
    pub(super) signing: bool,
    pub(super) verifying: bool,
    votes: Votes,
    /// Those who have signed something else for this commit.
    pub(super) dissenters: ValidatorSet,
    /// When to ask around next, and the pause after that.
    reminder: (Instant, Duration),
}

impl Draft {
    /// A node that is `behind` asks at once, since the others have long been done with it.
    pub(super) fn new(checkpoint: Checkpoint, behind: bool, now: Instant) -> Self {
        Self {
            checkpoint,
            opened: now,
            signing: false,
            verifying: false,
            votes: Votes::new(),
            dissenters: ValidatorSet::default(),
            reminder: (if behind { now } else { now + FIRST_PAUSE }, FIRST_PAUSE),
        }
    }

    pub(super) fn count(&mut self, voter: ValidatorId, signed: &Checkpoint, signature: Signature) {
        if *signed == self.checkpoint {
            // A late voter may have missed the others' votes, or may have completed a peer's quorum.
            // What was learnt by backing off no longer holds.
            let (is_new, now) = (self.votes.insert(voter, signature).is_none(), Instant::now());
            if is_new && now >= self.opened + FIRST_PAUSE {
                self.reminder = (now, FIRST_PAUSE);
            }
            self.dissenters = self.dissenters - voter.into();
        } else {
            self.dissenters.insert(voter);
        }
    }

    /// Whether so many have signed something else that it cannot get a quorum.
    pub(super) fn is_outvoted(&self, stakes: &Stakes) -> bool {
        stakes.sum(&self.dissenters) > stakes.faulty()
    }

    /// For a draft that is outvoted. Snapshots that differ must not keep an epoch from ending, nor
    /// transactions from their receipts, so it is then signed again without one.
    pub(super) fn concede(&mut self, rules: Rules) {
        let is_needed = self.checkpoint.next.is_some() || rules.certifies_every_checkpoint();
        if is_needed && self.checkpoint.snapshot.take().is_some() {
            (self.signing, self.votes, self.dissenters) = Default::default();
        }
    }

    pub(super) fn vote_of(&self, voter: ValidatorId) -> Option<Signature> {
        self.votes.get(&voter).copied()
    }

    pub(super) fn strike(&mut self, forgers: ValidatorSet) {
        self.votes.retain(|voter, _| !forgers.contains(*voter));
    }

    /// The votes to verify now, if they are a quorum.
    pub(super) fn take_quorum(&mut self, stakes: &Stakes) -> Option<Quorum> {
        let ready = !self.verifying && stakes.is_quorum(&self.votes.keys().copied().collect());
        self.verifying |= ready;
        ready.then(|| Quorum { checkpoint: self.checkpoint.clone(), votes: self.votes.clone() })
    }

    /// Has it asked for at once, whatever pause had been reached.
    pub(super) fn hurry(&mut self, now: Instant) {
        self.reminder.0 = self.reminder.0.min(now);
    }

    /// Whether to ask around now. What `is_urgent` is asked for without backing off.
    pub(super) fn is_due(&mut self, now: Instant, is_urgent: bool) -> bool {
        let longest = if is_urgent { FIRST_PAUSE } else { MAX_PAUSE };
        self.reminder.0 = self.reminder.0.min(now + longest);
        let (at, pause) = self.reminder;
        if at <= now {
            self.reminder = (now + pause, (pause * 2).min(longest));
        }
        at <= now
    }
}

pub(super) struct Quorum {
    checkpoint: Checkpoint,
    votes: Votes,
}

impl Quorum {
    /// The certificate, or the voters whose signatures spoil it.
    pub(super) fn certify(
        self,
        committee: &Committee,
        scheme: &dyn Scheme,
    ) -> Result<CertifiedCheckpoint, ValidatorSet> {
        let Self { checkpoint, votes } = self;
        let statement = checkpoint.statement(committee);
        let signers = votes.keys().copied().collect();
        let certified = scheme
            .aggregate(&Vec::from_iter(votes.values().copied()))
            .map(|signature| CertifiedCheckpoint::new(checkpoint, signers, signature))
            .filter(|certified| certified.verify(committee, scheme).is_ok());
        certified.ok_or_else(|| {
            let forged = |(voter, signature): (ValidatorId, Signature)| {
                let claim = Claim { statement, signers: voter.into(), signature };
                (!scheme.verify(committee, &[claim])).then_some(voter)
            };
            votes.into_iter().filter_map(forged).collect()
        })
    }
}

/// How this node's checkpoint shows that it has gone wrong, given the `agreed` one.
///
/// An observer may run another application than the validators do, so its state is its own affair.
pub(super) fn divergence(own: &Checkpoint, agreed: &Checkpoint, validates: bool) -> Option<String> {
    if own.digest != agreed.digest {
        return Some(format!("its commit is {}, and theirs {}", own.digest, agreed.digest));
    }
    if let Some((own, agreed)) = own.state.zip(agreed.state)
        && own != agreed
        && validates
    {
        return Some(format!(
            "its application's state is {own}, and theirs {agreed}; the application is not \
             deterministic, or not the one that they run"
        ));
    }
    (own.next != agreed.next).then(|| "it names another committee to come next".into())
}
