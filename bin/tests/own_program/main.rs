//! Programs that users build on `hammerhead::Cli`, run as processes.
//!
//! This file is both the tests and the programs: started with `PROGRAM_VARIABLE` set, it is the
//! program that the variable names. That takes a `main` of its own, in place of the test harness.

#![allow(clippy::unwrap_used, reason = "a test's helpers fail by panicking")]

#[allow(dead_code, reason = "its `main` is not ours")]
#[path = "../../examples/bank.rs"]
mod bank;
mod commands;
mod programs;
#[path = "../../examples/remote_signer.rs"]
mod remote_signer;
mod signing;
#[allow(dead_code, reason = "the tests of `hammerhead` itself use the rest")]
#[path = "../cli/support.rs"]
mod support;

use std::process::ExitCode;

use self::programs::Program;

fn main() -> ExitCode {
    if let Some(program) = Program::from_environment() {
        return program.main();
    }
    let filters: Vec<_> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let mut status = ExitCode::SUCCESS;
    for (name, test) in commands::TESTS {
        if filters.is_empty() || filters.iter().any(|filter| name.contains(filter)) {
            let passed = std::panic::catch_unwind(test).is_ok();
            println!("test {name} ... {}", if passed { "ok" } else { "FAILED" });
            status = if passed { status } else { ExitCode::FAILURE };
        }
    }
    status
}
