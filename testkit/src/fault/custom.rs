//! Faults that users write: an actor on any number of a node's edges.

use std::any::{Any, TypeId};
use std::sync::Arc;

use foldhash::HashMap;
use futures::future::LocalBoxFuture;
use hammerhead_actors::actix::fut::wrap_future;
use hammerhead_actors::actix::{Actor, Addr, AsyncContext, Context, Handler};
use hammerhead_actors::messages::Scheduled;
use hammerhead_actors::{Component, Edge, NodeBuilder, NodeContext, Outlet};
use hammerhead_protocol::{Round, Schedule, ValidatorId, text};
use parking_lot::Mutex;

use super::valve::{Relay, Switch};
use super::{Fault, Kind};
use crate::Scenario;

pub(super) type Install = Arc<dyn Fn(NodeBuilder, Switch) -> NodeBuilder + Send + Sync>;

/// A kind of fault that is not built in.
#[derive(Clone)]
pub(crate) struct Custom {
    /// What files call it. One without a name is left out of them.
    pub(super) name: Option<String>,
    /// `None` while a file has named it and the program has not yet supplied its code.
    pub(super) install: Option<Install>,
    pub(crate) byzantine: bool,
}

impl Custom {
    pub(super) fn unnamed(install: Install) -> Self {
        Self { name: None, install: Some(install), byzantine: false }
    }

    pub(super) fn from_file(name: String) -> Self {
        Self { name: Some(name), install: None, byzantine: false }
    }

    pub(super) fn install(&self, node: NodeBuilder, switch: Switch) -> NodeBuilder {
        self.install.iter().fold(node, |node, install| install(node, switch.clone()))
    }
}

/// An actor of yours that disturbs a node, and the messages that it is to receive. It can stand on
/// several edges and listen to others. Messages of different types may overtake each other.
///
/// ```
/// use hammerhead_actors::actix::{Actor, Context, Handler};
/// use hammerhead_actors::messages::{Outgoing, PeerMessage};
/// use hammerhead_testkit::{Fault, FaultActor, FaultContext, Scenario, secs};
///
/// /// Votes for everybody but the leader.
/// struct Snub(FaultContext);
///
/// impl Actor for Snub {
///     type Context = Context<Self>;
/// }
///
/// impl Handler<Outgoing> for Snub {
///     type Result = ();
///
///     fn handle(&mut self, outgoing: Outgoing, _: &mut Context<Self>) {
///         match &outgoing.message {
///             PeerMessage::Vote(vote)
///                 if self.0.leader(vote.vertex.round) == Some(vote.vertex.author) => {}
///             _ => self.0.pass(outgoing),
///         }
///     }
/// }
///
/// let snub = FaultActor::new(Snub).intercepts::<Outgoing>().byzantine();
/// let scenario = Scenario::validators(4).load(20).duration(secs(1));
/// assert!(scenario.fault(Fault::custom([3], snub)).simulate(1)?.passed());
/// # Ok::<(), hammerhead_testkit::RunError>(())
/// ```
#[must_use]
pub struct FaultActor<A: Actor<Context = Context<A>>> {
    make: Arc<dyn Fn(FaultContext) -> A + Send + Sync>,
    heard: Vec<Listen<A>>,
    intercepted: Vec<Divert<A>>,
    byzantine: bool,
}

type Listen<A> = fn(Component<Host<A>>) -> Component<Host<A>>;
type Divert<A> = fn(NodeBuilder, Arc<Junction>, Address<A>) -> NodeBuilder;
/// Where the fault actor of a node's current epoch receives.
type Address<A> = Arc<Mutex<Option<Addr<A>>>>;

impl<A: Actor<Context = Context<A>>> Clone for FaultActor<A> {
    fn clone(&self) -> Self {
        let (heard, intercepted) = (self.heard.clone(), self.intercepted.clone());
        Self { make: self.make.clone(), heard, intercepted, byzantine: self.byzantine }
    }
}

