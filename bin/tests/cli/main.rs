//! The `hammerhead` program, run as a user runs it.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod abci;
mod api;
mod bench;
mod bounds;
mod clients;
mod compatibility;
#[cfg(target_os = "linux")]
mod crowds;
mod daemon;
mod damage;
mod experiments;
mod genesis;
mod guarded;
mod keygen;
mod kv;
mod lifecycle;
mod linearizability;
mod network;
mod reconfigure;
mod replay;
mod resume;
mod run;
mod scenarios;
#[cfg(target_os = "linux")]
mod soak;
mod support;
mod topologies;
mod upgrade;
mod usage;
