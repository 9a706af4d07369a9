//! Composing a node.

use std::sync::Arc;

use actix::{Actor, Context, Handler};
use hammerhead_net::{Contact, Guests, Transport};
use hammerhead_protocol::crypto::{Bls, Scheme, Signer};
use hammerhead_protocol::{Committee, Identity, Policies, Policy, ProtocolVersion, ValidatorSet};
use slog::Logger;

use super::cast::Cast;
use super::runner::{self, Service};
use crate::base::environment::{Clock, SystemClock, Workers};
use crate::config::Tuning;
use crate::runtime::component::{Relay, interception};
use crate::runtime::memo::Memo;
use crate::runtime::peering::Peering;
use crate::runtime::wrap::{Around, Wrapper};
use crate::store::Store;
use crate::{
    Application, Component, Edge, Envelope, Inner, Mempool, Node, NodeContext, NodeError, Outlet,
    Role,
};

/// Makes a part of the environment when the node starts, so that a builder never fails early and
/// a part that is replaced is never made.
pub(crate) type Lazy<T> = Box<dyn FnOnce(&Logger) -> Result<Arc<T>, NodeError> + Send>;

type OpenApplication = Box<dyn FnOnce() -> Result<Box<dyn Application>, NodeError> + Send>;

pub(crate) struct Plan {
    pub(crate) committee: Arc<Committee>,
    pub(crate) identity: Identity,
    pub(crate) application: OpenApplication,
    pub(crate) mempool: Option<Box<dyn Mempool>>,
    pub(crate) policies: Policies,
    pub(crate) tuning: Tuning,
    pub(crate) peering: Peering,
    pub(crate) store: Option<Lazy<dyn Store>>,
    pub(crate) transport: Option<Lazy<dyn Transport>>,
    pub(crate) signer: Option<Arc<dyn Signer>>,
    pub(crate) scheme: Arc<dyn Scheme>,
    pub(crate) clock: Arc<dyn Clock>,
    pub(crate) workers: Option<Arc<dyn Workers>>,
    pub(crate) memo: Memo,
    pub(crate) logger: Logger,
    pub(crate) cast: Cast,
    /// Runs beside the actors: the HTTP API.
    pub(crate) service: Option<Service>,
    /// What `service` is made from. Either can be set first.
    #[cfg(feature = "http")]
    pub(crate) http: Option<std::net::SocketAddr>,
    #[cfg(feature = "http")]
    pub(crate) api: crate::config::ApiConfig,
}

/// Puts a node together from its parts. [`Node::builder`] starts one from a config file.
#[must_use]
pub struct NodeBuilder(pub(crate) Result<Box<Plan>, NodeError>);

impl NodeBuilder {
    /// A node called `identity` on the chain whose first committee is `committee`. It validates
    /// in the epochs that list it, and observes in the others. It still
    /// needs a [`store`](Self::store), a [`transport`](Self::transport), and a
    /// [`signer`](Self::signer) if it is a validator.
    pub fn new(committee: impl Into<Arc<Committee>>, identity: Identity) -> Self {
        Self(Ok(Box::new(Plan {
            committee: committee.into(),
            identity,
            application: Box::new(|| Ok(Box::new(()))),
            mempool: None,
            policies: Policies::default(),
            tuning: Tuning::default(),
            peering: Peering::default(),
            store: None,
            transport: None,
            signer: None,
            scheme: Arc::new(Bls),
            clock: Arc::new(SystemClock),
            workers: None,
            memo: Memo::NONE,
            logger: Logger::root(slog::Discard, slog::o!()),
            cast: Cast::default(),
            service: None,
            #[cfg(feature = "http")]
            http: None,
            #[cfg(feature = "http")]
            api: Default::default(),
        })))
    }

    pub(crate) fn with(mut self, change: impl FnOnce(&mut Plan)) -> Self {
        if let Ok(plan) = &mut self.0 {
            change(plan);
        }
        self
    }