impl<A: Actor<Context = Context<A>>> FaultActor<A> {
    /// `make` is called whenever a node with this fault starts or enters an epoch, even if the
    /// fault is off at the time.
    pub fn new(make: impl Fn(FaultContext) -> A + Send + Sync + 'static) -> Self {
        Self { make: Arc::new(make), heard: Vec::new(), intercepted: Vec::new(), byzantine: false }
    }

    /// Puts the actor on the edge that carries `M`. While the fault is on, the node's own actors
    /// get only what it [passes](FaultContext::pass). While it is off, messages go round it.
    pub fn intercepts<M: Edge>(mut self) -> Self
    where
        A: Handler<M>,
    {
        self.intercepted.push(divert::<A, M>);
        self
    }

    /// Gives the actor a copy of every `M` that the node's own actors get. It hears them while
    /// the fault is off as well, so that it is up to date when the fault starts.
    pub fn hears<M: Edge>(mut self) -> Self
    where
        A: Handler<M>,
    {
        self.heard.push(Component::handles::<M>);
        self
    }

    /// Says that the actor breaks the protocol, so that no invariant is expected of its validators.
    pub fn byzantine(self) -> Self {
        Self { byzantine: true, ..self }
    }

    fn into_kind(self, name: Option<String>) -> Custom {
        let byzantine = self.byzantine;
        let install: Install = Arc::new(move |node, switch| self.install(node, switch));
        Custom { name, install: Some(install), byzantine }
    }

    fn install(&self, node: NodeBuilder, switch: Switch) -> NodeBuilder {
        let (schedule, onward) = Default::default();
        let (junction, address) = (Arc::new(Junction { switch, schedule, onward }), Arc::default());
        let node = follow_schedule(node, junction.clone());
        let host = Host::component(self.make.clone(), junction.clone(), Arc::clone(&address));
        let node = node.attach(self.heard.iter().fold(host, |host, listen| listen(host)));
        let divert = |node, divert: &Divert<A>| divert(node, junction.clone(), address.clone());
        self.intercepted.iter().fold(node, divert)
    }
}

/// What the parts of one fault on one node share. Each epoch's parts overwrite the last one's.
struct Junction {
    switch: Switch,
    schedule: Mutex<Option<Arc<Schedule>>>,
    /// For each type `M` that is intercepted, the `Outlet<M>` behind the fault.
    onward: Mutex<HashMap<TypeId, Box<dyn Any + Send>>>,
}

/// A [`FaultActor`]'s view of its node. Clones share it.
#[derive(Clone)]
pub struct FaultContext {
    node: NodeContext,
    junction: Arc<Junction>,
}

impl FaultContext {
    /// The node: its committee, its key and its edges.
    pub fn node(&self) -> &NodeContext {
        &self.node
    }

    /// Whether the fault is on. An actor that acts on a timer, or on what it hears, must ask.
    pub fn is_on(&self) -> bool {
        self.junction.switch.is_on()
    }

    /// Sends `message` to the node's own actors, without this fault intercepting it again.
    pub fn pass<M: Edge>(&self, message: M) {
        let onward = self.junction.onward.lock();
        match onward.get(&TypeId::of::<M>()).and_then(|next| next.downcast_ref::<Outlet<M>>()) {
            Some(next) => next.send(message),
            None => self.node.send(message),
        }
    }

    /// The schedule after the node's last commit. It is `None` for the moment that the Scheduler
    /// takes to start.
    pub fn schedule(&self) -> Option<Arc<Schedule>> {
        self.junction.schedule.lock().clone()
    }

    /// Who leads `round` under that schedule, if the round is above the last ordered anchor.
    pub fn leader(&self, round: Round) -> Option<ValidatorId> {
        let schedule = self.schedule().filter(|schedule| round > schedule.last)?;
        let has_leader = self.node.committee().parameters().pipelined || round.0.is_multiple_of(2);
        has_leader.then(|| schedule.leader(round))
    }
}

fn follow_schedule(node: NodeBuilder, junction: Arc<Junction>) -> NodeBuilder {
    let follower = Component::new(move |_| {
        let junction = junction.clone();
        *junction.schedule.lock() = None;
        Relay::new(move |Scheduled(schedule)| *junction.schedule.lock() = Some(schedule))
    });
    node.attach(follower.handles::<Scheduled>())
}

