//! The parts of a scenario that are code, and that a file therefore cannot hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use hammerhead_actors::store::Store;
use hammerhead_actors::{Application, Bytes, Event, NodeBuilder};
use hammerhead_protocol::ValidatorId;

use super::Scenario;
use crate::explore::Pin;
use crate::fault::Custom;
use crate::load::Workload;
use crate::run::{Inspector, StateInvariant};

type Customize = Arc<dyn Fn(ValidatorId, NodeBuilder, &Inspector) -> NodeBuilder + Send + Sync>;
type WrapStore = Arc<dyn Fn(ValidatorId, Arc<dyn Store>) -> Arc<dyn Store> + Send + Sync>;
pub(crate) type Check = Box<dyn FnMut(ValidatorId, &Event) -> Result<(), String> + Send>;

#[derive(Clone, Default)]
pub(crate) struct Hooks {
    pub(crate) nodes: Vec<Customize>,
    #[cfg(feature = "loopback")]
    pub(crate) application_name: Option<String>,
    pub(crate) stores: Vec<WrapStore>,
    pub(crate) workload: Option<Workload>,
    pub(crate) invariants: Vec<(String, Arc<dyn Fn() -> Check + Send + Sync>)>,
    pub(crate) state_invariants: Vec<StateInvariant>,
    pub(crate) fault_kinds: BTreeMap<String, Custom>,
    pub(crate) pins: Vec<Pin>,
}

impl Scenario {
    /// Runs an application that `make` returns, in place of `counter`.
    pub fn application<A: Application>(self, make: impl Fn() -> A + Send + Sync + 'static) -> Self {
        self.each_application(move |_| make())
    }

    /// The same for an application that must know its validator, for example to find its database
    /// again after a crash.
    pub fn each_application<A: Application>(
        mut self,
        make: impl Fn(ValidatorId) -> A + Send + Sync + 'static,
    ) -> Self {
        let install = move |me, node, inspector: &Inspector| inspector.install(node, make(me));
        self.hooks.nodes.push(Arc::new(install));
        self
    }

    /// Makes the payload of each transaction from its number, in place of random bytes.
    pub fn workload(mut self, payload: impl Fn(u64) -> Bytes + Send + Sync + 'static) -> Self {
        self.hooks.workload = Some(Arc::new(payload));
        self
    }

    /// Changes each node's builder, at every start. The node still counts as honest.
    pub fn each_node(
        mut self,
        customize: impl Fn(ValidatorId, NodeBuilder) -> NodeBuilder + Send + Sync + 'static,
    ) -> Self {
        self.hooks.nodes.push(Arc::new(move |me, node, _| customize(me, node)));
        self
    }

    /// Puts a store of your own in front of each node's disk, at every start.
    pub fn each_store<S: Store>(
        mut self,
        wrap: impl Fn(ValidatorId, Arc<dyn Store>) -> S + Send + Sync + 'static,
    ) -> Self {
        self.hooks.stores.push(Arc::new(move |validator, disk| Arc::new(wrap(validator, disk))));
        self
    }

    /// Adds an invariant. For each run `make` gives a check, which sees every honest validator's
    /// events and fails the run by returning an error.
    pub fn invariant<C>(mut self, name: &str, make: impl Fn() -> C + Send + Sync + 'static) -> Self
    where
        C: FnMut(ValidatorId, &Event) -> Result<(), String> + Send + 'static,
    {
        self.hooks.invariants.push((name.into(), Arc::new(move || Box::new(make()))));
        self
    }

    /// Adds an invariant on the application's state. `check` reads every honest validator's
    /// application after each commit and each restored snapshot, and fails the run by returning
    /// an error.
    ///
    /// The run refuses to start unless [`application`](Self::application) or
    /// [`each_application`](Self::each_application) gives those validators an `A`.
    pub fn invariant_on<A: Application>(
        mut self,
        name: &str,
        check: impl Fn(&A) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        self.hooks.state_invariants.push(StateInvariant::new(name, check));
        self
    }
}
