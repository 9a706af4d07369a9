//! The README's figures: the default's latency, and how it stands to the paper's protocols.

use hammerhead_testkit::{Network, Scenario};

use super::page::Block;
use crate::commands::paper::plan::{self, LIGHT_LOAD, Protocol, Setting, a_third_of};
use crate::commands::paper::published;
use crate::output::Table;
use crate::trials::{Results, Trial, Unit};

const SIZES: [u16; 2] = [10, 50];
const SEEDS: u64 = 3;

fn name(validators: u16, crashed: u16) -> String {
    format!("default-{validators}-crashed{crashed}")
}

/// The setting in which the README compares the three protocols.
fn compared() -> Setting {
    Setting::on_curve(10, 3, LIGHT_LOAD)
}

pub(super) fn trials() -> Vec<Trial> {
    let trial = |validators, crashed: u16| {
        let timing = Setting::on_curve(validators, crashed, LIGHT_LOAD);
        let scenario = Scenario::validators(validators)
            .crashed(crashed.into())
            .network(Network::aws())
            .load(LIGHT_LOAD)
            .warmup(timing.warmup(Protocol::Default))
            .duration(timing.duration(Protocol::Default));
        Trial { name: name(validators, crashed), scenario, seeds: SEEDS }
    };
    let dearest_first = SIZES.into_iter().rev();
    let defaults = dearest_first.flat_map(|size| [trial(size, 0), trial(size, a_third_of(size))]);
    defaults.chain(plan::trials(&[compared()], None)).collect()
}

pub(super) fn block(results: &Results) -> Block {
    let mut table = Table::with_header(["validators", "none crashed", "a third crashed"]);
    for size in SIZES {
        let cell = |crashed| results.latency(&name(size, crashed)).show(Unit::Whole);
        table.row([&size, &cell(0), &cell(a_third_of(size))]);
    }
    let latency = |protocol| results.latency(&compared().name(protocol));
    let [paper, default] = [Protocol::Paper, Protocol::Default].map(|protocol| {
        latency(protocol).ratio_to(&latency(Protocol::Bullshark)).show(Unit::Hundredths)
    });
    let in_the_paper = |protocol| published::latency_ms(protocol, compared()).unwrap_or(f64::NAN);
    let published = in_the_paper(Protocol::Paper) / in_the_paper(Protocol::Bullshark);
    let text = format!(
        "{}\nWith three of ten validators crashed, the HammerHead paper measured {published:.2} of \
         Bullshark's latency.\nIts protocol has {paper} here, and our default has {default}.",
        table.to_markdown()
    );
    Block::new("headline", text)
}
