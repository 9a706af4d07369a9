//! How soon each peer can be expected to deliver an item that is asked of it.
//!
//! The estimate is the time that the peer has lately taken, plus that of sending what it already
//! owes. Asking whoever has the lowest one spreads the work and passes over the slow.

use std::collections::BTreeMap;
use std::time::Duration;

use hammerhead_protocol::{Committee, Identity};
use tokio::time::Instant;

use super::fetcher::{MAX_ASKED_BYTES, size};
use crate::messages::{Item, RoundTrips};

/// What is assumed of a peer that has neither voted nor delivered anything.
pub(super) const UNMEASURED_ROUND_TRIP: Duration = Duration::from_millis(100);
/// After this long a peer's record is forgotten, so one that was slow gets another chance.
const MEMORY: Duration = Duration::from_secs(15);
/// A modest rate. Assuming a high one would have large batches asked for twice on slow links.
const ASSUMED_BYTES_PER_SECOND: u64 = 4 << 20;
/// What even the smallest item counts as.
const LEAST_TRANSFER_BYTES: u32 = 1024;

/// How long `item` may take on the wire.
pub(super) fn transfer_time(item: &Item) -> Duration {
    let bytes = match item {
        Item::Vertex(_) => LEAST_TRANSFER_BYTES,
        Item::Batch(batch) => batch.bytes.max(LEAST_TRANSFER_BYTES),
    };
    Duration::from_micros(u64::from(bytes) * 1_000_000 / ASSUMED_BYTES_PER_SECOND)
}

#[derive(Default)]
struct Source {
    /// The time from a request to its delivery, smoothed, and when that was last revised.
    delay: Option<(Duration, Instant)>,
    delivered_at: Option<Instant>,
    owed_bytes: usize,
    owed_time: Duration,
}

#[derive(Default)]
pub(super) struct Sources {
    /// Only peers that owe something or have lately been asked.
    asked: BTreeMap<Identity, Source>,
    round_trips: BTreeMap<Identity, Duration>,
}

impl Sources {
    /// Takes new measurements, and forgets old ones.
    pub(super) fn refresh(&mut self, measured: &RoundTrips, committee: &Committee, now: Instant) {
        let members = committee.members().iter().zip(measured.validators.iter());
        self.round_trips =
            members.filter_map(|(member, time)| Some((member.identity, (*time)?))).collect();
        self.asked.retain(|_, source| {
            source.delay.take_if(|(_, revised)| *revised + MEMORY <= now);
            source.owed_bytes > 0 || source.delay.is_some()
        });
    }

    /// How long `peer` usually takes to answer.
    pub(super) fn delay(&self, peer: &Identity) -> Duration {
        let learned = self.asked.get(peer).and_then(|source| source.delay).map(|(delay, _)| delay);
        learned.or_else(|| self.round_trips.get(peer).copied()).unwrap_or(UNMEASURED_ROUND_TRIP)
    }

    /// How long `peer` would take to deliver all that it owes.
    pub(super) fn backlog(&self, peer: &Identity) -> Duration {
        self.delay(peer) + self.asked.get(peer).map_or(Duration::ZERO, |source| source.owed_time)
    }

    pub(super) fn has_room(&self, peer: &Identity) -> bool {
        self.asked.get(peer).is_none_or(|source| source.owed_bytes < MAX_ASKED_BYTES)
    }

    pub(super) fn last_delivery(&self, peer: &Identity) -> Option<Instant> {
        self.asked.get(peer)?.delivered_at
    }

    pub(super) fn ask(&mut self, peer: Identity, item: &Item) {
        let source = self.asked.entry(peer).or_default();
        source.owed_bytes += size(item);
        source.owed_time += transfer_time(item);
    }

    /// `peer` no longer owes `item`, whatever became of it.
    pub(super) fn release(&mut self, peer: &Identity, item: &Item) {
        if let Some(source) = self.asked.get_mut(peer) {
            source.owed_bytes -= size(item);
            source.owed_time -= transfer_time(item);
        }
    }

    pub(super) fn delivered(&mut self, peer: Identity, took: Duration, now: Instant) {
        let source = self.asked.entry(peer).or_default();
        let smoothed = source.delay.map_or(took, |(delay, _)| (delay * 3 + took) / 4);
        (source.delay, source.delivered_at) = (Some((smoothed, now)), Some(now));
    }

    /// `peer` has not delivered something within `waited`.
    pub(super) fn fell_short(&mut self, peer: Identity, waited: Duration, now: Instant) {
        if waited > self.delay(&peer) {
            self.asked.entry(peer).or_default().delay = Some((waited, now));
        }
    }
}
