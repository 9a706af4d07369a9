//! Independent runs, on all cores.

use parking_lot::Mutex;

/// What `work` finds, in the order of `items`. After an error no further item is begun.
pub(crate) fn filter_map<T, R: Send, E: Send>(
    items: impl Iterator<Item = T> + Send,
    work: impl Fn(T) -> Result<Option<R>, E> + Sync,
) -> Result<Vec<R>, E> {
    let waiting = Mutex::new(Some(items.enumerate()));
    let worker = || {
        let taken = std::iter::from_fn(|| waiting.lock().as_mut()?.next());
        let found = taken.filter_map(|(place, item)| {
            Some((place, work(item).inspect_err(|_| *waiting.lock() = None).transpose()?))
        });
        found.collect::<Vec<_>>()
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut results: Vec<_> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..cores).map(|_| scope.spawn(worker)).collect();
        let joined = workers.into_iter().map(|worker| worker.join());
        joined
            .flat_map(|own| own.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .collect()
    });
    results.sort_by_key(|(place, _)| *place);
    results.into_iter().map(|(_, result)| result).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn findings_keep_their_order_and_an_error_ends_an_endless_search() {
        let work = |number: u64| match number {
            1000 => Err(number),
            _ => Ok(number.is_multiple_of(300).then_some(number)),
        };
        assert_eq!(filter_map(0..1000, work), Ok(vec![0, 300, 600, 900]));
        assert_eq!(filter_map(0.., work), Err(1000));
    }
}
