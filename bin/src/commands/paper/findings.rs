//! All runs together, as tables.

use hammerhead_testkit::{Latency, Report};

use super::plan::{
    Experiment, INCIDENT, INCIDENT_END, INCIDENT_WARMUP, OVERLOAD, Protocol, Setting,
};
use super::published;
use crate::output::Table;
use crate::trials::{Results, Spread, Unit};

/// The results of the trials of some settings.
pub(crate) struct Findings<'a> {
    pub(crate) settings: Vec<Setting>,
    pub(crate) results: &'a Results,
}

impl Findings<'_> {
    pub(super) fn throughput_of(&self, protocol: Protocol, setting: Setting) -> Spread {
        self.results.spread(&setting.name(protocol), |report| report.throughput)
    }

    pub(super) fn incident_setting(&self) -> Option<Setting> {
        self.settings.iter().copied().find(|setting| setting.experiment == Experiment::Incident)
    }

    pub(super) fn to_csv(&self) -> String {
        let mut csv = String::from(
            "experiment,validators,crashed,protocol,load,seed,throughput,mean_ms,stdev_ms,p50_ms,\
             p95_ms,p99_ms,refused,commits,skipped_leaders,skipped_after_first_swap\n",
        );
        let with_protocols = |&setting: &Setting| Protocol::ALL.map(|protocol| (setting, protocol));
        for (setting, protocol) in self.settings.iter().flat_map(with_protocols) {
            let Setting { experiment, validators, crashed, load } = setting;
            for (seed, record) in self.results.records(&setting.name(protocol)).iter().enumerate() {
                let Report { throughput, refused, commits, skipped_leaders, .. } = record.report;
                let Latency { mean, stdev, p50, p95, p99, .. } = record.report.latency_ms;
                csv += &format!(
                    "{experiment},{validators},{crashed},{protocol},{load},{seed},{throughput},\
                     {mean},{stdev},{p50},{p95},{p99},{refused},{commits},{skipped_leaders},{}\n",
                    record.skipped_after_first_swap
                );
            }
        }
        csv
    }

    /// A table for each experiment that ran.
    pub(super) fn summary(&self) -> String {
        fn section<const N: usize>(title: &str, table: Table<N>) -> String {
            if table.has_rows() { format!("{title}\n{table}\n") } else { String::new() }
        }
        [
            section("The paper's claims", self.claims()),
            section("Mean latency, in ms", self.latency()),
            section("Peak tx/s, limited by execution", self.peak(Experiment::Throughput)),
            section("Peak tx/s, limited by bandwidth", self.peak(Experiment::Bandwidth)),
            section("Mean latency around the incident, in ms", self.incident()),
            "`bullshark`, `paper` and the default are simulated. Brackets give the range over the \
             seeds.\n"
                .into(),
        ]
        .concat()
    }

    /// The mean latency at each load short of an overload.
    pub(crate) fn latency(&self) -> Table<9> {
        let settings = self.settings.iter().filter(|it| it.is_on_curve() && it.load < OVERLOAD);
        let simulated = |protocol, setting: Setting| self.results.latency(&setting.name(protocol));
        side_by_side(settings, published::latency_ms, simulated)
    }

    /// The throughput under an overload.
    pub(crate) fn peak(&self, experiment: Experiment) -> Table<9> {
        let settings =
            self.settings.iter().filter(|it| it.experiment == experiment && it.load == OVERLOAD);
        let published = |protocol, setting: Setting| {
            published::peak(protocol, setting).filter(|_| setting.is_on_curve())
        };
        side_by_side(settings, published, |protocol, it| self.throughput_of(protocol, it))
    }

    pub(crate) fn incident(&self) -> Table<4> {
        let mut table = Table::with_header(["", "`bullshark`", "`paper`", "default"]);
        let Some(setting) = self.incident_setting() else { return table };
        for (phase, span) in [
            ("before", INCIDENT_WARMUP..INCIDENT.start),
            ("during", INCIDENT),
            ("after", INCIDENT.end..INCIDENT_END),
        ] {
            let [bullshark, paper, default] = Protocol::ALL.map(|protocol| {
                let records = self.results.records(&setting.name(protocol)).iter();
                records.map(|run| run.latency_within(&span)).collect::<Spread>().show(Unit::Whole)
            });
            table.row([&phase, &bullshark, &paper, &default]);
        }
        table
    }
}

/// The paper's figures beside ours.
fn side_by_side<'a>(
    settings: impl Iterator<Item = &'a Setting>,
    published: impl Fn(Protocol, Setting) -> Option<f64>,
    simulated: impl Fn(Protocol, Setting) -> Spread,
) -> Table<9> {
    let mut table = Table::with_header([
        "validators",
        "crashed",
        "offered tx/s",
        "its Bullshark",
        "its HammerHead",
        "`bullshark`",
        "`paper`",
        "default",
        "seeds",
    ]);
    for &setting in settings {
        let theirs = |protocol| Unit::Whole.show(published(protocol, setting).unwrap_or(f64::NAN));
        let ours = |protocol| simulated(protocol, setting).show(Unit::Whole);
        table.row([
            &setting.validators,
            &setting.crashed,
            &Unit::Whole.show(setting.load as f64),
            &theirs(Protocol::Bullshark),
            &theirs(Protocol::Paper),
            &ours(Protocol::Bullshark),
            &ours(Protocol::Paper),
            &ours(Protocol::Default),
            &simulated(Protocol::Default, setting).seeds(),
        ]);
    }
    table
}
