//! What a node shows to people and programs outside its process: HTTP, metrics and pages.

#[cfg(feature = "http")]
pub(crate) mod http;
mod metrics;
pub mod viewer;
