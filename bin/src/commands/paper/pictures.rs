//! The paper's two figures with its own points beside ours, and two more.

use hammerhead_testkit::plots::{Figure, Series};
use hammerhead_testkit::secs;

use super::findings::Findings;
use super::plan::{
    EXECUTION_TIME, Experiment, INCIDENT, INCIDENT_DELAY, MBIT_PER_SECOND, Protocol, Setting,
};
use super::published;

fn label(protocol: Protocol) -> &'static str {
    match protocol {
        Protocol::Bullshark => "preset bullshark",
        Protocol::Paper => "preset paper",
        Protocol::Default => "our default",
    }
}

impl Findings<'_> {
    /// Those that there are runs for, each with the name of its file.
    pub(crate) fn pictures(&self) -> Vec<(&'static str, Figure)> {
        let execution = format!("a transaction executes in {EXECUTION_TIME:?}");
        let bandwidth = format!("each validator sends {MBIT_PER_SECOND} Mbit/s");
        let healthy = |setting: &Setting| setting.is_on_curve() && setting.crashed == 0;
        let crashed = |setting: &Setting| setting.is_on_curve() && setting.crashed > 0;
        let narrow = |setting: &Setting| setting.experiment == Experiment::Bandwidth;
        let pictures = [
            ("no-faults", self.curves("Without faults", &execution, healthy)),
            ("crashes", self.curves("With a third of the validators crashed", &execution, crashed)),
            ("bandwidth", self.curves("When bandwidth is the limit", &bandwidth, narrow)),
            ("incident", self.incident_setting().map(|setting| self.over_time(setting))),
        ];
        pictures.into_iter().filter_map(|(name, picture)| Some((name, picture?))).collect()
    }

    /// Latency by throughput, with a panel for each committee.
    fn curves(&self, title: &str, limit: &str, wanted: fn(&Setting) -> bool) -> Option<Figure> {
        let settings: Vec<Setting> = self.settings.iter().copied().filter(wanted).collect();
        let note = format!(
            "Solid lines are simulated: 13 AWS regions; {limit}. Bars are one standard deviation."
        );
        let mut figure = Figure::latency_by_throughput(title).note(note).ceiling(secs(12));
        let committee = |setting: &Setting| (setting.validators, setting.crashed);
        for loads in settings.chunk_by(|one, other| committee(one) == committee(other)) {
            let (validators, crashed) = committee(&loads[0]);
            let simulated = |protocol| {
                loads.iter().fold(Series::new(label(protocol)), |line, setting| {
                    line.point(self.results.reports(&setting.name(protocol)))
                })
            };
            let mut lines = Vec::from(Protocol::ALL.map(simulated));
            for (protocol, name) in [
                (Protocol::Bullshark, "Bullshark as published"),
                (Protocol::Paper, "HammerHead as published"),
            ] {
                let curve = published::curve(protocol, validators, crashed);
                if loads[0].is_on_curve() && !curve.is_empty() {
                    let points = curve.iter().map(|point| (point.throughput, point.latency_ms));
                    lines.push(Series::reference(name, label(protocol), points));
                }
            }
            let title = match crashed {
                0 => format!("{validators} validators"),
                _ => format!("{validators} validators, {crashed} crashed"),
            };
            figure = figure.panel(title, lines);
        }
        (!settings.is_empty()).then_some(figure)
    }

    fn over_time(&self, setting: Setting) -> Figure {
        let Setting { validators, load, .. } = setting;
        let line = |protocol: Protocol| {
            Series::over_time(label(protocol), self.results.reports(&setting.name(protocol)))
        };
        Figure::latency_over_time("A tenth of the validators turn slow")
            .note(format!(
                "Simulated, 13 AWS regions; {validators} validators at {load} tx/s. The mean for \
                 the transactions sent in each second."
            ))
            .shade(format!("{} validators send {INCIDENT_DELAY:?} late", validators / 10), INCIDENT)
            .panel("", Protocol::ALL.map(line))
    }
}
