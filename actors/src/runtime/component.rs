//! Actors before they start, and the edges between them.

use std::any::{Any, TypeId, type_name};
use std::pin::Pin;
use std::sync::Arc;
use std::task::Poll;

use actix::dev::{ContextFut, channel};
use actix::{Actor, ActorContext, Addr, Context, Handler, Message};
use foldhash::HashMap;
use futures::future::LocalBoxFuture;

use super::backlog::Queued;
use crate::NodeContext;
use crate::base::budget::Budget;

/// A message that can travel on an edge. Any actix message with no reply that can be cloned is one,
/// so your actors can also talk to each other in your own.
pub trait Edge: Message<Result = ()> + Clone + Send + 'static {}

impl<M: Message<Result = ()> + Clone + Send + 'static> Edge for M {}

/// The actors at the far end of an edge.
#[derive(Clone)]
pub struct Outlet<M: Edge>(Arc<[Recipient<M>]>);

/// Puts a message in one mailbox.
type Recipient<M> = Arc<dyn Fn(M) + Send + Sync>;

impl<M: Edge> Outlet<M> {
    /// Puts `message` in each one's mailbox, without waiting.
    pub fn send(&self, message: M) {
        if let Some((last, others)) = self.0.split_last() {
            others.iter().for_each(|recipient| recipient(message.clone()));
            last(message);
        }
    }
}

/// Where each type of message goes.
#[derive(Default)]
pub(crate) struct Outlets(HashMap<TypeId, Box<dyn Any + Send + Sync>>);

impl Outlets {
    pub(crate) fn get<M: Edge>(&self) -> Option<&Outlet<M>> {
        self.0.get(&TypeId::of::<M>())?.downcast_ref()
    }

    pub(crate) fn outlet<M: Edge>(&self) -> Outlet<M> {
        self.get().cloned().unwrap_or_else(|| Outlet(Arc::new([])))
    }

    /// Has `recipient` receive every `M`, beside whoever else does.
    fn add<M: Edge>(&mut self, recipient: Recipient<M>) {
        let others = self.outlet::<M>();
        self.set(others.0.iter().cloned().chain([recipient]));
    }

    fn set<M: Edge>(&mut self, recipients: impl IntoIterator<Item = Recipient<M>>) {
        self.0.insert(TypeId::of::<M>(), Box::new(Outlet(recipients.into_iter().collect())));
    }
}

/// One of the standard actors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Role {
    /// Routes messages to and from peers, and fetches what is missing.
    Gossip,
    /// Votes, aggregates votes, and verifies certificates.
    Certifier,
    /// Grows the DAG and proposes.
    DagBuilder,
    /// Runs the commit rule.
    Committer,
    /// Runs the leader policy, and stores commits.
    Scheduler,
    /// Runs the application.
    Executor,
    /// Seals, stores and loads batches, and prunes history.
    Batcher,
    /// Signs checkpoints, and gathers their certificates.
    Checkpointer,
    /// Follows changes of committee, and downloads snapshots.
    Syncer,
    /// Keeps the status, the events and the log.
    Monitor,
}

pub(crate) type Start = Box<dyn FnOnce(&NodeContext) -> LocalBoxFuture<'static, ()> + Send>;

/// An actor of any type that has its mailbox, and is yet to be made.
pub(crate) struct Part {
    pub(crate) name: &'static str,
    pub(crate) start: Start,
}

/// Gives a new actor its place among the edges. It is used once for each epoch.
pub(crate) type Recipe = Box<dyn Fn(&mut Outlets) -> Part + Send>;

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
        let name = type_name::<A>().split('<').next().and_then(|path| path.rsplit("::").next());
        (Self(address), Part { name: name.unwrap_or("an actor"), start })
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

    fn recipient<M: Edge>(&self) -> Recipient<M>
    where
        A: Handler<M>,
    {
        let address = self.0.clone();
        Arc::new(move |message| address.do_send(message))
    }
}

/// An actor that is yet to be made, and the messages that it is to receive.
pub struct Component<A: Actor<Context = Context<A>>> {
    make: Arc<dyn Fn(&NodeContext) -> A + Send + Sync>,
    subscriptions: Vec<fn(&Mailbox<A>, &mut Outlets)>,
}

impl<A: Actor<Context = Context<A>>> Component<A> {
    /// `make` is called on the actor's own thread: when the node starts, and again whenever it
    /// enters an epoch or skips to a snapshot.
    pub fn new(make: impl Fn(&NodeContext) -> A + Send + Sync + 'static) -> Self {
        Self { make: Arc::new(make), subscriptions: Vec::new() }
    }

    /// Has the actor receive every `M`, beside whoever else does.
    pub fn handles<M: Edge>(mut self) -> Self
    where
        A: Handler<M>,
    {
        self.subscriptions.push(|mailbox, outlets| outlets.add(mailbox.recipient::<M>()));
        self
    }

    pub(crate) fn into_recipe(self) -> Recipe {
        Box::new(move |outlets| {
            let make = self.make.clone();
            let (mailbox, part) = Mailbox::new(move |node| make(node));
            self.subscriptions.iter().for_each(|subscribe| subscribe(&mailbox, outlets));
            part
        })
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
    Box::new(move |outlets| {
        let (make, next) = (make.clone(), outlets.outlet::<M>());
        let (mailbox, part) = Mailbox::new(move |node| make(next, node));
        outlets.set::<M>([mailbox.recipient()]);
        part
    })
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
