//! Which protocol a scenario runs under.
//!
//! It is the newest, unless the user's code gives a node a part that cannot follow that. Only
//! building the nodes shows this, and the code that builds them may count its calls. So a run tries
//! the newest protocol, and starts over under an older one only if it meets such a node.

use std::sync::{Arc, OnceLock};

use hammerhead_actors::{NodeBuilder, NodeError};
use hammerhead_protocol::ProtocolVersion;

use super::Scenario;

#[derive(Clone, Default)]
pub(crate) struct ProtocolChoice {
    /// Whether the user has named the protocol, so that it holds whatever the nodes are made of.
    pub(crate) asked: bool,
    /// The newest that a node of this run could follow, if that was not enough.
    ceiling: Arc<OnceLock<ProtocolVersion>>,
}

impl Scenario {
    /// Starts the chain under `protocol`. Otherwise a scenario gets the newest that
    /// [all its nodes can follow](NodeBuilder::newest_protocol).
    pub fn protocol(mut self, protocol: ProtocolVersion) -> Self {
        (self.parameters.protocol, self.protocol_choice.asked) = (protocol, true);
        self
    }

    /// A copy for one run, which then knows whether that run needs a [`fallback`](Self::fallback).
    pub(crate) fn trial(&self) -> Self {
        let mut trial = self.clone();
        trial.protocol_choice.ceiling = Arc::default();
        trial
    }

    /// Refuses a node that cannot follow a protocol that nobody asked for.
    pub(crate) fn vet(&self, node: &NodeBuilder) -> Result<(), NodeError> {
        let newest = node.newest_protocol();
        let outruns_it = self.parameters_by_epoch().any(|each| each.protocol > newest);
        if self.protocol_choice.asked || !outruns_it {
            return Ok(());
        }
        self.protocol_choice.ceiling.get_or_init(|| newest);
        Err(NodeError::Setup(format!("this node follows only protocol {newest}")))
    }

    /// The scenario to run in place of this trial, if it refused a node.
    pub(crate) fn fallback(&self) -> Option<Self> {
        let ceiling = *self.protocol_choice.ceiling.get()?;
        let mut fallback = self.trial().protocol(ceiling.min(self.parameters.protocol));
        fallback.changes.iter_mut().for_each(|change| change.parameters.leave_protocol());
        fallback.changes.retain(|change| change.stakes.is_some() || !change.parameters.is_empty());
        Some(fallback)
    }
}
