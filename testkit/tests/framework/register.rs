//! The calls that clients made on one key, for an outside checker of linearizability.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use hammerhead_actors::Bytes;
use hammerhead_actors::apps::KvCommand;
use hammerhead_actors::protocol::Transaction;
use hammerhead_actors::random_nonce;
use porcupine_rs::{Model, Operation};

pub(crate) const KEY: &str = "a";
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Clone)]
struct Register;

#[derive(Debug, Clone)]
enum Access {
    Write(Bytes),
    Read(Option<Bytes>),
}

impl Model for Register {
    type State = Option<Bytes>;
    type Op = Access;
    type Metadata = ();

    fn init() -> Self::State {
        None
    }

    fn step(value: &Self::State, access: &Access) -> (bool, Self::State) {
        match access {
            Access::Write(new) => (true, Some(new.clone())),
            Access::Read(seen) => (seen == value, value.clone()),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Call {
    Write,
    PlainRead,
    FreshRead,
}

/// The calls that have returned, each with when it began and ended.
#[derive(Default)]
pub(crate) struct Calls {
    clock: Cell<i64>,
    returned: RefCell<Vec<(Call, Operation<Register>)>>,
    /// Once this is set, each client ends after its current call.
    pub(crate) is_over: Cell<bool>,
}

impl Calls {
    fn now(&self) -> i64 {
        self.clock.replace(self.clock.get() + 1)
    }

    fn note(&self, call: Call, call_time: i64, op: Access) {
        let return_time = self.now();
        let operation = Operation { client_id: None, call_time, return_time, op, metadata: None };
        self.returned.borrow_mut().push((call, operation));
    }

    /// Writes one new value after another. Each is sent again until `execute` confirms it.
    pub(crate) async fn keep_writing(&self, execute: impl AsyncFn(&Transaction) -> bool) {
        while !self.is_over.get() {
            let called = self.now();
            let put = KvCommand::Put { key: KEY.into(), value: called.to_string() };
            let transaction = Transaction::new(random_nonce(), put);
            while !execute(&transaction).await {
                tokio::time::sleep(PAUSE).await;
            }
            self.note(Call::Write, called, Access::Write(called.to_string().into()));
        }
    }

    /// A read that fails has no effect, so it is left out.
    pub(crate) async fn read<E>(
        &self,
        call: Call,
        read: impl Future<Output = Result<Option<Bytes>, E>>,
    ) {
        let called = self.now();
        read.await.into_iter().for_each(|value| self.note(call, called, Access::Read(value)));
    }

    pub(crate) async fn keep_reading<E>(
        &self,
        call: Call,
        read: impl AsyncFn() -> Result<Option<Bytes>, E>,
    ) {
        while !self.is_over.get() {
            self.read(call, read()).await;
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub(crate) fn count(&self, call: Call) -> usize {
        self.returned.borrow().iter().filter(|(kind, _)| *kind == call).count()
    }

    pub(crate) async fn after_more(&self, count: usize, call: Call) {
        let enough = self.count(call) + count;
        while self.count(call) < enough {
            tokio::time::sleep(PAUSE).await;
        }
    }

    /// Whether the writes and one kind of `reads` can be put in an order that respects time.
    pub(crate) fn is_linearizable(&self, reads: Call) -> bool {
        let returned = self.returned.borrow();
        let chosen = returned.iter().filter(|(kind, _)| [Call::Write, reads].contains(kind));
        porcupine_rs::check_operations(&Vec::from_iter(chosen.map(|(_, each)| each.clone())))
    }
}
