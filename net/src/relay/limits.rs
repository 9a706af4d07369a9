//! The router's bounds and periods. `docs/topologies.md` lists them for operators.

use std::time::Duration;

/// Time, counted in calls of [`Router::tick`](super::Router::tick). A node that stalls stops
/// counting, and so never takes its own pause for the silence of a peer.
pub(super) type Ticks = u64;

/// How often a router wants to be ticked.
pub const TICK: Duration = Duration::from_millis(TICK_MILLIS);
const TICK_MILLIS: u64 = 50;

pub(super) const fn millis(milliseconds: u64) -> Ticks {
    milliseconds / TICK_MILLIS
}

/// A neighbour that has been sent nothing for this long is sent a heartbeat.
pub(super) const HEARTBEAT: Ticks = millis(500);
/// A busy neighbour gets one this often, since heartbeats also compare the two nodes' maps.
pub(super) const BUSY_HEARTBEAT: Ticks = millis(5000);
/// A link on which nothing has arrived for this long is routed round.
pub(super) const SILENCE: Ticks = millis(1500);
/// New links are announced once no further one has come for this long, so that a node that is
/// starting does not announce each of them separately.
pub(super) const SETTLE: Ticks = millis(200);
/// The least time between two requests for missing announcements.
pub(super) const PULL_PAUSE: Ticks = millis(100);
/// The same for requests to one neighbour, and for answers to it.
pub(super) const NEIGHBOUR_PULL_PAUSE: Ticks = millis(500);
/// The same between an observer and its upstream, which exchange nothing but addresses.
pub(super) const GUEST_PULL_PAUSE: Ticks = millis(5000);
/// The least time between two changes of the addresses that are dialled.
pub(super) const REDIAL_PAUSE: Ticks = millis(2000);
/// How long nothing is relayed to or from a neighbour after its first forgery. Each further one
/// doubles it.
pub(super) const FIRST_DISTRUST: Ticks = millis(5000);
pub(super) const MAX_DISTRUST: Ticks = millis(320_000);

/// How often a route that works is probed, and one that has not answered yet.
pub(super) const PROBE_INTERVAL: Ticks = millis(500);
pub(super) const EAGER_PROBE_INTERVAL: Ticks = millis(200);
/// The bulk lane is probed this many times less often, and waited for as many times longer.
pub(super) const BULK_SLOWNESS: Ticks = 2;
/// How long a probe may go unanswered before another route is tried.
pub(super) const MIN_PATIENCE: Ticks = millis(1500);
pub(super) const MAX_PATIENCE: Ticks = millis(6000);
/// A distant peer that has answered no probe for this long is reported down.
pub(super) const CIRCUIT_SILENCE: Ticks = millis(3000);
/// A route that has lost this many frames is given up.
pub(super) const TOLERATED_LOSSES: i64 = 3;
/// After this long without a failure, the relays that were avoided get another chance. Each further
/// chance takes twice as long to come.
pub(super) const FIRST_GRUDGE: Ticks = millis(20_000);
pub(super) const MAX_GRUDGE: Ticks = millis(640_000);

/// Envelopes a second that are taken from one validator, and from one node without stake.
pub(super) const VALIDATOR_ENVELOPES_PER_SECOND: u64 = 10_000;
pub(super) const OTHER_ENVELOPES_PER_SECOND: u64 = 2_000;
/// Probes a second that are answered for one origin. An honest one sends about six.
pub(super) const RECEIPTS_PER_SECOND: u64 = 16;
/// Receipts, and again frames, that are sent in a second to all distant nodes without stake
/// together. Relays count them against this node's own rate, which its votes need.
pub(super) const ENVELOPES_TO_OTHERS_PER_SECOND: u64 = 1_000;
/// How often a second one origin's announcement is pushed. Each so many bytes count as once more.
pub(super) const PUSHES_PER_SECOND: u64 = 4;
pub(super) const PUSH_BYTES: usize = 2 << 10;
/// New announcements a second that are verified for one neighbour.
pub(super) const ANNOUNCEMENTS_PER_SECOND: u64 = 1_000;

/// The nodes that one envelope may visit.
pub(super) const MAX_HOPS: usize = 1024;
/// The most that an envelope adds to the frame that it carries.
pub const MAX_ENVELOPE_BYTES: usize = 32 << 10;
/// The largest of the router's own frames. A transport carries at least this much.
pub(super) const MAX_HEAD_BYTES: usize = 192 << 10;
/// The neighbours, and the addresses, that one announcement may list.
pub(super) const MAX_NEIGHBOURS: usize = 1024;
pub const MAX_ADDRESSES: usize = 4;
pub(super) const MAX_ADDRESS_BYTES: usize = 384;
/// What is sent in answer to one request for announcements.
pub(super) const MAX_ANSWER_BYTES: usize = 256 << 10;

/// Each validator brings this many of its nearest nodes without stake onto the map.
pub(super) const SPONSORED_PER_VALIDATOR: usize = 8;
/// In a small committee each brings more, so that together they bring at least this many.
pub(super) const MIN_SPONSORED: usize = 256;
/// Announcements that are kept although nobody sponsors them yet.
pub(super) const MAX_UNSPONSORED: usize = 256;
