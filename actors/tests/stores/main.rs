//! What every store promises, and what the one on disk adds.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod contract;
#[cfg(feature = "rocksdb")]
mod damage;
#[cfg(feature = "rocksdb")]
mod disk;
#[cfg(feature = "rocksdb")]
mod kills;
mod support;
#[cfg(all(feature = "rocksdb", target_os = "linux"))]
mod syncs;
