//! Counting the messages that wait for a standard actor. actix does not tell a mailbox's length.

use actix::{Actor, Handler, Message};

use crate::Edge;
use crate::base::budget::{Budget, Permit};

/// A message that counts towards a backlog until it has been handled or dropped.
pub(crate) struct Queued<A: Actor, M> {
    message: M,
    /// A bound `A: Handler<M>` on the handler of this type would send type inference round in circles.
    handle: fn(&mut A, M, &mut A::Context),
    _place: Permit,
}

impl<A: Handler<M, Result = ()>, M: Edge> Queued<A, M> {
    pub(super) fn new(message: M, backlog: &Budget) -> Self {
        Self { message, handle: A::handle, _place: backlog.take(1) }
    }
}

impl<A: Actor, M> Queued<A, M> {
    pub(crate) fn deliver(self, actor: &mut A, context: &mut A::Context) {
        (self.handle)(actor, self.message, context);
    }
}

impl<A: Actor, M> Message for Queued<A, M> {
    type Result = ();
}
