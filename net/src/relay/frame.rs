//! What routers send each other.
//!
//! A frame is [`MAGIC`], the length of a head (4 bytes, big-endian), that head in CBOR, a payload
//! if it is an envelope, and a signature over all of that if it travels further than one link.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use bytes::Bytes;
use hammerhead_protocol::{ChainId, Identity, codec};
use serde::{Deserialize, Serialize};

use super::limits::{
    MAX_ADDRESS_BYTES, MAX_ADDRESSES, MAX_HEAD_BYTES, MAX_HOPS, MAX_NEIGHBOURS, MAX_TRACED_FRAMES,
    Ticks,
};
use crate::{Lane, NetworkSigner};

/// No CBOR starts with the first of these bytes, so no message of a node's does.
const MAGIC: &[u8] = b"\xFEhhr";
const SIGNATURE_BYTES: usize = 64;

/// Half of an identity: short enough to list by the hundred, and too long to imitate.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Label(pub(super) u64, pub(super) u64);

impl From<&Identity> for Label {
    fn from(identity: &Identity) -> Self {
        let word =
            |start: usize| u64::from_be_bytes(std::array::from_fn(|i| identity.0[start + i]));
        Self(word(0), word(8))
    }
}

/// Tells one start of a node from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Incarnation(pub(super) u64);

/// Orders one node's announcements.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Version(pub(super) u64);

/// Equal for two maps that hold the same announcements.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Fingerprint(pub(super) u64);

/// Shows that a link works, how long it takes, and whether the maps at its ends differ.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Heartbeat {
    pub(super) fingerprint: Fingerprint,
    /// The sender's time.
    pub(super) at: Ticks,
    /// The time in the last heartbeat that the sender had, plus how long ago that came.
    pub(super) echo: Option<Ticks>,
}

/// A node's signed word on whom it is linked to, and on where it can be dialled.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Announcement {
    pub(super) origin: Identity,
    pub(super) version: Version,
    pub(super) incarnation: Incarnation,
    /// In ascending order.
    pub(super) neighbours: Vec<Label>,
    /// Empty unless its operator has chosen to advertise some.
    pub(super) addresses: Vec<String>,
}

impl Announcement {
    pub(super) fn lists(&self, node: Label) -> bool {
        self.neighbours.binary_search(&node).is_ok()
    }
}

/// One node on an envelope's way.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Hop {
    pub(super) node: Label,
    /// The earlier hop that passes the envelope to this one. Without one, the origin does.
    pub(super) parent: Option<u16>,
    /// Whether the content is meant for this node, which otherwise only passes it on.
    pub(super) is_recipient: bool,
}

/// What an envelope is for.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Content {
    /// The payload is a frame for the recipients' inboxes.
    Frame,
    /// Asks for a receipt along the same route. `calling` also asks to be linked to.
    Probe {
        calling: bool,
    },
    Receipt(Receipt),
    /// Asks each node on its route for a sighting, if it has seen these envelopes of the same lane.
    Scout(Vec<u64>),
    Sighting(Sighting),
}

/// The answer to a scout.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Sighting {
    pub(super) sender: Incarnation,
    /// The lane and the number of the scout's envelope.
    pub(super) lane: Lane,
    pub(super) scout: u64,
    /// The last node on the scout's route.
    pub(super) bound_for: Label,
}

/// The answer to a probe.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Receipt {
    pub(super) prober: Incarnation,
    /// The lane and the number of the probe's envelope.
    pub(super) lane: Lane,
    pub(super) probe: u64,
    /// How many of the prober's frames have arrived in that lane.
    pub(super) frames: u64,
}

/// The signed head of whatever travels through relays.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Envelope {
    pub(super) origin: Identity,
    pub(super) incarnation: Incarnation,
    pub(super) lane: Lane,
    /// Counts the origin's envelopes in this lane, so that none is taken twice.
    pub(super) number: u64,
    /// A tree, with parents before their children.
    pub(super) hops: Vec<Hop>,
    pub(super) content: Content,
}

pub(super) const LANES: [Lane; 2] = [Lane::Urgent, Lane::Bulk];

/// One `T` for each lane.
#[derive(Default)]
pub(super) struct PerLane<T>([T; 2]);

impl<T> PerLane<T> {
    pub(super) fn each_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.0.iter_mut()
    }
}

impl<T> Index<Lane> for PerLane<T> {
    type Output = T;

    fn index(&self, lane: Lane) -> &T {
        &self.0[usize::from(lane == Lane::Bulk)]
    }
}

