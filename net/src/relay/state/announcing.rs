//! Keeping everybody's map up to date.
//!
//! A new announcement is pushed to the neighbours that are unlikely to have it, which in a full
//! mesh is nobody but those that its origin sends it to. Whatever that misses, or a relay holds
//! back, is pulled: heartbeats show that two maps differ, and then one node asks the other.

use bytes::Bytes;
use hammerhead_protocol::Identity;

use super::{Effect, State};
use crate::Lane;
use crate::relay::frame::{Announcement, Head, Label, Notary, Version};
use crate::relay::limits::{
    BUSY_HEARTBEAT, GUEST_PULL_PAUSE, MAX_ANSWER_BYTES, MAX_NEIGHBOURS, NEIGHBOUR_PULL_PAUSE,
    PULL_PAUSE, PUSH_BYTES, PUSHES_PER_SECOND, RELAYING_HEARTBEAT, SETTLE, SILENCE,
};
use crate::relay::neighbour::{Neighbour, Tie, has_passed};

impl State {
    /// Announces this node's links if they have changed.
    pub(super) fn announce(&mut self, notary: &Notary) {
        let (me, now) = (self.label(), self.now);
        let live = self.neighbours.iter().filter(|(_, neighbour)| neighbour.is_live(now));
        let mut live: Vec<_> = live.map(|(peer, _)| peer.into()).take(MAX_NEIGHBOURS).collect();
        live.dedup();
        if live != self.live.0 {
            // The deadline moves with each change, but not for ever: a link may be flapping.
            let is_overdue = now.is_multiple_of(SILENCE);
            self.live = (live, if is_overdue { 0 } else { now });
        }
        let (live, changed_at) = &self.live;
        let announced = self.map.announcement(me).map_or(&[][..], |own| &own.neighbours);
        let has_lost = announced.iter().any(|peer| live.binary_search(peer).is_err());
        let is_complete = live.len() == self.ties.values().filter(|tie| **tie == Tie::Peer).count();
        let has_settled = announced != live && (is_complete || changed_at + SETTLE <= now);
        if !(has_lost || has_settled || self.is_outdated && !announced.is_empty()) {
            return;
        }
        let announcement = Announcement {
            origin: self.me,
            version: self.version,
            incarnation: self.incarnation,
            neighbours: live.clone(),
            addresses: self.addresses.clone(),
        };
        let frame = notary.write(&Head::Announcement(announcement.clone()), &[]);
        self.map.insert(announcement, frame);
        self.news.insert(me, me);
        self.version = Version(self.version.0.saturating_add(1));
        (self.is_stale, self.is_outdated) = (true, false);
    }

    /// Whether an announcement would change anything, if its signature holds.
    pub(super) fn is_news(&self, announcement: &Announcement) -> bool {
        if announcement.origin != self.me {
            return self.map.wants(announcement);
        }
        let own = self.map.announcement(self.label());
        announcement.incarnation != self.incarnation
            && announcement.version >= own.map_or(self.version, |own| own.version)
    }

    /// Takes an announcement whose signature holds.
    pub(in crate::relay) fn on_announcement(
        &mut self,
        from: Identity,
        new: Announcement,
        frame: Bytes,
    ) {
        if !self.is_news(&new) {
            return;
        }
        if new.origin == self.me {
            // This node's clock has gone back since it signed that, so it has to count on from there.
            self.version = self.version.max(Version(new.version.0.saturating_add(1)));
            self.is_outdated = true;
            return;
        }
        let origin = Label::from(&new.origin);
        let former = self.map.announcement(origin).map_or(&[][..], |held| &held.addresses);
        self.has_moved |= former != new.addresses;
        self.map.insert(new, frame);
        self.news.insert(origin, Label::from(&from));
        self.is_stale = true;
    }

