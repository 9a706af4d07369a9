//! The least of a duration that is measured again and again.

use std::time::Duration;

/// The least of the latest measurements: of at least `KEPT`, and at most twice as many.
#[derive(Debug, Clone, Default)]
pub(crate) struct Least<const KEPT: usize> {
    older: Option<Duration>,
    newer: Option<Duration>,
    newer_count: usize,
}

impl<const KEPT: usize> Least<KEPT> {
    pub(crate) fn record(&mut self, measured: Duration) {
        if self.newer_count == KEPT {
            (self.older, self.newer_count) = (self.newer.take(), 0);
        }
        self.newer = Some(self.newer.map_or(measured, |least| least.min(measured)));
        self.newer_count += 1;
    }

    /// `None` until something has been measured.
    pub(crate) fn get(&self) -> Option<Duration> {
        self.older.into_iter().chain(self.newer).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_low_measurement_is_forgotten_in_time() {
        let mut least = Least::<2>::default();
        let after = [5, 1, 7, 8, 9, 9, 9].map(|millis| {
            least.record(Duration::from_millis(millis));
            least.get().unwrap().as_millis()
        });
        assert_eq!(after, [5, 1, 1, 1, 7, 7, 9]);
    }
}
