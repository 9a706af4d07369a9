//! Clients of the HTTP API: of one node, and of a whole committee.

mod answer;
mod builder;
mod error;
mod failover;
mod node;
mod roster;

pub use builder::ClientBuilder;
pub use error::ClientError;
pub use failover::Client;
pub use node::{BatchTicket, NodeClient};
