//! The testkit, and the node under it, in the simulator.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

mod batches;
mod costs;
mod cunning;
mod damage;
mod determinism;
mod disks;
mod fault_kinds;
mod files;
mod floor;
mod harm;
mod health;
mod invariants;
mod lag;
mod leaders;
mod lifecycle;
mod own_code;
mod planted;
mod presets;
mod pressure;
mod receipts;
mod restarts;
mod slow_links;
mod snapshots;
mod support;
mod topologies;
mod triggers;
mod upgrades;
mod votes;
