//! The `hammerhead` command as a library: every one of its commands, for your own application.
//!
//! ```no_run
//! use std::process::ExitCode;
//!
//! use hammerhead_actors::{Application, Bytes, CommitInfo};
//!
//! #[derive(Default)]
//! struct Tally(u64);
//!
//! impl Application for Tally {
//!     fn execute(&mut self, _payload: &[u8], _commit: &CommitInfo) -> Bytes {
//!         self.0 += 1;
//!         self.0.to_string().into()
//!     }
//! }
//!
//! fn main() -> ExitCode {
//!     hammerhead::Cli::new().application(Tally::default).main()
//! }
//! ```
//!
//! That program has `genesis`, `run`, `testnet`, `sim`, `explore`, `status` and the rest. [`Cli`]
//! also takes a workload, invariants, faults and leader policies.

mod address;
mod cli;
mod commands;
mod credentials;
mod failure;
mod flags;
mod input;
mod output;
mod process;
mod program;
mod reporting;
mod scenario_flags;
mod targets;
mod trials;
mod usage;

pub use cli::Cli;

/// Compiles and runs the Rust in the guide.
#[cfg(doctest)]
#[doc = include_str!("../../docs/guide.md")]
struct Guide;
