//! A user's actor around a standard one, through which all of that one's messages pass.
//!
//! They all pass through one mailbox, so messages of different types keep their order.

use std::any::{Any, type_name};
use std::fmt;
use std::sync::Arc;

use actix::{Actor, Context, Handler, Message};

use super::component::{Mailbox, Part, short_name};
use super::outlets::{Edge, Outlet, Outlets};
use crate::NodeContext;

/// Which way a message passes a wrapper.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    /// To the wrapped actor.
    Inbound,
    /// From the wrapped actor.
    Outbound,
}

/// A message on its way to or from a [wrapped](crate::NodeBuilder::wrap) actor. It goes no
/// further until it is [passed on](Self::pass_on), and dropping it loses the message.
#[derive(Message)]
#[rtype(result = "()")]
pub struct Envelope {
    direction: Direction,
    name: &'static str,
    content: Box<dyn Addressed>,
}

impl Envelope {
    /// Which way it is going.
    pub fn direction(&self) -> Direction {
        self.direction
    }

    /// The name of the message's type, such as `Certified`.
    pub fn name(&self) -> &'static str {
        short_name(self.name)
    }

    /// The message, if it is an `M`.
    pub fn get<M: Edge>(&self) -> Option<&M> {
        let content: &dyn Any = &*self.content;
        content.downcast_ref::<(M, Outlet<M>)>().map(|(message, _)| message)
    }

    /// The message, to change it, if it is an `M`.
    pub fn get_mut<M: Edge>(&mut self) -> Option<&mut M> {
        let content: &mut dyn Any = &mut *self.content;
        content.downcast_mut::<(M, Outlet<M>)>().map(|(message, _)| message)
    }

    /// Sends the message on to where it was going.
    pub fn pass_on(self) {
        self.content.deliver();
    }
}

impl fmt::Debug for Envelope {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?} {}", self.direction, self.name())
    }
}

/// A message of any type, with the outlet that it is bound for.
trait Addressed: Any + Send {
    fn deliver(self: Box<Self>);
}

impl<M: Edge> Addressed for (M, Outlet<M>) {
    fn deliver(self: Box<Self>) {
        let (message, outlet) = *self;
        outlet.send(message);
    }
}

/// The actor that a wrapper stands around.
#[derive(Clone)]
pub struct Inner(Arc<Outlets>);

impl Inner {
    /// Sends `message` to that actor alone, if it receives that type.
    pub fn send<M: Edge>(&self, message: M) {
        self.0.outlet().send(message);
    }
}

/// A wrapper's mailbox.
#[derive(Clone)]
pub(super) struct Tap(Arc<dyn Fn(Envelope) + Send + Sync>);

impl Tap {
    /// An outlet that leads to `outlet` by way of the wrapper.
    pub(super) fn before<M: Edge>(&self, direction: Direction, outlet: Outlet<M>) -> Outlet<M> {
        let (mailbox, name) = (self.0.clone(), type_name::<M>());
        Outlet::to(Arc::new(move |message| {
            mailbox(Envelope { direction, name, content: Box::new((message, outlet.clone())) })
        }))
    }
}

/// Makes a wrapper, once for each epoch.
pub(crate) struct Wrapper(Box<dyn Fn(Inner) -> (Tap, Part) + Send>);

impl Wrapper {
    pub(crate) fn new<A>(make: impl Fn(Inner, &NodeContext) -> A + Send + Sync + 'static) -> Self
    where
        A: Actor<Context = Context<A>> + Handler<Envelope>,
    {
        let make = Arc::new(make);
        Self(Box::new(move |inner| {
            let make = make.clone();
            let (mailbox, part) = Mailbox::new(move |node| make(inner, node));
            (Tap(mailbox.recipient()), part)
        }))
    }

    /// Stands around `parts`, which receive through `inbox`. Gives the same for the whole.
    pub(crate) fn around(&self, parts: Vec<Part>, inbox: Outlets) -> (Vec<Part>, Outlets) {
        let inner = Inner(Arc::new(inbox));
        let (tap, wrapper) = self.0(inner.clone());
        let enclose = |Part { name, start }| {
            let tap = tap.clone();
            Part { name, start: Box::new(move |node| start(&node.inside(tap))) }
        };
        (parts.into_iter().map(enclose).chain([wrapper]).collect(), inner.0.behind(&tap))
    }
}

/// A closure as a wrapper.
pub(crate) struct Around<F>(pub(crate) Arc<F>);

impl<F: 'static> Actor for Around<F> {
    type Context = Context<Self>;
}

impl<F: Fn(Envelope) + 'static> Handler<Envelope> for Around<F> {
    type Result = ();

    fn handle(&mut self, envelope: Envelope, _: &mut Context<Self>) {
        self.0(envelope);
    }
}
