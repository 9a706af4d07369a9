//! What clients can cost a node. `docs/http.md` lists the same figures.

use std::time::Duration;

use super::shares::Line;

const MIB: usize = 1 << 20;

/// One part in this many of a shared limit is kept for clients that hold little of it.
pub(super) const RESERVE_PART: usize = 5;
/// The same for `pending_bytes`, but on top of it.
pub(super) const PENDING_RESERVE_PART: usize = 4;

/// Beyond this, each new connection closes an idle one.
pub(super) const MAX_CONNECTIONS: usize = 2560;
/// One connection in this many is kept free of requests that may wait.
pub(super) const SPARE_CONNECTIONS_PART: usize = 10;
/// The kernel's queue of connections that are yet to be accepted.
pub(super) const MAX_WAITING_CONNECTIONS: i32 = 1024;
/// How long a new connection is safe from being closed to make room.
pub(super) const FIRST_REQUEST_GRACE: Duration = Duration::from_millis(200);

/// How one client's transactions may wait for room in a full node.
pub(super) const TRANSACTION_LINE: Line = Line { length: 40, patience: Duration::from_secs(5) };
/// The same for batches. Their clients have queues of their own, and prefer a quick refusal.
pub(super) const BATCH_LINE: Line = Line { length: 4, patience: Duration::from_secs(1) };

pub(super) const MAX_STREAMS: usize = 80;
/// The most tags that a stream filters by.
pub(super) const MAX_FILTER_TAGS: usize = 16;
/// How much of a commit's batches a stream holds at a time, and again of its results.
pub(super) const STREAM_PART_BYTES: usize = MIB / 2;
/// How much of that it turns into JSON at a time.
pub(super) const STREAM_CHUNK_BYTES: usize = 32 << 10;
/// Reads of commits or of the DAG that are under way at once.
pub(super) const MAX_LONG_QUERIES: usize = 10;
/// Receipts that are being made, or wait for their turn.
pub(super) const MAX_RECEIPTS: usize = 40;
/// What a connection may have sent that no handler has taken: a head, and requests in a pipeline.
pub(super) const FREE_BACKLOG_BYTES: usize = 32 << 10;
/// What all connections together may have beyond that.
pub(super) const MAX_BACKLOG_BYTES: usize = 32 * MIB;
/// All request bodies that are being read, or wait for room.
pub(super) const MAX_BODY_BYTES: usize = 64 * MIB;
/// All large answers that their clients have not read yet.
pub(super) const MAX_ANSWER_BYTES: usize = 64 * MIB;
/// An answer up to this size is not counted, so unread large ones cannot hold it up.
pub(super) const SMALL_ANSWER_BYTES: usize = 16 << 10;
pub(super) const MAX_ORDER_BYTES: usize = MIB;

/// How far a staging order's time may be from the node's.
pub(super) const MAX_ORDER_AGE: Duration = Duration::from_secs(60);
/// How long a fresh read waits for its barrier.
pub(super) const FRESH_READ_TIMEOUT: Duration = Duration::from_secs(10);
pub(super) const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const BODY_TIMEOUT: Duration = Duration::from_secs(10);
pub(super) const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a client may leave what it is sent unread.
#[cfg(target_os = "linux")]
pub(super) const UNREAD_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a refusal waits for the rest of its request, which keeps the connection usable.
pub(super) const DISCARD_TIMEOUT: Duration = Duration::from_millis(50);
/// How long a refused request may go on arriving. Closing on it would reset the connection, and
/// the client would lose the answer.
pub(super) const LINGER_TIMEOUT: Duration = Duration::from_secs(5);
pub(super) const RETRY_AFTER_SECONDS: u32 = 1;