    /// The state machine to run. Without one the node only orders.
    pub fn application(self, application: impl Application) -> Self {
        self.open_application(|| Ok::<_, NodeError>(application))
    }

    /// The same for one with a database. The node calls `open` when it starts, once it has locked
    /// its own store and found that to be its own.
    pub fn open_application<A: Application, E: Into<NodeError>>(
        self,
        open: impl FnOnce() -> Result<A, E> + Send + 'static,
    ) -> Self {
        self.with(|plan| plan.application = Box::new(|| Ok(Box::new(open().map_err(E::into)?))))
    }

    /// Decides which of its clients' transactions the node takes, and which go first.
    pub fn mempool(self, mempool: impl Mempool) -> Self {
        self.with(|plan| plan.mempool = Some(Box::new(mempool)))
    }

    /// Makes your own leader policy available. The committee file chooses it by name.
    pub fn policy<P: Policy>(self) -> Self {
        self.with(|plan| plan.policies = plan.policies.clone().with::<P>())
    }

    /// Timing and limits.
    pub fn tuning(self, tuning: Tuning) -> Self {
        self.with(|plan| plan.tuning = tuning)
    }

    /// Connects this validator only to these of the first committee, and to all who join later.
    pub fn links(self, validators: ValidatorSet) -> Self {
        self.with(|plan| plan.peering.links = Some(validators))
    }

    /// Has this observer follow `upstream`: a validator or another observer.
    pub fn follow(self, upstream: Contact) -> Self {
        self.with(|plan| plan.peering.upstreams.push(upstream))
    }

    /// Has this node follow the committee until a later one lists it as a validator.
    pub fn join(self) -> Self {
        self.with(|plan| plan.peering.joins = true)
    }

    /// The observers that may follow this node. By default none may.
    pub fn admit(self, observers: Guests) -> Self {
        self.with(|plan| plan.peering.guests = observers)
    }

    /// Where to keep what must survive a restart.
    pub fn store(self, store: impl Store) -> Self {
        self.with(|plan| plan.store = Some(Box::new(|_| Ok(Arc::new(store)))))
    }

    /// How to reach peers.
    pub fn transport(self, transport: impl Transport) -> Self {
        self.with(|plan| plan.transport = Some(Box::new(|_| Ok(Arc::new(transport)))))
    }

    /// What signs for this validator.
    pub fn signer(self, signer: impl Signer) -> Self {
        self.with(|plan| plan.signer = Some(Arc::new(signer)))
    }

    /// What checks signatures, in place of BLS. For simulators.
    pub fn scheme(self, scheme: Arc<dyn Scheme>) -> Self {
        self.with(|plan| plan.scheme = scheme)
    }

    /// What tells the time of day, in place of the system.
    pub fn clock(self, clock: impl Clock) -> Self {
        self.with(|plan| plan.clock = Arc::new(clock))
    }

    /// What runs pairings, hashing and the store, in place of the node's own threads.
    pub fn workers(self, workers: impl Workers) -> Self {
        self.with(|plan| plan.workers = Some(Arc::new(workers)))
    }

    /// Shares decoding and hashing with the other nodes that have `memo`. For simulators: a lone
    /// node gains nothing, and by default has none.
    #[cfg_attr(not(semver_check), doc(hidden))]
    pub fn memo(self, memo: Memo) -> Self {
        self.with(|plan| plan.memo = memo)
    }

    /// Where to log. By default nowhere.
    pub fn logger(self, logger: Logger) -> Self {
        self.with(|plan| plan.logger = logger)
    }

    /// Runs your actor in place of a standard one. [`messages`](crate::messages) says what each
    /// one receives and sends, and [`handles`](crate::handles) how it reaches the store. The node
    /// does not start if the actor leaves out a message that it cannot work without.
    pub fn replace<A: Actor<Context = Context<A>>>(self, role: Role, actor: Component<A>) -> Self {
        self.with(|plan| drop(plan.cast.replacements.insert(role, actor.into_recipe())))
    }

