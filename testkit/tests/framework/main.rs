//! The framework as its users meet it: through the public API alone.

#![allow(clippy::unwrap_used)]

#[macro_use]
mod macros;

mod actors;
mod applications;
mod bounds;
mod environment;
mod first_wire;
mod fresh_reads;
mod growth;
mod lifecycle;
mod policies;
mod receipts;
mod register;
mod restarts;
mod roles;
mod snapshots;
mod streams;
mod support;
mod tags;
mod topologies;
mod turns;
mod upgrades;
