//! The Monitor only watches. It turns what the other actors do into the node's status, its stream
//! of events and its log.

mod log;
mod recorder;

use std::collections::BTreeSet;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use hammerhead_net::Link;
use hammerhead_protocol::{CommitIndex, Identity, Round, Schedule, ValidatorSet};
use slog::{info, warn};
use tokio::sync::{broadcast, watch};
use tokio::time::Instant;

use self::log::Log;
use self::recorder::Recorder;
use crate::messages::{Committed, Executed, LinkChanged, NetworkRound, Scheduled};
use crate::runtime::LAG_ROUNDS;
use crate::runtime::metrics::Metrics;
use crate::{Event, Health, NodeContext, Status};

const TICK: Duration = Duration::from_millis(250);
/// This many crashed leaders in a row are bad luck, not a stall.
const LEADERS_BEFORE_STALL: u32 = 4;
/// An application this many commits behind is reported as such.
const LAG_COMMITS: u64 = 500;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Where the Monitor publishes.
#[derive(Clone)]
pub(crate) struct Board {
    pub(crate) status: watch::Sender<Status>,
    pub(crate) schedule: watch::Sender<Arc<Schedule>>,
    pub(crate) events: broadcast::Sender<Event>,
    pub(crate) metrics: Arc<Metrics>,
}

pub(crate) struct Monitor {
    node: NodeContext,
    board: Board,
    log: Log,
    recorder: Recorder,
    status: Status,
    application_at: CommitIndex,
    connected: BTreeSet<Identity>,
    refusal: Option<String>,
    network_round: Round,
    fence: Option<Round>,
    /// What the Syncer has said since the last commit.
    syncing: Option<Health>,
    started_at: Instant,
    executed_at: Option<Instant>,
    /// Since when the node has had its present kind of health, and when that was last logged.
    spell: (Instant, Option<Instant>),
}

impl Monitor {
    pub(crate) fn new(node: &NodeContext, board: Board, application_at: CommitIndex) -> Self {
        let status = board.status.borrow().clone();
        let recorder = Recorder::new(node, &board.schedule.borrow());
        Self {
            node: node.clone(),
            board,
            log: Log::new(node),
            recorder,
            status,
            application_at,
            connected: BTreeSet::new(),
            refusal: None,
            network_round: Round(0),
            fence: None,
            syncing: None,
            started_at: Instant::now(),
            executed_at: None,
            spell: (Instant::now(), None),
        }
    }

    fn publish(&mut self, event: Event) {
        self.log.write(&event);
        self.recorder.record(&event);
        // Nobody listening is not an error.
        self.board.events.send(event).ok();
    }

    /// How long commits may pause in a healthy network.
    fn patience(&self) -> Duration {
        let tuning = self.node.tuning();
        (tuning.leader_timeout + tuning.idle_round_delay) * LEADERS_BEFORE_STALL
    }

    fn isolation(&self) -> Option<Health> {
        let refusal = self.refusal.clone();
        let Some(me) = self.node.validator() else {
            let mut upstreams = self.node.topology().upstreams.iter();
            let followed = upstreams.any(|upstream| self.connected.contains(&upstream.identity));
            return (!followed).then_some(Health::NoUpstream { refusal });
        };
        let (committee, stakes) = (self.node.committee(), self.node.committee().stakes());
        let peers = self.connected.iter().filter_map(|peer| committee.validator(peer));
        let reachable: ValidatorSet = peers.chain([me]).collect();
        (!stakes.is_quorum(&reachable)).then(|| Health::NoQuorum {
            reachable: reachable.len(),
            validators: stakes.count(),
            stake: stakes.sum(&reachable),
            needed: stakes.quorum(),
            refusal,
        })
    }

    fn diagnose(&self, now: Instant) -> Health {
        let Status { round, ordered_index, commit_index, .. } = self.status;
        let advancing = self.executed_at.is_some_and(|at| now < at + self.patience());
        // A validator with few links can still follow the others, if only just now.
        let just_advanced = self.executed_at.is_some_and(|at| now < at + self.patience() / 4);
        if let Some(isolated) = self.isolation().filter(|_| !just_advanced) {
            isolated
        } else if let Some(syncing) = &self.syncing {
            syncing.clone()
        } else if self.network_round > round + LAG_ROUNDS * 4 {
            Health::CatchingUp(round, self.network_round)
        } else if self.application_at > ordered_index {
            Health::ApplicationAhead(ordered_index, self.application_at)
        } else if ordered_index > commit_index + if advancing { LAG_COMMITS } else { 1 } {
            Health::Executing(commit_index, ordered_index)
        } else if advancing {
            Health::Healthy
        } else if let Some(fence) = self.fence.filter(|fence| round <= *fence) {
            Health::Fenced(fence)
        } else if now < self.started_at + self.patience() {
            Health::Starting
        } else {
            Health::Stalled(round)
        }
    }

