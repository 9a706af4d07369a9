//! The next committee, where the application names it.
//!
//! All nodes must agree on whether a commit ends its epoch. So an answer is ignored only if every
//! build would refuse it: a later one may widen a parameter's range only with a new protocol. Where
//! another build might accept the answer, this node stops rather than apply commits that could be
//! void for the others.

use hammerhead_protocol::{Committee, CommitteeError, Policies};

use crate::NodeError;
use crate::messages::execution::AfterCommit;

#[derive(Default)]
pub(super) struct Named {
    pub(super) next: Option<Committee>,
    /// Which part of the answer was invalid, and why.
    pub(super) ignored: Option<String>,
}

/// What the application has named `after` a commit, to follow `current`.
pub(super) fn named_committee(
    after: &AfterCommit,
    current: &Committee,
    policies: &Policies,
) -> Result<Named, NodeError> {
    let outdated = |cause: String| NodeError::Outdated(current.epoch() + 1, cause);
    let members = || after.next_committee.clone().unwrap_or_else(|| current.members().to_vec());
    let mut named = Named::default();
    let parameters = after.next_parameters.as_deref();
    if let Some(parameters) = parameters.filter(|next| *next != current.parameters()) {
        match current.successor(members(), parameters) {
            Ok(next) => {
                policies.check_options(&next).map_err(|error| outdated(error.0))?;
                return Ok(Named { next: Some(next), ignored: None });
            }
            Err(CommitteeError::Protocol(unknown)) if unknown.is_later() => {
                return Err(outdated(unknown.to_string()));
            }
            // It may give that answer for ever, which must not keep it from changing members.
            Err(invalid) => named.ignored = Some(format!("next parameters: {invalid}")),
        }
    }
    if after.next_committee.is_some() {
        match current.in_epoch(current.epoch() + 1, members()) {
            Ok(next) => named.next = Some(next),
            Err(invalid) => named.ignored = Some(format!("next committee: {invalid}")),
        }
    }
    Ok(named)
}
