//! A node that the transport is connected to.

use super::frame::Fingerprint;
use super::limits::{
    BUSY_HEARTBEAT, FIRST_DISTRUST, HEARTBEAT, MAX_DISTRUST, SILENCE, Ticks, millis,
};
use super::meter::Rate;

/// A node of the first release sends no heartbeats, but says where it stands every five seconds.
const SILENCE_WITHOUT_HEARTBEATS: Ticks = millis(10_000);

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
    connected_at: Ticks,
    pub(super) heard_at: Option<Ticks>,
    pub(super) sent_at: Ticks,
    /// The last heartbeat that it was sent.
    told: Option<(Ticks, Fingerprint)>,
    /// Its map, as of its last heartbeat. A node that does not relay sends none.
    pub(super) fingerprint: Option<Fingerprint>,
    /// When it was last asked for announcements, and when it was last given some.
    pub(super) pulled_at: Option<Ticks>,
    pub(super) answered_at: Option<Ticks>,
    pub(super) announcements: Rate,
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
            sent_at: now,
            told: None,
            fingerprint: None,
            pulled_at: None,
            answered_at: None,
            announcements: Rate::default(),
            distrust: None,
        }
    }

    /// Whether nothing comes from it, although the transport holds the link to be up.
    pub(super) fn is_silent(&self, now: Ticks) -> bool {
        let patience = if self.is_peer() && self.fingerprint.is_some() {
            SILENCE
        } else {
            SILENCE_WITHOUT_HEARTBEATS
        };
        self.heard_at.unwrap_or(self.connected_at) + patience <= now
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

    pub(super) fn distrust(&mut self, now: Ticks) {
        let length = self.distrust.map_or(FIRST_DISTRUST, |(_, last)| (2 * last).min(MAX_DISTRUST));
        self.distrust = Some((now, length));
    }

    /// Whether to send it a heartbeat now, which then counts as sent.
    pub(super) fn takes_heartbeat(&mut self, fingerprint: Fingerprint, now: Ticks) -> bool {
        let is_due = self.told.is_none_or(|(at, told)| {
            let pause = if told == fingerprint { BUSY_HEARTBEAT } else { HEARTBEAT };
            at + pause <= now || self.sent_at + HEARTBEAT <= now
        });
        let takes = is_due && self.is_peer();
        if takes {
            (self.told, self.sent_at) = (Some((now, fingerprint)), now);
        }
        takes
    }
}
