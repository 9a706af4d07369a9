//! Figures of [`Report`]s, as SVG.
//!
//! ```
//! use hammerhead_testkit::plots::{Figure, Series};
//! use hammerhead_testkit::{Scenario, secs};
//!
//! let mut series = Series::new("4 validators");
//! for load in [100, 1000] {
//!     let scenario = Scenario::validators(4).load(load).duration(secs(2));
//!     series = series.point([&scenario.simulate(1)?, &scenario.simulate(2)?]);
//! }
//! let svg = Figure::latency_by_throughput("Simulated").panel("", [series]).to_svg()?;
//! assert!(svg.contains("4 validators"));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod draw;

use std::ops::Range;
use std::time::Duration;

use crate::Report;

/// A figure that could not be drawn.
#[derive(Debug, thiserror::Error)]
#[error("cannot draw the figure: {0}")]
pub struct PlotError(String);

#[derive(Debug, Clone, Copy, PartialEq)]
struct Point {
    x: f64,
    latency_ms: f64,
    stdev_ms: f64,
}

/// One line of a figure. Lines with the same name have the same colour in every panel.
#[derive(Debug, Clone)]
#[must_use]
pub struct Series {
    name: String,
    points: Vec<Point>,
    /// For a reference, the name of the series that it is to be compared with.
    counterpart: Option<String>,
}

impl Series {
    /// A line without points.
    pub fn new(name: impl Into<String>) -> Self {
        Self { name: name.into(), points: Vec::new(), counterpart: None }
    }

    /// Someone else's measurements, as pairs of a throughput and a latency in milliseconds. They
    /// are drawn dashed, in the colour of the series called `counterpart`.
    pub fn reference(
        name: impl Into<String>,
        counterpart: impl Into<String>,
        points: impl IntoIterator<Item = (f64, f64)>,
    ) -> Self {
        let points =
            points.into_iter().map(|(x, latency_ms)| Point { x, latency_ms, stdev_ms: 0.0 });
        Self { name: name.into(), points: points.collect(), counterpart: Some(counterpart.into()) }
    }

    /// Adds a point for repeated `runs` of one load: their mean throughput, and the mean and
    /// standard deviation of their transactions' latency. Runs that confirmed nothing are left out.
    pub fn point<'a>(mut self, runs: impl IntoIterator<Item = &'a Report>) -> Self {
        let runs: Vec<&Report> = runs.into_iter().filter(|run| run.committed > 0).collect();
        let over_runs = |value: &dyn Fn(&Report) -> f64| mean(runs.iter().map(|run| value(run)));
        let point = || {
            let latency_ms = over_runs(&|run| run.latency_ms.mean)?;
            let variance = over_runs(&|run| {
                run.latency_ms.stdev.powi(2) + (run.latency_ms.mean - latency_ms).powi(2)
            })?;
            Some(Point {
                x: over_runs(&|run| run.throughput)?,
                latency_ms,
                stdev_ms: variance.sqrt(),
            })
        };
        self.points.extend(point());
        self
    }

    /// The latency of the transactions that were due in each second, averaged over `runs`.
    pub fn over_time<'a>(
        name: impl Into<String>,
        runs: impl IntoIterator<Item = &'a Report>,
    ) -> Self {
        let runs: Vec<_> = runs.into_iter().map(|run| &run.history.latency_by_second).collect();
        let point = |second: usize| {
            let latency_ms = mean(runs.iter().filter_map(|run| *run.get(second)?))?;
            Some(Point { x: second as f64 + 0.5, latency_ms, stdev_ms: 0.0 })
        };
        let seconds = runs.iter().map(|run| run.len()).max().unwrap_or(0);
        Self { points: (0..seconds).filter_map(point).collect(), ..Self::new(name) }
    }
}

pub(crate) fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let (count, sum) = values.into_iter().fold((0, 0.0), |(n, sum), value| (n + 1, sum + value));
    (count > 0).then(|| sum / f64::from(count))
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Across {
    Throughput,
    Time,
}

#[derive(Debug, Clone)]
struct Panel {
    title: String,
    series: Vec<Series>,
}

/// Panels side by side, with the same axes and one legend.
#[derive(Debug, Clone)]
#[must_use]
pub struct Figure {
    across: Across,
    title: String,
    note: String,
    panels: Vec<Panel>,
    shaded: Vec<(String, Range<Duration>)>,
    ceiling: Option<Duration>,
}

impl Figure {
    /// For series that were built with [`Series::point`]. The bars are one standard deviation.
    pub fn latency_by_throughput(title: impl Into<String>) -> Self {
        Self {
            across: Across::Throughput,
            title: title.into(),
            note: String::new(),
            panels: Vec::new(),
            shaded: Vec::new(),
            ceiling: None,
        }
    }

    /// For series from [`Series::over_time`].
    pub fn latency_over_time(title: impl Into<String>) -> Self {
        Self { across: Across::Time, ..Self::latency_by_throughput(title) }
    }

    /// A line of small print under the title.
    pub fn note(self, note: impl Into<String>) -> Self {
        Self { note: note.into(), ..self }
    }

    /// Adds a panel, whose title may be empty.
    pub fn panel(
        mut self,
        title: impl Into<String>,
        series: impl IntoIterator<Item = Series>,
    ) -> Self {
        self.panels.push(Panel { title: title.into(), series: series.into_iter().collect() });
        self
    }

    /// Marks a span of a figure over time.
    pub fn shade(mut self, label: impl Into<String>, span: Range<Duration>) -> Self {
        self.shaded.push((label.into(), span));
        self
    }

    /// Ends the latency axis here at the latest. Lines that go higher leave through the top.
    pub fn ceiling(self, latency: Duration) -> Self {
        Self { ceiling: Some(latency), ..self }
    }

    /// The figure, on a white ground of its own so that it can be read on a dark page.
    pub fn to_svg(&self) -> Result<String, PlotError> {
        draw::svg(self).map_err(|error| PlotError(error.to_string()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Latency;

    fn run(throughput: f64, mean: f64, stdev: f64) -> Report {
        let latency_ms = Latency { mean, stdev, ..Latency::default() };
        Report { committed: 1, throughput, latency_ms, ..Report::default() }
    }

    #[test]
    fn a_point_pools_the_runs_that_confirmed_something() {
        let runs = [run(90.0, 10.0, 3.0), run(110.0, 18.0, 3.0), Report::default()];
        let series = Series::new("").point(&runs).point(&runs[2..]);
        assert_eq!(series.points, [Point { x: 100.0, latency_ms: 14.0, stdev_ms: 5.0 }]);
    }

    #[test]
    fn names_stay_text_and_an_empty_figure_is_drawn() {
        let series = Series::new("<script>").point([&run(1.0, f64::NAN, 0.0)]);
        let svg = Figure::latency_by_throughput("a & b").panel("", [series]).to_svg().unwrap();
        assert!(svg.contains("&lt;script&gt;") && svg.contains("a &amp; b"), "{svg}");
        assert!(Figure::latency_over_time("nothing").to_svg().unwrap().contains("nothing"));
    }
}
