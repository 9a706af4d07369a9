//! `shun-leader`: takes the leader out of each header's parents, and holds the header back until
//! the others make a quorum.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_actors::actix::{Actor, AsyncContext, Context, Handler};
use hammerhead_actors::messages::{Committed, Propose, Scheduled, VertexAdded};
use hammerhead_actors::{NodeBuilder, NodeContext, Outlet};
use hammerhead_protocol::{Header, HeaderDigest, LinksDigest, Round, Schedule, VertexId};
use parking_lot::Mutex;

use super::valve::{Switch, watch};

const RETRY: Duration = Duration::from_millis(5);
const REMEMBERED_ROUNDS: u64 = 8;

#[derive(Default)]
struct View {
    schedule: Option<Arc<Schedule>>,
    /// The recent vertices, less the anchors that are already ordered.
    vertices: BTreeMap<VertexId, HeaderDigest>,
}

struct Shunner {
    next: Outlet<Propose>,
    node: NodeContext,
    view: Arc<Mutex<View>>,
    held: Option<Header>,
}

impl Shunner {
    fn release(&mut self) {
        let (view, Some(header)) = (self.view.lock(), &self.held) else { return };
        let round = header.round - 1;
        let schedule = view.schedule.as_ref().filter(|schedule| round > schedule.last);
        let has_leader = self.node.committee().parameters().pipelined || round.0.is_multiple_of(2);
        let leader = schedule.filter(|_| has_leader).map(|schedule| schedule.anchor(round));
        let whole_round =
            view.vertices.range(VertexId::first_above(round - 1)..VertexId::first_above(round));
        let parents = whole_round.filter(|(id, _)| Some(**id) != leader);
        let header = header.edited(|fields| {
            fields.parents = parents.clone().map(|(id, _)| id.author).collect();
            fields.weak_links.clear();
            fields.links_digest = LinksDigest::of(parents.map(|(_, digest)| *digest));
        });
        if round == Round(0) || self.node.committee().stakes().is_quorum(&header.parents) {
            self.next.send(Propose(header));
            self.held = None;
        }
    }
}

impl Actor for Shunner {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.run_interval(RETRY, |shunner, _| shunner.release());
    }
}

impl Handler<Propose> for Shunner {
    type Result = ();

    fn handle(&mut self, Propose(header): Propose, _: &mut Context<Self>) {
        self.held = Some(header);
        self.release();
    }
}

pub(super) fn install(node: NodeBuilder, switch: &Switch) -> NodeBuilder {
    let view = Arc::<Mutex<View>>::default();
    let node = watch(node, &view, |view, Scheduled(schedule)| view.schedule = Some(schedule));
    let node = watch(node, &view, |view, VertexAdded(vertex)| {
        view.vertices.insert(vertex.id(), vertex.digest());
    });
    let node = watch(node, &view, |view, Committed(commit)| {
        view.vertices = view
            .vertices
            .split_off(&VertexId::first_above(commit.anchor.round - REMEMBERED_ROUNDS));
        view.vertices.remove(&commit.anchor);
    });
    switch.intercept(node, move |next, node| Shunner {
        next,
        node: node.clone(),
        view: view.clone(),
        held: None,
    })
}
