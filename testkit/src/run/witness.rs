//! The actor that tells the auditor what an honest validator does.

use std::sync::Arc;

use hammerhead_actors::actix::{Actor, Context, Handler};
use hammerhead_actors::messages::{Committed, Executed, Outgoing, PeerMessage, Scheduled, Sealed};
use hammerhead_actors::{Component, Event, NodeBuilder};
use hammerhead_protocol::{Epoch, Rules, ValidatorId};
use parking_lot::Mutex;

use super::audit::Auditor;

struct Witness {
    me: ValidatorId,
    epoch: Epoch,
    rules: Rules,
    auditor: Arc<Mutex<Auditor>>,
}

pub(super) fn attach(
    node: NodeBuilder,
    me: ValidatorId,
    auditor: Arc<Mutex<Auditor>>,
) -> NodeBuilder {
    let witness = Component::new(move |node| Witness {
        me,
        epoch: node.committee().epoch(),
        rules: node.committee().rules(),
        auditor: auditor.clone(),
    });
    let witness = witness.handles::<Event>().handles::<Committed>().handles::<Executed>();
    node.attach(witness.handles::<Scheduled>().handles::<Sealed>().handles::<Outgoing>())
}

impl Actor for Witness {
    type Context = Context<Self>;
}

impl Handler<Event> for Witness {
    type Result = ();

    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        self.auditor.lock().event(self.me, &event);
    }
}

impl Handler<Committed> for Witness {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, context: &mut Context<Self>) {
        self.handle(Event::Committed(commit), context);
    }
}

impl Handler<Executed> for Witness {
    type Result = ();

    fn handle(&mut self, executed: Executed, context: &mut Context<Self>) {
        self.handle(Event::Executed(executed), context);
    }
}

impl Handler<Scheduled> for Witness {
    type Result = ();

    fn handle(&mut self, Scheduled(schedule): Scheduled, _: &mut Context<Self>) {
        self.auditor.lock().scheduled(self.me, self.epoch, &schedule);
    }
}

impl Handler<Sealed> for Witness {
    type Result = ();

    fn handle(&mut self, Sealed(checkpoint): Sealed, _: &mut Context<Self>) {
        if self.rules.certifies_every_checkpoint() {
            self.auditor.lock().coverage.sealed(checkpoint);
        }
    }
}

impl Handler<Outgoing> for Witness {
    type Result = ();

    fn handle(&mut self, outgoing: Outgoing, _: &mut Context<Self>) {
        match outgoing.message {
            PeerMessage::Header(header, _) => {
                self.auditor.lock().signed(self.me, self.epoch, header.id(), header.digest())
            }
            PeerMessage::Vote(vote) => {
                self.auditor.lock().signed(self.me, self.epoch, vote.vertex, vote.digest)
            }
            PeerMessage::Votes(votes) => {
                let mut auditor = self.auditor.lock();
                for vote in votes.iter() {
                    auditor.signed(self.me, self.epoch, vote.vertex, vote.digest);
                }
            }
            _ => {}
        }
    }
}
