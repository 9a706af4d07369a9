//! Long runs of real processes, for `make soak`. Each prints its figures before it judges them, and
//! those with a time or a rate to meet need a release build and an idle machine.

mod change;
mod faulty_validator;
mod flips;
mod gauges;
mod greedy_client;
mod kills;
mod load;
mod outages;
mod pressure;
mod simulated_crashes;
mod state;
mod vigil;

use std::time::Duration;

const ALL: [usize; 4] = [0, 1, 2, 3];
const MAX_MEMORY_MIB: u64 = 512;

fn setting(name: &str) -> Option<u64> {
    let text = std::env::var(name).ok()?;
    Some(text.parse().unwrap_or_else(|_| panic!("{name} must be a whole number, not {text:?}")))
}

/// The share of `full` that `SOAK_PERCENT` asks for, and at least 1.
fn scaled(full: u64) -> u64 {
    (full * setting("SOAK_PERCENT").unwrap_or(100)).div_ceil(100).max(1)
}

fn scaled_seconds(full: u64) -> Duration {
    Duration::from_secs(scaled(full))
}
