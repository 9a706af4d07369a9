//! The applications that come with hammerhead.

pub(crate) mod allowance;
pub(crate) mod application;
mod counter;
mod kv;
pub(crate) mod results;
pub(crate) mod snapshot_stream;
pub(crate) mod tags;

pub use counter::Counter;
#[cfg(feature = "rocksdb")]
pub use kv::DurableKeyValue;
pub use kv::{KeyValue, KvCommand};
