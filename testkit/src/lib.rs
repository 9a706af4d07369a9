//! Networks to test with.
//!
//! - A [`Cluster`] is any number of nodes in one process, to drive by hand.
//! - A [`Scenario`] is a committee, a load and [`Fault`]s. It runs in a deterministic simulator or
//!   on real sockets, checks the protocol's invariants throughout, and gives a [`Report`].
//! - [`Scenario::explore`] draws scenarios from seeds, and shrinks those that fail.
//! - [`Scenario::compare`] runs one scenario under several leader policies.

#[cfg(feature = "loopback")]
mod bench;
mod cluster;
mod compare;
mod explore;
mod fault;
mod load;
#[cfg(feature = "loopback")]
mod loopback;
mod network;
mod parallel;
#[cfg_attr(not(semver_check), doc(hidden))]
pub mod plots;
#[cfg(feature = "loopback")]
mod remote;
mod report;
mod run;
mod scenario;
mod sim;

use std::time::Duration;

#[cfg(feature = "loopback")]
pub use bench::{Bench, Measurement, Spread};
pub use cluster::{Cluster, ClusterBuilder, ClusterError};
pub use compare::{Comparison, PolicyOutcome, Reaction};
pub use explore::Failure;
pub use fault::{Fault, FaultActor, FaultContext};
pub use hammerhead_actors::config::Topology;
#[cfg(feature = "loopback")]
pub use loopback::{Interrupt, Testnet};
pub use network::Network;
#[doc(inline)]
pub use plots::PlotError;
pub use report::{History, Latency, Progress, Report, StandingChange, Violation};
pub use run::RunError;
pub use scenario::{Preset, Scenario};

/// This many seconds.
pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// This many milliseconds.
pub const fn millis(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

/// Compiles and runs the Rust in the repository's pages.
#[cfg(doctest)]
mod pages {
    #[doc = include_str!("../../README.md")]
    struct Readme;
    #[doc = include_str!("../../docs/architecture.md")]
    struct Architecture;
    #[doc = include_str!("../../docs/protocol.md")]
    struct Protocol;
    #[doc = include_str!("../../docs/state.md")]
    struct State;
    #[doc = include_str!("../../docs/testing.md")]
    struct Testing;
    #[doc = include_str!("../../docs/upgrading.md")]
    struct Upgrading;
}
