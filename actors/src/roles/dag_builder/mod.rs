//! The DagBuilder stores certificates, lets them join the DAG in causal order, checks the links of
//! peers' headers, and makes this validator's own.

mod cadence;
mod cargo;
mod graph;
mod leader_wait;
mod pacer;

use std::collections::BTreeMap;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use hammerhead_net::Link;
use hammerhead_protocol::{Certificate, CommitteeDigest, Header, HeaderFields, VertexId};
use tokio::time::Instant;

use self::cargo::Cargo;
use self::graph::Graph;
use self::pacer::{Pacer, Step};
use crate::messages::{
    BatchesAsked, Busy, Carriable, Certified, CheckHeader, Committed, Endorse, Executed, Item,
    LinkChanged, LinksHeld, MayPropose, NetworkRound, Payload, PayloadWanted, Propose, RoundTrips,
    Scheduled, Settle, Settled, VerifyingTook, VertexAdded, Wanted,
};
use crate::runtime::waitlist::{Reminder, Waitlist};
use crate::{Event, NodeContext};

const TICK: Duration = Duration::from_millis(50);
/// A vertex up to this far above the DAG has its missing links fetched at once. A higher one is
/// probably part of a catch-up, whose other parts are on their way.
const NEAR_ROUNDS: u64 = 2;
/// How long those other parts get to arrive.
const CATCH_UP_GRACE: Duration = Duration::from_millis(100);

pub(crate) struct DagBuilder {
    node: NodeContext,
    graph: Graph,
    /// An observer has none.
    pacer: Option<Pacer>,
    /// There if this validator carries batches when it leads.
    cargo: Option<Cargo>,
    alarm: Option<Instant>,
    endorses: Option<CommitteeDigest>,
    headers: Waitlist<VertexId>,
    /// For each vertex that cannot join yet, when to ask for its links.
    reminders: BTreeMap<VertexId, Reminder>,
}

impl DagBuilder {
    pub(crate) fn new(node: &NodeContext) -> Self {
        let (stakes, parameters) = (node.committee().stakes(), node.committee().parameters());
        let floor = node.position().floor(parameters.gc_depth);
        let pacer = node.validator().map(|me| {
            Pacer::new(
                me,
                stakes.clone(),
                parameters.pipelined,
                node.tuning().clone(),
                Instant::now(),
            )
        });
        Self {
            node: node.clone(),
            graph: Graph::new(stakes.count(), parameters.gc_depth, floor),
            pacer,
            cargo: node
                .validator()
                .filter(|_| node.carries())
                .map(|me| Cargo::new(me, stakes.clone())),
            alarm: None,
            endorses: node.staged().map(|next| next.digest()),
            headers: Waitlist::new(),
            reminders: BTreeMap::new(),
        }
    }

    fn insert(&mut self, vertex: Certificate) {
        let (id, top) = (vertex.id(), self.graph.dag().top());
        let joined = self.graph.insert(vertex);
        self.release_headers(|link| {
            *link == id || joined.iter().any(|vertex| vertex.id() == *link)
        });
        self.pass_on(joined);
        if self.graph.dag().top() > top {
            self.node.emit(Event::Reached(self.graph.dag().top()));
        }
    }

    fn pass_on(&mut self, joined: Vec<Certificate>) {
        for vertex in joined {
            if let Some(pacer) = &mut self.pacer {
                pacer.vertex_added(vertex.id(), self.graph.dag(), Instant::now());
            }
            self.cargo.iter_mut().for_each(|cargo| cargo.vertex_added(&vertex, Instant::now()));
            self.node.send(VertexAdded(vertex));
        }
    }

    fn release_headers(&mut self, arrived: impl Fn(&VertexId) -> bool) {
        for header in self.headers.release(arrived, |header| self.graph.blockers(header).next()) {
            self.confirm_links(&header);
        }
    }

    fn confirm_links(&self, header: &Header) {
        if self.node.memo().covers(header.links_digest, || self.graph.digests_of_links(header)) {
            self.node.send(LinksHeld(header.id(), header.digest()));
        } else {
            let cause = format!("the header of {} has a wrong digest of its links", header.id());
            self.node.emit(Event::BadMessage(self.node.identity_of(header.author), cause));
        }
    }

    /// Tells the pacer something, and does what follows from that.
    fn pace(&mut self, context: &mut Context<Self>, tell: impl FnOnce(&mut Pacer)) {
        self.pacer.as_mut().map(tell);
        self.step(context);
    }

    fn step(&mut self, context: &mut Context<Self>) {
        let Some(pacer) = &mut self.pacer else { return };
        let now = Instant::now();
        match pacer.step(self.graph.dag(), now) {
            Step::Wait(Some(until)) if self.alarm.is_none_or(|alarm| until < alarm) => {
                self.alarm = Some(until);
                context.run_later(until - now, move |builder, context| {
                    builder.alarm.take_if(|alarm| *alarm == until);
                    builder.step(context);
                });
            }
            Step::Wait(_) => {}
            Step::Settle => self.node.send(Settle),
            Step::Propose { round, timed_out } => {
                if let Some(anchor) = timed_out {
                    self.node.emit(Event::LeaderTimedOut(anchor));
                }
                self.node.send(PayloadWanted(round));
            }
        }
    }

    fn ask_for_blockers(&mut self, now: Instant) {
        for header in self.headers.overdue(now) {
            self.want(self.graph.blockers(&header), &header, None);
        }
    }

    fn ask_for_missing_links(&mut self, now: Instant) {
        self.ask_for_blockers(now);
        let mut reminders = BTreeMap::new();
        for vertex in self.graph.dag().waiting() {
            let known = self.reminders.get(&vertex.id()).copied();
            let mut reminder = known.unwrap_or(Reminder::after(now, CATCH_UP_GRACE));
            if reminder.fires(now) {
                self.want(self.graph.dag().missing_links(vertex), vertex, Some(vertex.clone()));
            }
            reminders.insert(vertex.id(), reminder);
        }
        self.reminders = reminders;
    }

