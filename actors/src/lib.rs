//! Byzantine fault tolerant ordering as actix actors: the one crate that an application needs.
//!
//! Implement [`Application`], give it to [`Node::builder`], and use the [`Node`] that starts:
//!
//! ```no_run
//! use hammerhead_actors::config::NodeConfig;
//! use hammerhead_actors::{Application, Bytes, CommitInfo, Node};
//!
//! #[derive(Default)]
//! struct Counter(u64);
//!
//! impl Application for Counter {
//!     fn execute(&mut self, _payload: &[u8], _commit: &CommitInfo) -> Bytes {
//!         self.0 += 1;
//!         self.0.to_string().into()
//!     }
//! }
//!
//! # async fn run() -> Result<(), Box<dyn std::error::Error>> {
//! let config = NodeConfig::load("node.toml")?;
//! let node = Node::builder(config).application(Counter::default()).start().await?;
//! let outcome = node.submit("hello").await?;
//! println!("executed in commit {}", outcome.commit);
//! # Ok(())
//! # }
//! ```
//!
//! A node is a handful of actors ([`Role`]) that share no state and talk in typed [`messages`].
//! The [`NodeBuilder`] can replace any of them, put your own on any edge, and swap the [`store`],
//! the transport, the signer and the rest of the [`environment`].

mod application;
pub mod apps;
mod batcher;
mod budget;
mod certifier;
mod checkpointer;
mod committer;
pub mod config;
mod dag_builder;
pub mod environment;
mod event;
mod executor;
#[cfg(test)]
mod fixtures;
mod gossip;
#[cfg(feature = "http")]
mod http;
mod loan;
pub mod logging;
mod memo;
pub mod messages;
mod metrics;
mod monitor;
mod node;
mod scheduler;
mod snapshot;
mod storage;
pub mod store;
mod syncer;
mod vertex_set;
pub mod viewer;
mod waitlist;
mod wire;

pub use application::{Application, CommitInfo};
pub use bytes::Bytes;
pub use event::Event;
pub use monitor::{Health, Status};
pub use node::{
    CommitRecord, Component, Edge, Node, NodeBuilder, NodeContext, NodeError, OrderedCommit,
    OrderedTransaction, Outcome, Outlet, Pruned, RequestError, Role, Stopped, Ticket, random_nonce,
};
pub use {actix, hammerhead_net as net, hammerhead_protocol as protocol};
