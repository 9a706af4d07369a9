//! The same job for many machines or regions at once.

use parking_lot::Mutex;

use crate::error::Result;

/// Each job runs a program of its own, and holds a few files open.
const MAX_JOBS: usize = 64;

/// Runs `job` for every item, even if it fails for some. Returns the results in order, or the
/// first failure.
pub(crate) fn each<T: Send, R: Send>(
    items: impl IntoIterator<Item = T>,
    job: impl Fn(T) -> Result<R> + Sync,
) -> Result<Vec<R>> {
    let items: Vec<T> = items.into_iter().collect();
    let threads = items.len().min(MAX_JOBS);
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