    /// Puts your actor around the one in `role`, standard or replaced, on the same thread. It is
    /// given every message to and from that actor as an [`Envelope`], and passes on what it likes.
    ///
    /// Of several around one role, the last one added is the outermost. [`Role::Batcher`] gets
    /// one around each of its two actors.
    pub fn wrap<A>(
        self,
        role: Role,
        make: impl Fn(Inner, &NodeContext) -> A + Send + Sync + 'static,
    ) -> Self
    where
        A: Actor<Context = Context<A>> + Handler<Envelope>,
    {
        self.with(|plan| plan.cast.wrappers.push((role, Wrapper::new(make))))
    }

    /// Like [`wrap`](Self::wrap), with a closure in place of an actor. It must not block.
    pub fn wrap_fn(self, role: Role, handle: impl Fn(Envelope) + Send + Sync + 'static) -> Self {
        let handle = Arc::new(handle);
        self.wrap(role, move |_, _| Around(handle.clone()))
    }

    /// Runs your actor beside the standard ones.
    pub fn attach<A: Actor<Context = Context<A>>>(self, actor: Component<A>) -> Self {
        self.with(|plan| plan.cast.additions.push(actor.into_recipe()))
    }

    /// Puts your actor on an edge. It receives every `M`, and the actors that would have only see
    /// what it sends to the [`Outlet`]. Of several on one edge, the last one added comes first.
    pub fn intercept<M, A>(
        self,
        make: impl Fn(Outlet<M>, &NodeContext) -> A + Send + Sync + 'static,
    ) -> Self
    where
        M: Edge,
        A: Actor<Context = Context<A>> + Handler<M>,
    {
        self.with(|plan| plan.cast.interceptions.push(interception(make)))
    }

    /// Like [`intercept`](Self::intercept), with a closure in place of an actor. It must not block.
    pub fn intercept_fn<M: Edge>(
        self,
        handle: impl Fn(M, &Outlet<M>) + Send + Sync + 'static,
    ) -> Self {
        let handle = Arc::new(handle);
        self.intercept(move |next, _| Relay { handle: handle.clone(), next })
    }

    /// Runs `roles` together on the thread called `name`. By default the Executor has one called
    /// `executor`, History goes where the Executor does, and all others, with your attached and
    /// intercepting actors, share `consensus`.
    pub fn thread(self, name: &str, roles: impl IntoIterator<Item = Role>) -> Self {
        self.with(|plan| {
            plan.cast.threads.extend(roles.into_iter().map(|role| (role, name.to_owned())))
        })
    }

    /// The newest protocol that its parts are sure to follow. It is 1 with a replaced
    /// [`Role::Batcher`], or an Executor that does not take [`Execute`](crate::messages::Execute):
    /// those do for themselves what protocol 2 changes. A store, a transport and a signer handle
    /// only bytes, and serve every protocol.
    pub fn newest_protocol(&self) -> ProtocolVersion {
        self.0.as_ref().map_or(ProtocolVersion::NEWEST, |plan| plan.cast.newest_protocol())
    }

    /// Says that the replacements which hold [`newest_protocol`](Self::newest_protocol) down do
    /// follow `protocol`. Otherwise the node stops where its chain switches to that.
    pub fn follows_protocol(self, protocol: ProtocolVersion) -> Self {
        self.with(|plan| plan.cast.vouched_protocol = protocol)
    }

    /// Makes `committee` the chain's first, in place of the one that the builder was made with.
    pub fn first_committee(self, committee: impl Into<Arc<Committee>>) -> Self {
        self.with(|plan| plan.committee = committee.into())
    }

    /// Recovers from the store and starts the node on threads of its own. It can be awaited under
    /// any runtime.
    pub async fn start(self) -> Result<Node, NodeError> {
        runner::start(*self.0?).await
    }

    /// Starts all actors on the current [`LocalSet`](tokio::task::LocalSet), as a simulator needs.
    /// Dropping that set stops the node dead, like a crash.
    pub fn start_local(self) -> Result<Node, NodeError> {
        runner::start_local(*self.0?)
    }
}
