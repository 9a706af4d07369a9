//! The `orchestrator` command: benchmarks of hammerhead across machines.
//!
//! It reaches machines through the system's `ssh`, and EC2 through the `aws` command-line client.
//! Its interface is its command line and `settings.json`; the `hammerhead` crate installs it.

mod benchmark;
mod cli;
mod error;
mod machine;
mod output;
mod parallel;
mod program;
mod providers;
mod remote;
mod retry;
mod settings;
mod testbed;

pub use cli::main;
