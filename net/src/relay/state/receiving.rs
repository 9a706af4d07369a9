//! Taking a frame from another router.
//!
//! A signed frame is handled in two steps, so that its signature can be checked without holding
//! up other threads. The first only asks whether it is worth checking. Nothing that the frame says
//! changes any state before the second.

use bytes::Bytes;
use hammerhead_protocol::Identity;

use super::{Effect, Reports, State};
use crate::relay::frame::{Content, Envelope, Head, Label, Receipt, Sighting};
use crate::relay::limits::{
    ANNOUNCEMENTS_PER_SECOND, ENVELOPES_TO_OTHERS_PER_SECOND, OTHER_ENVELOPES_PER_SECOND,
    RECEIPTS_PER_SECOND, SIGHTINGS_PER_SECOND, STRANGER_UNITS_PER_SECOND, UNIT_BYTES,
    VALIDATOR_ENVELOPES_PER_SECOND,
};
use crate::relay::neighbour::Tie;
use crate::relay::tree::Tree;
use crate::{Lane, Link};

/// What to do about a head that a neighbour has sent.
pub(in crate::relay) enum Screening {
    Done(Vec<Effect>),
    /// Check that this node has signed the frame.
    Verify(Identity),
}

impl State {
    /// Whether to decode a head of this many bytes, which then count against the neighbour.
    pub(in crate::relay) fn admits_head(&mut self, from: &Identity, bytes: usize) -> bool {
        self.neighbours.get_mut(from).is_some_and(|each| each.admits_head(bytes, self.now))
    }

    pub(in crate::relay) fn screen(&mut self, from: Identity, head: &Head) -> Screening {
        let now = self.now;
        let is_news =
            matches!(head, Head::Announcement(announcement) if self.is_news(announcement));
        let Some(neighbour) = self.neighbours.get_mut(&from) else {
            return Screening::Done(Vec::new());
        };
        let (tie, is_trusted) = (neighbour.tie, !neighbour.is_distrusted(now));
        match head {
            Head::Heartbeat(heartbeat) => neighbour.note_heartbeat(*heartbeat, now),
            Head::Pull(held) => return Screening::Done(self.answer_pull(from, held)),
            Head::Announcement(announcement) if is_news && is_trusted && tie != Tie::Guest => {
                if neighbour.announcements.admits(ANNOUNCEMENTS_PER_SECOND, now) {
                    return Screening::Verify(announcement.origin);
                }
            }
            Head::Envelope(envelope) if is_trusted && tie == Tie::Peer => {
                let has_room = neighbour.strangers.is_below(STRANGER_UNITS_PER_SECOND, now)
                    || !self.is_stranger(&envelope.origin);
                if has_room && self.is_fresh(envelope) && self.own_place(from, envelope).is_some() {
                    return Screening::Verify(envelope.origin);
                }
            }
            Head::Announcement(_) | Head::Envelope(_) => {}
        }
        Screening::Done(Vec::new())
    }

    /// Stops relaying with a neighbour that has sent what no honest router would pass on. Returns
    /// whether that is news.
    pub(in crate::relay) fn distrust(&mut self, from: &Identity) -> bool {
        let trusted = self.neighbours.get_mut(from).filter(|each| !each.is_distrusted(self.now));
        trusted.map(|neighbour| neighbour.distrust(self.now)).is_some()
    }

    /// Whether the envelope is of its origin's present start, not seen before, and within its rate.
    fn is_fresh(&self, envelope: &Envelope) -> bool {
        let is_validator = self.validators.contains(&envelope.origin);
        let limit =
            if is_validator { VALIDATOR_ENVELOPES_PER_SECOND } else { OTHER_ENVELOPES_PER_SECOND };
        let entry = self.map.get(Label::from(&envelope.origin));
        entry.filter(|_| envelope.origin != self.me).is_some_and(|entry| {
            entry.announcement.origin == envelope.origin
                && entry.announcement.incarnation == envelope.incarnation
                && entry.traffic.windows[envelope.lane].is_new(envelope.number)
                && entry.rates.envelopes.is_below(limit, self.now)
        })
    }

    /// This node's place in the envelope's tree, if that is just after `from`.
    fn own_place(&self, from: Identity, Envelope { origin, hops, .. }: &Envelope) -> Option<u16> {
        let me = self.label();
        let place = hops.iter().position(|hop| hop.node == me)?;
        let parent =
            hops[place].parent.map_or(origin.into(), |parent| hops[usize::from(parent)].node);
        (parent == Label::from(&from)).then_some(place as u16)
    }