    fn want(
        &self,
        links: impl Iterator<Item = VertexId>,
        header: &Header,
        named_by: Option<Certificate>,
    ) {
        let unstored = links.filter(|link| self.graph.digest(*link).is_none());
        let items: Vec<Item> = unstored.map(Item::Vertex).collect();
        if !items.is_empty() {
            self.node.send(Wanted { items, first: self.node.identity_of(header.author), named_by });
        }
    }
}

impl Actor for DagBuilder {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        for vertex in self.node.vertices().recovered().to_vec() {
            self.insert(vertex);
        }
        context.run_interval(TICK, |builder, _| builder.ask_for_missing_links(Instant::now()));
    }
}

impl Handler<Certified> for DagBuilder {
    type Result = ();

    fn handle(&mut self, Certified(vertex): Certified, context: &mut Context<Self>) {
        if self.graph.digest(vertex.id()).is_none() {
            self.node.vertices().put(&vertex);
            let vertex = vertex.into_inner();
            self.insert(vertex.clone());
            let dag = self.graph.dag();
            if !dag.contains(vertex.id()) && vertex.round <= dag.top() + NEAR_ROUNDS {
                self.want(dag.missing_links(&vertex), &vertex, Some(vertex.clone()));
            }
            self.step(context);
        }
    }
}

impl Handler<CheckHeader> for DagBuilder {
    type Result = ();

    fn handle(&mut self, CheckHeader(header): CheckHeader, _: &mut Context<Self>) {
        if header.round <= self.graph.dag().floor() {
            return;
        }
        let blocker = self.graph.blockers(&header).next();
        match blocker {
            Some(link) => {
                let now = Instant::now();
                self.headers.park(header, link, now);
                self.ask_for_blockers(now);
            }
            None => self.confirm_links(&header),
        }
    }
}

impl Handler<Committed> for DagBuilder {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, context: &mut Context<Self>) {
        let joined = self.graph.commit(&commit);
        self.headers.raise_floor(self.graph.dag().floor());
        self.release_headers(|_| true);
        self.pass_on(joined);
        self.step(context);
    }
}

impl Handler<Payload> for DagBuilder {
    type Result = ();

    fn handle(&mut self, Payload(round, batches): Payload, _: &mut Context<Self>) {
        let Some(me) = self.node.validator() else { return };
        let mut fields = HeaderFields::new(self.node.committee().epoch(), VertexId::new(round, me));
        fields.time = self.node.clock().now();
        fields.batches = batches;
        if let Some((cargo, pacer)) = self.cargo.as_mut().zip(self.pacer.as_ref()) {
            let limits = self.node.committee().parameters();
            cargo.load((round, pacer.leads(round)), &mut fields.batches, limits, Instant::now());
        }
        fields.endorses = self.endorses;
        if let Some(fields) = self.graph.link(fields) {
            self.node.send(Propose(fields.into()));
            self.node.emit(Event::Proposed(round));
        }
    }
}

impl Handler<Carriable> for DagBuilder {
    type Result = ();

    fn handle(&mut self, offer: Carriable, _: &mut Context<Self>) {
        if let Some(cargo) = &mut self.cargo {
            cargo.offered(offer);
        }
    }
}

impl Handler<BatchesAsked> for DagBuilder {
    type Result = ();

    fn handle(&mut self, BatchesAsked { by, batches }: BatchesAsked, _: &mut Context<Self>) {
        self.cargo.iter_mut().for_each(|cargo| cargo.asked(by, &batches));
    }
}

impl Handler<Endorse> for DagBuilder {
    type Result = ();

    fn handle(&mut self, Endorse(next): Endorse, _: &mut Context<Self>) {
        self.endorses = next;
    }
}

impl Handler<LinkChanged> for DagBuilder {
    type Result = ();

    fn handle(&mut self, LinkChanged { peer, link }: LinkChanged, context: &mut Context<Self>) {
        if let Some(validator) = self.node.committee().validator(&peer)
            && matches!(link, Link::Up | Link::Down)
        {
            self.pace(context, |pacer| pacer.leader_wait.link_changed(validator, link == Link::Up));
        }
    }
}

impl Handler<RoundTrips> for DagBuilder {
    type Result = ();

    fn handle(&mut self, round_trips: RoundTrips, context: &mut Context<Self>) {
        self.pace(context, |pacer| pacer.leader_wait.measured(round_trips, Instant::now()));
    }
}

impl Handler<Executed> for DagBuilder {
    type Result = ();

    fn handle(&mut self, executed: Executed, _: &mut Context<Self>) {
        if let Some(pacer) = &mut self.pacer {
            pacer.cadence.executed(executed.count, Instant::now());
        }
    }
}

/// Handles messages that only concern the pacer.
macro_rules! paced {
    ($($message:ident($value:ident) => |$pacer:ident| $tell:expr;)*) => {$(
        impl Handler<$message> for DagBuilder {
            type Result = ();

            fn handle(&mut self, $message($value): $message, context: &mut Context<Self>) {
                self.pace(context, |$pacer| $tell);
            }
        }
    )*};
}

paced! {
    MayPropose(round) => |pacer| pacer.may_propose_above(round);
    Busy(busy) => |pacer| pacer.busy = busy;
    NetworkRound(round) => |pacer| pacer.network_round = round;
    Scheduled(schedule) => |pacer| pacer.scheduled(schedule);
    Settled(commit) => |pacer| pacer.settled(commit);
    VerifyingTook(time) => |pacer| pacer.cadence.verifying_took(time);
}
