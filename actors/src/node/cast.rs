//! How one node's actors differ from the standard ones, and joining them all up.

use std::any::TypeId;
use std::collections::BTreeMap;

use hammerhead_protocol::ProtocolVersion;

use super::wiring::{Props, Standard, standard_actors};
use crate::Role;
use crate::messages::{Committed, Execute};
use crate::runtime::component::{Part, Recipe};
use crate::runtime::outlets::Outlets;
use crate::runtime::wrap::Wrapper;

/// An actor, with the thread that it asks for.
pub(super) type Placed = (Option<String>, Part);

/// The user's actors, and where they stand.
pub(crate) struct Cast {
    pub(super) replacements: BTreeMap<Role, Recipe>,
    /// Innermost first.
    pub(super) wrappers: Vec<(Role, Wrapper)>,
    pub(super) additions: Vec<Recipe>,
    pub(super) interceptions: Vec<Recipe>,
    pub(super) threads: BTreeMap<Role, String>,
    /// The newest protocol that the user says the replacements follow.
    pub(super) vouched_protocol: ProtocolVersion,
}

impl Default for Cast {
    fn default() -> Self {
        let (replacements, wrappers, additions, interceptions) = Default::default();
        let threads = BTreeMap::from([(Role::Executor, "executor".into())]);
        Self {
            replacements,
            wrappers,
            additions,
            interceptions,
            threads,
            vouched_protocol: ProtocolVersion::V1,
        }
    }
}

impl Cast {
    pub(super) fn is_standard(&self, role: Role) -> bool {
        let is_replaced = |role| self.replacements.contains_key(&role);
        let is_bypassed = role == Role::History && self.executor_bypasses_history();
        !(is_replaced(role) || is_replaced(role.group()) || is_bypassed)
    }

    /// Whether a replaced Executor takes its commits from the Scheduler, as it could before there
    /// was a History. It then does what it likes of that actor's job, and the node runs without.
    pub(super) fn executor_bypasses_history(&self) -> bool {
        self.replacements.get(&Role::Executor).is_some_and(|executor| {
            // It may have left that to an attached actor.
            let handled = || self.additions.iter().chain([executor]).flat_map(|each| &each.handles);
            !executor.handles.is_empty()
                && handled().any(|edge| *edge == TypeId::of::<Committed>())
                && handled().all(|edge| *edge != TypeId::of::<Execute>())
        })
    }

    /// See [`NodeBuilder::newest_protocol`](crate::NodeBuilder::newest_protocol).
    pub(super) fn newest_protocol(&self) -> ProtocolVersion {
        let executor = self.replacements.get(&Role::Executor);
        let executes_alone =
            executor.is_some_and(|own| !own.handles.contains(&TypeId::of::<Execute>()));
        let replaces = |role| self.replacements.contains_key(&role);
        if executes_alone || replaces(Role::Batcher) || replaces(Role::History) {
            self.vouched_protocol.min(ProtocolVersion::NEWEST)
        } else {
            ProtocolVersion::NEWEST
        }
    }

    /// Whether the node seals its batches as protocol 2 asks. A Batcher from before that does not.
    pub(super) fn can_label_batches(&self) -> bool {
        !self.replacements.contains_key(&Role::Batcher)
            || self.vouched_protocol > ProtocolVersion::V1
    }

    fn thread_of(&self, role: Role) -> Option<String> {
        // History and the Executor take turns, so one thread serves both best.
        let partner = if role == Role::History { Role::Executor } else { role.group() };
        self.threads.get(&role).or(self.threads.get(&partner)).cloned()
    }

    /// One epoch's actors, and the edges between them.
    pub(super) fn wire(&self, props: Props) -> (Vec<Placed>, Outlets) {
        let (mut placed, mut outlets) = (Vec::new(), Outlets::default());
        for Standard { role, part, inbox } in standard_actors(props) {
            let Some((part, mut inbox)) = self.fill(role, (part, inbox)) else { continue };
            let mut parts = vec![part];
            let is_around = |(of, _): &&(Role, Wrapper)| [role, role.group()].contains(of);
            for (_, wrapper) in self.wrappers.iter().filter(is_around) {
                (parts, inbox) = wrapper.around(parts, inbox);
            }
            outlets.merge(&inbox);
            placed.extend(parts.into_iter().map(|part| (self.thread_of(role), part)));
        }
        let others = self.additions.iter().chain(&self.interceptions);
        placed.extend(others.map(|recipe| (None, (recipe.wire)(&mut outlets))));
        (placed, outlets)
    }

    /// The actor that plays `role`, with its inbox. A Batcher takes the Mempool's place, and
    /// leaves the BatchStore's empty.
    fn fill(&self, role: Role, standard: (Part, Outlets)) -> Option<(Part, Outlets)> {
        if self.is_standard(role) {
            return Some(standard);
        }
        let both = self.replacements.get(&Role::Batcher).filter(|_| role == Role::Mempool);
        let mut inbox = Outlets::default();
        let part = (self.replacements.get(&role).or(both)?.wire)(&mut inbox);
        Some((part, inbox))
    }
}
