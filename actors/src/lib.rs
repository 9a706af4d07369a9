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
//! The [`NodeBuilder`] can wrap or replace any of them, put your own on any edge, and swap the [`store`],
//! the transport, the signer and the rest of the [`environment`].

// From the top down: a folder imports only from those below it. `tests/layers.rs` holds that.
#[cfg(feature = "rocksdb")]
#[doc(hidden)]
pub mod maintenance;

mod from_config;

mod api;

mod node;

mod roles;

mod runtime;

mod journal;

pub mod messages;

pub mod apps;

pub mod config;

mod base;

pub mod store;

#[cfg(test)]
mod fixtures;

pub mod environment {
    //! What a node takes from the machine, beside its store, signer and transport.
    //!
    //! Timeouts follow tokio's clock, which a simulator can pause.

    pub use crate::base::environment::{Clock, Job, Work, Workers};
    #[cfg_attr(not(semver_check), doc(hidden))]
    pub use crate::runtime::memo::Memo;
}

pub use api::viewer;
pub use apps::application::{Application, CommitInfo};
pub use apps::results::Results;
pub use apps::snapshot_stream::SnapshotStream;
pub use apps::tags::Tags;
pub use base::halt::{NodeError, Stopped};
pub use base::logging;
pub use bytes::Bytes;
pub use messages::client::ClientId;
pub use messages::event::Event;
pub use messages::introduction::PeerVersions;
pub use messages::request::{Outcome, Pruned, RequestError, Ticket};
pub use messages::review::Review;
pub use messages::status::{AbsentPeer, Health, Status};
pub use node::{CommitRecord, Node, NodeBuilder, OrderedCommit, OrderedTransaction, random_nonce};
pub use roles::mempool::{Mempool, Submission};
pub use runtime::component::Component;
pub use runtime::context::NodeContext;
pub use runtime::handles;
pub use runtime::outlets::{Edge, Outlet};
pub use runtime::role::Role;
pub use runtime::state_machine::{Slice, StateMachine};
pub use runtime::wrap::{Direction, Envelope, Inner};
pub use {actix, hammerhead_net as net, hammerhead_protocol as protocol};
