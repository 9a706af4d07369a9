//! Trying again, for a bounded time.

use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::error::Result;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// Repeats `attempt`, with doubling pauses, until it fails, `is_final` accepts what it gave, or
/// `patience` is used up. Returns what it gave last.
pub(crate) fn repeat<T>(
    patience: Duration,
    mut attempt: impl FnMut() -> Result<T>,
    is_final: impl Fn(&T) -> bool,
) -> Result<T> {
    let (started, mut pause) = (Instant::now(), FIRST_PAUSE);
    loop {
        let outcome = attempt()?;
        if is_final(&outcome) || started.elapsed() >= patience {
            return Ok(outcome);
        }
        sleep(pause);
        pause = LONGEST_PAUSE.min(2 * pause);
    }
}
