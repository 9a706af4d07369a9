//! The Checkpointer signs this node's checkpoints, gathers a quorum's signatures for each, and
//! stops the node if it disagrees with them. Ordering never waits for it.

mod draft;
mod drafts;
mod past;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_protocol::crypto::{SignError, SignRequest, Signature};
use hammerhead_protocol::{
    CertifiedCheckpoint, Checkpoint, CommitIndex, Committee, Epoch, Identity, ValidatorId,
    ValidatorSet,
};
use tokio::time::Instant;

use self::draft::{Draft, divergence};
use self::drafts::{Drafts, MAX_DRAFTS, Reminders};
use self::past::Past;
use crate::base::environment::Work;
use crate::journal::checkpoints;
use crate::messages::{
    Attested, Committed, Destination, EpochEnded, FromPeer, HandedOver, HistoryMessage, Sealed,
};
use crate::{Event, NodeContext, NodeError};

const TICK: Duration = Duration::from_millis(100);
/// With this many uncertified, the node is catching up.
const BEHIND_DRAFTS: usize = 4;
const EARLY_VOTES_PER_VALIDATOR: usize = 8;
/// An epoch's last checkpoint is signed this many commits later. The signers then hold enough
/// certificates to bring any straggler to the end, after they have left the epoch themselves.
const CLOSING_COMMITS: u64 = 4;
/// How long the end of an epoch waits for its other checkpoints.
const LAST_CALL: Duration = Duration::from_secs(1);
/// How soon a signer that gave no signature is asked again.
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_secs(2);

#[derive(Message)]
#[rtype(result = "()")]
struct Signed(Checkpoint, Result<Signature, SignError>);

/// The certificate for a commit's checkpoint, or the peers whose signatures were bad.
#[derive(Message)]
#[rtype(result = "()")]
struct Checked(CommitIndex, Result<CertifiedCheckpoint, Vec<Identity>>);

/// Drafts that had left memory, as the store has them.
#[derive(Message)]
#[rtype(result = "()")]
struct Reloaded(Vec<Checkpoint>);

pub(crate) struct Checkpointer {
    node: NodeContext,
    drafts: Drafts,
    /// Whether the store holds drafts that there was no room for.
    has_overflowed: bool,
    /// The committees of the earlier epochs whose certificates this node still asks for.
    past: BTreeMap<Epoch, Arc<Committee>>,
    /// Each validator's latest votes for checkpoints that this node has not reached.
    early: Vec<VecDeque<(Checkpoint, Signature)>>,
    sealed: CommitIndex,
    ordered: CommitIndex,
    /// The epoch's last checkpoint once it is certified, and until when to wait for the others.
    ending: Option<(CertifiedCheckpoint, Instant)>,
    warned: bool,
}

impl Checkpointer {
    pub(crate) fn new(node: &NodeContext) -> Self {
        Self {
            node: node.clone(),
            drafts: Drafts::default(),
            has_overflowed: false,
            past: BTreeMap::new(),
            early: vec![VecDeque::new(); node.committee().members().len()],
            sealed: node.recovered().executed,
            ordered: node.recovered().position.index,
            ending: None,
            warned: false,
        }
    }

    fn open(&mut self, checkpoint: Checkpoint, context: &Context<Self>) {
        let (commit, behind) = (checkpoint.commit, self.drafts.len() >= BEHIND_DRAFTS);
        let mut draft = Draft::new(checkpoint, behind, Instant::now());
        for (voter, votes) in (0..).map(ValidatorId).zip(&self.early) {
            for (signed, signature) in votes.iter().filter(|(signed, _)| signed.commit == commit) {
                draft.count(voter, signed, *signature);
            }
        }
        self.sealed = self.sealed.max(commit);
        if let Some(oldest) = self.drafts.insert(draft) {
            let signs = self.certifies_all() && self.node.validator().is_some();
            if signs && self.drafts.may_be_needed(&oldest, self.node.committee()) {
                self.has_overflowed = true;
            } else {
                self.forget(oldest.checkpoint.commit);
            }
        }
        // Milestones are signed in turn, so a backlog moves only as fast as its oldest draft.
        if behind && self.is_held_back(commit) {
            let oldest = self.drafts.before(commit).first().copied();
            let oldest = oldest.and_then(|oldest| self.drafts.get_mut(oldest));
            oldest.into_iter().for_each(|draft| draft.hurry(Instant::now()));
        }
        self.advance(commit, context);
    }

