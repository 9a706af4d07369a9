//! The `hammerhead` command.

mod commands;
mod failure;
mod flags;
mod input;
mod output;
mod process;
mod reporting;
mod scenario_flags;
mod targets;

use std::process::ExitCode;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Byzantine fault tolerant ordering with HammerHead.
#[derive(Parser)]
#[command(
    name = "hammerhead",
    version,
    after_help = "\
Example:
  hammerhead testnet --duration 10s --load 2000

Exit status: 0 for success, 1 for a failed run or check, 2 for bad arguments or input."
)]
struct Cli {
    #[command(subcommand)]
    command: commands::Command,
}

fn main() -> ExitCode {
    match Cli::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => failure.report(),
    }
}
