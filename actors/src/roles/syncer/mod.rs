//! The Syncer moves a node across what the DAG cannot: into the next epoch, and over history that
//! its peers have pruned. It also learns what its peers speak, to review a change beforehand.

mod acquaintances;
mod differences;
mod download;
mod review;
mod skipping;
mod succession;
mod survey;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler};
use hammerhead_net::Link;
use hammerhead_protocol::{CommitIndex, Committee, Identity};
use tokio::time::Instant;

use self::acquaintances::Acquaintances;
use self::skipping::Skipping;
use self::succession::Succession;
use self::survey::Survey;
use crate::NodeContext;
use crate::messages::{
    Destination, Executed, FromPeer, HistoryMessage, Holdings, LinkChanged, PeerAhead,
};

const TICK: Duration = Duration::from_millis(200);
const INQUIRIES_PER_TICK: usize = 4;
/// After this long without a commit, the node asks its peers what they hold.
const STUCK: Duration = Duration::from_secs(2);
/// How often it asks a few of them anyway.
const SURVEY_INTERVAL: Duration = Duration::from_secs(10);
/// For how long after its first connection an empty node looks for a snapshot to start from.
const NEW: Duration = Duration::from_secs(2);
/// How often it asks the peers that have not introduced themselves.
const INTRODUCTION_INTERVAL: Duration = Duration::from_secs(1);

pub(crate) struct Syncer {
    node: NodeContext,
    /// The connected peers that this node takes history from.
    sources: BTreeSet<Identity>,
    /// Those that have spoken of a later epoch since the last tick.
    ahead: BTreeSet<Identity>,
    holdings: BTreeMap<Identity, Holdings>,
    acquaintances: Acquaintances,
    surveys: Vec<Survey>,
    /// The committee that this validator endorses.
    staged: Option<Arc<Committee>>,
    turn: usize,
    succession: Succession,
    skipping: Skipping,
    /// Whether the snapshot is wanted even if commits advance. Otherwise that calls it off.
    is_shortcut: bool,
    applied: CommitIndex,
    advanced_at: Instant,
    surveyed_at: Instant,
    started_empty: bool,
    connected_at: Option<Instant>,
    stranded: bool,
}

impl Syncer {
    pub(crate) fn new(node: &NodeContext, applied: CommitIndex) -> Self {
        Self {
            node: node.clone(),
            sources: BTreeSet::new(),
            ahead: BTreeSet::new(),
            holdings: BTreeMap::new(),
            acquaintances: Acquaintances::default(),
            surveys: Vec::new(),
            staged: node.recovered().staged.clone(),
            turn: 0,
            succession: Succession::default(),
            skipping: Skipping::default(),
            is_shortcut: false,
            applied,
            advanced_at: Instant::now(),
            surveyed_at: Instant::now(),
            started_empty: node.recovered().position.index == CommitIndex(0),
            connected_at: None,
            stranded: false,
        }
    }

    fn is_new(&self, now: Instant) -> bool {
        self.started_empty && self.connected_at.is_some_and(|at| now < at + NEW)
    }

    fn inquire(&self, peer: Identity) {
        let inquiry = HistoryMessage::Inquire(self.latest().epoch());
        self.node.transmit(Destination::Peer(peer), inquiry.into());
    }

    fn blame(&mut self, peer: Identity, cause: &str) {
        self.holdings.remove(&peer);
        self.node.blame(peer, cause);
    }

    fn tick(&mut self, now: Instant, context: &Context<Self>) {
        let ahead = std::mem::take(&mut self.ahead);
        let routine = now >= self.surveyed_at + SURVEY_INTERVAL;
        if routine {
            self.surveyed_at = now;
        }
        let unsure =
            routine || self.is_new(now) || self.succession.ended || now >= self.advanced_at + STUCK;
        let candidates = if unsure { &self.sources } else { &ahead };
        let count = candidates.len().min(INQUIRIES_PER_TICK);
        let first = self.turn.checked_rem(candidates.len()).unwrap_or(0);
        candidates.iter().cycle().skip(first).take(count).for_each(|peer| self.inquire(*peer));
        self.turn = self.turn.wrapping_add(count);
        self.approach_next_epoch();
        self.consider_skipping(now, context);
        self.tend_surveys(now);
    }
}

impl Actor for Syncer {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.recall_handover(context);
        self.publish_versions();
        context.run_interval(INTRODUCTION_INTERVAL, |syncer, _| syncer.ask_strangers());
        context.run_interval(TICK, |syncer, context| syncer.tick(Instant::now(), context));
    }
}

impl Handler<LinkChanged> for Syncer {
    type Result = ();

    fn handle(&mut self, LinkChanged { peer, link }: LinkChanged, _: &mut Context<Self>) {
        let now = Instant::now();
        match link {
            Link::Up => self.meet(peer),
            Link::Down => self.forget(&peer),
            _ => {}
        }
        if link == Link::Up && self.node.topology().contacts().any(|each| each.identity == peer) {
            self.sources.insert(peer);
            self.connected_at.get_or_insert(now);
            if self.is_new(now) {
                self.inquire(peer);
            }
        } else if link == Link::Down {
            self.sources.remove(&peer);
            self.holdings.remove(&peer);
        }
    }
}

impl Handler<PeerAhead> for Syncer {
    type Result = ();

    fn handle(&mut self, PeerAhead(peer): PeerAhead, _: &mut Context<Self>) {
        self.ahead.extend(self.sources.get(&peer));
    }
}

impl Handler<Executed> for Syncer {
    type Result = ();

    fn handle(&mut self, executed: Executed, _: &mut Context<Self>) {
        (self.applied, self.advanced_at) = (executed.commit.index, Instant::now());
        self.acquaintances.note_own_state(self.applied, executed.state);
        self.stranded = false;
        self.reconsider_skipping();
    }
}

impl Handler<FromPeer> for Syncer {
    type Result = ();

    fn handle(&mut self, FromPeer { from, message, .. }: FromPeer, context: &mut Context<Self>) {
        match &*message {
            HistoryMessage::Handover(handover) => {
                self.on_handover(Some(from), handover.clone(), context)
            }
            HistoryMessage::Holdings(holdings) if self.sources.contains(&from) => {
                self.holdings.insert(from, holdings.clone());
            }
            HistoryMessage::Chunk(name, chunk) => self.on_chunk(from, *name, chunk.clone()),
            HistoryMessage::Introduction(introduction) => self.on_introduction(from, introduction),
            HistoryMessage::Vote(signed, _) => {
                self.acquaintances.note_state(&from, signed.commit, signed.state);
            }
            _ => {}
        }
    }
}
