//! The same job for many machines or regions at once.

use nix::sys::resource::{Resource, getrlimit, rlim_t};
use parking_lot::Mutex;

use crate::error::Result;

/// Each job runs a program of its own.
const MAX_JOBS: rlim_t = 64;
/// A program's input and two outputs, each in up to three copies, and the pipe that starts it.
const FILES_PER_JOB: rlim_t = 12;
/// The standard streams, the lock, and whatever the shell has left open.
const OTHER_FILES: rlim_t = 16;

/// As many jobs as the limit of open files has room for. On macOS that limit is only 256.
fn most_jobs() -> usize {
    let files = getrlimit(Resource::RLIMIT_NOFILE).map_or(0, |(soft, _)| soft);
    (files.saturating_sub(OTHER_FILES) / FILES_PER_JOB).clamp(1, MAX_JOBS) as usize
}

/// Runs `job` for every item, even if it fails for some. Returns the results in order, or the
/// first failure.
pub(crate) fn each<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    job: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let items: Vec<T> = items.into_iter().collect();
    let threads = items.len().min(most_jobs());
    let (waiting, done) = (Mutex::new(items.into_iter().enumerate()), Mutex::new(Vec::new()));
    let next = || waiting.lock().next();
    std::thread::scope(|scope| {
        for _ in 0..threads {
            scope.spawn(|| {
                while let Some((place, item)) = next() {
                    let result = job(item);
                    done.lock().push((place, result));
                }
            });
        }
    });
    let mut done = done.into_inner();
    done.sort_by_key(|(place, _)| *place);
    done.into_iter().map(|(_, result)| result).collect()
}
