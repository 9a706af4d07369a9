//! The Checkpointer signs this node's checkpoints, gathers a quorum's signatures for each, and
//! stops the node if it disagrees with them. Ordering never waits for it.

mod draft;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_protocol::crypto::{SignRequest, Signature};
use hammerhead_protocol::{
    CertifiedCheckpoint, Checkpoint, CommitIndex, Identity, ValidatorId, ValidatorSet,
};
use tokio::time::Instant;

use self::draft::{Draft, divergence};
use crate::base::environment::Work;
use crate::journal::checkpoints;
use crate::messages::wire::MAX_HISTORY_ITEMS;
use crate::messages::{
    Attested, Committed, Destination, EpochEnded, FromPeer, HandedOver, HistoryMessage, Sealed,
};
use crate::{Event, NodeContext, NodeError};

const TICK: Duration = Duration::from_millis(100);
/// Beyond this the oldest are given up, and their receipts must come from another node.
const MAX_DRAFTS: usize = 1024;
/// With this many uncertified, the node is catching up.
const BEHIND_DRAFTS: usize = 4;
const EARLY_VOTES_PER_VALIDATOR: usize = 8;
const RESENT_PER_TICK: usize = 4;
/// An epoch's last checkpoint is signed this many commits later. The signers then hold enough
/// certificates to bring any straggler to the end, after they have left the epoch themselves.
const CLOSING_COMMITS: u64 = 4;
/// How long the end of an epoch waits for its other checkpoints.
const LAST_CALL: Duration = Duration::from_secs(1);

#[derive(Message)]
#[rtype(result = "()")]
struct Signed(Checkpoint, Signature);

/// The certificate for a commit's checkpoint, or the peers whose signatures were bad.
#[derive(Message)]
#[rtype(result = "()")]
struct Checked(CommitIndex, Result<CertifiedCheckpoint, Vec<Identity>>);

