//! Actors before they start: their mailboxes, and the messages that they are to receive.

use std::any::{TypeId, type_name};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use actix::dev::{ContextFut, channel};
use actix::{Actor, ActorContext, Addr, Context, Handler, Message};
use futures::future::LocalBoxFuture;

use super::backlog::Queued;
use super::outlets::{Edge, Outlet, Outlets, Recipient};
use crate::NodeContext;
use crate::base::budget::Budget;

pub(crate) type Start = Box<dyn FnOnce(&NodeContext) -> LocalBoxFuture<'static, ()> + Send>;

/// An actor of any type that has its mailbox, and is yet to be made.
pub(crate) struct Part {
    pub(crate) name: &'static str,
    pub(crate) start: Start,
}

/// Gives a new actor its place among the edges. It is used once for each epoch.
pub(crate) struct Recipe {
    /// The types of message that the actor receives.
    pub(crate) handles: Vec<TypeId>,
    pub(crate) wire: Box<dyn Fn(&mut Outlets) -> Part + Send>,
}

/// A type's name without its path and its parameters.
pub(crate) fn short_name(full: &'static str) -> &'static str {
    let plain = full.split_once('<').map_or(full, |(plain, _)| plain);
    plain.rsplit_once("::").map_or(plain, |(_, name)| name)
}

/// Where an actor receives.
pub(crate) struct Mailbox<A: Actor<Context = Context<A>>>(Addr<A>);

impl<A: Actor<Context = Context<A>>> Mailbox<A> {
    pub(crate) fn new(make: impl FnOnce(&NodeContext) -> A + Send + 'static) -> (Self, Part) {
        // 0 means unbounded. Work is bounded where it enters the node.
        let (sender, receiver) = channel::channel(0);
        let address = Addr::new(sender);
        // An actor whose last address is dropped stops, even if it only runs timers.
        let lifeline = address.clone();
        let start: Start = Box::new(|node| {
            let running = Running(Context::with_receiver(receiver).into_future(make(node)));
            Box::pin(async move {
                running.await;
                drop(lifeline);
            })
        });
        (Self(address), Part { name: short_name(type_name::<A>()), start })
    }

    /// Has the actor receive every `M`, each of which holds a unit of `backlog` while it waits.
    pub(crate) fn queue<M: Edge>(&self, backlog: &Budget, outlets: &mut Outlets)
    where
        A: Handler<M, Result = ()> + Handler<Queued<A, M>>,
    {
        let (address, backlog) = (self.0.clone(), backlog.clone());
        let queue = move |message: M| address.do_send(Queued::<A, M>::new(message, &backlog));
        outlets.add(Arc::new(queue));
    }

    pub(super) fn recipient<M>(&self) -> Recipient<M>
    where
        M: Message<Result = ()> + Send + 'static,
        A: Handler<M>,
    {
        let address = self.0.clone();
        Arc::new(move |message| address.do_send(message))
    }
}

/// An actor that is yet to be made, and the messages that it is to receive.
pub struct Component<A: Actor<Context = Context<A>>> {
    make: Arc<dyn Fn(&NodeContext) -> A + Send + Sync>,
    handles: Vec<TypeId>,
    subscriptions: Vec<fn(&Mailbox<A>, &mut Outlets)>,
}

impl<A: Actor<Context = Context<A>>> Component<A> {
    /// `make` is called on the actor's own thread: when the node starts, and again whenever it
    /// enters an epoch or skips to a snapshot.
    pub fn new(make: impl Fn(&NodeContext) -> A + Send + Sync + 'static) -> Self {
        Self { make: Arc::new(make), handles: Vec::new(), subscriptions: Vec::new() }
    }

    /// Has the actor receive every `M`, beside whoever else does.
    pub fn handles<M: Edge>(mut self) -> Self
    where
        A: Handler<M>,
    {
        self.handles.push(TypeId::of::<M>());
        self.subscriptions.push(|mailbox, outlets| outlets.add(mailbox.recipient::<M>()));
        self
    }

    pub(crate) fn into_recipe(self) -> Recipe {
        let Self { make, handles, subscriptions } = self;
        let wire = Box::new(move |outlets: &mut Outlets| {
            let make = make.clone();
            let (mailbox, part) = Mailbox::new(move |node| make(node));
            subscriptions.iter().for_each(|subscribe| subscribe(&mailbox, outlets));
            part
        });
        Recipe { handles, wire }
    }
}

/// Puts an actor on an edge, in front of all who receive from it so far.
pub(crate) fn interception<M, A>(
    make: impl Fn(Outlet<M>, &NodeContext) -> A + Send + Sync + 'static,
) -> Recipe
where
    M: Edge,
    A: Actor<Context = Context<A>> + Handler<M>,
{
    let make = Arc::new(make);
    let wire = Box::new(move |outlets: &mut Outlets| {
        let (make, next) = (make.clone(), outlets.outlet::<M>());
        let (mailbox, part) = Mailbox::new(move |node| make(next, node));
        outlets.set(Outlet::<M>::to(mailbox.recipient()));
        part
    });
    Recipe { handles: vec![TypeId::of::<M>()], wire }
}

/// A closure on an edge.
pub(crate) struct Relay<M: Edge, F> {
    pub(crate) handle: Arc<F>,
    pub(crate) next: Outlet<M>,
}

impl<M: Edge, F: 'static> Actor for Relay<M, F> {
    type Context = Context<Self>;
}

impl<M: Edge, F: Fn(M, &Outlet<M>) + 'static> Handler<M> for Relay<M, F> {
    type Result = ();

    fn handle(&mut self, message: M, _: &mut Context<Self>) {
        (self.handle)(message, &self.next);
    }
}

struct Running<A: Actor<Context = Context<A>>>(ContextFut<A, Context<A>>);

impl<A: Actor<Context = Context<A>>> Future for Running<A> {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut std::task::Context<'_>) -> Poll<()> {
        Pin::new(&mut self.0).poll(context)
    }
}

impl<A: Actor<Context = Context<A>>> Drop for Running<A> {
    fn drop(&mut self) {
        // actix would otherwise let a dropped actor work through its mailbox, even after a panic.
        self.0.ctx().terminate();
    }
}
