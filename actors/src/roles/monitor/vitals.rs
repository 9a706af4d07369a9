//! Decides whether a node is healthy: level with its peers, and able to get a transaction executed.
//!
//! Commits alone prove neither. A node also applies commits while it replays its own history or
//! catches up, and a validator can follow the order while nobody takes its headers. So health needs
//! *proof*: a recently applied commit that cannot be old. For a validator that is one that holds a
//! vertex which it made after it started, since a transaction would have gone the same way. For an
//! observer it is one that reaches the round where it found its upstreams.

use std::time::Duration;

use hammerhead_protocol::{CommitIndex, CommitSummary, Round, ValidatorId};
use tokio::time::Instant;

use crate::config::Tuning;
use crate::runtime::LAG_ROUNDS;
use crate::{Health, Status};

/// This many crashed leaders in a row are bad luck, not a stall.
const LEADERS_BEFORE_STALL: u32 = 4;
/// On a slow network, patience grows to at most this many times what the tuning gives.
const MAX_STRETCH: u32 = 8;
/// A node this many rounds behind its peers is reported as catching up.
const FAR_BEHIND_ROUNDS: u64 = 4 * LAG_ROUNDS;

/// Where a node stood when its present actors started.
pub(super) struct Outset {
    pub(super) validator: Option<ValidatorId>,
    /// The last commit that it had ever applied.
    pub(super) executed: CommitIndex,
    /// The last commit in the application's own database.
    pub(super) application_at: CommitIndex,
    /// The highest round that its store knew of.
    pub(super) round: Round,
    /// It signs nothing up to this round.
    pub(super) fence: Round,
    /// It was healthy a moment ago, under the previous committee.
    pub(super) was_healthy: bool,
}

pub(super) struct Vitals {
    outset: Outset,
    started_at: Instant,
    least_patience: Duration,
    /// The usual time between two commits.
    interval: Duration,
    executed_at: Option<Instant>,
    /// A commit is proof only if it reaches this round.
    bar: Round,
    /// A commit that will be proof once it is applied.
    coming_proof: Option<CommitIndex>,
    proven_at: Option<Instant>,
    link_lost_at: Option<Instant>,
    /// A commit that waits for the application, and since when.
    waiting: Option<(CommitIndex, Instant)>,
    /// How long the one before it had to wait.
    last_wait: Duration,
    network_round: Round,
    /// What the Syncer has said since the last commit.
    pub(super) syncing: Option<Health>,
}

impl Vitals {
    pub(super) fn new(outset: Outset, tuning: &Tuning, now: Instant) -> Self {
        let carried_over = outset.was_healthy.then_some(now);
        Self {
            started_at: now,
            least_patience: (tuning.leader_timeout + tuning.idle_round_delay)
                * LEADERS_BEFORE_STALL,
            interval: Duration::ZERO,
            executed_at: carried_over,
            bar: outset.round + 1,
            coming_proof: None,
            proven_at: carried_over,
            link_lost_at: None,
            waiting: None,
            last_wait: Duration::ZERO,
            network_round: Round(0),
            syncing: None,
            outset,
        }
    }

    /// How long commits may pause in a healthy network.
    pub(super) fn patience(&self) -> Duration {
        (self.interval * LEADERS_BEFORE_STALL)
            .clamp(self.least_patience, self.least_patience * MAX_STRETCH)
    }

    pub(super) fn network_round(&self) -> Round {
        self.network_round
    }

    /// The node's DAG is at round `own`, and its peers' at `network`.
    pub(super) fn compare_rounds(&mut self, own: Round, network: Round) {
        let first_word = std::mem::replace(&mut self.network_round, network) == Round(0);
        if network > own + FAR_BEHIND_ROUNDS {
            (self.bar, self.coming_proof, self.proven_at) = (network, None, None);
        } else if first_word {
            self.bar = self.bar.max(network);
        }
        // An upstream can take back a wild claim, or be replaced by an honest one.
        if network > Round(0) {
            self.bar = self.bar.min(network.max(self.outset.round + 1));
        }
    }

    pub(super) fn fenced(&mut self, round: Round) {
        self.outset.fence = round;
    }

    pub(super) fn link_lost(&mut self, now: Instant) {
        self.link_lost_at = Some(now);
    }

    pub(super) fn ordered(&mut self, commit: &CommitSummary, now: Instant) {
        let is_proof = match self.outset.validator {
            Some(me) => commit.vertices.iter().any(|id| id.author == me && id.round >= self.bar),
            None => self.network_round > Round(0) && commit.anchor.round >= self.bar,
        };
        if is_proof {
            self.coming_proof.get_or_insert(commit.index);
        }
        self.waiting.get_or_insert((commit.index, now));
    }

    pub(super) fn applied(&mut self, commit: CommitIndex, now: Instant) {
        if let Some(previous) = self.executed_at.replace(now) {
            // One long outage must not make the node patient with the next.
            self.interval = (self.interval * 3 + (now - previous).min(self.patience())) / 4;
        }
        if self.coming_proof.take_if(|proof| *proof <= commit).is_some() {
            self.proven_at = Some(now);
        }
        if let Some((_, since)) = self.waiting.take_if(|(waiting, _)| *waiting <= commit) {
            self.last_wait = now - since;
        }
        self.syncing = None;
    }

    /// `isolation` is what the node's connections alone would make of it.
    pub(super) fn diagnose(
        &self,
        status: &Status,
        isolation: Option<Health>,
        now: Instant,
    ) -> Health {
        let Status { round, ordered_index, commit_index, .. } = *status;
        let Outset { executed, application_at, fence, validator, .. } = self.outset;
        let patience = self.patience();
        let within = |at: Option<Instant>, span| at.is_some_and(|at| now < at + span);
        let advancing = within(self.executed_at, patience);
        let starting = now < self.started_at + patience;
        // Proof that came after the last link was lost shows that the remaining ones are enough.
        let connected_enough =
            self.proven_at > self.link_lost_at && within(self.proven_at, patience / 4);
        let wait = self.waiting.map_or(self.last_wait, |(_, at)| self.last_wait.max(now - at));

        if commit_index < executed && self.syncing.is_none() {
            Health::Replaying(commit_index, executed)
        } else if let Some(isolated) = isolation.filter(|_| !connected_enough) {
            isolated
        } else if let Some(syncing) = &self.syncing {
            syncing.clone()
        } else if self.network_round > round + FAR_BEHIND_ROUNDS {
            Health::CatchingUp(round, self.network_round)
        } else if application_at > ordered_index {
            Health::ApplicationAhead(ordered_index, application_at)
        } else if commit_index < ordered_index && (wait > patience / 2 || !advancing && !starting) {
            Health::Executing(commit_index, ordered_index)
        } else if validator.is_some() && round < fence {
            if advancing || starting { Health::Fenced(fence) } else { Health::Deadlocked(fence) }
        } else if advancing && within(self.proven_at, 2 * patience) {
            Health::Healthy
        } else if starting {
            Health::Starting
        } else if !advancing {
            Health::Stalled(round)
        } else if validator.is_some() {
            Health::Unheard
        } else {
            Health::CatchingUp(round, self.network_round.max(round))
        }
    }
}