    /// Takes an envelope whose signature holds. `frame` is all of it, and `payload` what it carries.
    pub(in crate::relay) fn on_envelope(
        &mut self,
        from: Identity,
        (envelope, payload): (Envelope, Bytes),
        frame: &Bytes,
        reports: &mut Reports,
    ) -> Vec<Effect> {
        let (origin, lane, now) = (envelope.origin, envelope.lane, self.now);
        let place = self.own_place(from, &envelope).filter(|_| self.is_fresh(&envelope));
        let Some((place, entry)) = place.zip(self.map.get_mut(Label::from(&origin))) else {
            return Vec::new();
        };
        entry.traffic.windows[envelope.lane].insert(envelope.number);
        entry.rates.envelopes.add(1, now);
        if self.is_stranger(&origin)
            && let Some(bringer) = self.neighbours.get_mut(&from)
        {
            bringer.strangers.add(1 + (frame.len() / UNIT_BYTES) as u64, now);
        }

        let account = self.account(origin);
        let children = self.children(&envelope.hops, Some(place), lane).into_iter();
        let mut effects: Vec<_> = children
            .map(|to| Effect::Forward { to, origin: account, lane, frame: frame.clone() })
            .collect();
        let answer = match envelope.content {
            _ if !envelope.hops[usize::from(place)].is_recipient => None,
            Content::Frame => return self.on_frame(&envelope, payload, effects),
            Content::Probe { calling } => self.on_probe(&envelope, calling),
            Content::Scout(ref traced) => self.on_scout(&envelope, traced),
            Content::Receipt(receipt) => {
                reports.extend(self.on_receipt(&envelope, receipt).map(|link| (origin, link)));
                None
            }
            Content::Sighting(sighting) => {
                self.on_sighting(origin, sighting);
                None
            }
        };
        if let Some(answer) = answer
            && (self.validators.contains(&origin)
                || self.receipts_to_others.admits(ENVELOPES_TO_OTHERS_PER_SECOND, now))
        {
            let back = Tree::of(&way_back(&envelope, place));
            effects.push(self.envelop(Some(origin), back.hops, Lane::Urgent, answer, Bytes::new()));
        }
        effects
    }

    /// Counts a frame for the next receipt, and delivers it after the `effects` so far.
    fn on_frame(
        &mut self,
        &Envelope { origin, lane, number, .. }: &Envelope,
        payload: Bytes,
        mut effects: Vec<Effect>,
    ) -> Vec<Effect> {
        if let Some(entry) = self.map.get_mut(Label::from(&origin))
            && number >= entry.traffic.probes[lane][1]
        {
            entry.traffic.frames[lane] += 1;
        }
        effects.extend(self.listens_to(&origin).then_some(Effect::Deliver(origin, payload)));
        effects
    }

    fn on_probe(&mut self, probe: &Envelope, calling: bool) -> Option<Content> {
        let &Envelope { origin, incarnation: prober, lane, number, .. } = probe;
        let entry = self.map.get_mut(Label::from(&origin))?;
        let (frames, probes) = (entry.traffic.frames[lane], &mut entry.traffic.probes[lane]);
        *probes = [number.max(probes[0]), probes[0]];
        entry.rates.receipts.admits(RECEIPTS_PER_SECOND, self.now).then(|| {
            if calling {
                self.take_call(origin);
            }
            Content::Receipt(Receipt { prober, lane, probe: number, frames })
        })
    }

    fn on_scout(&mut self, scout: &Envelope, traced: &[u64]) -> Option<Content> {
        let &Envelope { origin, incarnation: sender, lane, number, .. } = scout;
        let (entry, bound_for) = (self.map.get_mut(Label::from(&origin))?, scout.hops.last()?.node);
        let has_missed = traced.iter().any(|each| entry.traffic.windows[lane].is_new(*each));
        (!has_missed && entry.rates.sightings.admits(SIGHTINGS_PER_SECOND, self.now))
            .then_some(Content::Sighting(Sighting { sender, lane, scout: number, bound_for }))
    }

    /// A peer that has restarted is reported up again.
    fn on_receipt(&mut self, envelope: &Envelope, receipt: Receipt) -> Option<Link> {
        let circuit = self.circuits.get_mut(&envelope.origin)?;
        let has_restarted = receipt.prober == self.incarnation
            && circuit.note_receipt(envelope.incarnation, receipt, self.now);
        (has_restarted && circuit.is_open).then_some(Link::Up)
    }

    fn on_sighting(&mut self, by: Identity, Sighting { sender, lane, scout, bound_for }: Sighting) {
        if let Some(peer) = self.map.identity(bound_for).filter(|_| sender == self.incarnation)
            && let Some(circuit) = self.circuits.get_mut(&peer)
            && circuit.note_sighting(&self.map, Label::from(&by), (lane, scout), self.now)
        {
            self.plan_broadcasts();
        }
    }

    /// The inbox keeps some state for each sender until its link is down, so others are not heard.
    fn listens_to(&self, origin: &Identity) -> bool {
        self.validators.contains(origin)
            || self.neighbours.contains_key(origin)
            || self.circuits.get(origin).is_some_and(|circuit| circuit.is_open)
    }

    /// Links to a node that asks for it: a relay, or a validator of another epoch.
    fn take_call(&mut self, caller: Identity) {
        if self.is_distant(&caller) {
            self.is_stale |= !self.circuits.contains_key(&caller);
            self.circuits.entry(caller).or_default().called_at = Some(self.now);
        }
    }
}

/// The path from the hop at `place` to the envelope's origin.
fn way_back(Envelope { origin, hops, .. }: &Envelope, place: u16) -> Vec<Label> {
    let parent = |place: &u16| hops[usize::from(*place)].parent;
    let relays = std::iter::successors(parent(&place), parent);
    relays.map(|place| hops[usize::from(place)].node).chain([origin.into()]).collect()
}