    fn is_held_back(&self, commit: CommitIndex) -> bool {
        self.drafts.holds_back(commit, self.node.committee(), Instant::now())
    }

    /// Whoever signs a milestone holds the certificates that this node is waiting for to sign it.
    fn ask_signer(&mut self, peer: Identity, voter: ValidatorId, signed: &Checkpoint) {
        let is_news =
            |draft: &mut Draft| draft.checkpoint == *signed && draft.vote_of(voter).is_none();
        if self.drafts.get_mut(signed.commit).is_some_and(is_news)
            && self.is_held_back(signed.commit)
        {
            let ask = HistoryMessage::AskCertified(self.drafts.before(signed.commit));
            self.node.transmit(Destination::Peer(peer), ask.into());
        }
    }

    fn certifies_all(&self) -> bool {
        self.node.committee().rules().certifies_every_checkpoint()
    }

    fn forget(&self, commit: CommitIndex) {
        self.node.journal().write([checkpoints::forget_uncertified(commit)]);
    }

    /// The committee of `epoch`, if this node takes its certificates.
    fn committee_of(&self, epoch: Epoch) -> Option<Arc<Committee>> {
        let current = Some(self.node.shared_committee()).filter(|each| each.epoch() == epoch);
        current.or_else(|| self.past.get(&epoch).cloned())
    }

    /// Signs the draft at `commit`, and verifies its votes, as far as either is due.
    fn advance(&mut self, commit: CommitIndex, context: &Context<Self>) {
        let (committee, stakes) = (self.node.committee(), self.node.committee().stakes());
        let is_held_back = self.is_held_back(commit);
        let draft = self.drafts.get_mut(commit);
        let Some(draft) = draft.filter(|draft| draft.checkpoint.epoch == committee.epoch()) else {
            return;
        };
        if draft.is_outvoted(stakes) {
            draft.concede(committee.rules());
            if !std::mem::replace(&mut self.warned, true) {
                slog::warn!(
                    self.node.logger(),
                    "other validators sign another checkpoint at commit {commit}: do all run the \
                     same application, and are its results, state and snapshots deterministic?"
                );
            }
        }
        let may_sign = draft.checkpoint.next.is_none() || self.ordered >= commit + CLOSING_COMMITS;
        if may_sign && !is_held_back && !std::mem::replace(&mut draft.signing, true) {
            sign(&self.node, draft.checkpoint.clone(), context);
        }
        if let Some(quorum) = draft.take_quorum(stakes) {
            let (node, address) = (self.node.clone(), context.address());
            self.node.offload(Work::Verify(1), move || {
                let identities =
                    |forgers: ValidatorSet| forgers.iter().map(|id| node.identity_of(id)).collect();
                let outcome = quorum.certify(node.committee(), node.scheme());
                address.do_send(Checked(commit, outcome.map_err(identities)));
            });
        }
    }

    /// Signs the milestones that no longer wait for an earlier draft.
    fn sign_milestones(&mut self, context: &Context<Self>) {
        for commit in self.drafts.unsigned_milestones() {
            self.advance(commit, context);
        }
    }

    fn on_vote(&mut self, voter: ValidatorId, signed: Checkpoint, signature: Signature) {
        if let Some(draft) = self.drafts.get_mut(signed.commit) {
            draft.count(voter, &signed, signature);
        } else if signed.commit > self.sealed {
            let votes = &mut self.early[voter.index()];
            votes.drain(..(votes.len() + 1).saturating_sub(EARLY_VOTES_PER_VALIDATOR));
            votes.push_back((signed, signature));
        }
    }

    fn verify(&mut self, from: Identity, offered: CertifiedCheckpoint, context: &Context<Self>) {
        let commit = offered.checkpoint.commit;
        if let Some(committee) = self.committee_of(offered.checkpoint.epoch)
            && let Some(draft) = self.drafts.get_mut(commit)
            && draft.checkpoint.epoch == committee.epoch()
            && !std::mem::replace(&mut draft.verifying, true)
        {
            let (node, address) = (self.node.clone(), context.address());
            self.node.offload(Work::Verify(1), move || {
                let outcome = offered.verify(&committee, node.scheme());
                address.do_send(Checked(commit, outcome.map(|()| offered).map_err(|_| vec![from])));
            });
        }
    }

