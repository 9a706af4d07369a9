//! The Monitor only watches. It turns what the other actors do into the node's status, its stream
//! of events and its log.

mod absences;
mod log;
mod recorder;
mod vitals;

use std::collections::BTreeSet;
use std::mem::{Discriminant, discriminant};
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use hammerhead_net::Link;
use hammerhead_protocol::{CommitIndex, Identity, Schedule, ValidatorSet};
use slog::{info, warn};
use tokio::sync::{broadcast, watch};
use tokio::time::Instant;

use self::absences::Absences;
use self::log::Log;
use self::recorder::Recorder;
use self::vitals::{Outset, Vitals};
use crate::messages::{Committed, Executed, LinkChanged, NetworkRound, Scheduled};
use crate::runtime::metrics::Metrics;
use crate::{Event, Health, NodeContext, Status};

const TICK: Duration = Duration::from_millis(250);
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
    vitals: Vitals,
    absences: Absences,
    connected: BTreeSet<Identity>,
    refusal: Option<String>,
    /// Since when the node has had its present kind of health, and when that was last logged.
    spell: (Instant, Option<Instant>),
}

impl Monitor {
    pub(crate) fn new(node: &NodeContext, board: Board, application_at: CommitIndex) -> Self {
        let status = board.status.borrow().clone();
        let recorder = Recorder::new(node, &board.schedule.borrow());
        let (recovered, now) = (node.recovered(), Instant::now());
        let own_rounds = recovered.own_headers.iter().map(|header| header.round);
        let rounds = recovered.certificates.iter().map(|vertex| vertex.round).chain(own_rounds);
        let outset = Outset {
            validator: node.validator(),
            executed: recovered.executed,
            application_at,
            round: rounds.fold(recovered.position.last, Ord::max),
            fence: recovered.fence,
            was_healthy: status.health == Health::Healthy,
        };
        Self {
            node: node.clone(),
            board,
            log: Log::new(node),
            recorder,
            status,
            vitals: Vitals::new(outset, node.tuning(), now),
            absences: Absences::new(node.committee(), node.topology(), now),
            connected: BTreeSet::new(),
            refusal: None,
            spell: (now, None),
        }
    }

    fn publish(&mut self, event: Event) {
        self.log.write(&event);
        self.recorder.record(&event);
        // Nobody listening is not an error.
        self.board.events.send(event).ok();
    }

    fn isolation(&self) -> Option<Health> {
        let refusal = self.refusal.clone();
        let Some(me) = self.node.validator() else {
            let mut upstreams = self.node.topology().contacts();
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

    fn review(&mut self) {
        let now = Instant::now();
        let kind: Discriminant<Health> = discriminant(&self.status.health);
        self.status.health = self.vitals.diagnose(&self.status, self.isolation(), now);
        if self.status.health == Health::Healthy && self.node.0.has_left_for_good {
            self.status.health = Health::Retired;
        }
        self.recorder.compare_rounds(self.status.round, self.vitals.network_round());
        self.board
            .status
            .send_if_modified(|shown| std::mem::replace(shown, self.status.clone()) != self.status);
        if discriminant(&self.status.health) != kind {
            if self.spell.1.is_some() && self.status.health == Health::Healthy {
                info!(self.node.logger(), "commits advance again");
            }
            self.spell = (now, None);
            self.node.emit(Event::Health(self.status.health.clone()));
        }
        self.explain(now);
    }

    /// Logs a lasting trouble once, and a catch-up's progress now and then.
    fn explain(&mut self, now: Instant) {
        let (logger, health, (since, logged)) =
            (self.node.logger(), &self.status.health, self.spell);
        match health {
            Health::Healthy | Health::Starting | Health::FetchingSnapshot(_) => return,
            Health::CatchingUp(..) | Health::Replaying(..) => {
                if logged.is_some_and(|at| now < at + PROGRESS_INTERVAL) {
                    return;
                }
                info!(logger, "{health}");
            }
            Health::Stalled(_) | Health::Deadlocked(_) if logged.is_none() => {
                warn!(logger, "{health}")
            }
            _ if logged.is_none() && since + self.vitals.patience() / 2 <= now => {
                warn!(logger, "{health}")
            }
            _ => return,
        }
        self.spell.1 = Some(now);
    }

    /// Logs why a peer is down, once that has lasted longer than a restart or a staggered start.
    fn explain_absences(&mut self) {
        self.status.absent = self.absences.list().into();
        for peer in self.absences.newly_lasting(self.vitals.patience(), Instant::now()) {
            warn!(self.node.logger(), "not connected to {peer}");
        }
    }
}

impl Actor for Monitor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(TICK, |monitor, _| {
            (monitor.status.peers, monitor.status.routes) =
                (monitor.node.connections(), monitor.node.routes());
            monitor.explain_absences();
            monitor.review();
        });
    }
}

impl Handler<Event> for Monitor {
    type Result = ();

    fn handle(&mut self, event: Event, _: &mut Context<Self>) {
        match event {
            Event::Reached(round) => self.status.round = round,
            Event::Equivocation(_) => self.status.equivocations += 1,
            Event::BadMessage(..) => self.status.bad_messages += 1,
            Event::Amnesia(round) => self.vitals.fenced(round),
            Event::Checkpointed(ref checkpoint) => {
                self.status.certified_index = self.status.certified_index.max(checkpoint.commit);
            }
            Event::Unreachable(peer, ref cause) => self.absences.explain(peer, cause),
            Event::Pruned(oldest) => self.status.oldest_index = oldest,
            Event::Staged(next) => self.status.staged = next,
            Event::FetchingSnapshot(commit) => {
                self.vitals.syncing = Some(Health::FetchingSnapshot(commit))
            }
            Event::Stranded => {
                self.vitals.syncing = Some(Health::Stranded(self.status.commit_index))
            }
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
            Link::Down if self.connected.remove(&peer) => self.vitals.link_lost(Instant::now()),
            _ => {}
        }
        self.absences.note(self.node.committee(), peer, &link, Instant::now());
        self.status.peers = self.node.connections();
        self.publish(Event::Link(peer, link));
    }
}

impl Handler<Committed> for Monitor {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, _: &mut Context<Self>) {
        self.status.ordered_index = commit.index;
        self.vitals.ordered(&commit, Instant::now());
        self.publish(Event::Committed(commit));
    }
}

impl Handler<Executed> for Monitor {
    type Result = ();

    fn handle(&mut self, executed: Executed, _: &mut Context<Self>) {
        self.status.commit_index = executed.commit.index;
        self.status.commit_digest = executed.commit.digest;
        self.status.state_digest = executed.state;
        self.vitals.applied(executed.commit.index, Instant::now());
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
        self.vitals.compare_rounds(self.status.round, round);
    }
}
