//! Sending this node's own frames: bare to a neighbour, and in an envelope to anybody else.

use bytes::Bytes;
use hammerhead_protocol::Identity;

use super::{Effect, STRANGERS, State};
use crate::Lane;
use crate::relay::frame::{Content, Envelope, Head, Hop};
use crate::relay::limits::{ENVELOPES_TO_OTHERS_PER_SECOND, MAX_REMEMBERED_BROADCAST_BYTES};
use crate::relay::neighbour::{Neighbour, Tie};
use crate::relay::repeats::Way;
use crate::relay::tree::Tree;

impl State {
    pub(in crate::relay) fn send(
        &mut self,
        to: Identity,
        lane: Lane,
        frame: Bytes,
    ) -> Option<Effect> {
        let now = self.now;
        let Some(tree) = self.route_to(&to).map(Tree::of) else {
            if let Some(neighbour) = self.neighbours.get(&to) {
                let delay = |_| neighbour.round_trip();
                let way = Way { renewed_at: neighbour.connected_at, delay };
                self.repeats.admit((to, lane, &frame), way, now).then_some(())?;
            }
            self.note_sent(&to, lane);
            return Some(Effect::Send(to, lane, frame));
        };
        let circuit = self.circuits.get_mut(&to)?;
        let delay = |lane| circuit.gauge(lane).round_trip().max(circuit.gauge(lane).silence(now));
        let way = Way { renewed_at: circuit.renewed_at(), delay };
        let is_wanted = self.repeats.admit((to, lane, &frame), way, now)
            && (self.validators.contains(&to)
                || self.frames_to_others.admits(ENVELOPES_TO_OTHERS_PER_SECOND, now));
        is_wanted.then(|| circuit.note_frame(lane, self.numbers[lane]))?;
        Some(self.envelop(Some(to), tree.hops, lane, Content::Frame, frame))
    }

    pub(in crate::relay) fn broadcast(&mut self, frame: Bytes) -> Vec<Effect> {
        let Some(plan) = self.plan.take() else {
            let peers = self.neighbours.values_mut().filter(|each| each.tie == Tie::Peer);
            peers.for_each(|neighbour| neighbour.sent_at = self.now);
            return vec![Effect::Broadcast(frame)];
        };
        // One lane keeps a header behind the batches that it names, as the transport would.
        let lane = Lane::Bulk;
        for circuit in self.circuits.values_mut() {
            if let Some(tree) = circuit.tree {
                // The trees' envelopes take the lane's next numbers, in their order.
                circuit.note_frame(lane, self.numbers[lane] + tree as u64);
            }
        }
        if frame.len() <= MAX_REMEMBERED_BROADCAST_BYTES {
            self.repeats.note_broadcast(&frame, self.now);
        }
        let bare = plan.leaves.iter().map(|leaf| Effect::Send(*leaf, lane, frame.clone()));
        let mut effects = Vec::from_iter(bare);
        for Tree { hops, .. } in &plan.trees {
            effects.push(self.envelop(None, hops.clone(), lane, Content::Frame, frame.clone()));
        }
        self.plan = Some(plan);
        effects
    }

    /// An envelope for one `recipient`, or else a broadcast's.
    pub(super) fn envelop(
        &mut self,
        recipient: Option<Identity>,
        hops: Vec<Hop>,
        lane: Lane,
        content: Content,
        payload: Bytes,
    ) -> Effect {
        let number = self.numbers[lane];
        self.numbers[lane] += 1;
        let to = self.children(&hops, None, lane);
        let account = recipient.is_some_and(|node| self.is_stranger(&node)).then_some(STRANGERS);
        let (origin, incarnation) = (self.me, self.incarnation);
        let head = Head::Envelope(Envelope { origin, incarnation, lane, number, hops, content });
        Effect::Write { head, payload, lane, to, account }
    }

    /// The neighbours that `parent` passes an envelope to, each once however often it is named.
    pub(super) fn children(
        &mut self,
        hops: &[Hop],
        parent: Option<u16>,
        lane: Lane,
    ) -> Vec<Identity> {
        let named = hops.iter().filter(|hop| hop.parent == parent);
        let mut children: Vec<_> = named.filter_map(|hop| self.map.identity(hop.node)).collect();
        children.sort_unstable();
        children.dedup();
        children.retain(|child| self.neighbours.get(child).is_some_and(Neighbour::is_peer));
        children.iter().for_each(|child| self.note_sent(child, lane));
        children
    }

    /// Notes that a neighbour needs no heartbeat for a while. A bulk frame is no such sign of life,
    /// since on a slow link it may be seconds until it has arrived.
    fn note_sent(&mut self, to: &Identity, lane: Lane) {
        if let Some(neighbour) = self.neighbours.get_mut(to).filter(|_| lane == Lane::Urgent) {
            neighbour.sent_at = self.now;
        }
    }
}
