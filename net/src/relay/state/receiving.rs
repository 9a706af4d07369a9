//! Taking a frame from another router.
//!
//! A signed frame is handled in two steps, so that its signature can be checked without holding
//! up other threads. The first only asks whether it is worth checking. Nothing that the frame says
//! changes any state before the second.

use bytes::Bytes;
use hammerhead_protocol::Identity;

use super::{Effect, Reports, State};
use crate::relay::frame::{Content, Envelope, Head, Label, Receipt};
use crate::relay::limits::{
    ANNOUNCEMENTS_PER_SECOND, ENVELOPES_TO_OTHERS_PER_SECOND, OTHER_ENVELOPES_PER_SECOND,
    RECEIPTS_PER_SECOND, VALIDATOR_ENVELOPES_PER_SECOND,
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
    pub(in crate::relay) fn screen(&mut self, from: Identity, head: &Head) -> Screening {
        let now = self.now;
        let is_news =
            matches!(head, Head::Announcement(announcement) if self.is_news(announcement));
        let Some(neighbour) = self.neighbours.get_mut(&from) else {
            return Screening::Done(Vec::new());
        };
        let (tie, is_trusted) = (neighbour.tie, !neighbour.is_distrusted(now));
        match head {
            Head::Heartbeat(fingerprint) => neighbour.fingerprint = Some(*fingerprint),
            Head::Pull(held) => return Screening::Done(self.answer_pull(from, held)),
            Head::Announcement(announcement) if is_news && is_trusted && tie != Tie::Guest => {
                if neighbour.announcements.admits(ANNOUNCEMENTS_PER_SECOND, now) {
                    return Screening::Verify(announcement.origin);
                }
            }
            Head::Envelope(envelope) if is_trusted && tie == Tie::Peer => {
                if self.is_fresh(envelope) && self.own_place(from, envelope).is_some() {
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
        let is_recipient = envelope.hops[usize::from(place)].is_recipient;
        let mut is_answered = false;
        let probes = &mut entry.traffic.probes[lane];
        match envelope.content {
            Content::Frame if is_recipient && envelope.number >= probes[1] => {
                entry.traffic.frames[lane] += 1
            }
            Content::Probe { .. } if is_recipient => {
                *probes = [envelope.number.max(probes[0]), probes[0]];
                is_answered = entry.rates.receipts.admits(RECEIPTS_PER_SECOND, now)
                    && (self.validators.contains(&origin)
                        || self.receipts_to_others.admits(ENVELOPES_TO_OTHERS_PER_SECOND, now));
            }
            _ => {}
        }
        let frames = entry.traffic.frames[lane];

        let account = self.account(origin);
        let children = self.children(&envelope.hops, Some(place)).into_iter();
        let mut effects: Vec<_> = children
            .map(|to| Effect::Forward { to, origin: account, lane, frame: frame.clone() })
            .collect();
        match envelope.content {
            _ if !is_recipient => {}
            Content::Frame => {
                effects.extend(self.listens_to(&origin).then_some(Effect::Deliver(origin, payload)))
            }
            Content::Probe { .. } if !is_answered => {}
            Content::Probe { calling } => {
                if calling {
                    self.take_call(origin);
                }
                let (prober, probe) = (envelope.incarnation, envelope.number);
                let receipt = Content::Receipt(Receipt { prober, lane, probe, frames });
                let back = Tree::of(&way_back(&envelope, place));
                effects.push(self.envelop(back.hops, Lane::Urgent, receipt, Bytes::new()));
            }
            Content::Receipt(receipt) => {
                if let Some(circuit) =
                    self.circuits.get_mut(&origin).filter(|_| receipt.prober == self.incarnation)
                    && circuit.note_receipt(envelope.incarnation, receipt, now)
                    && circuit.is_open
                {
                    reports.push((origin, Link::Up));
                }
            }
        }
        effects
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
