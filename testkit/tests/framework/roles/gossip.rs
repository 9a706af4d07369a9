//! A Gossip that trusts its peers not to flood it, and asks them in turn for what it lacks.

use std::collections::VecDeque;
use std::time::Duration;

use hammerhead_actors::actix::{AsyncContext, Context};
use hammerhead_actors::handles::Records;
use hammerhead_actors::messages::*;
use hammerhead_actors::net::{Lane, Link};
use hammerhead_actors::protocol::{Batch, Epoch, Identity, Round};
use hammerhead_actors::store::StoreError;
use hammerhead_actors::{Component, NodeContext};

const CHUNK_ROUNDS: u64 = 64;

pub(super) struct Postman {
    node: NodeContext,
    peers: VecDeque<Identity>,
    top: Round,
}

pub(super) fn component() -> Component<Postman> {
    let make = |node: &NodeContext| {
        let top = node.position().floor(node.committee().parameters().gc_depth);
        Postman { node: node.clone(), peers: VecDeque::new(), top }
    };
    let postman = Component::new(make).handles::<Incoming>().handles::<Outgoing>();
    postman.handles::<LinkChanged>().handles::<Wanted>().handles::<VertexAdded>()
}

impl Postman {
    fn start(&mut self, context: &mut Context<Self>) {
        context.run_interval(Duration::from_millis(100), |this, _| {
            let mut standing = Standing::default();
            standing.top = this.top;
            let ahead = PeerMessage::FetchRounds(this.top, this.top + CHUNK_ROUNDS);
            for message in [PeerMessage::Standing(standing), ahead] {
                this.node.transmit(Destination::NextInTurn, message);
            }
        });
    }

    fn receive(&self, from: Identity, message: PeerMessage) {
        let (node, committee) = (&self.node, self.node.committee());
        match message {
            PeerMessage::Batch(bytes) => {
                if let Ok(batch) = Batch::parse(bytes, committee.parameters()) {
                    node.send(BatchReceived::new(from, batch));
                }
            }
            PeerMessage::Certificates(all) => {
                for certificate in all.into_iter().filter(|each| each.check(committee).is_ok()) {
                    node.send(CertificateReceived { from, certificate });
                }
            }
            PeerMessage::Adopt(batches) => node.send(AdoptionAsked { from, batches }),
            PeerMessage::Fetch(_) | PeerMessage::FetchRounds(..) => self.serve(from, message),
            PeerMessage::History(ref history) => {
                node.send(FromPeer::new(from, HistoryMessage::clone(history)));
                self.serve(from, message);
            }
            PeerMessage::Header(ref header, _)
                if committee.validator(&from) != Some(header.author)
                    || header.check(committee).is_err() => {}
            _ => {
                if let Some(from) = committee.validator(&from) {
                    node.send(FromValidator { from, message });
                }
            }
        }
    }

    fn serve(&self, peer: Identity, request: PeerMessage) {
        let node = self.node.clone();
        self.node.read(move |records| {
            for answer in answers(request, node.committee().epoch(), records)? {
                node.transmit(Destination::Peer(peer), answer);
            }
            Ok(())
        });
    }

    fn send(&mut self, Outgoing { to, message }: Outgoing) {
        let frame = message.encode(self.node.committee().epoch());
        let peer = match to {
            Destination::Everyone => return self.node.transport().broadcast(frame),
            Destination::Peer(peer) => Some(peer),
            _ => self.peers.pop_front().inspect(|peer| self.peers.push_back(*peer)),
        };
        peer.inspect(|peer| self.node.transport().send(*peer, Lane::Urgent, frame));
    }
}

fn answers(
    request: PeerMessage,
    epoch: Epoch,
    records: Records,
) -> Result<Vec<PeerMessage>, StoreError> {
    let mut answers = Vec::new();
    match request {
        PeerMessage::Fetch(items) => {
            for item in items {
                let found = match item {
                    Item::Vertex(id) => records
                        .certificate(epoch, id)?
                        .map(|one| PeerMessage::Certificates(vec![one])),
                    Item::Batch(batch) => records.batch_bytes(batch)?.map(PeerMessage::Batch),
                    _ => None,
                };
                answers.push(found.unwrap_or(PeerMessage::NotHeld(vec![item])));
            }
        }
        PeerMessage::FetchRounds(first, last) => {
            answers.push(PeerMessage::Certificates(records.certificates(
                epoch,
                first..=last,
                256,
            )?));
        }
        PeerMessage::History(question) => {
            let mut found = Vec::new();
            match &*question {
                HistoryMessage::Inquire(epoch) => {
                    found.extend(records.handover(*epoch)?.map(HistoryMessage::Handover));
                    found.push(HistoryMessage::Holdings(records.holdings()?));
                }
                HistoryMessage::AskCertified(commits) => {
                    for commit in commits {
                        found.extend(records.certified(*commit)?.map(HistoryMessage::Certified));
                    }
                }
                HistoryMessage::AskChunks(names) => {
                    for name in names {
                        found.push(HistoryMessage::Chunk(*name, records.chunk(*name)?));
                    }
                }
                _ => {}
            }
            answers.extend(found.into_iter().map(PeerMessage::from));
        }
        _ => {}
    }
    Ok(answers)
}

actor!(Postman, started: Postman::start, {
    Incoming => |this, Incoming { from, frame, .. }| {
        let epoch = this.node.committee().epoch();
        match PeerMessage::decode(&frame, epoch) {
            Ok(message) => this.receive(from, message),
            Err(FrameError::Epoch(other)) if other > epoch => this.node.send(PeerAhead(from)),
            Err(_) => {}
        }
    };
    Outgoing => |this, outgoing| this.send(outgoing);
    LinkChanged => |this, LinkChanged { peer, link }| {
        this.peers.retain(|known| *known != peer);
        this.peers.extend((link == Link::Up).then_some(peer));
    };
    Wanted => |this, Wanted { items, first, .. }| {
        for to in [Destination::Peer(first), Destination::NextInTurn] {
            this.node.transmit(to, PeerMessage::Fetch(items.clone()));
        }
    };
    VertexAdded => |this, VertexAdded(vertex)| this.top = this.top.max(vertex.round);
});
