//! What a node counts about itself. `docs/monitoring.md` lists it all.
//!
//! The counts live as long as the node, whatever becomes of its actors. Nothing that the node
//! decides depends on them.

use std::collections::BTreeMap;
use std::sync::OnceLock;

use hammerhead_protocol::{Epoch, Timestamp};
use parking_lot::Mutex;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;

use crate::Role;
use crate::base::budget::Budget;
use crate::base::timing::Timing;
use crate::messages::introduction::PeerVersions;

/// Why the API may turn a submission away, by the status of its answer.
pub(crate) const REFUSALS: [(u16, &str); 8] = [
    (400, "malformed"),
    (401, "unauthorized"),
    (403, "forbidden"),
    (408, "too_slow"),
    (413, "too_large"),
    (415, "encoded"),
    (422, "rejected"),
    (429, "full"),
];

#[derive(Default)]
pub(crate) struct Metrics {
    pub(crate) commits: Counter,
    pub(crate) transactions: Counter,
    pub(crate) sent_bytes: Counter,
    pub(crate) received_bytes: Counter,
    pub(crate) dropped_frames: Counter,
    pub(crate) damaged_reads: Counter,
    pub(crate) mended_records: Counter,
    pub(crate) started: OnceLock<Timestamp>,
    pub(crate) submission_latency: Timing,
    pub(crate) sync_time: Timing,
    /// One for each connected peer.
    pub(crate) peer_versions: Mutex<Vec<PeerVersions>>,
    /// One for each validator of the current committee.
    pub(crate) members: Mutex<Vec<MemberCounts>>,
    /// The committee that `members` counts for.
    epoch: Mutex<Option<Epoch>>,
    pub(crate) commit_latency: Timing,
    pub(crate) lag_rounds: Gauge,
    pub(crate) refused_connections: Counter,
    pub(crate) refusals: [Counter; REFUSALS.len()],
    pub(crate) backlogs: Mutex<BTreeMap<Role, Budget>>,
}

/// What a node has seen of one validator.
#[derive(Clone, Copy, Default)]
pub(crate) struct MemberCounts {
    pub(crate) connected: bool,
    pub(crate) demoted: bool,
    /// Its strikes while it is benched, and 0 otherwise.
    pub(crate) benched_strikes: u32,
    pub(crate) demotions: u64,
    pub(crate) timeouts: u64,
    pub(crate) skips: u64,
}

impl Metrics {
    /// A new committee numbers its validators afresh, so their counts start again.
    pub(crate) fn serve(&self, epoch: Epoch, validators: usize) {
        if self.epoch.lock().replace(epoch) != Some(epoch) {
            *self.members.lock() = vec![MemberCounts::default(); validators];
        }
    }

    /// Each message that waits for `role` holds one unit of this.
    pub(crate) fn backlog(&self, role: Role) -> Budget {
        self.backlogs.lock().entry(role.group()).or_insert_with(|| Budget::new(usize::MAX)).clone()
    }

    /// Counts the answer to a submission, if its `status` is that of a refusal.
    #[cfg(feature = "http")]
    pub(crate) fn answered(&self, status: u16) {
        if let Some(reason) = REFUSALS.iter().position(|(refusal, _)| *refusal == status) {
            self.refusals[reason].inc();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn validators_counts_outlive_the_actors_but_not_the_committee() {
        let metrics = Metrics::default();
        let skips = || Vec::from_iter(metrics.members.lock().iter().map(|member| member.skips));
        metrics.serve(Epoch(0), 2);
        metrics.members.lock()[1].skips = 7;
        metrics.serve(Epoch(0), 2);
        assert_eq!(skips(), [0, 7]);
        metrics.serve(Epoch(1), 3);
        assert_eq!(skips(), [0, 0, 0]);
    }
}
