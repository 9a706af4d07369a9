//! The Syncer's following of the chain of committees, and its part in starting the next.

use std::sync::Arc;

use actix::{AsyncContext, Context, Handler, Message};
use hammerhead_protocol::{CertifiedCheckpoint, Committee, Handover, Identity, ProofError};

use super::Syncer;
use crate::base::environment::Work;
use crate::journal::{checkpoints, migration_for};
use crate::messages::transition::{Succeed, Transition};
use crate::messages::{Endorse, EpochEnded, HandedOver, Stage};
use crate::{Event, NodeError};

/// A handover from this node's own store.
#[derive(Message)]
#[rtype(result = "()")]
struct FromStore(Handover);

/// The committee that a handover proves, or why it proves none that this node can follow.
#[derive(Message)]
#[rtype(result = "()")]
struct Proved(Option<Identity>, Handover, Result<Committee, ProofError>);

/// A committee, and the checkpoint that named it.
#[derive(Clone)]
pub(super) struct Successor {
    pub(super) named_by: CertifiedCheckpoint,
    pub(super) committee: Arc<Committee>,
}

/// What is proved about the epochs after this node's own.
#[derive(Default)]
pub(super) struct Succession {
    pub(super) next: Option<Successor>,
    pub(super) latest: Option<Successor>,
    /// This node has applied its epoch's last commit, and agrees with the checkpoint.
    pub(super) ended: bool,
    verifying: bool,
}

impl Syncer {
    /// The newest committee that is proved.
    pub(super) fn latest(&self) -> Arc<Committee> {
        let latest = self.succession.latest.as_ref();
        latest.map_or_else(|| self.node.shared_committee(), |latest| latest.committee.clone())
    }

    /// Looks for a handover that was proved before a restart.
    pub(super) fn recall_handover(&self, context: &Context<Self>) {
        let (epoch, address) = (self.latest().epoch(), context.address());
        self.node.journal().read(move |records| {
            records
                .handover(epoch)?
                .into_iter()
                .for_each(|found| address.do_send(FromStore(found)));
            Ok(())
        });
    }

    pub(super) fn on_handover(
        &mut self,
        from: Option<Identity>,
        handover: Handover,
        context: &Context<Self>,
    ) {
        let latest = self.latest();
        // Only peers take turns: what the store holds is not offered twice.
        let busy = from.is_some() && self.succession.verifying;
        if busy || handover.ending.checkpoint.epoch != latest.epoch() {
            return;
        }
        self.succession.verifying = true;
        let (node, address) = (self.node.clone(), context.address());
        self.node.offload(Work::Verify(1 + handover.members.len()), move || {
            let next = latest.after(&handover, node.scheme());
            address.do_send(Proved(from, handover, next));
        });
    }

    /// Leaves the epoch if this node has reached its end, and else shows the Checkpointer where
    /// that is.
    pub(super) fn approach_next_epoch(&self) {
        let Some(Successor { named_by, committee }) = &self.succession.next else { return };
        let last = named_by.checkpoint.commit;
        if self.applied > last {
            let cause = "their epoch ends there, and this node's has not; an application that names \
                         committees must run on every node";
            self.node.fail(NodeError::Diverged(last, cause.into()));
        } else if self.succession.ended {
            self.node.send(Succeed::at(last, Transition::Epoch(committee.clone())));
        } else {
            self.node.send(HandedOver(named_by.clone()));
        }
    }
}

impl Handler<FromStore> for Syncer {
    type Result = ();

    fn handle(&mut self, FromStore(handover): FromStore, context: &mut Context<Self>) {
        self.on_handover(None, handover, context);
    }
}

impl Handler<Proved> for Syncer {
    type Result = ();

    fn handle(&mut self, Proved(from, handover, next): Proved, context: &mut Context<Self>) {
        self.succession.verifying = false;
        let next = match next {
            Ok(next) => next,
            Err(ProofError::Outdated(epoch, cause)) => {
                return self.node.fail(NodeError::Outdated(epoch, cause));
            }
            Err(_) => {
                return from.into_iter().for_each(|peer| self.blame(peer, "a handover is false"));
            }
        };
        if next.epoch() != self.latest().epoch() + 1 {
            return;
        }
        let migration = migration_for(&next, self.node.identity());
        self.node.journal().write(migration.into_iter().chain([checkpoints::handover(&handover)]));
        let successor = Successor { named_by: handover.ending, committee: Arc::new(next) };
        self.succession.next.get_or_insert_with(|| successor.clone());
        self.succession.latest = Some(successor);
        match from {
            Some(peer) => self.inquire(peer),
            None => self.recall_handover(context),
        }
        self.approach_next_epoch();
    }
}

impl Handler<EpochEnded> for Syncer {
    type Result = ();

    fn handle(&mut self, EpochEnded(ending): EpochEnded, context: &mut Context<Self>) {
        self.succession.ended = true;
        self.approach_next_epoch();
        // A node that did not stage that committee learns it from a peer.
        if let (Some(next), address) = (ending.checkpoint.next, context.address()) {
            let current = self.node.shared_committee();
            self.node.journal().read(move |records| {
                if let Some(next) = records.candidate(next, &current)? {
                    address.do_send(FromStore(Handover::to(&next, ending)));
                }
                Ok(())
            });
        }
    }
}

impl Handler<Stage> for Syncer {
    type Result = ();

    fn handle(&mut self, Stage { epoch, next, reply }: Stage, _: &mut Context<Self>) {
        if epoch != self.node.committee().epoch() {
            return reply.send(false);
        }
        self.staged.clone_from(&next);
        let (node, next) = (self.node.clone(), next.as_deref());
        if let Err(error) = node.connect(next) {
            return node.fail(error);
        }
        let records =
            next.map(checkpoints::candidate).into_iter().chain([checkpoints::staged(next)]);
        self.node.journal().sync(records, move || reply.send(true));
        // A header is synced before it is signed, and with it these records.
        node.send(Endorse(next.map(Committee::digest)));
        node.emit(Event::Staged(next.map(Committee::digest)));
    }
}
