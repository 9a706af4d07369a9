//! Turns a node's events into counts.

use std::collections::BTreeMap;
use std::sync::Arc;

use hammerhead_net::Link;
use hammerhead_protocol::{Commit, Round, Schedule, ValidatorId};
use tokio::time::Instant;

use crate::runtime::metrics::{MemberCounts, Metrics};
use crate::{Event, NodeContext};

/// Lives as long as the Monitor does.
pub(crate) struct Recorder {
    node: NodeContext,
    metrics: Arc<Metrics>,
    /// When this validator made those of its headers that may still be ordered.
    proposed: BTreeMap<Round, Instant>,
}

impl Recorder {
    pub(crate) fn new(node: &NodeContext, schedule: &Schedule) -> Self {
        let (metrics, committee) = (node.metrics().clone(), node.committee());
        metrics.started.get_or_init(|| node.clock().now());
        metrics.serve(committee.epoch(), committee.members().len());
        for (number, member) in (0..).zip(metrics.members.lock().iter_mut()) {
            member.connected = node.validator() == Some(ValidatorId(number));
            member.demoted = schedule.demoted.contains(&ValidatorId(number));
            member.benched_strikes = benched_strikes(ValidatorId(number), schedule);
        }
        Self { node: node.clone(), metrics, proposed: BTreeMap::new() }
    }

    pub(crate) fn record(&mut self, event: &Event) {
        match event {
            Event::Proposed(round) => drop(self.proposed.insert(*round, Instant::now())),
            Event::LeaderTimedOut(id) => self.update(id.author, |member| member.timeouts += 1),
            Event::Committed(commit) => self.committed(commit),
            Event::Executed(executed) => {
                self.metrics.transactions.inc_by(executed.count);
            }
            Event::Damaged(_) => drop(self.metrics.damaged_reads.inc()),
            Event::Mended(_) => drop(self.metrics.mended_records.inc()),
            Event::Swapped(schedule) => self.swapped(schedule),
            Event::Link(_, Link::Refused(_)) => drop(self.metrics.refused_connections.inc()),
            Event::Link(peer, link) => {
                if let Some(validator) = self.node.committee().validator(peer) {
                    self.update(validator, |member| member.connected = *link == Link::Up);
                }
            }
            _ => {}
        }
    }

    /// The node's DAG is at round `own`, and its peers' at `network`.
    pub(crate) fn compare_rounds(&self, own: Round, network: Round) {
        self.metrics.lag_rounds.set((network - own.0).0.try_into().unwrap_or(i64::MAX));
    }

    fn committed(&mut self, commit: &Commit) {
        self.metrics.commits.inc();
        for skipped in &commit.skipped {
            self.update(skipped.author, |member| member.skips += 1);
        }
        let own = commit.vertices.iter().filter(|id| Some(id.author) == self.node.validator());
        for proposed in own.filter_map(|id| self.proposed.remove(&id.round)) {
            self.metrics.commit_latency.record(proposed.elapsed());
        }
        let floor = self.node.floor(commit.position());
        self.proposed.retain(|round, _| *round > floor);
    }

    fn swapped(&self, schedule: &Schedule) {
        for (number, member) in (0..).zip(self.metrics.members.lock().iter_mut()) {
            let demoted = schedule.demoted.contains(&ValidatorId(number));
            member.demotions += u64::from(demoted && !member.demoted);
            member.demoted = demoted;
            member.benched_strikes = benched_strikes(ValidatorId(number), schedule);
        }
    }

    fn update(&self, validator: ValidatorId, change: impl FnOnce(&mut MemberCounts)) {
        if let Some(member) = self.metrics.members.lock().get_mut(validator.index()) {
            change(member);
        }
    }
}

fn benched_strikes(validator: ValidatorId, schedule: &Schedule) -> u32 {
    let benching = schedule.benched.iter().find(|each| each.validator == validator);
    benching.map_or(0, |benching| benching.strikes)
}
