//! The applications that come with hammerhead.

pub(crate) mod application;
mod counter;
mod kv;
pub(crate) mod results;

pub use counter::Counter;
pub use kv::{KeyValue, KvCommand};
