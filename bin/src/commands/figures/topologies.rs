//! Each topology that relays, on very slow links.

use hammerhead_testkit::{Network, Scenario, Topology, secs};

use super::page::Block;
use crate::failure::Outcome;
use crate::output::Table;
use crate::trials::{Results, Trial, Unit};

/// Each with its number of validators.
const SHAPES: [(&str, u16); 4] = [("line", 4), ("star", 4), ("ring", 7), ("sentries", 4)];
const MBIT_PER_SECOND: f64 = 0.3;
const SEEDS: u64 = 3;

fn name(shape: &str) -> String {
    format!("slow-links-{shape}")
}

pub(super) fn trials() -> Outcome<Vec<Trial>> {
    let trial = |(shape, validators): (&str, u16)| {
        let stakes = (0..validators).map(|validator| 2 + u64::from(validator == 0));
        let scenario = Scenario::validators(validators)
            .topology(Topology::named(shape)?)
            .network(Network::lan().bandwidth(MBIT_PER_SECOND))
            .load(4)
            .tx_size(16)
            .change(secs(10), stakes)
            .duration(secs(20));
        Ok(Trial { name: name(shape), scenario, seeds: SEEDS })
    };
    SHAPES.into_iter().map(trial).collect()
}

pub(super) fn block(results: &Results) -> Block {
    let mut table = Table::with_header(["shape", "validators", "median latency, ms"]);
    for (shape, validators) in SHAPES {
        let median = results.spread(&name(shape), |report| report.latency_ms.p50);
        table.row([&format!("`{shape}`"), &validators, &median.show(Unit::Whole)]);
    }
    Block::new("topologies", table.to_markdown())
}
