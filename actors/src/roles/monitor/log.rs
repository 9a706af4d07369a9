//! Writes events to the log. A healthy run logs no warning, and no peer can flood it.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_net::Link;
use hammerhead_protocol::{Identity, ValidatorId};
use slog::{debug, info, warn};
use tokio::time::Instant;

use crate::base::pace::Pace;
use crate::{Event, NodeContext};

/// The same kind of complaint about the same validator is logged at most this often.
const REPEAT_INTERVAL: Duration = Duration::from_secs(60);
/// Beyond this many a second, the links of one validator or of all others are logged at `debug`.
const LINK_CHANGES_PER_SECOND: u32 = 5;

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Complaint {
    Refused,
    BadMessage,
    Equivocation,
    LateLeader,
    Damage,
    Unmended,
}

pub(super) struct Log {
    node: NodeContext,
    /// All who are not validators share one entry, since there can be any number of them.
    complained: BTreeMap<(Complaint, Option<ValidatorId>), Instant>,
    link_changes: BTreeMap<Option<ValidatorId>, Pace>,
}

impl Log {
    pub(super) fn new(node: &NodeContext) -> Self {
        Self { node: node.clone(), complained: BTreeMap::new(), link_changes: BTreeMap::new() }
    }

    fn is_news(&mut self, complaint: Complaint, peer: &Identity) -> bool {
        let (key, now) = ((complaint, self.node.committee().validator(peer)), Instant::now());
        let news = self.complained.get(&key).is_none_or(|last| *last + REPEAT_INTERVAL <= now);
        if news {
            self.complained.insert(key, now);
        }
        news
    }

    fn name(&self, peer: &Identity) -> String {
        let validator = self.node.committee().validator(peer);
        validator.map_or_else(|| peer.to_string(), |id| format!("validator {id}"))
    }

    fn write_link(&mut self, change: &str, peer: &Identity) {
        let pace = self.link_changes.entry(self.node.committee().validator(peer));
        let pace = pace.or_insert_with(|| Pace::per_second(LINK_CHANGES_PER_SECOND));
        if pace.admit(1, Instant::now()) {
            info!(self.node.logger(), "{change}"; "peer" => self.name(peer));
        } else {
            debug!(self.node.logger(), "{change}"; "peer" => self.name(peer));
        }
    }

    pub(super) fn write(&mut self, event: &Event) {
        let log = self.node.logger().clone();
        match event {
            Event::Link(peer, Link::Up) => self.write_link("connected", peer),
            Event::Link(peer, Link::Down) => self.write_link("disconnected", peer),
            Event::Link(peer, Link::Refused(reason)) if self.is_news(Complaint::Refused, peer) => {
                warn!(log, "connection refused: {reason}"; "peer" => self.name(peer));
            }
            Event::BadMessage(peer, cause) if self.is_news(Complaint::BadMessage, peer) => {
                warn!(log, "dropped a bad message: {cause}"; "peer" => self.name(peer));
            }
            Event::Equivocation(id)
                if self.is_news(Complaint::Equivocation, &self.node.identity_of(id.author)) =>
            {
                warn!(log, "two different headers"; "round" => id.round.0, "author" => id.author.0);
            }
            Event::Amnesia(round) => warn!(log, "{}", crate::Health::Fenced(*round)),
            Event::Damaged(cause) if self.is_news(Complaint::Damage, &self.node.identity()) => {
                warn!(log, "{cause}; check the disk");
            }
            Event::Mended(record) => info!(log, "fetched {record} again"),
            Event::Unmended(record) if self.is_news(Complaint::Unmended, &self.node.identity()) => {
                warn!(
                    log,
                    "{record} is damaged, and no peer has supplied it; if none keeps that \
                    history any more, `repair --from-peers` gives it up"
                );
            }
            Event::LeaderTimedOut(id)
                if self.is_news(Complaint::LateLeader, &self.node.identity_of(id.author)) =>
            {
                info!(log, "gave up waiting for a leader"; "round" => id.round.0, "leader" => id.author.0);
            }
            Event::Swapped(schedule) => {
                debug!(log, "schedule changed"; "commit" => schedule.commit.0, "demoted" => ?schedule.demoted);
            }
            Event::FetchingSnapshot(commit) => {
                info!(log, "downloading a snapshot"; "commit" => commit.0)
            }
            Event::Restored(commit) => info!(log, "skipped to a snapshot"; "commit" => commit.0),
            Event::Staged(Some(next)) => {
                info!(log, "endorsing the next committee"; "digest" => %next)
            }
            Event::Staged(None) => info!(log, "endorsing no change of committee"),
            Event::Epoch(committee) => info!(log, "entered an epoch";
                "epoch" => committee.epoch().0, "validators" => committee.members().len(),
                "member" => self.node.validator().is_some()),
            Event::Pruned(oldest) => debug!(log, "pruned history"; "oldest" => oldest.0),
            Event::Executed(executed) => debug!(log, "applied a commit";
                "index" => executed.commit.index.0, "transactions" => executed.transactions.len()),
            _ => {}
        }
    }
}
