//! What any actor stands on: its context, its mailbox and outlets, and the node's counters.

pub(crate) mod authorship;
pub(crate) mod backlog;
pub(crate) mod component;
pub(crate) mod context;
mod damage;
pub mod handles;
pub(crate) mod memo;
pub(crate) mod metrics;
pub(crate) mod outlets;
pub(crate) mod peering;
pub(crate) mod role;
mod routes;
pub(crate) mod state_machine;
pub(crate) mod submissions;
pub(crate) mod waitlist;
pub(crate) mod wrap;

/// A node this many rounds behind its peers is catching up. Its headers would come too late.
pub(crate) const LAG_ROUNDS: u64 = 16;
