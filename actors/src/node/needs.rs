//! What a node cannot do without, so that a replacement that leaves it out fails at the start.

use std::any::TypeId;

use super::cast::Cast;
use super::wiring::{EdgeType, inboxes};
use crate::Role;
use crate::messages::*;

/// What kind of node this is.
#[derive(Clone, Copy)]
pub(super) struct Situation {
    pub(super) validates: bool,
    pub(super) has_peers: bool,
}

/// The messages that whoever plays `role` must receive, each with what would happen otherwise.
fn needs(
    role: Role,
    Situation { validates, has_peers }: Situation,
) -> Vec<(EdgeType, &'static str)> {
    let votes = validates && has_peers;
    macro_rules! needs {
        ($($message:ty $(where $condition:expr)? => $otherwise:literal;)*) => {
            [$((true $(&& $condition)?, EdgeType::of::<$message>(), $otherwise)),*].into()
        };
    }
    let needs: Vec<(bool, EdgeType, &str)> = match role {
        Role::Gossip => needs! {
            Incoming where has_peers => "it would hear nothing from its peers";
            Outgoing where has_peers => "it would say nothing to its peers";
        },
        Role::Certifier => needs! {
            CertificateReceived where has_peers => "its DAG would lack its peers' vertices";
            FromValidator where votes => "it would neither vote nor gather votes";
            Propose where validates => "its headers would never be signed";
        },
        Role::DagBuilder => needs! {
            Certified => "its DAG would never grow";
            CheckHeader where votes => "it would never vote";
        },
        Role::Committer => needs! {
            VertexAdded => "nothing would be ordered";
            Settle where validates => "it would never propose";
        },
        Role::Scheduler => needs! { Ordered => "no commit would be stored or executed"; },
        Role::History => needs! { Committed => "no commit would be executed"; },
        Role::Executor => needs! {
            Execute => "no commit would be executed";
            TakeSnapshot => "execution would stop at the first snapshot";
        },
        Role::Mempool => needs! { PayloadWanted where validates => "it would never propose"; },
        Role::BatchStore => needs! {
            CheckHeader where votes => "it would never vote";
            LoadBatches => "no transaction would be executed";
        },
        Role::Batcher | Role::Checkpointer | Role::Syncer | Role::Monitor => Vec::new(),
    };
    needs.into_iter().filter_map(|(applies, edge, why)| applies.then_some((edge, why))).collect()
}

impl Cast {
    /// The error names the first replacement that would leave the node unable to work, and why.
    pub(super) fn check(&self, situation: Situation) -> Result<(), String> {
        let replaces = |role| self.replacements.contains_key(&role);
        if replaces(Role::Batcher) && (replaces(Role::Mempool) || replaces(Role::BatchStore)) {
            return Err("the Batcher is the Mempool and the BatchStore together, so replace \
                        either it or them"
                .into());
        }
        // The user's other actors may do part of a replacement's job.
        let helpers = self.additions.iter().chain(&self.interceptions);
        let helped: Vec<TypeId> = helpers.flat_map(|recipe| recipe.handles.clone()).collect();
        for (replaced, recipe) in &self.replacements {
            let plays = |(role, _): &(Role, _)| [*role, role.group()].contains(replaced);
            let (roles, inboxes): (Vec<_>, Vec<_>) = inboxes().into_iter().filter(plays).unzip();
            let handles = |edge: &EdgeType| recipe.handles.contains(&edge.id);
            // Nothing can be said of an actor that speaks only in the user's own messages.
            let is_foreign = !recipe.handles.is_empty() && !inboxes.iter().flatten().any(handles);
            if is_foreign || *replaced == Role::Executor && self.executor_bypasses_history() {
                continue;
            }
            let mut needs = roles.into_iter().flat_map(|role| needs(role, situation));
            if let Some((edge, otherwise)) =
                needs.find(|(edge, _)| !handles(edge) && !helped.contains(&edge.id))
            {
                return Err(format!(
                    "the node's {replaced:?} does not receive `{name}`, so {otherwise}; handle that \
                     message, and add `.handles::<{name}>()` to the actor's `Component`",
                    name = edge.name
                ));
            }
        }
        Ok(())
    }
}
