//! Whether this validator's votes go to everyone, and the bundles in which they do.
//!
//! That saves a message delay in each round, and takes `n` times as many votes. So it pays where
//! links are long, and neither they nor the processors are full.

use std::time::Duration;

use hammerhead_protocol::Vote;
use tokio::time::Instant;

use crate::config::VotesTo;
use crate::messages::RoundTrips;

/// With a shorter round trip to a quorum, there is too little to save.
const LEAST_DISTANCE: Duration = Duration::from_millis(10);
/// The round trip must last this many verifications, so that the delay saved lasts two.
const VERIFICATIONS_PER_DISTANCE: u32 = 4;
/// Links count as full once queues lengthen a round trip by one part in this many.
const QUEUEING_PARTS: u32 = 5;
/// Each node on the way checks the signature of a relayed bundle, which is too dear for more.
const MOST_RELAYED_VALIDATORS: u32 = 16;
/// The pause after sharing has stopped paying, which may have been its own doing. It doubles each
/// time, until sharing has paid for as long as the longest.
const FIRST_REST: Duration = Duration::from_secs(10);
const LONGEST_REST: Duration = Duration::from_secs(160);
/// Bundles are this far apart for each pair of validators. A small committee sends each vote at
/// once, and a large one would otherwise drown in frames.
const SPACING_PER_PAIR: Duration = Duration::from_micros(3);
/// A round trip has room for at least this many bundles, or waiting would undo the gain.
const LEAST_BUNDLES: u32 = 4;

pub(super) struct Sharing {
    setting: VotesTo,
    validators: u32,
    /// Whether a round's time goes to distance, and not to processors.
    is_distant: bool,
    pays: bool,
    rests_until: Instant,
    next_rest: Duration,
    spacing: Duration,
    unsent: Vec<Vote>,
    next_bundle: Instant,
}

impl Sharing {
    pub(super) fn new(setting: VotesTo, validators: usize, now: Instant) -> Self {
        Self {
            setting,
            validators: validators as u32,
            is_distant: false,
            pays: false,
            rests_until: now,
            next_rest: FIRST_REST,
            spacing: Duration::ZERO,
            unsent: Vec::new(),
            next_bundle: now,
        }
    }

    /// Decides afresh. `verifying` is how long a verification usually keeps this node waiting.
    pub(super) fn measure(&mut self, measured: &RoundTrips, verifying: Duration, now: Instant) {
        let Some((distance, queueing)) = measured.shortest.zip(measured.queueing) else { return };
        self.is_distant = distance >= LEAST_DISTANCE.max(verifying * VERIFICATIONS_PER_DISTANCE);
        let relays_can_bear =
            !measured.is_any_relayed || self.validators <= MOST_RELAYED_VALIDATORS;
        let links_have_room = queueing <= distance / QUEUEING_PARTS && relays_can_bear;
        let pays = self.is_distant && links_have_room && self.rests_until <= now;
        if std::mem::replace(&mut self.pays, pays) && !pays {
            let rest =
                if now >= self.rests_until + LONGEST_REST { FIRST_REST } else { self.next_rest };
            (self.rests_until, self.next_rest) = (now + rest, (rest * 2).min(LONGEST_REST));
        }
        self.spacing = (SPACING_PER_PAIR * self.validators.pow(2)).min(distance / LEAST_BUNDLES);
    }

    pub(super) fn is_distant(&self) -> bool {
        self.is_distant
    }

    /// Whether this node sends its votes to everyone.
    pub(super) fn is_sending(&self) -> bool {
        self.chooses(self.pays)
    }

    /// Whether it makes certificates of the votes that others send it, which takes no bandwidth.
    pub(super) fn is_counting(&self) -> bool {
        self.chooses(self.is_distant)
    }

    fn chooses(&self, by_measure: bool) -> bool {
        match self.setting {
            VotesTo::Auto => by_measure,
            VotesTo::Everyone => true,
            VotesTo::Author => false,
        }
    }

    /// Queues `vote`, if votes go to everyone.
    pub(super) fn push(&mut self, vote: Vote) {
        self.unsent.extend(self.is_sending().then_some(vote));
    }

    /// When the votes that wait may leave.
    pub(super) fn due(&self) -> Option<Instant> {
        (!self.unsent.is_empty()).then_some(self.next_bundle)
    }

    /// The votes to send now.
    pub(super) fn take_bundle(&mut self, now: Instant) -> Vec<Vote> {
        if self.due().is_none_or(|due| now < due) {
            return Vec::new();
        }
        self.next_bundle = now + self.spacing;
        std::mem::take(&mut self.unsent)
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::HeaderDigest;
    use hammerhead_protocol::crypto::Signature;

    use super::*;
    use crate::fixtures::place;

    const MS: Duration = Duration::from_millis(1);

    fn measured(usual: u32, queueing: u32, is_any_relayed: bool) -> RoundTrips {
        let unqueued = RoundTrips::new(Vec::new(), Some(MS * usual));
        RoundTrips {
            shortest: Some(MS * (usual - queueing)),
            queueing: Some(MS * queueing),
            is_any_relayed,
            ..unqueued
        }
    }

    #[test]
    fn only_long_links_with_room_share_unless_the_setting_decides() {
        for (place, measured, verifying, pays) in [
            ("a wide area", measured(150, 5, false), 2, true),
            ("a LAN", measured(2, 0, false), 0, false),
            ("a busy LAN", measured(80, 75, false), 2, false),
            ("a thin link", measured(300, 150, false), 2, false),
            ("a busy processor", measured(150, 5, false), 50, false),
            ("relays", measured(150, 5, true), 2, true),
        ] {
            let is_on = [VotesTo::Auto, VotesTo::Everyone, VotesTo::Author].map(|setting| {
                let mut sharing = Sharing::new(setting, 10, Instant::now());
                sharing.measure(&measured, MS * verifying, Instant::now());
                sharing.is_sending()
            });
            assert_eq!(is_on, [pays, true, false], "{place}");
        }
    }

    #[test]
    fn a_large_committee_does_not_share_through_relays() {
        let mut sharing = Sharing::new(VotesTo::Auto, 50, Instant::now());
        sharing.measure(&measured(150, 5, true), MS, Instant::now());
        assert!(!sharing.is_sending());
    }

    #[test]
    fn sharing_that_has_filled_a_link_rests_ever_longer() {
        let start = Instant::now();
        let mut sharing = Sharing::new(VotesTo::Auto, 10, start);
        let steps = [(0, 0), (1, 100), (2, 0), (10, 0), (11, 0), (12, 100), (31, 0), (32, 0)].map(
            |(second, queueing)| {
                sharing.measure(
                    &measured(150 + queueing, queueing, false),
                    MS,
                    start + MS * 1000 * second,
                );
                sharing.is_sending()
            },
        );
        assert_eq!(steps, [true, false, false, false, true, false, false, true]);
    }

    #[test]
    fn a_first_vote_leaves_at_once_and_the_next_ones_together() {
        let start = Instant::now();
        let mut sharing = Sharing::new(VotesTo::Auto, 100, start);
        sharing.measure(&measured(200, 0, false), MS, start);
        let (digest, signature) = (HeaderDigest([1; 32]), Signature([7; 48]));
        let bundles = [0, 10, 20, 30].map(|millis| {
            sharing.push(Vote { vertex: place(1, 1), digest, signature });
            sharing.take_bundle(start + MS * millis).len()
        });
        assert_eq!(bundles, [1, 0, 0, 3]);
    }
}