    fn conclude(&mut self, certified: CertifiedCheckpoint, context: &Context<Self>) {
        let agreed = &certified.checkpoint;
        let Some(Draft { checkpoint: own, .. }) = self.drafts.conclude(agreed) else { return };
        let is_current = agreed.epoch == self.node.committee().epoch();
        let validates = is_current && self.node.validator().is_some();
        if let Some(cause) = divergence(&own, agreed, validates) {
            return self.node.fail(NodeError::Diverged(agreed.commit, cause));
        }
        let is_alike = own.transactions == agreed.transactions;
        if !is_alike && validates && !std::mem::replace(&mut self.warned, true) {
            slog::warn!(
                self.node.logger(),
                "this node's results up to commit {} are not those that the committee signed, so it \
                 gives no receipts for them: its application is not deterministic, or its data \
                 folder was older than the application's database",
                agreed.commit
            );
        }
        // Another application may cut its checkpoints elsewhere, and the first release would make
        // false receipts from such a certificate.
        if is_alike || self.node.committee().rules().excludes_first_release() {
            self.node.journal().write([checkpoints::certified(&certified)]);
            self.node.send(Attested::new(agreed.clone()));
            self.node.emit(Event::Checkpointed(agreed.clone()));
            self.node.transport().publish(&certified);
        }
        if agreed.next.is_some() && is_current {
            // Its draft stays on record, so that a restart still finds the way out of the epoch.
            self.ending = Some((certified, Instant::now() + LAST_CALL));
        } else {
            self.forget(agreed.commit);
        }
        self.sign_milestones(context);
        self.end_epoch_if_due(Instant::now());
    }

    fn end_epoch_if_due(&mut self, now: Instant) {
        if let Some((ending, _)) =
            self.ending.take_if(|(_, at)| self.drafts.len() == 0 || *at <= now)
        {
            self.node.send(EpochEnded(ending));
        }
    }

    fn tick(&mut self, now: Instant, context: &Context<Self>) {
        self.end_epoch_if_due(now);
        self.sign_milestones(context);
        let Reminders { ask, resend } = self.drafts.remind(now);
        for commit in resend {
            let own = self.node.validator().zip(self.drafts.get_mut(commit));
            let vote =
                own.and_then(|(me, draft)| Some((draft.checkpoint.clone(), draft.vote_of(me)?)));
            vote.into_iter()
                .for_each(|(checkpoint, signature)| self.announce(checkpoint, signature));
        }
        if !ask.is_empty() {
            self.node.transmit(Destination::NextInTurn, HistoryMessage::AskCertified(ask).into());
        }
        if self.drafts.len() <= MAX_DRAFTS / 2 && std::mem::take(&mut self.has_overflowed) {
            let address = context.address();
            self.node.read(move |records| {
                records.uncertified().map(|(sealed, _)| address.do_send(Reloaded(sealed)))
            });
        }
    }

    /// Opens those of `checkpoints` that are not open and can still be certified, as far as there
    /// is room. The newest go first, since execution may be waiting for the last of them.
    fn reopen(&mut self, checkpoints: Vec<Checkpoint>, context: &Context<Self>) {
        let (mut room, mut taken) = (MAX_DRAFTS.saturating_sub(self.drafts.len()), Vec::new());
        for checkpoint in checkpoints.into_iter().rev() {
            let is_open = self.drafts.get_mut(checkpoint.commit).is_some();
            if !is_open && self.committee_of(checkpoint.epoch).is_some() {
                self.has_overflowed |= room == 0;
                taken.extend((room > 0).then_some(checkpoint));
                room = room.saturating_sub(1);
            }
        }
        // A milestone must find the earlier drafts there.
        taken.into_iter().rev().for_each(|checkpoint| self.open(checkpoint, context));
    }

    /// After a repair a validator can come to another checkpoint than it once signed, and a signer
    /// that remembers will refuse that. Stopping would not help, since every restart asks again.
    fn abstain(&self, commit: CommitIndex, error: &SignError, context: &mut Context<Self>) {
        slog::warn!(self.node.logger(), "the checkpoint at commit {commit} is unsigned: {error}");
        context.run_later(PAUSE_AFTER_REFUSAL, move |this, context| {
            if let Some(draft) = this.drafts.get_mut(commit) {
                draft.signing = false;
            }
            this.advance(commit, context);
        });
    }

    fn announce(&self, checkpoint: Checkpoint, signature: Signature) {
        self.node
            .transmit(Destination::Everyone, HistoryMessage::Vote(checkpoint, signature).into());
    }
}