fn divert<A, M>(node: NodeBuilder, junction: Arc<Junction>, address: Address<A>) -> NodeBuilder
where
    A: Actor<Context = Context<A>> + Handler<M>,
    M: Edge,
{
    junction.switch.clone().intercept(node, move |next: Outlet<M>, _| {
        junction.onward.lock().insert(TypeId::of::<M>(), Box::new(next.clone()));
        let address = address.clone();
        Relay::new(move |message| match &*address.lock() {
            Some(actor) => actor.do_send(message),
            None => next.send(message),
        })
    })
}

/// Runs the fault actor inside itself, so that the actor ends with the node and its panic is seen.
/// A [`Component`] alone would not reveal the actor's address, which the intercepted edges need.
struct Host<A: Actor<Context = Context<A>>> {
    actor: Addr<A>,
    running: Option<LocalBoxFuture<'static, ()>>,
}

impl<A: Actor<Context = Context<A>>> Host<A> {
    fn component(
        make: Arc<dyn Fn(FaultContext) -> A + Send + Sync>,
        junction: Arc<Junction>,
        address: Address<A>,
    ) -> Component<Self> {
        Component::new(move |node| {
            let context = Context::new();
            let actor = address.lock().insert(context.address()).clone();
            let fault = FaultContext { node: node.clone(), junction: junction.clone() };
            let make = make.clone();
            let running = async move {
                // The intercepted edges start next, and the actor may pass something at once.
                tokio::task::yield_now().await;
                context.into_future(make(fault)).await;
            };
            Self { actor, running: Some(Box::pin(running)) }
        })
    }
}

impl<A: Actor<Context = Context<A>>> Actor for Host<A> {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        if let Some(running) = self.running.take() {
            context.spawn(wrap_future(running));
        }
    }
}

impl<A: Actor<Context = Context<A>> + Handler<M>, M: Edge> Handler<M> for Host<A> {
    type Result = ();

    fn handle(&mut self, message: M, _: &mut Context<Self>) {
        self.actor.do_send(message);
    }
}

impl Fault {
    /// Your own `actor` on each of `validators`. For a fault that files can name and that
    /// `explore` draws, see [`Scenario::fault_kind`].
    pub fn custom<A: Actor<Context = Context<A>>>(
        validators: impl IntoIterator<Item = u16>,
        actor: FaultActor<A>,
    ) -> Self {
        Self::new(Kind::Custom(actor.into_kind(None)), validators)
    }
}

impl Scenario {
    /// Adds a kind of fault, which strikes nobody yet. A file can then list it as `kind = "custom"`
    /// with this `name`, and [`explore`](Self::explore) draws it beside the built-in kinds.
    pub fn fault_kind<A: Actor<Context = Context<A>>>(
        mut self,
        name: &str,
        actor: FaultActor<A>,
    ) -> Self {
        self.hooks.fault_kinds.insert(name.into(), actor.into_kind(Some(name.into())));
        self.supply_custom_faults();
        self
    }

    /// Gives its code to each custom fault that a file has named.
    pub(crate) fn supply_custom_faults(&mut self) {
        for fault in &mut self.faults {
            if let Kind::Custom(custom) = &mut fault.kind
                && let Some(kind) = custom.name.as_ref().and_then(|n| self.hooks.fault_kinds.get(n))
            {
                custom.clone_from(kind);
            }
        }
    }

    /// Fails if a file has named `fault` and this program has no code for it.
    pub(crate) fn check_custom_fault(&self, fault: &Fault) -> Result<(), String> {
        let Kind::Custom(Custom { name: Some(name), install: None, .. }) = &fault.kind else {
            return Ok(());
        };
        let known: Vec<&str> = self.hooks.fault_kinds.keys().map(String::as_str).collect();
        Err(if known.is_empty() {
            let name = name.escape_debug();
            format!("this program has no fault called `{name}`; use the program that adds it")
        } else {
            text::unknown_name("custom fault", name, &known)
        })
    }
}
