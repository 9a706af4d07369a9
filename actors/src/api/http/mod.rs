//! The HTTP API.
//!
//! A request passes through `connections`, `server` and `entrance` to the handler that `routes`
//! names. `guard` says who the client is, and `shares` divides each of the `limits` among clients.

mod admission;
mod answers;
mod backlog;
mod body;
mod commit_stream;
mod connections;
mod entrance;
mod error;
mod guard;
mod history;
mod limits;
mod page;
mod parameters;
mod reconfigure;
mod routes;
mod server;
mod service;
mod shares;
mod standing;
mod submission;
mod tls;

use std::sync::Arc;

use actix_web::web;
use hammerhead_protocol::Timestamp;
use tokio::sync::Mutex;

use self::guard::{Caller, Guard};
use self::limits::{MAX_ANSWER_BYTES, MAX_BODY_BYTES, MAX_LONG_QUERIES, MAX_STREAMS, RESERVE_PART};
use self::shares::Shares;
use crate::Node;
use crate::config::Permission;

/// What all requests share.
struct Api {
    node: Node,
    guard: Guard,
    requests: Shares<(Caller, Permission)>,
    /// Transactions that have been accepted and have not executed yet.
    pending: Shares<Caller>,
    bodies: Shares<Caller>,
    answers: Shares<Caller>,
    streams: Shares<Caller>,
    long_queries: Shares<Caller>,
    receipts: Shares<Caller>,
    /// Held while an answer is written off the server's thread.
    writing: Arc<Mutex<()>>,
    /// The time of the last staging order. None from before the start is taken.
    last_order: Arc<Mutex<Timestamp>>,
}

type Shared = web::Data<Api>;
/// A handler's argument for whom the guard has let in.
type Called = web::ReqData<Caller>;

impl Api {
    fn new(node: Node, guard: Guard, connections: usize) -> Self {
        let shared = |limit| Shares::new(limit, limit / RESERVE_PART);
        let spare = connections.div_ceil(limits::SPARE_CONNECTIONS_PART);
        let context = node.context();
        Self {
            node,
            guard,
            requests: Shares::new(connections - spare, spare.min(connections - spare)),
            pending: admission::pending_shares(context.tuning().pending_bytes),
            bodies: shared(MAX_BODY_BYTES),
            answers: shared(MAX_ANSWER_BYTES),
            streams: shared(MAX_STREAMS),
            long_queries: shared(MAX_LONG_QUERIES),
            receipts: shared(limits::MAX_RECEIPTS),
            writing: Arc::default(),
            last_order: Arc::new(Mutex::new(context.clock().now())),
        }
    }

    /// The node, with what is asked of it taking the turns of `caller`.
    fn node_for(&self, caller: &Caller) -> Node {
        self.node.for_client(caller.id())
    }
}
