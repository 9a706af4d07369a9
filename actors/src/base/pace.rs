//! A rate, for work that a peer causes.

use std::time::Duration;

use tokio::time::Instant;

/// This much of a rate may be used at once.
const BURST: Duration = Duration::from_secs(1);

/// So many units a second. Work is charged after it is let in, so none is too large ever to pass.
#[derive(Debug)]
pub(crate) struct Pace {
    unit: Duration,
    /// When all that has been charged would have passed at the rate.
    paid_until: Instant,
}

impl Pace {
    pub(crate) fn per_second(units: u32) -> Self {
        Self { unit: Duration::from_secs(1) / units, paid_until: Instant::now() }
    }

    /// How long further work has to wait, if it does.
    pub(crate) fn delay(&self, now: Instant) -> Option<Duration> {
        self.paid_until.checked_duration_since(now + BURST).map(|debt| debt + self.unit)
    }

    pub(crate) fn charge(&mut self, units: usize, now: Instant) {
        let cost = self.unit * u32::try_from(units).unwrap_or(u32::MAX);
        self.paid_until = self.paid_until.max(now) + cost;
    }

    /// Charges `units` unless they would have to wait, and says whether it did.
    pub(crate) fn admit(&mut self, units: usize, now: Instant) -> bool {
        let admitted = self.delay(now).is_none();
        if admitted {
            self.charge(units, now);
        }
        admitted
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_what_is_too_large_for_it_is_paid_off_afterwards() {
        let (mut pace, now) = (Pace::per_second(10), Instant::now());
        assert_eq!((0..100).filter(|_| pace.admit(1, now)).count(), 10);
        let later = now + Duration::from_secs(60);
        assert!(pace.admit(50, later));
        let delay = pace.delay(later).unwrap();
        assert!(!pace.admit(1, later + Duration::from_secs(4)) && pace.admit(1, later + delay));
    }
}
