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
/// A busy neighbour gets one this often, since heartbeats also compare the two nodes' maps and time
/// the link. A node that has peers of its own is likely to relay, and times its links more often.
pub(super) const BUSY_HEARTBEAT: Ticks = millis(5000);
pub(super) const RELAYING_HEARTBEAT: Ticks = millis(1000);
/// A link on which nothing has arrived for this long is routed round. One that has paused and come
/// back gets twice as long as that pause, up to the time after which the transport drops it.
pub(super) const SILENCE: Ticks = millis(1500);
pub(super) const MAX_SILENCE: Ticks = millis(10_000);
/// After this long, a link's longest pause counts half.
pub(super) const PAUSE_HALF_LIFE: Ticks = millis(30_000);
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
/// The same for one node's addresses. It doubles with each of its moves, up to this.
pub(super) const MAX_MOVE_PAUSE: Ticks = millis(600_000);
/// How long nothing is relayed to or from a neighbour after its first forgery. Each further one
/// doubles it.
pub(super) const FIRST_DISTRUST: Ticks = millis(5000);
pub(super) const MAX_DISTRUST: Ticks = millis(320_000);

/// How often a route that works is probed. Where frames queue on it, the interval is a multiple of
/// their wait, up to the longest. It is never less than two round trips.
pub(super) const PROBE_INTERVAL: Ticks = millis(500);
pub(super) const QUEUEING_MULTIPLE: Ticks = 8;
pub(super) const MAX_PROBE_INTERVAL: Ticks = millis(8000);
/// A probe that has no answer is followed by another after this long, and then ever more slowly.
pub(super) const RETRY_INTERVAL: Ticks = millis(200);
pub(super) const MAX_RETRY_INTERVAL: Ticks = millis(2000);
/// The bulk lane is probed this many times less often, and waited for as many times longer.
pub(super) const BULK_SLOWNESS: Ticks = 2;
/// A route to or from a node without stake is probed this many times less often.
pub(super) const GUEST_SLOWNESS: Ticks = 4;
/// How long a route may take to answer before a better one is looked for.
pub(super) const PATIENCE: Ticks = millis(1000);
/// A distant peer that has left probes unanswered for this long is reported down.
pub(super) const CIRCUIT_SILENCE: Ticks = millis(3000);
/// A node without stake that has not called for this long is no longer linked to.
pub(super) const CALL_SILENCE: Ticks = 3 * MAX_PROBE_INTERVAL;
/// None of the last three is less than this many of the route's round trips.
pub(super) const ROUND_TRIPS_OF_SILENCE: Ticks = 4;
/// A route that has lost this many frames is left for any other that answers.
pub(super) const TOLERATED_LOSSES: i64 = 3;
/// After this long without a failure, the shortest route gets another chance. Each further
/// chance takes twice as long to come.
pub(super) const FIRST_GRUDGE: Ticks = millis(20_000);
pub(super) const MAX_GRUDGE: Ticks = millis(640_000);

/// The time between two scouts for one peer, which grows by as much again with each so many that
/// have failed.
pub(super) const SCOUT_INTERVAL: Ticks = millis(200);
pub(super) const SCOUTS_PER_SLOWDOWN: u64 = 16;
pub(super) const MAX_SCOUT_INTERVAL: Ticks = millis(5000);
/// A route that is merely slow is most likely full, so it gets this many times fewer scouts.
pub(super) const SLOW_ROUTE_LEISURE: Ticks = 16;
/// A route is taken to be full while it is no more than this many times as slow as an own link.
pub(super) const CONGESTION_MULTIPLE: Ticks = 8;
/// At one time, a node sends one scout for each this many of its distant peers.
pub(super) const PEERS_PER_SCOUT: usize = 32;
/// The scouts whose findings are kept, for each peer.
pub(super) const MAX_SCOUTS: usize = 128;
/// The frames that one scout can ask after.
pub(super) const MAX_TRACED_FRAMES: usize = 128;

/// Repeated frames are held back where an answer takes this long.
pub(super) const SLOW_WAY: Ticks = millis(500);
pub(super) const MAX_REMEMBERED_FRAMES: usize = 4096;
/// Batches are larger. They are broadcast once, and seldom asked for so soon.
pub(super) const MAX_REMEMBERED_BROADCAST_BYTES: usize = 64 << 10;

/// Envelopes a second that are taken from one validator, and from one node without stake.
pub(super) const VALIDATOR_ENVELOPES_PER_SECOND: u64 = 10_000;
pub(super) const OTHER_ENVELOPES_PER_SECOND: u64 = 2_000;
/// All distant nodes without stake that one neighbour brings share an observer's rate, so nothing
/// is gained by inventing more. An envelope is one unit, and one more for each so many bytes.
pub(super) const STRANGER_UNITS_PER_SECOND: u64 = 2_000;
pub(super) const UNIT_BYTES: usize = 16 << 10;
/// Probes a second that are answered for one origin, which honestly sends about three, and scouts.
pub(super) const RECEIPTS_PER_SECOND: u64 = 16;
pub(super) const SIGHTINGS_PER_SECOND: u64 = 64;
/// Receipts, and again frames, that are sent in a second to all distant nodes without stake
/// together. Relays count them against this node's own rate, which its votes need.
pub(super) const ENVELOPES_TO_OTHERS_PER_SECOND: u64 = 1_000;
/// How often a second one origin's announcement is pushed. Each so many bytes count as once more.
pub(super) const PUSHES_PER_SECOND: u64 = 4;
pub(super) const PUSH_BYTES: usize = 2 << 10;
/// New announcements a second that are verified for one neighbour.
pub(super) const ANNOUNCEMENTS_PER_SECOND: u64 = 1_000;
/// Bytes of heads a second that are decoded for a guest or an upstream. Twice the largest answer.
pub(super) const GUEST_HEAD_BYTES_PER_SECOND: u64 = 2 * MAX_ANSWER_BYTES as u64;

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
