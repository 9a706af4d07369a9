//! Gossip's handling of one frame: decode it, check what is cheap to check, and route it.

use actix::Context;
use hammerhead_protocol::text::{MAX_CAUSE_BYTES, abridge};
use hammerhead_protocol::{Certificate, Epoch, Header, Identity, Round, ValidatorId, VertexId};
use tokio::time::Instant;

use super::catch_up::window_rounds;
use super::hashing::Arrival;
use super::history_server::Question;
use super::peers::{Kind, Peer};
use super::server::Request;
use super::{Gossip, STALLED};
use crate::messages::{
    AdoptionAsked, BatchesAsked, CertificateReceived, FromPeer, FromValidator, Incoming, Item,
    PeerAhead, PeerMessage, Standing,
};
use crate::runtime::LAG_ROUNDS;

impl Gossip {
    /// The error says what is wrong with the frame.
    pub(super) fn receive(
        &mut self,
        incoming: Incoming,
        context: &mut Context<Self>,
    ) -> Result<(), String> {
        let Incoming { from, frame, permit } = incoming;
        let now = Instant::now();
        let heard = self.peers.get_mut(&from).filter(|peer| peer.undecodable.delay(now).is_none());
        let Some(peer) = heard else { return Ok(()) };
        let (kind, muted) = (peer.kind, peer.is_muted(now));
        let epoch = self.node.committee().epoch();
        let (dated, message) = self.node.memo().decode(&frame).map_err(|error| {
            peer.undecodable.charge(frame.len(), now);
            abridge(error, MAX_CAUSE_BYTES)
        })?;
        self.mender.hear(from, dated.unwrap_or(epoch), &message);
        if matches!(message, PeerMessage::Adopt(_) | PeerMessage::Batch(_))
            && self.node.is_reader(&from)
        {
            return Err("this node takes no transactions from its observers".into());
        }
        if let Some(other) = dated.filter(|other| *other != epoch) {
            self.on_other_epoch(from, other, message, context);
            return Ok(());
        }
        match (message, kind) {
            (PeerMessage::Batch(bytes), _) => {
                self.on_batch(from, Arrival { bytes, permit }, context)
            }
            (PeerMessage::Fetch(items), _) => {
                self.note_asked(kind, &items);
                self.on_request(from, Request::Items(epoch, items), context)
            }
            (PeerMessage::FetchRounds(first, last), _) => {
                self.on_request(from, Request::Rounds(epoch, first, last), context);
            }
            (PeerMessage::NotHeld(items), _) => {
                items.iter().for_each(|item| self.fetcher.not_held(from, item, now));
                self.set_fetch_alarm(context);
            }
            (PeerMessage::Adopt(batches), _) => self.node.send(AdoptionAsked { from, batches }),
            (PeerMessage::Standing(standing), _) => {
                self.on_standing(from, kind, standing, now);
                self.set_fetch_alarm(context);
            }
            (PeerMessage::History(message), _) => match Question::asked_by(&message) {
                Some(question) => self.on_request(from, Request::History(question), context),
                None if muted || kind == Kind::Guest && !message.is_introduction() => {}
                None => self.node.send(FromPeer { from, message, _permit: permit }),
            },
            (PeerMessage::Recall(_), Kind::Validator(_)) if !self.peers.may_recall(&from, now) => {}
            (PeerMessage::Vote(_) | PeerMessage::Votes(_) | PeerMessage::Certificates(_), _)
                if muted => {}
            (PeerMessage::Certificates(all), Kind::Validator(_) | Kind::Upstream) => {
                all.into_iter()
                    .try_for_each(|certificate| self.on_certificate(from, certificate))?;
            }
            // A relay passes these on to a validator that cannot reach their author just now, and a
            // newcomer that has entered the next epoch offers what this node needs to finish its own.
            (PeerMessage::Certificates(_), Kind::Guest) => {}
            (message, Kind::Validator(sender)) => {
                if let PeerMessage::Header(header, _) = &message
                    && !self.admit_header(from, sender, header)?
                {
                    return Ok(());
                }
                if let PeerMessage::Vote(vote) = &message
                    && Some(vote.vertex.author) == self.node.validator()
                {
                    self.stopwatch.vote_received(sender, vote.vertex.round, now);
                }
                if let PeerMessage::Votes(_) = &message {
                    self.shared_votes = Some(self.top);
                }
                self.node.send(FromValidator { from: sender, message });
            }
            (_, Kind::Upstream | Kind::Guest) => return Err("only validators send this".into()),
        }
        Ok(())
    }