/// A signature also says that the signer holds the history and the snapshot, so they are synced.
fn sign(node: &NodeContext, checkpoint: Checkpoint, context: &Context<Checkpointer>) {
    let request = SignRequest::checkpoint(node.committee(), checkpoint.clone());
    let address = context.address();
    node.sync_and_sign(None, request, move |answer| address.do_send(Signed(checkpoint, answer)));
}

impl Actor for Checkpointer {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let (epoch, pruned) = (self.node.committee().epoch(), self.node.recovered().pruned);
        let (current, earlier): (Vec<_>, Vec<_>) =
            self.node.recovered().uncertified.iter().cloned().partition(|each| each.epoch == epoch);
        // History starts at a certified snapshot, or before one.
        self.drafts.settle(pruned.position.index);
        self.reopen(current, context);
        if self.certifies_all() {
            let (node, address) = (self.node.clone(), context.address());
            self.node.read(move |records| {
                Past::read(earlier, &node, records).map(|past| address.do_send(past))
            });
        } else {
            earlier.iter().for_each(|checkpoint| self.forget(checkpoint.commit));
        }
        context.run_interval(TICK, |this, context| this.tick(Instant::now(), context));
    }
}

impl Handler<Past> for Checkpointer {
    type Result = ();

    fn handle(&mut self, past: Past, context: &mut Context<Self>) {
        past.given_up.into_iter().for_each(|commit| self.forget(commit));
        self.past = past.committees;
        self.drafts.settle(past.settled);
        self.reopen(past.wanted, context);
    }
}

impl Handler<Reloaded> for Checkpointer {
    type Result = ();

    fn handle(&mut self, Reloaded(mut checkpoints): Reloaded, context: &mut Context<Self>) {
        // A draft that was concluded meanwhile is merely asked for again, but an epoch ends once.
        checkpoints.retain(|checkpoint| checkpoint.next.is_none());
        self.reopen(checkpoints, context);
    }
}

impl Handler<Sealed> for Checkpointer {
    type Result = ();

    fn handle(&mut self, Sealed(checkpoint): Sealed, context: &mut Context<Self>) {
        self.open(checkpoint, context);
    }
}

impl Handler<Committed> for Checkpointer {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, context: &mut Context<Self>) {
        self.ordered = commit.index;
        self.advance(commit.index - CLOSING_COMMITS, context);
    }
}

impl Handler<Signed> for Checkpointer {
    type Result = ();

    fn handle(&mut self, Signed(checkpoint, answer): Signed, context: &mut Context<Self>) {
        let Some(me) = self.node.validator() else { return };
        let commit = checkpoint.commit;
        let signature = match answer {
            Ok(signature) => signature,
            Err(error) => return self.abstain(commit, &error, context),
        };
        self.announce(checkpoint.clone(), signature);
        self.on_vote(me, checkpoint, signature);
        self.advance(commit, context);
    }
}

impl Handler<FromPeer> for Checkpointer {
    type Result = ();

    fn handle(&mut self, FromPeer { from, message, .. }: FromPeer, context: &mut Context<Self>) {
        let (epoch, voter) =
            (self.node.committee().epoch(), self.node.committee().validator(&from));
        match (&*message, voter) {
            (HistoryMessage::Vote(signed, signature), Some(voter)) if signed.epoch == epoch => {
                self.ask_signer(from, voter, signed);
                self.on_vote(voter, signed.clone(), *signature);
                self.advance(signed.commit, context);
            }
            (HistoryMessage::Certified(offered), _) => self.verify(from, offered.clone(), context),
            _ => {}
        }
    }
}

impl Handler<HandedOver> for Checkpointer {
    type Result = ();

    fn handle(&mut self, HandedOver(ending): HandedOver, context: &mut Context<Self>) {
        self.conclude(ending, context);
    }
}

impl Handler<Checked> for Checkpointer {
    type Result = ();

    fn handle(&mut self, Checked(commit, outcome): Checked, context: &mut Context<Self>) {
        let forgers = match outcome {
            Ok(certified) => return self.conclude(certified, context),
            Err(forgers) => forgers,
        };
        for forger in &forgers {
            let cause = format!("a signature on the checkpoint at commit {commit} is bad");
            self.node.blame(*forger, cause);
        }
        if let Some(draft) = self.drafts.get_mut(commit) {
            let committee = self.node.committee();
            draft.strike(forgers.iter().filter_map(|forger| committee.validator(forger)).collect());
            draft.verifying = false;
        }
        self.advance(commit, context);
    }
}
