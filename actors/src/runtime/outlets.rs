//! The edges between actors: for each type of message, the mailboxes that it goes to.

use std::any::{Any, TypeId};
use std::sync::Arc;

use actix::Message;
use foldhash::HashMap;

use super::wrap::{Direction, Tap};

/// A message that can travel on an edge. Any actix message with no reply that can be cloned is one,
/// so your actors can also talk to each other in your own.
pub trait Edge: Message<Result = ()> + Clone + Send + 'static {}

impl<M: Message<Result = ()> + Clone + Send + 'static> Edge for M {}

/// The actors at the far end of an edge.
#[derive(Clone)]
pub struct Outlet<M: Edge>(Arc<[Recipient<M>]>);

/// Puts a message in one mailbox.
pub(super) type Recipient<M> = Arc<dyn Fn(M) + Send + Sync>;

impl<M: Edge> Outlet<M> {
    pub(super) fn to(recipient: Recipient<M>) -> Self {
        Self(Arc::new([recipient]))
    }

    /// Puts `message` in each one's mailbox, without waiting.
    pub fn send(&self, message: M) {
        if let Some((last, others)) = self.0.split_last() {
            others.iter().for_each(|recipient| recipient(message.clone()));
            last(message);
        }
    }
}

/// An [`Outlet`] whose type of message is only known at run time.
trait AnyOutlet: Any + Send + Sync {
    fn add_to(&self, outlets: &mut Outlets, tap: Option<&Tap>);
}

impl<M: Edge> AnyOutlet for Outlet<M> {
    fn add_to(&self, outlets: &mut Outlets, tap: Option<&Tap>) {
        let outlet = match tap {
            Some(tap) => tap.before(Direction::Inbound, self.clone()),
            None => self.clone(),
        };
        outlet.0.iter().for_each(|recipient| outlets.add(recipient.clone()));
    }
}

/// Where each type of message goes.
#[derive(Default)]
pub(crate) struct Outlets(HashMap<TypeId, Box<dyn AnyOutlet>>);

impl Outlets {
    pub(crate) fn get<M: Edge>(&self) -> Option<&Outlet<M>> {
        let outlet: &dyn Any = &**self.0.get(&TypeId::of::<M>())?;
        outlet.downcast_ref()
    }

    pub(crate) fn outlet<M: Edge>(&self) -> Outlet<M> {
        self.get().cloned().unwrap_or_else(|| Outlet(Arc::new([])))
    }

    /// Has `recipient` receive every `M`, beside whoever else does.
    pub(super) fn add<M: Edge>(&mut self, recipient: Recipient<M>) {
        let others = self.outlet::<M>();
        self.set(Outlet(others.0.iter().cloned().chain([recipient]).collect()));
    }

    pub(super) fn set<M: Edge>(&mut self, outlet: Outlet<M>) {
        self.0.insert(TypeId::of::<M>(), Box::new(outlet));
    }

    /// Adds all the recipients of `others`.
    pub(crate) fn merge(&mut self, others: &Self) {
        others.0.values().for_each(|outlet| outlet.add_to(self, None));
    }

    /// The same edges, on which every message goes to a wrapper first.
    pub(super) fn behind(&self, tap: &Tap) -> Self {
        let mut outlets = Self::default();
        self.0.values().for_each(|outlet| outlet.add_to(&mut outlets, Some(tap)));
        outlets
    }
}
