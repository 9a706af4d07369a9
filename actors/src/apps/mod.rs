//! The applications that come with hammerhead.

pub(crate) mod allowance;
pub(crate) mod application;
mod counter;
mod kv;
pub(crate) mod results;
pub(crate) mod snapshot_stream;
pub(crate) mod tags;

pub use counter::Counter;
pub use kv::{KeyValue, KvCommand};
