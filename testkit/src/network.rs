//! The links between simulated validators.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const AWS_MEDIANS: &str = include_str!("../data/aws-rtt-ms-p50.csv");
const AWS_TAILS: &str = include_str!("../data/aws-rtt-ms-p90.csv");
const MIN_TIMELY_TIMEOUT: Duration = Duration::from_millis(250);
const MAX_RTT_MS: f64 = 600_000.0;

/// Round-trip times in milliseconds, from the row's region to the column's.
type Matrix = Vec<Vec<f64>>;

/// Delay, jitter, bandwidth, loss and reordering. Validator `i` is in region `i mod regions`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[must_use]
pub struct Network {
    rtt_ms: Matrix,
    #[serde(skip_serializing_if = "Option::is_none")]
    rtt_p90_ms: Option<Matrix>,
    pub(crate) mbit_per_second: f64,
    pub(crate) loss: f64,
    pub(crate) reorder: f64,
}

impl Default for Network {
    fn default() -> Self {
        Self {
            rtt_ms: vec![vec![0.4]],
            rtt_p90_ms: None,
            mbit_per_second: 10_000.0,
            loss: 0.0,
            reorder: 0.0,
        }
    }
}

impl Network {
    /// One data centre: round trips of 0.4 ms, and 10 Gbit/s for each validator.
    pub fn lan() -> Self {
        Self::default().jitter(vec![vec![0.8]])
    }

    /// The 13 AWS regions of the paper, as measured by cloudping.co, with 10 Gbit/s each.
    pub fn aws() -> Self {
        let parse = |table: &str| -> Matrix {
            let row = |line: &str| line.split(',').filter_map(|cell| cell.parse().ok()).collect();
            table.lines().skip(1).map(row).collect()
        };
        Self::regions(parse(AWS_MEDIANS)).jitter(parse(AWS_TAILS))
    }

    /// Your own regions: median round trips in milliseconds, from row to column.
    pub fn regions(rtt_ms: Vec<Vec<f64>>) -> Self {
        Self { rtt_ms, ..Self::default() }
    }

    /// Makes delays vary, with these round trips as their 90th percentile.
    pub fn jitter(self, rtt_p90_ms: Vec<Vec<f64>>) -> Self {
        Self { rtt_p90_ms: Some(rtt_p90_ms), ..self }
    }

    /// How fast each validator can send, to all peers together.
    pub fn bandwidth(self, mbit_per_second: f64) -> Self {
        Self { mbit_per_second, ..self }
    }

    /// Loses this share of all messages.
    pub fn loss(self, loss: f64) -> Self {
        Self { loss, ..self }
    }

    /// Holds back this share of all messages, so that later ones overtake them.
    pub fn reorder(self, reorder: f64) -> Self {
        Self { reorder, ..self }
    }

    /// `lan` or `aws`.
    pub fn named(name: &str) -> Result<Self, String> {
        match name {
            "lan" => Ok(Self::lan()),
            "aws" => Ok(Self::aws()),
            _ => Err(hammerhead_protocol::text::unknown_name("network", name, &["lan", "aws"])),
        }
    }

    pub(crate) fn check(&self) -> Result<(), String> {
        let regions = self.rtt_ms.len();
        let sound = |matrix: &Matrix| {
            let row_fits = |row: &Vec<f64>| {
                row.len() == regions && row.iter().all(|rtt| (0.0..=MAX_RTT_MS).contains(rtt))
            };
            regions > 0 && matrix.len() == regions && matrix.iter().all(row_fits)
        };
        if !sound(&self.rtt_ms) || !self.rtt_p90_ms.iter().all(sound) {
            return Err(
                "`rtt_ms` and `rtt_p90_ms` must be square tables of one size, from 0 to 600000"
                    .into(),
            );
        }
        if !(0.001..=1e9).contains(&self.mbit_per_second) {
            return Err("`mbit_per_second` must be from 0.001 to 1e9".into());
        }
        let shares_fit = [self.loss, self.reorder].iter().all(|share| (0.0..=1.0).contains(share));
        shares_fit.then_some(()).ok_or_else(|| "`loss` and `reorder` must be from 0 to 1".into())
    }

    /// Whether a live leader's vertex, three one-way delays after its round begins, always comes
    /// within `timeout`.
    pub(crate) fn is_timely(&self, timeout: Duration) -> bool {
        let unhindered = self.loss + self.reorder == 0.0
            && self.mbit_per_second >= Self::default().mbit_per_second;
        unhindered && timeout >= MIN_TIMELY_TIMEOUT.max(self.slowest_round_trip() * 3)
    }

    /// The longest round trip between any two regions, at its 90th percentile.
    pub(crate) fn slowest_round_trip(&self) -> Duration {
        let all = self.rtt_ms.iter().chain(self.rtt_p90_ms.iter().flatten()).flatten();
        Duration::from_secs_f64(all.copied().fold(0.0, f64::max) / 1000.0)
    }

    /// The one-way delay that the share `1 − luck` of messages stays under, for `luck` in (0, 1].
    /// It is a fixed part and an exponential tail, fitted to the median and the 90th percentile.
    pub(crate) fn delay(&self, from: usize, to: usize, luck: f64) -> Duration {
        let cell = |matrix: &Matrix| matrix[from % matrix.len()][to % matrix.len()] / 2.0;
        let median = cell(&self.rtt_ms);
        let spread = self.rtt_p90_ms.as_ref().map_or(0.0, |tails| (cell(tails) - median).max(0.0));
        let millis = median - spread * (2.0 * luck).ln() / 5f64.ln();
        Duration::from_secs_f64(millis.max(0.0) / 1000.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_match_the_measured_median_and_tail() {
        let aws = Network::aws();
        aws.check().unwrap();
        let round_trip_ms = |luck| (aws.delay(13, 1, luck).as_secs_f64() * 20_000.0).round() / 10.0;
        assert_eq!([round_trip_ms(0.5), round_trip_ms(0.1)], [64.4, 69.3]);
    }
}