pub(crate) struct Checkpointer {
    node: NodeContext,
    drafts: BTreeMap<CommitIndex, Draft>,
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
            drafts: BTreeMap::new(),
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
        self.drafts.insert(commit, draft);
        if self.drafts.len() > MAX_DRAFTS
            && let Some((oldest, _)) = self.drafts.pop_first()
        {
            self.node.journal().write([checkpoints::forget_uncertified(oldest)]);
        }
        self.advance(commit, context);
    }

    /// Signs the draft at `commit`, and verifies its votes, as far as either is due.
    fn advance(&mut self, commit: CommitIndex, context: &Context<Self>) {
        let Some(draft) = self.drafts.get_mut(&commit) else { return };
        let stakes = self.node.committee().stakes();
        if stakes.sum(&draft.dissenters) > stakes.faulty() {
            draft.concede();
            if !std::mem::replace(&mut self.warned, true) {
                slog::warn!(
                    self.node.logger(),
                    "other validators sign another checkpoint at commit {commit}: do all run the \
                     same application, and are its state and snapshots deterministic?"
                );
            }
        }
        let may_sign = draft.checkpoint.next.is_none() || self.ordered >= commit + CLOSING_COMMITS;
        if may_sign && !std::mem::replace(&mut draft.signing, true) {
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

    fn on_vote(&mut self, voter: ValidatorId, signed: Checkpoint, signature: Signature) {
        if let Some(draft) = self.drafts.get_mut(&signed.commit) {
            draft.count(voter, &signed, signature);
        } else if signed.commit > self.sealed {
            let votes = &mut self.early[voter.index()];
            votes.drain(..(votes.len() + 1).saturating_sub(EARLY_VOTES_PER_VALIDATOR));
            votes.push_back((signed, signature));
        }
    }

    fn verify(&mut self, from: Identity, offered: CertifiedCheckpoint, context: &Context<Self>) {
        let commit = offered.checkpoint.commit;
        if let Some(draft) = self.drafts.get_mut(&commit)
            && !std::mem::replace(&mut draft.verifying, true)
        {
            let (node, address) = (self.node.clone(), context.address());
            self.node.offload(Work::Verify(1), move || {
                let outcome = offered.verify(node.committee(), node.scheme());
                address.do_send(Checked(commit, outcome.map(|()| offered).map_err(|_| vec![from])));
            });
        }
    }

    fn conclude(&mut self, certified: CertifiedCheckpoint) {
        let agreed = &certified.checkpoint;
        let Some(Draft { checkpoint: own, .. }) = self.drafts.remove(&agreed.commit) else {
            return;
        };
        if let Some(cause) = divergence(&own, agreed, self.node.validator().is_some()) {
            return self.node.fail(NodeError::Diverged(agreed.commit, cause));
        }
        // Another application may cut its checkpoints elsewhere, and could give no receipts.
        if own.transactions == agreed.transactions {
            self.node.journal().write([checkpoints::certified(&certified)]);
            self.node.send(Attested::new(agreed.clone()));
            self.node.emit(Event::Checkpointed(agreed.clone()));
            self.node.transport().publish(&certified);
        }
        if agreed.next.is_some() {
            // Its draft stays on record, so that a restart still finds the way out of the epoch.
            self.ending = Some((certified, Instant::now() + LAST_CALL));
        } else {
            self.node.journal().write([checkpoints::forget_uncertified(agreed.commit)]);
        }
        self.end_epoch_if_due(Instant::now());
    }

    fn end_epoch_if_due(&mut self, now: Instant) {
        if let Some((ending, _)) =
            self.ending.take_if(|(_, at)| self.drafts.is_empty() || *at <= now)
        {
            self.node.send(EpochEnded(ending));
        }
    }

    fn tick(&mut self, now: Instant) {
        self.end_epoch_if_due(now);
        let due = |draft: &'_ mut Draft| draft.is_due(now).then_some(draft.checkpoint.commit);
        let due: Vec<_> =
            self.drafts.values_mut().rev().filter_map(due).take(MAX_HISTORY_ITEMS).collect();
        for draft in due.iter().take(RESENT_PER_TICK).map(|commit| &self.drafts[commit]) {
            if let Some(signature) = self.node.validator().and_then(|me| draft.vote_of(me)) {
                self.announce(draft.checkpoint.clone(), signature);
            }
        }
        if !due.is_empty() {
            self.node.transmit(Destination::NextInTurn, HistoryMessage::AskCertified(due).into());
        }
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
    node.sync_and_sign(None, request, move |signature| {
        address.do_send(Signed(checkpoint, signature))
    });
}

impl Actor for Checkpointer {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        for checkpoint in self.node.recovered().uncertified.clone() {
            if checkpoint.epoch == self.node.committee().epoch() {
                self.open(checkpoint, context);
            } else {
                self.node.journal().write([checkpoints::forget_uncertified(checkpoint.commit)]);
            }
        }
        context.run_interval(TICK, |checkpointer, _| checkpointer.tick(Instant::now()));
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

    fn handle(&mut self, Signed(checkpoint, signature): Signed, context: &mut Context<Self>) {
        let Some(me) = self.node.validator() else { return };
        let commit = checkpoint.commit;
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
                self.on_vote(voter, signed.clone(), *signature);
                self.advance(signed.commit, context);
            }
            (HistoryMessage::Certified(offered), _) if offered.checkpoint.epoch == epoch => {
                self.verify(from, offered.clone(), context);
            }
            _ => {}
        }
    }
}

impl Handler<HandedOver> for Checkpointer {
    type Result = ();

    fn handle(&mut self, HandedOver(ending): HandedOver, _: &mut Context<Self>) {
        self.conclude(ending);
    }
}

impl Handler<Checked> for Checkpointer {
    type Result = ();

    fn handle(&mut self, Checked(commit, outcome): Checked, context: &mut Context<Self>) {
        let forgers = match outcome {
            Ok(certified) => return self.conclude(certified),
            Err(forgers) => forgers,
        };
        for forger in &forgers {
            let cause = format!("a signature on the checkpoint at commit {commit} is bad");
            self.node.blame(*forger, cause);
        }
        if let Some(draft) = self.drafts.get_mut(&commit) {
            let committee = self.node.committee();
            draft.strike(forgers.iter().filter_map(|forger| committee.validator(forger)).collect());
            draft.verifying = false;
        }
        self.advance(commit, context);
    }
}