    pub(super) fn push_news(&mut self, effects: &mut Vec<Effect>) {
        let me = self.label();
        for (origin, bringer) in std::mem::take(&mut self.news) {
            let Some(entry) = self.map.get_mut(origin) else { continue };
            let (author, frame, pushes) =
                (entry.announcement.origin, entry.frame.clone(), &mut entry.rates.pushes);
            if origin != me && !pushes.is_below(PUSHES_PER_SECOND, self.now) {
                self.news.insert(origin, bringer);
                continue;
            }
            pushes.add(1 + (frame.len() / PUSH_BYTES) as u64, self.now);
            for (&to, _) in self.neighbours.iter().filter(|(_, each)| each.is_live(self.now)) {
                let (node, lane) = (Label::from(&to), Lane::Urgent);
                let has_it = |other: Label| other == node || self.map.lists(other, node);
                if origin == me {
                    effects.push(Effect::Send(to, lane, frame.clone()));
                } else if !(has_it(origin) || has_it(bringer)) {
                    let (origin, frame) = (self.account(author), frame.clone());
                    effects.push(Effect::Forward { to, origin, lane, frame });
                }
            }
        }
    }

    pub(super) fn send_heartbeats(&mut self, effects: &mut Vec<Effect>) {
        let (fingerprint, now) = (self.map.fingerprint(), self.now);
        let pause =
            if self.topology.peers.is_empty() { BUSY_HEARTBEAT } else { RELAYING_HEARTBEAT };
        effects.extend(self.neighbours.iter_mut().filter_map(|(peer, neighbour)| {
            let heartbeat = neighbour.next_heartbeat(fingerprint, pause, now)?;
            Some(control(Head::Heartbeat(heartbeat), *peer))
        }));
    }

    /// Asks one neighbour for what this node may lack. They take turns, so that none can starve it.
    pub(super) fn pull(&mut self, effects: &mut Vec<Effect>) {
        let (own, now) = (self.map.fingerprint(), self.now);
        let may_know_more = |neighbour: &Neighbour| match neighbour.tie {
            Tie::Peer => {
                let pause = NEIGHBOUR_PULL_PAUSE.max(2 * neighbour.round_trip());
                neighbour.is_live(now)
                    && neighbour.fingerprint != Some(own)
                    && has_passed(pause, neighbour.pulled_at, now)
            }
            Tie::Upstream => {
                neighbour.understands && has_passed(GUEST_PULL_PAUSE, self.pulled_at, now)
            }
            Tie::Guest => false,
        };
        let candidates = self.neighbours.iter_mut().filter(|(_, each)| may_know_more(each));
        if has_passed(PULL_PAUSE, self.pulled_at, now)
            && let Some((peer, neighbour)) = candidates.min_by_key(|(_, each)| each.pulled_at)
        {
            (neighbour.pulled_at, self.pulled_at) = (Some(now), Some(now));
            effects.push(control(Head::Pull(self.map.versions()), *peer));
        }
    }

    /// A guest is given only the announcements of nodes that want to be found.
    pub(super) fn answer_pull(&mut self, from: Identity, held: &[(Label, Version)]) -> Vec<Effect> {
        let Some(neighbour) = self.neighbours.get_mut(&from) else { return Vec::new() };
        let is_peer = neighbour.tie == Tie::Peer;
        // Half of the asker's pause, since two nodes' ticks are not in step.
        let pause = if is_peer { NEIGHBOUR_PULL_PAUSE } else { GUEST_PULL_PAUSE } / 2;
        if !has_passed(pause, neighbour.answered_at, self.now) {
            return Vec::new();
        }
        neighbour.answered_at = Some(self.now);
        let mut bytes = 0;
        (self.map.newer_than(held, self.now).into_iter())
            .filter(|entry| is_peer || !entry.announcement.addresses.is_empty())
            .take_while(|entry| {
                bytes += entry.frame.len();
                bytes <= MAX_ANSWER_BYTES
            })
            .map(|entry| Effect::Send(from, Lane::Urgent, entry.frame.clone()))
            .collect()
    }
}

fn control(head: Head, to: Identity) -> Effect {
    Effect::Write { head, payload: Bytes::new(), lane: Lane::Urgent, to: vec![to], account: None }
}