    fn review(&mut self) {
        let now = Instant::now();
        let kind: Discriminant<Health> = discriminant(&self.status.health);
        self.status.health = self.diagnose(now);
        self.recorder.compare_rounds(self.status.round, self.network_round);
        self.board
            .status
            .send_if_modified(|shown| std::mem::replace(shown, self.status.clone()) != self.status);
        if discriminant(&self.status.health) != kind {
            if self.spell.1.is_some() && self.status.health == Health::Healthy {
                info!(self.node.logger(), "commits advance again");
            }
            self.spell = (now, None);
            self.publish(Event::Health(self.status.health.clone()));
        }
        self.explain(now);
    }

    /// Logs a lasting trouble once, and a catch-up's progress now and then.
    fn explain(&mut self, now: Instant) {
        let (logger, health, (since, logged)) =
            (self.node.logger(), &self.status.health, self.spell);
        match health {
            Health::Healthy | Health::Starting | Health::FetchingSnapshot(_) => return,
            Health::CatchingUp(..) if logged.is_none_or(|at| at + PROGRESS_INTERVAL <= now) => {
                info!(logger, "{health}");
            }
            Health::CatchingUp(..) => return,
            Health::Stalled(_) if logged.is_none() => warn!(logger, "{health}"),
            _ if logged.is_none() && since + self.patience() / 2 <= now => {
                warn!(logger, "{health}")
            }
            _ => return,
        }
        self.spell.1 = Some(now);
    }
}

impl Actor for Monitor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(TICK, |monitor, _| monitor.review());
    }
}

impl Handler<Event> for Monitor {
    type Result = ();

    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        match event {
            Event::Reached(round) => self.status.round = round,
            Event::Equivocation(_) => self.status.equivocations += 1,
            Event::BadMessage(..) => self.status.bad_messages += 1,
            Event::Amnesia(round) => self.fence = Some(round),
            Event::Checkpointed(ref checkpoint) => {
                self.status.certified_index = self.status.certified_index.max(checkpoint.commit);
            }
            Event::Pruned(oldest) => self.status.oldest_index = oldest,
            Event::Staged(next) => self.status.staged = next,
            Event::FetchingSnapshot(commit) => {
                self.syncing = Some(Health::FetchingSnapshot(commit))
            }
            Event::Stranded => self.syncing = Some(Health::Stranded(self.status.commit_index)),
            _ => {}
        }
        self.publish(event);
    }
}

impl Handler<LinkChanged> for Monitor {
    type Result = ();

    fn handle(&mut self, LinkChanged { peer, link }: LinkChanged, _: &mut Context<Self>) {
        match &link {
            Link::Up => drop(self.connected.insert(peer)),
            Link::Refused(reason) => self.refusal = Some(reason.clone()),
            _ => drop(self.connected.remove(&peer)),
        }
        self.status.peers = self.connected.len();
        self.publish(Event::Link(peer, link));
    }
}

impl Handler<Committed> for Monitor {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, _: &mut Context<Self>) {
        self.status.ordered_index = commit.index;
        self.publish(Event::Committed(commit));
    }
}

impl Handler<Executed> for Monitor {
    type Result = ();

    fn handle(&mut self, executed: Executed, _: &mut Context<Self>) {
        self.status.commit_index = executed.commit.index;
        self.status.commit_digest = executed.commit.digest;
        self.status.state_digest = executed.state;
        (self.executed_at, self.syncing) = (Some(Instant::now()), None);
        self.review();
        self.publish(Event::Executed(executed));
    }
}

impl Handler<Scheduled> for Monitor {
    type Result = ();

    fn handle(&mut self, Scheduled(schedule): Scheduled, _: &mut Context<Self>) {
        self.board.schedule.send_replace(schedule);
    }
}

impl Handler<NetworkRound> for Monitor {
    type Result = ();

    fn handle(&mut self, NetworkRound(round): NetworkRound, _: &mut Context<Self>) {
        self.network_round = round;
    }
}
