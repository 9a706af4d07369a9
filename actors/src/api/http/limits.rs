//! What clients can cost a node. `docs/http.md` lists the same figures.

use std::time::Duration;

const MIB: usize = 1 << 20;

/// Further connections wait in the kernel's queue.
pub(super) const MAX_CONNECTIONS: usize = 2048;
pub(super) const MAX_WAITING_CONNECTIONS: i32 = 1024;
pub(super) const MAX_STREAMS: usize = 64;
/// Reads of commits or of the DAG that are under way at once.
pub(super) const MAX_LONG_QUERIES: usize = 8;
/// All request bodies that are being read.
pub(super) const MAX_BODY_BYTES: usize = 64 * MIB;
/// All large answers that their clients have not read yet.
pub(super) const MAX_ANSWER_BYTES: usize = 64 * MIB;
/// An answer up to this size is not counted, so unread large ones cannot hold it up.
pub(super) const SMALL_ANSWER_BYTES: usize = 16 << 10;
pub(super) const MAX_ORDER_BYTES: usize = MIB;

/// How far a staging order's time may be from the node's.
pub(super) const MAX_ORDER_AGE: Duration = Duration::from_secs(60);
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
