//! The paper's claims, and the rule by which each is judged.

use super::findings::Findings;
use super::plan::{LIGHT_LOAD, OVERLOAD, Protocol, Setting, a_third_of, heavy_load};
use super::published;
use crate::output::Table;
use crate::trials::{Spread, Unit};

/// A figure that is worse than the paper's own points by no more than this share matches them.
const TOLERANCE: f64 = 0.1;

#[derive(Clone, Copy)]
enum Quantity {
    Latency,
    /// Under an overload.
    Throughput,
}

/// What a figure of the paper's protocol is held against.
#[derive(Clone, Copy)]
enum Comparison {
    RatioToBullsharkWithoutFaults,
    RatioToBullsharkUnderCrashes,
    RatioToItselfWithoutFaults,
    SecondsAboveItselfWithoutFaults,
}

struct Claim {
    words: &'static str,
    quantity: Quantity,
    comparison: Comparison,
    /// The most that a latency may come to, or the least for a throughput.
    bound: f64,
}

/// "No throughput is lost" allows 5%, since commits fall unevenly into the time that is measured.
const CLAIMS: [Claim; 6] = [
    Claim {
        words: "without faults, latency is at most 0.9 of Bullshark's",
        quantity: Quantity::Latency,
        comparison: Comparison::RatioToBullsharkWithoutFaults,
        bound: 0.9,
    },
    Claim {
        words: "under crashes, latency is at most 0.5 of Bullshark's",
        quantity: Quantity::Latency,
        comparison: Comparison::RatioToBullsharkUnderCrashes,
        bound: 0.5,
    },
    Claim {
        words: "crashes add at most 0.5 s",
        quantity: Quantity::Latency,
        comparison: Comparison::SecondsAboveItselfWithoutFaults,
        bound: 0.5,
    },
    Claim {
        words: "without faults, throughput is Bullshark's (at least 0.95 of it)",
        quantity: Quantity::Throughput,
        comparison: Comparison::RatioToBullsharkWithoutFaults,
        bound: 0.95,
    },
    Claim {
        words: "under crashes, throughput is at least 1.25 of Bullshark's",
        quantity: Quantity::Throughput,
        comparison: Comparison::RatioToBullsharkUnderCrashes,
        bound: 1.25,
    },
    Claim {
        words: "crashes cost no throughput (at least 0.95 is left)",
        quantity: Quantity::Throughput,
        comparison: Comparison::RatioToItselfWithoutFaults,
        bound: 0.95,
    },
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Verdict {
    Holds,
    /// It misses the bound, but is about as good as the paper's own points.
    MatchesThePoints,
    DoesNotHold,
}

impl Claim {
    fn loads(&self, validators: u16) -> Vec<u64> {
        match self.quantity {
            Quantity::Latency => vec![LIGHT_LOAD, heavy_load(validators)],
            Quantity::Throughput => vec![OVERLOAD],
        }
    }

    /// What the claim is about, from the latencies or throughputs that `measured` gives.
    fn figure(
        &self,
        protocol: Protocol,
        healthy: Setting,
        measured: impl Fn(Protocol, Setting) -> Spread,
    ) -> Spread {
        let crashed = Setting { crashed: a_third_of(healthy.validators), ..healthy };
        let to_bullshark =
            |setting| measured(protocol, setting).ratio_to(&measured(Protocol::Bullshark, setting));
        let (with, without) = (measured(protocol, crashed), measured(protocol, healthy));
        match self.comparison {
            Comparison::RatioToBullsharkWithoutFaults => to_bullshark(healthy),
            Comparison::RatioToBullsharkUnderCrashes => to_bullshark(crashed),
            Comparison::RatioToItselfWithoutFaults => with.ratio_to(&without),
            Comparison::SecondsAboveItselfWithoutFaults => {
                with.paired(&without, |with_ms, without_ms| (with_ms - without_ms) / 1000.0)
            }
        }
    }

    /// `published` is not a number where the paper has no point, and then nothing matches it.
    fn verdict(&self, ours: f64, published: f64) -> Verdict {
        let (holds, matches) = match self.quantity {
            Quantity::Latency => (ours <= self.bound, ours <= published * (1.0 + TOLERANCE)),
            Quantity::Throughput => (ours >= self.bound, ours >= published * (1.0 - TOLERANCE)),
        };
        match (holds, matches) {
            (true, _) => Verdict::Holds,
            (false, true) => Verdict::MatchesThePoints,
            (false, false) => Verdict::DoesNotHold,
        }
    }
}

impl Findings<'_> {
    /// Each claim on each committee and at each load that it was tried on.
    pub(crate) fn claims(&self) -> Table<7> {
        let mut table = Table::with_header([
            "the paper says",
            "validators",
            "tx/s",
            "its own points",
            "`paper`",
            "verdict on `paper`",
            "default",
        ]);
        for claim in &CLAIMS {
            let simulated = |protocol, setting: Setting| match claim.quantity {
                Quantity::Latency => self.results.latency(&setting.name(protocol)),
                Quantity::Throughput => self.throughput_of(protocol, setting),
            };
            let in_the_paper = |protocol, setting| match claim.quantity {
                Quantity::Latency => published::latency_ms(protocol, setting).into_iter().collect(),
                Quantity::Throughput => published::peak(protocol, setting).into_iter().collect(),
            };
            let is_tried = |setting: &&Setting| {
                let is_healthy = setting.is_on_curve() && setting.crashed == 0;
                is_healthy && claim.loads(setting.validators).contains(&setting.load)
            };
            for (row, &setting) in self.settings.iter().filter(is_tried).enumerate() {
                let published = claim.figure(Protocol::Paper, setting, in_the_paper);
                let [paper, default] = [Protocol::Paper, Protocol::Default]
                    .map(|protocol| claim.figure(protocol, setting, simulated));
                let verdict = match claim.verdict(paper.mean(), published.mean()) {
                    Verdict::Holds => "holds",
                    Verdict::MatchesThePoints => "matches its points",
                    Verdict::DoesNotHold => "does not hold",
                };
                table.row([
                    &if row == 0 { claim.words } else { "" },
                    &setting.validators,
                    &Unit::Whole.show(setting.load as f64),
                    &published.show(Unit::Hundredths),
                    &paper.show(Unit::Hundredths),
                    &verdict,
                    &default.show(Unit::Hundredths),
                ]);
            }
        }
        table
    }
}

