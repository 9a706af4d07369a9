//! The files that set up a node: its config, its keys and the committee.

mod abci;
mod api;
mod committee;
#[cfg(feature = "http")]
mod credentials;
mod exposure;
mod file;
mod genesis;
mod keys;
mod new_files;
mod next_committee;
mod node;
mod node_folder;
mod peers;
mod ports;
mod topology;
mod tuning;

pub use abci::{AbciAddress, AbciConfig};
pub use api::{ApiConfig, Permission, Tls, TokenFile};
pub use committee::{read_committee, read_member, write_committee};
#[cfg(feature = "http")]
pub use credentials::{read_pem, read_token};
pub use file::FileError;
#[cfg_attr(not(semver_check), doc(hidden))]
pub use file::{read_json, read_toml};
pub use genesis::{Genesis, GenesisError, LocalValidator};
pub use keys::{KeyFile, Keys};
pub use next_committee::NextCommittee;
pub use node::{NodeConfig, Observers, Upstream};
pub use node_folder::NodeFolder;
pub use peers::Peer;
pub use ports::free_addresses;
pub use topology::{Graph, Topology, TopologyError};
pub use tuning::{Tuning, TuningError, VotesTo};
