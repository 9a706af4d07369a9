//! A node that the transport is connected to.

use super::frame::{Fingerprint, Heartbeat};
use super::limits::{
    FIRST_DISTRUST, GUEST_HEAD_BYTES_PER_SECOND, HEARTBEAT, MAX_DISTRUST, MAX_SILENCE,
    PAUSE_HALF_LIFE, SILENCE, Ticks,
};
use super::meter::Rate;

/// What the topology makes of a neighbour.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Tie {
    /// A validator or one of this node's own peers. Only such links are used for relaying.
    Peer,
    /// A node that this one follows.
    Upstream,
    Guest,
}

pub(super) struct Neighbour {
    pub(super) tie: Tie,
    /// Whether its wire version has the router's frames.
    pub(super) understands: bool,
    pub(super) connected_at: Ticks,
    heard_at: Option<Ticks>,
    /// The longest that nothing has come from it lately, and when that was.
    longest_pause: (Ticks, Ticks),
    /// When it was last sent something that does not wait behind bulk data.
    pub(super) sent_at: Ticks,
    /// The time in its last heartbeat, and when that came.
    its_time: Option<(Ticks, Ticks)>,
    /// The last two round trips of heartbeats.
    round_trips: [Ticks; 2],
    /// The last heartbeat that it was sent.
    told: Option<(Ticks, Fingerprint)>,
    /// Its map, as of its last heartbeat. A node that does not relay sends none.
    pub(super) fingerprint: Option<Fingerprint>,
    /// When it was last asked for announcements, and when it was last given some.
    pub(super) pulled_at: Option<Ticks>,
    pub(super) answered_at: Option<Ticks>,
    pub(super) announcements: Rate,
    /// What it has brought from distant nodes without stake.
    pub(super) strangers: Rate,
    head_bytes: Rate,
    /// Since when it is distrusted, and for how long.
    distrust: Option<(Ticks, Ticks)>,
}

/// Whether `pause` has passed since something last happened, if it ever did.
pub(super) fn has_passed(pause: Ticks, since: Option<Ticks>, now: Ticks) -> bool {
    since.is_none_or(|since| since + pause <= now)
}

impl Neighbour {
    pub(super) fn new(tie: Tie, understands: bool, now: Ticks) -> Self {
        Self {
            tie,
            understands,
            connected_at: now,
            heard_at: None,
            longest_pause: (0, now),
            sent_at: now,
            its_time: None,
            round_trips: [0; 2],
            told: None,
            fingerprint: None,
            pulled_at: None,
            answered_at: None,
            announcements: Rate::default(),
            strangers: Rate::default(),
            head_bytes: Rate::default(),
            distrust: None,
        }
    }

    fn longest_pause(&self, now: Ticks) -> Ticks {
        let (length, at) = self.longest_pause;
        length.unbounded_shr(((now - at) / PAUSE_HALF_LIFE) as u32)
    }

    /// A node of the first release sends no heartbeats, but says where it stands every five seconds.
    fn patience(&self, now: Ticks) -> Ticks {
        if self.is_peer() && self.fingerprint.is_some() {
            (2 * self.longest_pause(now)).clamp(SILENCE, MAX_SILENCE)
        } else {
            MAX_SILENCE
        }
    }

    /// Notes a sign of life. One pause can double the patience and no more, however long it was.
    pub(super) fn hear(&mut self, now: Ticks) {
        let pause = self.heard_at.replace(now).map_or(0, |last| now - last);
        if pause > HEARTBEAT && pause > self.longest_pause(now) {
            self.longest_pause = (pause.min(self.patience(now)), now);
        }
    }

    pub(super) fn note_heartbeat(&mut self, heartbeat: Heartbeat, now: Ticks) {
        (self.fingerprint, self.its_time) =
            (Some(heartbeat.fingerprint), Some((heartbeat.at, now)));
        if let Some(echo) = heartbeat.echo.filter(|echo| *echo >= self.connected_at) {
            self.round_trips = [now.saturating_sub(echo), self.round_trips[0]];
        }
    }

    /// A single long one may only mean that the neighbour was stalled.
    pub(super) fn round_trip(&self) -> Ticks {
        self.round_trips[0].min(self.round_trips[1])
    }

    /// Whether nothing comes from it, although the transport holds the link to be up.
    pub(super) fn is_silent(&self, now: Ticks) -> bool {
        self.heard_at.unwrap_or(self.connected_at) + self.patience(now) <= now
    }

    pub(super) fn is_distrusted(&self, now: Ticks) -> bool {
        self.distrust.is_some_and(|(since, length)| now < since + length)
    }

    /// Whether this node is willing to exchange the router's frames with it.
    pub(super) fn is_peer(&self) -> bool {
        self.tie == Tie::Peer && self.understands
    }

    /// Whether the link belongs in this node's announcement.
    pub(super) fn is_live(&self, now: Ticks) -> bool {
        self.is_peer()
            && self.fingerprint.is_some()
            && !self.is_silent(now)
            && !self.is_distrusted(now)
    }

    /// Counts a head that is about to be decoded, unless there have been enough. A peer has no such
    /// rate: it passes on others' heads, so a faulty origin could use up an honest relay's.
    pub(super) fn admits_head(&mut self, bytes: usize, now: Ticks) -> bool {
        let has_room = self.head_bytes.is_below(GUEST_HEAD_BYTES_PER_SECOND, now);
        if has_room {
            self.head_bytes.add(bytes as u64, now);
        }
        has_room || self.tie == Tie::Peer
    }

    pub(super) fn distrust(&mut self, now: Ticks) {
        let length = self.distrust.map_or(FIRST_DISTRUST, |(_, last)| (2 * last).min(MAX_DISTRUST));
        self.distrust = Some((now, length));
    }

    /// The heartbeat to send it now, which then counts as sent. `busy_pause` is the time between
    /// two on a link that needs none to show that it works.
    pub(super) fn next_heartbeat(
        &mut self,
        fingerprint: Fingerprint,
        busy_pause: Ticks,
        now: Ticks,
    ) -> Option<Heartbeat> {
        let is_due = self.told.is_none_or(|(at, told)| {
            let pause = if told == fingerprint { busy_pause } else { HEARTBEAT };
            at + pause <= now || self.sent_at + HEARTBEAT <= now
        });
        (is_due && self.is_peer()).then(|| {
            (self.told, self.sent_at) = (Some((now, fingerprint)), now);
            let echo = self.its_time.map(|(time, came_at)| time.saturating_add(now - came_at));
            Heartbeat { fingerprint, at: now, echo }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::limits::{MAX_HEAD_BYTES, millis};
    use super::*;

    #[test]
    fn only_a_peer_has_any_number_of_heads_decoded() {
        for (tie, decoded) in [(Tie::Guest, 3), (Tie::Upstream, 3), (Tie::Peer, 10)] {
            let mut neighbour = Neighbour::new(tie, true, 0);
            let admitted = (0..10).filter(|_| neighbour.admits_head(MAX_HEAD_BYTES, 0)).count();
            assert_eq!(admitted, decoded, "{tie:?}");
            assert!(neighbour.admits_head(MAX_HEAD_BYTES, millis(1000)));
        }
    }
}