#[cfg(test)]
mod tests {
    use super::super::plan::{self, Experiment};
    use super::*;
    use crate::trials::Results;

    #[test]
    fn a_verdict_goes_by_the_bound_and_then_by_the_published_points() {
        let (latency, throughput) = (&CLAIMS[1], &CLAIMS[4]);
        let verdicts = [Verdict::Holds, Verdict::MatchesThePoints, Verdict::DoesNotHold];
        assert_eq!([0.5, 0.65, 0.67].map(|ours| latency.verdict(ours, 0.6)), verdicts);
        assert_eq!([1.25, 1.09, 1.07].map(|ours| throughput.verdict(ours, 1.2)), verdicts);
        assert_eq!(latency.verdict(0.51, f64::NAN), Verdict::DoesNotHold);
    }

    #[test]
    fn each_claim_compares_the_runs_that_it_is_about() {
        let settings = plan::settings(&Experiment::USUAL, &[10]);
        let results = Results::invented(&plan::trials(&settings, Some(1)), |trial, _, report| {
            let has = |word| trial.name.contains(word);
            (report.latency_ms.mean, report.throughput) = match (has("bullshark"), has("crashed3"))
            {
                (true, false) => (2000.0, 4000.0),
                (true, true) => (5000.0, 2000.0),
                (false, false) => (1000.0, 3600.0),
                (false, true) => (3000.0, 2700.0),
            };
        });
        let table = Findings { settings, results: &results }.claims().to_markdown();
        for row in [
            "0.9 of Bullshark's | 10 | 1,000 | 0.82 | 0.50 | holds |",
            "0.5 of Bullshark's | 10 | 1,000 | 0.60 | 0.60 | matches its points |",
            "|  | 10 | 3,000 | 0.41 | 0.60 | does not hold |",
            "0.5 s | 10 | 1,000 | 0.41 | 2.00 | does not hold |",
            "0.95 of it) | 10 | 5,000 | 1.00 | 0.90 | matches its points |",
            "1.25 of Bullshark's | 10 | 5,000 | 1.19 | 1.35 | holds |",
            "is left) | 10 | 5,000 | 1.00 | 0.75 | does not hold |",
        ] {
            assert!(table.contains(row), "{row}\n{table}");
        }
    }
}