impl<T> IndexMut<Lane> for PerLane<T> {
    fn index_mut(&mut self, lane: Lane) -> &mut T {
        &mut self.0[usize::from(lane == Lane::Bulk)]
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Head {
    Heartbeat(Heartbeat),
    /// Asks for the announcements that are newer than these, or not among them.
    Pull(Vec<(Label, Version)>),
    Announcement(Announcement),
    Envelope(Envelope),
}

impl Head {
    fn signer(&self) -> Option<&Identity> {
        match self {
            Self::Heartbeat(_) | Self::Pull(_) => None,
            Self::Announcement(Announcement { origin, .. })
            | Self::Envelope(Envelope { origin, .. }) => Some(origin),
        }
    }

    fn is_well_formed(&self) -> bool {
        match self {
            Self::Heartbeat(_) => true,
            Self::Pull(held) => held.is_sorted_by(|one, next| one.0 < next.0),
            Self::Announcement(Announcement { neighbours, addresses, .. }) => {
                neighbours.len() <= MAX_NEIGHBOURS
                    && neighbours.is_sorted_by(|one, next| one < next)
                    && addresses.len() <= MAX_ADDRESSES
                    && addresses.iter().all(|address| address.len() <= MAX_ADDRESS_BYTES)
            }
            Self::Envelope(Envelope { hops, content, .. }) => {
                let follows_parent = |(place, hop): (usize, &Hop)| {
                    hop.parent.is_none_or(|parent| usize::from(parent) < place)
                };
                let asks_too_much =
                    matches!(content, Content::Scout(traced) if traced.len() > MAX_TRACED_FRAMES);
                hops.len() <= MAX_HOPS
                    && hops.iter().enumerate().all(follows_parent)
                    && !asks_too_much
            }
        }
    }
}

/// Whether `frame` is one that routers send each other.
pub(super) fn is_routers(frame: &[u8]) -> bool {
    frame.starts_with(MAGIC)
}

/// The encoded head of a router's frame, and what follows it.
pub(super) fn split(frame: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = frame.strip_prefix(MAGIC)?.split_first_chunk()?;
    let length = u32::from_be_bytes(*length) as usize;
    rest.split_at_checked(length).filter(|_| length <= MAX_HEAD_BYTES)
}

/// The head and the payload of a router's frame. The signature is not checked.
pub(super) fn parse(frame: &Bytes) -> Option<(Head, Bytes)> {
    let (head, rest) = split(frame)?;
    let head = codec::decode::<Head>(head).ok().filter(Head::is_well_formed)?;
    let signature = if head.signer().is_some() { SIGNATURE_BYTES } else { 0 };
    let payload = &rest[..rest.len().checked_sub(signature)?];
    let may_carry = matches!(&head, Head::Envelope(Envelope { content: Content::Frame, .. }));
    (may_carry || payload.is_empty()).then(|| (head, frame.slice_ref(payload)))
}

/// Makes frames, and checks their signatures.
#[derive(Clone)]
pub(super) struct Notary {
    pub(super) key: Arc<dyn NetworkSigner>,
    pub(super) chain: ChainId,
}

impl Notary {
    /// The context keeps these signatures apart from all else that a network key signs.
    fn digest(&self, signed: &[u8]) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        hasher.update(b"hammerhead/relay/1").update(&self.chain.0).update(signed).finalize().into()
    }

    pub(super) fn write(&self, head: &Head, payload: &[u8]) -> Bytes {
        let encoded = codec::encode(head);
        let length = (encoded.len() as u32).to_be_bytes();
        let parts = [MAGIC, &length, &encoded, payload];
        let size = parts.iter().map(|part| part.len()).sum::<usize>() + SIGNATURE_BYTES;
        let mut frame = Vec::with_capacity(size);
        parts.iter().for_each(|part| frame.extend_from_slice(part));
        if head.signer().is_some() {
            let signature = self.key.sign(&self.digest(&frame));
            frame.extend_from_slice(&signature);
        }
        frame.into()
    }

    pub(super) fn is_signed_by(&self, origin: &Identity, frame: &[u8]) -> bool {
        frame.split_last_chunk().is_some_and(|(signed, signature)| {
            self.key.verify(origin, &self.digest(signed), signature)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::super::MAX_ENVELOPE_BYTES;
    use super::*;
    use crate::NetworkKey;

    fn notary(chain: u8) -> (Notary, Identity) {
        let key = NetworkKey::from_seed(&[1; 32]);
        let identity = key.identity();
        (Notary { key: Arc::new(key), chain: ChainId([chain; 32]) }, identity)
    }

    fn envelope(origin: Identity, hops: Vec<Hop>) -> Head {
        let (incarnation, number, content) = (Incarnation(u64::MAX), u64::MAX, Content::Frame);
        Head::Envelope(Envelope { origin, incarnation, lane: Lane::Bulk, number, hops, content })
    }

    fn hop(parent: Option<u16>) -> Hop {
        Hop { node: Label(u64::MAX, u64::MAX), parent, is_recipient: true }
    }

    #[test]
    fn no_byte_of_an_envelope_can_be_changed_and_no_other_chain_takes_it() {
        let ((notary, origin), (foreign, _)) = (notary(1), notary(2));
        let head = envelope(origin, vec![hop(None), hop(Some(0))]);
        let frame = notary.write(&head, b"payload");
        assert_eq!(parse(&frame), Some((head, "payload".into())));
        assert!(notary.is_signed_by(&origin, &frame) && !foreign.is_signed_by(&origin, &frame));
        for place in 0..frame.len() {
            let mut altered = frame.to_vec();
            altered[place] ^= 1;
            assert!(!notary.is_signed_by(&origin, &altered), "byte {place}");
            // Neither the altered frame nor the truncated one may cause a panic.
            let _ = (parse(&altered.into()), parse(&frame.slice(..place)));
        }
    }

    #[test]
    fn the_largest_envelope_fits_its_allowance_and_a_cycle_is_refused() {
        let (notary, origin) = notary(1);
        let longest = (0..MAX_HOPS as u16).map(|place| hop(place.checked_sub(1))).collect();
        let frame = notary.write(&envelope(origin, longest), b"");
        assert!(parse(&frame).is_some() && frame.len() <= MAX_ENVELOPE_BYTES);
        let cycle = envelope(origin, vec![hop(Some(1)), hop(Some(0))]);
        assert_eq!(parse(&notary.write(&cycle, b"")), None);
    }

    #[test]
    fn the_encoding_is_pinned() {
        let heartbeat = Heartbeat { fingerprint: Fingerprint(7), at: 8, echo: Some(9) };
        let frame = notary(1).0.write(&Head::Heartbeat(heartbeat), b"");
        assert_eq!(hex::encode(frame), "fe686872000000098200a3000701080209");
    }
}
