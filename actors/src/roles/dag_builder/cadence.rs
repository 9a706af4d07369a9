//! How far apart a busy validator's headers are. A round costs the same pairings however little it
//! carries, so the pause follows the load.
//!
//! - A lone transaction gets the few rounds that it needs at full speed.
//! - A light load that goes on gets fewer rounds, which leaves the processor mostly idle.
//! - From a few transactions a round on, only `min_round_delay` holds.
//! - Under a heavy load rounds stretch, so that pairings leave the processor to transactions.

use std::time::Duration;

use tokio::time::Instant;

use crate::config::Tuning;

/// A round that carries this many transactions is worth its cost.
const WORTHWHILE_TRANSACTIONS: f64 = 4.0;
/// The pause under a light load, as a multiple of `min_round_delay` and at the most.
const LIGHT_PAUSE: (f64, Duration) = (2.5, Duration::from_millis(25));
/// After a quiet spell this many rounds go without that pause: enough to order a transaction.
const BURST_ROUNDS: u32 = 4;
/// Under a heavy load, a round lasts at least this many times as long as its certificates took to
/// verify, spread over all cores. Their time includes the wait for a core, so their share shrinks
/// when transactions compete for it.
const ROUND_PER_VERIFYING: u32 = 2;
/// Stretching rounds further would cost more latency than it frees processor time.
const MAX_STRETCHED_ROUND: Duration = Duration::from_millis(150);
/// Rounds stretch in full from this many transactions a second. With few, a wait for a core is the
/// doing of something else on the host, and stretching would only multiply it.
const HEAVY_RATE: f64 = 20_000.0;
/// The rate is an average in which a transaction's weight fades over about this long.
const MEMORY: Duration = Duration::from_millis(200);

pub(super) struct Cadence {
    least_pause: Duration,
    light_pause: Duration,
    /// Transactions a second, as of when.
    rate: (f64, Instant),
    /// When the rounds so far would have passed at the pause that their load was worth.
    paid_until: Instant,
    verifying: Duration,
    verifying_average: Duration,
}

impl Cadence {
    pub(super) fn new(tuning: &Tuning, now: Instant) -> Self {
        let light_pause = tuning.min_round_delay.mul_f64(LIGHT_PAUSE.0).min(LIGHT_PAUSE.1);
        Self {
            least_pause: tuning.min_round_delay,
            light_pause: light_pause.min(tuning.idle_round_delay),
            rate: (0.0, now),
            paid_until: now,
            verifying: Duration::ZERO,
            verifying_average: Duration::ZERO,
        }
    }

    fn rate_at(&self, time: Instant) -> f64 {
        let (rate, since) = self.rate;
        rate * (-(time - since).div_duration_f64(MEMORY)).exp()
    }

    pub(super) fn executed(&mut self, transactions: u64, now: Instant) {
        self.rate = (self.rate_at(now) + transactions as f64 / MEMORY.as_secs_f64(), now);
    }

    pub(super) fn verifying_took(&mut self, time: Duration) {
        self.verifying += time;
    }

    /// Notes a header that is made `now`, and says how soon the next may be.
    pub(super) fn proposed(&mut self, now: Instant) -> Instant {
        // A catch-up verifies many rounds at once, and says nothing about one.
        let verifying = std::mem::take(&mut self.verifying).min(MAX_STRETCHED_ROUND);
        self.verifying_average = (self.verifying_average * 7 + verifying) / 8;
        let rate = self.rate_at(now);
        let stretched = (self.verifying_average * ROUND_PER_VERIFYING).min(MAX_STRETCHED_ROUND);
        let stretched = stretched.mul_f64((rate / HEAVY_RATE).min(1.0));

        let worth = Duration::from_secs_f64(WORTHWHILE_TRANSACTIONS / rate.max(1.0));
        let pause = worth.min(self.light_pause);
        // Rounds that the others forced on this node run up no debt.
        let burst = self.light_pause * BURST_ROUNDS;
        self.paid_until = self.paid_until.clamp(now, now + burst) + pause;
        let owed = (self.paid_until - now).saturating_sub(burst);
        now + self.least_pause.max(stretched).max(owed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The pauses, in milliseconds, between 200 headers that come as soon as they may.
    fn pauses(cadence: &mut Cadence, now: &mut Instant, rate: f64, verifying: u64) -> Vec<u128> {
        let mut unexecuted = 0.0;
        let pause = |_| {
            cadence.verifying_took(Duration::from_millis(verifying));
            let pause = cadence.proposed(*now) - *now;
            *now += pause;
            unexecuted += rate * pause.as_secs_f64();
            cadence.executed(unexecuted as u64, *now);
            unexecuted = unexecuted.fract();
            pause.as_millis()
        };
        (0..200).map(pause).collect()
    }

    #[test]
    fn a_light_load_gets_fewer_rounds_but_not_at_first_nor_after_a_quiet_spell() {
        let mut now = Instant::now();
        let mut cadence = Cadence::new(&Tuning::default(), now);
        for _ in 0..2 {
            let light = pauses(&mut cadence, &mut now, 100.0, 1);
            assert_eq!((&light[..4], light[199]), (&[10; 4][..], 25));
            now += Duration::from_millis(100);
        }
        assert_eq!(pauses(&mut cadence, &mut now, 1000.0, 1)[199], 10);
    }

    #[test]
    fn slow_verifying_stretches_rounds_only_under_a_heavy_load_and_up_to_a_limit() {
        let mut now = Instant::now();
        let mut cadence = Cadence::new(&Tuning::default(), now);
        let mut settled = |rate, verifying| pauses(&mut cadence, &mut now, rate, verifying)[199];
        assert!((59..=60).contains(&settled(50_000.0, 30)));
        assert_eq!(settled(50_000.0, 5000), MAX_STRETCHED_ROUND.as_millis());
        assert_eq!([settled(1000.0, 5000), settled(50_000.0, 1)], [10, 10]);
    }
}
