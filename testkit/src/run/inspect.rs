//! Invariants on the application's own state.

use std::any::{Any, TypeId, type_name};
use std::fmt::Display;
use std::io::Read;
use std::sync::Arc;

use hammerhead_actors::{
    Application, Bytes, CommitInfo, NodeBuilder, NodeError, Results, SnapshotStream, Tags,
};
use hammerhead_protocol::{AppVersion, CommitIndex, Member, Parameters, StateDigest, ValidatorId};
use parking_lot::Mutex;

use super::audit::Auditor;

type Check = Arc<dyn Fn(&dyn Any) -> Result<(), String> + Send + Sync>;

/// A check on applications of one type.
#[derive(Clone)]
pub(crate) struct StateInvariant {
    name: String,
    reads: TypeId,
    type_name: &'static str,
    check: Check,
}

impl StateInvariant {
    pub(crate) fn new<A: Application>(
        name: &str,
        check: impl Fn(&A) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        let check: Check = Arc::new(move |state| state.downcast_ref().map_or(Ok(()), &check));
        Self { name: name.into(), reads: TypeId::of::<A>(), type_name: type_name::<A>(), check }
    }
}

/// Holds the application of one node, from one start on, to the invariants.
pub(crate) struct Inspector {
    validator: ValidatorId,
    auditor: Arc<Mutex<Auditor>>,
    /// Each invariant is shared with the application that it watches, if there is one.
    invariants: Vec<Arc<StateInvariant>>,
}

impl Inspector {
    pub(super) fn new(
        validator: ValidatorId,
        invariants: &[StateInvariant],
        auditor: Arc<Mutex<Auditor>>,
    ) -> Self {
        Self { validator, auditor, invariants: invariants.iter().cloned().map(Arc::new).collect() }
    }

    /// Gives `node` the `application`, under the invariants that read its type.
    pub(crate) fn install<A: Application>(&self, node: NodeBuilder, application: A) -> NodeBuilder {
        let fitting = self.invariants.iter().filter(|each| each.reads == TypeId::of::<A>());
        let invariants: Vec<_> = fitting.cloned().collect();
        if invariants.is_empty() {
            return node.application(application);
        }
        let inspector =
            Self { validator: self.validator, auditor: self.auditor.clone(), invariants };
        node.application(Inspected { application, inspector })
    }

    /// Fails if an invariant watches nothing, and so would hold whatever happened. Either the
    /// application has another type, or the builder has dropped it for a later one.
    pub(super) fn check_installed(&self) -> Result<(), NodeError> {
        let Some(idle) = self.invariants.iter().find(|each| Arc::strong_count(each) == 1) else {
            return Ok(());
        };
        Err(NodeError::Setup(format!(
            "the invariant `{}` reads a `{}`, but validator {} got none from `application` or \
             `each_application`",
            idle.name, idle.type_name, self.validator
        )))
    }

    fn inspect(&self, state: &dyn Any, moment: impl Display) {
        for invariant in &self.invariants {
            if let Err(cause) = (invariant.check)(state) {
                let detail = format!("validator {} {moment}: {cause}", self.validator);
                self.auditor.lock().violate(&invariant.name, detail);
            }
        }
    }
}

struct Inspected<A> {
    application: A,
    inspector: Inspector,
}

// A method left to its default would hide the application's own.
#[deny(clippy::missing_trait_methods)]
impl<A: Application> Application for Inspected<A> {
    fn end_commit(&mut self, commit: &CommitInfo) {
        self.application.end_commit(commit);
        self.inspector.inspect(&self.application, format_args!("after commit {}", commit.index));
    }

    fn restore_stream(
        &mut self,
        commit: CommitIndex,
        snapshot: &mut dyn Read,
    ) -> Result<(), String> {
        self.application.restore_stream(commit, snapshot)?;
        self.inspector.inspect(&self.application, "after restoring a snapshot");
        Ok(())
    }

    fn restore(&mut self, snapshot: &[u8]) -> Result<(), String> {
        self.application.restore(snapshot)
    }

    fn execute(&mut self, payload: &[u8], commit: &CommitInfo) -> Bytes {
        self.application.execute(payload, commit)
    }

    fn tags(&self, payload: &[u8], result: &[u8]) -> Tags {
        self.application.tags(payload, result)
    }

    fn execute_slice(&mut self, payloads: &[&[u8]], commit: &CommitInfo, results: &mut Results) {
        self.application.execute_slice(payloads, commit, results);
    }

    fn check(&self, payload: &[u8]) -> Result<(), String> {
        self.application.check(payload)
    }

    fn query(&self, path: &str) -> Option<Bytes> {
        self.application.query(path)
    }

    fn begin_commit(&mut self, commit: &CommitInfo) {
        self.application.begin_commit(commit);
    }

    fn state_digest(&self) -> Option<StateDigest> {
        self.application.state_digest()
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        self.application.last_applied()
    }

    fn snapshot(&self) -> Option<Bytes> {
        self.application.snapshot()
    }

    fn snapshot_stream(&self) -> Option<SnapshotStream> {
        self.application.snapshot_stream()
    }

    fn rewind(&mut self, commit: CommitIndex) {
        self.application.rewind(commit);
    }

    fn can_rewind(&self) -> bool {
        self.application.can_rewind()
    }

    fn settle(&mut self, commit: CommitIndex) {
        self.application.settle(commit);
    }

    fn next_committee(&self, commit: &CommitInfo) -> Option<Vec<Member>> {
        self.application.next_committee(commit)
    }

    fn next_parameters(&self, commit: &CommitInfo, current: &Parameters) -> Option<Parameters> {
        self.application.next_parameters(commit, current)
    }

    fn version(&self) -> AppVersion {
        self.application.version()
    }

    fn blocks(&self) -> Option<hammerhead_actors::apps::Blocks> {
        self.application.blocks()
    }
}
