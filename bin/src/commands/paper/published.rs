//! What the paper's authors measured. `published.csv` has the points, and their source.

use super::plan::{Protocol, Setting};

const POINTS: &str = include_str!("published.csv");

/// One point of the paper's figures.
pub(super) struct Point {
    /// Unknown for an overload.
    load: Option<u64>,
    pub(super) throughput: f64,
    pub(super) latency_ms: f64,
}

/// The curve of `protocol` on a committee, by rising load. Empty if the paper has none.
pub(super) fn curve(protocol: Protocol, validators: u16, crashed: u16) -> Vec<Point> {
    let name = match protocol {
        Protocol::Bullshark => "bullshark",
        Protocol::Paper => "hammerhead",
        Protocol::Default => return Vec::new(),
    };
    let key = format!("{name},{validators},{crashed},");
    let point = |line: &str| {
        let mut cells = line.strip_prefix(&key)?.split(',');
        Some(Point {
            load: cells.next()?.parse().ok(),
            throughput: cells.next()?.parse().ok()?,
            latency_ms: cells.next()?.parse::<f64>().ok()? * 1000.0,
        })
    };
    POINTS.lines().filter_map(point).collect()
}

pub(crate) fn latency_ms(protocol: Protocol, setting: Setting) -> Option<f64> {
    let mut points = curve(protocol, setting.validators, setting.crashed).into_iter();
    points.find(|point| point.load == Some(setting.load)).map(|point| point.latency_ms)
}

/// The highest throughput on the curve that `setting` belongs to.
pub(super) fn peak(protocol: Protocol, setting: Setting) -> Option<f64> {
    let points = curve(protocol, setting.validators, setting.crashed).into_iter();
    points.map(|point| point.throughput).reduce(f64::max)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_point_is_read() {
        let committees = [(10, 0), (10, 3), (50, 0), (50, 16), (100, 0), (100, 33)];
        let of_protocol = |protocol| committees.map(|(n, f)| curve(protocol, n, f).len());
        let read: usize = Protocol::ALL.into_iter().flat_map(of_protocol).sum();
        assert_eq!(read, POINTS.lines().filter(|line| !line.starts_with('#')).count() - 1);

        let setting = Setting::on_curve(10, 3, 1000);
        assert_eq!(latency_ms(Protocol::Bullshark, setting), Some(4340.0));
        assert_eq!(peak(Protocol::Bullshark, setting), Some(3315.0));
    }
}