    /// Nothing of another epoch reaches consensus. A peer that is behind is still given what it
    /// needs to finish its own, and batches belong to no epoch.
    fn on_other_epoch(
        &mut self,
        from: Identity,
        epoch: Epoch,
        message: PeerMessage,
        context: &Context<Self>,
    ) {
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.in_later_epoch |= epoch > self.node.committee().epoch();
        }
        let request = match message {
            PeerMessage::Adopt(batches) => return self.node.send(AdoptionAsked { from, batches }),
            PeerMessage::Fetch(items) => Request::Items(epoch, items),
            _ if epoch > self.node.committee().epoch() => return self.node.send(PeerAhead(from)),
            PeerMessage::FetchRounds(first, last) => Request::Rounds(epoch, first, last),
            PeerMessage::Standing(standing) => Request::Rest(epoch, standing.top),
            _ => return,
        };
        self.on_request(from, request, context);
    }

    /// Whether the header is near enough to this node's DAG to be voted on.
    fn admit_header(
        &mut self,
        from: Identity,
        sender: ValidatorId,
        header: &Header,
    ) -> Result<bool, String> {
        if header.author != sender {
            return Err(format!("the header of {} is not its sender's", header.id()));
        }
        header
            .check(self.node.committee())
            .map_err(|error| format!("the header of {}: {error}", header.id()))?;
        self.note_top(&from, header.round - 1);
        let is_due = |peer: &mut Peer| peer.admits_header(header.round, Instant::now());
        Ok(header.round <= self.top + LAG_ROUNDS && self.peers.get_mut(&from).is_some_and(is_due))
    }

    fn on_certificate(&mut self, from: Identity, certificate: Certificate) -> Result<(), String> {
        let (id, committee) = (certificate.id(), self.node.committee());
        if self.held.contains(id) {
            return Ok(());
        }
        certificate
            .check(committee)
            .map_err(|error| format!("the certificate of {id}: {error}"))?;
        let near = id.round <= self.top + window_rounds(committee.stakes().count());
        self.note_top(&from, id.round - 1);
        if near && !self.node.journal().is_congested() {
            self.verifying.insert(id);
            self.fetcher.arrived(from, &Item::Vertex(id), Instant::now());
            self.node.send(CertificateReceived { from, certificate });
        }
        Ok(())
    }

    /// A leader learns from this whose batches its anchor should not have carried.
    fn note_asked(&self, kind: Kind, items: &[Item]) {
        let batch = |item: &Item| if let Item::Batch(batch) = item { Some(*batch) } else { None };
        let batches = Vec::from_iter(items.iter().filter_map(batch));
        if let (Kind::Validator(by), false) = (kind, batches.is_empty()) {
            self.node.send(BatchesAsked::new(by, batches));
        }
    }

    fn note_top(&mut self, peer: &Identity, round: Round) {
        if let Some(peer) = self.peers.get_mut(peer) {
            peer.top = peer.top.max(round);
        }
    }

    fn on_standing(&mut self, from: Identity, kind: Kind, standing: Standing, now: Instant) {
        let Standing { top, authors, unreachable } = standing;
        self.peers.set_relay(&from, unreachable);
        if let Some(peer) = self.peers.get_mut(&from) {
            peer.top = top;
        }
        // At a bare quorum, nothing else would ever bring a certificate whose broadcast was lost.
        let stalled = now >= self.top_since + STALLED;
        if stalled && kind != Kind::Guest && (self.top.max(Round(1))..=self.top + 2).contains(&top)
        {
            let missing =
                (authors & self.node.committee().stakes().everyone()) - self.held.authors(top);
            for author in missing.iter() {
                self.fetcher.want(Item::Vertex(VertexId::new(top, author)), from, None, now);
            }
        }
    }
}
