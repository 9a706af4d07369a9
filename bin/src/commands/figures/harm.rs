//! What faulty validators cost the clients of honest ones, under the default policy.

use std::ops::Range;
use std::time::Duration;

use hammerhead_testkit::{Fault, Network, Scenario, secs};

use super::page::Block;
use crate::failure::Outcome;
use crate::output::{self, Table};
use crate::trials::{Results, Spread, Trial, Unit};

const SEEDS: u64 = 2;

/// A kind of fault, and perhaps one more key of its table with that key's value.
#[derive(Clone, Copy)]
struct Harm(&'static str, Option<(&'static str, &'static str)>);

/// What the others are held against.
const CRASH: Harm = Harm("crash", None);
const HARMS: [Harm; 27] = [
    CRASH,
    Harm("late-leader", Some(("delay", "'10ms'"))),
    Harm("late-leader", Some(("delay", "'50ms'"))),
    Harm("late-leader", Some(("delay", "'200ms'"))),
    Harm("late-leader", Some(("delay", "'400ms'"))),
    Harm("late-leader", Some(("delay", "'900ms'"))),
    Harm("late-leader", Some(("delay", "'2s'"))),
    Harm("equivocate", None),
    Harm("withhold-votes", None),
    Harm("withhold-batches", None),
    Harm("shun-leader", None),
    Harm("bad-signatures", None),
    Harm("bad-votes", None),
    Harm("twin", None),
    Harm("selective", None),
    Harm("slow-server", None),
    Harm("bloat", None),
    Harm("replay-batches", None),
    Harm("stray-batches", None),
    Harm("private-batches", None),
    Harm("carry-nothing", None),
    Harm("adopt-flood", Some(("batches", "32"))),
    Harm("flood", Some(("per_second", "1000"))),
    Harm("slow", Some(("delay", "'400ms'"))),
    Harm("loss", Some(("rate", "0.3"))),
    Harm("partition", None),
    Harm("clock-skew", Some(("offset", "'-1h'"))),
];

/// A network, and who is faulty on it for how long.
struct Testbed {
    network: &'static str,
    validators: u16,
    faulty: &'static [u16],
    duration: Duration,
}

const TESTBEDS: [Testbed; 2] = [
    Testbed { network: "aws", validators: 10, faulty: &[0, 3, 7], duration: secs(30) },
    Testbed { network: "lan", validators: 4, faulty: &[3], duration: secs(10) },
];

/// Near and far validators, together and apart.
const CRASHED_SETS: [[u16; 3]; 4] = [[0, 1, 2], [0, 3, 7], [4, 5, 9], [7, 8, 9]];
const JUST_AFTER_THE_CRASH: Range<Duration> = secs(5)..secs(35);
const LONG_AFTER_THE_CRASH: Range<Duration> = secs(35)..secs(50);

impl Harm {
    fn name(self, testbed: &Testbed) -> String {
        let value = self.1.map(|(_, value)| format!("-{}", value.trim_matches('\'')));
        format!("{}-{}{}", testbed.network, self.0, value.unwrap_or_default())
    }

    fn label(self) -> String {
        let key = self.1.map(|(key, value)| format!(", `{key}` {}", value.trim_matches('\'')));
        format!("`{}`{}", self.0, key.unwrap_or_default())
    }

    /// It goes by way of a file, since only a file can set every key of a fault.
    fn scenario(self, testbed: &Testbed) -> Outcome<Scenario> {
        let Testbed { network, validators, faulty, duration } = *testbed;
        let key = self.1.map(|(key, value)| format!("{key} = {value}")).unwrap_or_default();
        let fault = format!("kind = '{}'\nvalidators = {faulty:?}\nat = '2s'\n{key}", self.0);
        let file = tempfile::NamedTempFile::new()?;
        output::write_file(file.path(), format!("network = '{network}'\n[[fault]]\n{fault}"))?;
        let honest = (0..validators).filter(|validator| !faulty.contains(validator));
        let scenario = Scenario::from_file(file.path())?.resize(validators).load(100);
        // The faults that fill headers and windows would take hours at the default sizes.
        Ok(scenario.load_to(honest).warmup(secs(2)).duration(duration).parameters(|limits| {
            (limits.max_transaction_bytes, limits.max_header_bytes) = (4 << 10, 64 << 10);
            limits.dedup_window = 10_000;
        }))
    }
}

fn crash_name([a, b, c]: [u16; 3]) -> String {
    format!("after-crash-{a}-{b}-{c}")
}

pub(super) fn trials() -> Outcome<Vec<Trial>> {
    let mut trials = Vec::new();
    for testbed in &TESTBEDS {
        for harm in HARMS {
            let (name, scenario) = (harm.name(testbed), harm.scenario(testbed)?);
            trials.push(Trial { name, scenario, seeds: SEEDS });
        }
    }
    trials.extend(CRASHED_SETS.map(|crashed| {
        let scenario = Scenario::validators(10).network(Network::aws()).load(50);
        let crash = Fault::crash(crashed).at(JUST_AFTER_THE_CRASH.start);
        let scenario = scenario.duration(LONG_AFTER_THE_CRASH.end).fault(crash);
        Trial { name: crash_name(crashed), scenario, seeds: SEEDS }
    }));
    Ok(trials)
}

pub(super) fn blocks(results: &Results) -> Vec<Block> {
    vec![Block::new("after-crash", after_crash(results)), Block::new("harm", costs(results))]
}

fn after_crash(results: &Results) -> String {
    let runs = CRASHED_SETS.into_iter().flat_map(|crashed| results.records(&crash_name(crashed)));
    let ratios: Spread = runs
        .map(|run| {
            run.latency_within(&JUST_AFTER_THE_CRASH) / run.latency_within(&LONG_AFTER_THE_CRASH)
        })
        .collect();
    let [first, later] =
        [JUST_AFTER_THE_CRASH, LONG_AFTER_THE_CRASH].map(|span| (span.end - span.start).as_secs());
    format!(
        "Over {} runs with {} sets of crashed validators, the mean latency of the first {first} s \
         is\n{} times that of the {later} s after them.",
        ratios.seeds(),
        CRASHED_SETS.len(),
        ratios.show(Unit::Hundredths),
    )
}

fn costs(results: &Results) -> String {
    let latency = |harm: Harm, testbed: &Testbed| results.latency(&harm.name(testbed));
    let ratio = |harm, testbed: &Testbed| latency(harm, testbed).ratio_to(&latency(CRASH, testbed));
    let [aws, lan] = &TESTBEDS;
    let mut table = Table::with_header(["fault", "`aws`, ms", "ratio", "`lan`, ms", "ratio"]);
    for harm in HARMS {
        table.row([
            &harm.label(),
            &Unit::Whole.show(latency(harm, aws).mean()),
            &ratio(harm, aws).show(Unit::Hundredths),
            &Unit::Whole.show(latency(harm, lan).mean()),
            &ratio(harm, lan).show(Unit::Hundredths),
        ]);
    }
    let [on_aws, on_lan] = [aws, lan].map(|testbed| {
        let mean = |harm: &Harm| ratio(*harm, testbed).mean();
        let worst = HARMS.into_iter().max_by(|one, other| mean(one).total_cmp(&mean(other)));
        worst.unwrap_or(CRASH).label()
    });
    format!(
        "Over {} seeds, the dearest fault on `aws` is {on_aws}. On `lan` it is {on_lan}.\n\n{}",
        latency(CRASH, aws).seeds(),
        table.to_markdown()
    )
}
