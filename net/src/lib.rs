//! How hammerhead nodes reach each other, and how clients reach them.

#[cfg(feature = "client")]
pub mod api;
#[cfg(feature = "client")]
mod client;
mod memory;
mod p2p;
#[doc(hidden)]
pub mod relay;
mod transport;
mod version;

#[cfg(feature = "client")]
pub use client::{BatchTicket, Client, ClientBuilder, ClientError, NodeClient};
pub use memory::{MemoryNetwork, MemoryTransport};
pub use p2p::{
    Libp2pConfig, Libp2pTransport, NetworkKey, check_address, checkpoints_topic, peer_id,
    transactions_topic,
};
pub use transport::{
    Contact, Guests, Inbox, Lane, Link, NetworkSigner, Route, Topology, Transport, TransportError,
};
pub use version::{WIRE_VERSION, WireVersion};
