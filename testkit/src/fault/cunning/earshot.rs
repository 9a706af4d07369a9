//! Whether votes go to everyone. If they do, peers make a faulty validator's certificates
//! themselves, and to hide a vertex it has to hide the header.

use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::messages::{FromValidator, PeerMessage};
use hammerhead_actors::{NodeBuilder, NodeContext};
use hammerhead_protocol::{ValidatorId, ValidatorSet};
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::fault::valve::watch;

/// Longer than the pause between an idle network's rounds.
const MEMORY: Duration = Duration::from_secs(3);

/// When a peer was last heard to send its votes to everyone.
#[derive(Clone, Default)]
pub(super) struct Earshot(Arc<Mutex<Option<Instant>>>);

impl Earshot {
    pub(super) fn install(node: NodeBuilder) -> (NodeBuilder, Self) {
        let earshot = Self::default();
        let node = watch(node, &earshot.0, |heard, FromValidator { message, .. }| {
            if matches!(message, PeerMessage::Votes(_)) {
                *heard = Some(Instant::now());
            }
        });
        (node, earshot)
    }

    pub(super) fn are_votes_shared(&self) -> bool {
        self.0.lock().is_some_and(|heard| heard.elapsed() < MEMORY)
    }
}

/// `first`, and as few of the other validators as make a quorum with them. The last is named apart.
pub(super) fn bare_quorum(
    first: ValidatorSet,
    node: &NodeContext,
) -> (ValidatorSet, Option<ValidatorId>) {
    let stakes = node.committee().stakes();
    let (mut members, mut last) = (first & stakes.everyone(), None);
    for validator in (stakes.everyone() - first).iter() {
        if !stakes.is_quorum(&members) {
            members.insert(validator);
            last = Some(validator);
        }
    }
    (members, last)
}
