//! Turning a fault actor on and off.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use hammerhead_actors::actix::fut::wrap_future;
use hammerhead_actors::actix::{Actor, AsyncContext, Context, Handler, Recipient};
use hammerhead_actors::{Component, Edge, NodeBuilder, NodeContext, Outlet};
use parking_lot::Mutex;

/// Whether a fault is on. Clones share it.
#[derive(Debug, Clone, Default)]
pub(crate) struct Switch(Arc<AtomicBool>);

impl Switch {
    pub(crate) fn set(&self, on: bool) {
        self.0.store(on, Ordering::Relaxed);
    }

    pub(crate) fn is_on(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// Like [`NodeBuilder::intercept`], for as long as the switch is on.
    pub(super) fn intercept<M, A>(
        &self,
        node: NodeBuilder,
        make: impl Fn(Outlet<M>, &NodeContext) -> A + Send + Sync + 'static,
    ) -> NodeBuilder
    where
        M: Edge,
        A: Actor<Context = Context<A>> + Handler<M>,
    {
        let switch = self.clone();
        node.intercept(move |next: Outlet<M>, node| {
            let context = Context::new();
            let fault = context.address().recipient();
            let running = Box::pin(context.into_future(make(next.clone(), node)));
            Valve { switch: switch.clone(), next, fault, running: Some(running) }
        })
    }
}

struct Valve<M: Edge> {
    switch: Switch,
    next: Outlet<M>,
    fault: Recipient<M>,
    /// The fault actor runs inside this one, so that it ends with the node and its panic is seen.
    running: Option<futures::future::LocalBoxFuture<'static, ()>>,
}

impl<M: Edge> Actor for Valve<M> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        if let Some(running) = self.running.take() {
            context.spawn(wrap_future(running));
        }
    }
}

impl<M: Edge> Handler<M> for Valve<M> {
    type Result = ();

    fn handle(&mut self, message: M, _: &mut Context<Self>) {
        if self.switch.is_on() { self.fault.do_send(message) } else { self.next.send(message) }
    }
}

/// An actor that is only a function of each message.
pub(super) struct Relay<M>(Box<dyn FnMut(M)>);

impl<M> Relay<M> {
    pub(super) fn new(handle: impl FnMut(M) + 'static) -> Self {
        Self(Box::new(handle))
    }
}

impl<M: Edge> Actor for Relay<M> {
    type Context = Context<Self>;
}

impl<M: Edge> Handler<M> for Relay<M> {
    type Result = ();

    fn handle(&mut self, message: M, _: &mut Context<Self>) {
        (self.0)(message);
    }
}

/// Has `note` keep a fault's `view` of its node up to date with every `M`, even while it is off.
pub(super) fn watch<V: Send + 'static, M: Edge>(
    node: NodeBuilder,
    view: &Arc<Mutex<V>>,
    note: fn(&mut V, M),
) -> NodeBuilder {
    let view = view.clone();
    let watcher = Component::new(move |_| {
        let view = view.clone();
        Relay::new(move |message| note(&mut view.lock(), message))
    });
    node.attach(watcher.handles::<M>())
}
