//! A DagBuilder that proposes by the clock. It waits for no leader, and makes no weak links.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_actors::actix::{AsyncContext, Context};
use hammerhead_actors::messages::*;
use hammerhead_actors::protocol::{
    BatchRef, Certificate, CommitteeDigest, Dag, Header, HeaderDigest, HeaderFields, LinksDigest,
    Round, VertexId,
};
use hammerhead_actors::{Component, NodeContext};

pub(super) struct Metronome {
    node: NodeContext,
    dag: Dag,
    digests: BTreeMap<VertexId, HeaderDigest>,
    unchecked: BTreeMap<VertexId, Header>,
    proposed: Option<Round>,
    endorses: Option<CommitteeDigest>,
}

pub(super) fn component() -> Component<Metronome> {
    let make = |node: &NodeContext| Metronome {
        node: node.clone(),
        dag: Dag::above(node.position().floor(node.committee().parameters().gc_depth)),
        digests: BTreeMap::new(),
        unchecked: BTreeMap::new(),
        proposed: None,
        endorses: node.staged().map(|next| next.digest()),
    };
    let builder = Component::new(make).handles::<Certified>().handles::<CheckHeader>();
    builder.handles::<Payload>().handles::<MayPropose>().handles::<Committed>().handles::<Endorse>()
}

impl Metronome {
    fn start(&mut self, context: &mut Context<Self>) {
        for vertex in self.node.vertices().recovered().to_vec() {
            self.insert(vertex);
        }
        context.run_interval(Duration::from_millis(15), |this, _| this.ask_for_payload());
        context.run_interval(Duration::from_millis(100), |this, _| this.fetch());
    }

    fn insert(&mut self, vertex: Certificate) {
        self.digests.insert(vertex.id(), vertex.digest());
        let joined = self.dag.insert(vertex);
        self.pass_on(joined);
    }

    fn pass_on(&mut self, joined: Vec<Certificate>) {
        joined.into_iter().for_each(|vertex| self.node.send(VertexAdded(vertex)));
        for (id, header) in std::mem::take(&mut self.unchecked) {
            if self.links_digest(&header) == Some(header.links_digest) {
                self.node.send(LinksHeld(id, header.digest()));
            } else if id.round > self.dag.floor() {
                self.unchecked.insert(id, header);
            }
        }
    }

    /// `None` until all the links are stored, and those above the floor are in the DAG.
    fn links_digest(&self, header: &HeaderFields) -> Option<LinksDigest> {
        let digests: Option<Vec<_>> =
            header.links().map(|link| self.digests.get(&link).copied()).collect();
        digests.filter(|_| self.dag.missing_links(header).next().is_none()).map(LinksDigest::of)
    }

    fn fetch(&self) {
        let waiting = self.dag.waiting().map(|vertex| (vertex.header(), Some(vertex.clone())));
        for (header, named_by) in waiting.chain(self.unchecked.values().map(|each| (each, None))) {
            let missing = header.links().filter(|link| !self.digests.contains_key(link));
            let first = self.node.committee().members()[header.author.index()].identity;
            self.node.send(Wanted { items: missing.map(Item::Vertex).collect(), first, named_by });
        }
    }

    fn ask_for_payload(&mut self) {
        let (top, stakes) = (self.dag.top(), self.node.committee().stakes());
        let complete = if stakes.is_quorum(&self.dag.authors(top)) { top } else { top - 1 };
        let has_parents = complete == Round(0) || complete > self.dag.floor();
        if has_parents && self.proposed.is_some_and(|proposed| proposed <= complete) {
            self.proposed = Some(complete + 1);
            self.node.send(PayloadWanted(complete + 1));
        }
    }

    fn propose(&self, round: Round, batches: Vec<BatchRef>) {
        let id = VertexId::new(round, self.node.validator().unwrap());
        let mut header = HeaderFields::new(self.node.committee().epoch(), id);
        (header.time, header.batches) = (self.node.clock().now(), batches);
        (header.parents, header.endorses) = (self.dag.authors(round - 1), self.endorses);
        header.links_digest = self.links_digest(&header).unwrap();
        self.node.send(Propose(header.into()));
    }
}

actor!(Metronome, started: Metronome::start, {
    Certified => |this, Certified(vertex)| {
        this.node.vertices().put(&vertex);
        this.insert(vertex.into_inner());
    };
    CheckHeader => |this, CheckHeader(header)| {
        this.unchecked.insert(header.id(), header);
        this.pass_on(Vec::new());
    };
    Payload => |this, Payload(round, batches)| this.propose(round, batches);
    MayPropose => |this, MayPropose(round)| this.proposed = this.proposed.max(Some(round));
    Committed => |this, Committed(commit)| {
        let floor = commit.position().floor(this.node.committee().parameters().gc_depth);
        let joined = this.dag.raise_floor(floor);
        this.pass_on(joined);
    };
    Endorse => |this, Endorse(next)| this.endorses = next;
});
