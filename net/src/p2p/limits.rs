//! The transport's bounds. `docs/network.md` lists them for operators.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// Broadcasts that may wait for one validator. The queues of all validators share the payloads.
pub(super) const BROADCAST_QUEUE_BYTES: usize = 40 * MIB;
/// Urgent frames that may wait for one contact.
pub(super) const URGENT_QUEUE_BYTES: usize = 4 * MIB;
/// Bulk frames that may wait for one contact.
pub(super) const BULK_QUEUE_BYTES: usize = 40 * MIB;
/// Urgent frames that may wait for one guest.
pub(super) const GUEST_URGENT_QUEUE_BYTES: usize = MIB;
/// Bulk frames that may wait for one guest.
pub(super) const GUEST_BULK_QUEUE_BYTES: usize = 8 * MIB;
/// What a queued frame is charged besides its length, so that tiny frames are bounded too.
pub(super) const FRAME_OVERHEAD_BYTES: usize = 128;
/// Broadcasts that gossipsub itself holds for one validator, each as a copy.
pub(super) const GOSSIP_QUEUE_FRAMES: usize = 16;

/// Incoming connections that have not yet proved an identity.
pub(super) const MAX_UNIDENTIFIED: usize = 256;
/// Connections in the handshake, of all who are not contacts together.
pub(super) const MAX_STRANGER_HANDSHAKES: usize = 16;
/// Connections in the handshake, of one contact.
pub(super) const MAX_CONTACT_HANDSHAKES: usize = 8;
/// Streams on one connection, of which a link needs five and a visitor about seven.
pub(super) const MAX_STREAMS: usize = 12;
/// The buffer of a TCP connection, each way.
pub(super) const SOCKET_BUFFER_BYTES: usize = 64 << 10;
/// What a peer may have in flight on one QUIC stream.
pub(super) const QUIC_STREAM_WINDOW_BYTES: u32 = 6 << 20;
/// What a peer may have in flight on one QUIC connection.
pub(super) const QUIC_CONNECTION_WINDOW_BYTES: u32 = 8 << 20;
/// Peers whose last refusal is remembered, so that it is reported once.
pub(super) const MAX_REMEMBERED_REFUSALS: usize = 1024;

/// The largest transaction that a visitor may publish, with its nonce.
pub(super) const MAX_PUBLIC_MESSAGE_BYTES: usize = 64 << 10;
/// Messages that may wait for one visitor.
pub(super) const PUBLIC_QUEUE_MESSAGES: usize = 128;
/// What is read from one visitor. A message is one unit, and one more for each so many bytes.
pub(super) const VISITOR_UNITS_PER_SECOND: u32 = 500;
pub(super) const VISITOR_UNIT_BYTES: usize = 4 << 10;
/// Transactions of all visitors together that wait for the node's verdict.
pub(super) const MAX_UNJUDGED_TRANSACTIONS: usize = 4096;

/// The time to prove an identity, and then again the time to pass the handshake.
pub(super) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// The time between pings.
pub(super) const PING_INTERVAL: Duration = Duration::from_secs(1);
/// After this many intervals in which nothing at all arrived, a peer is dropped.
pub(super) const MAX_SILENT_INTERVALS: u32 = 10;

/// The first pause between rounds of dials. It doubles with each round.
pub(super) const MIN_REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// The longest pause between rounds of dials.
pub(super) const MAX_REDIAL_PAUSE: Duration = Duration::from_secs(1);
/// The longest pause between dials of an advertised address, where a stranger's service may be.
pub(super) const MAX_ADVERTISED_PAUSE: Duration = Duration::from_secs(60);
/// How long the first address, and then each dial, is tried alone.
pub(super) const DIAL_HEAD_START: Duration = Duration::from_secs(1);

/// How long a new lookup of a name may hold up the dials after it.
pub(super) const LOOKUP_PATIENCE: Duration = Duration::from_millis(500);

/// The most threads that serve connections.
pub(super) const MAX_THREADS: usize = 8;
