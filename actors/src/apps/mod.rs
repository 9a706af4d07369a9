//! The applications that come with hammerhead.

#[cfg(feature = "abci")]
mod abci;
pub(crate) mod allowance;
pub(crate) mod application;
pub(crate) mod blocks;
mod counter;
mod kv;
pub(crate) mod results;
pub(crate) mod snapshot_stream;
pub(crate) mod tags;

#[cfg(feature = "abci")]
pub use abci::Abci;
#[doc(hidden)]
pub use blocks::Blocks;
pub use counter::Counter;
#[cfg(feature = "rocksdb")]
pub use kv::DurableKeyValue;
pub use kv::{KeyValue, KvCommand};
