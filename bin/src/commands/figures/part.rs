//! The groups of figures that can be made by themselves.

use std::fmt;
use std::path::Path;

use clap::ValueEnum;
use hammerhead_testkit::plots::Figure;

use super::page::Block;
use super::{harm, headline, policies, topologies};
use crate::commands::paper::Scale;
use crate::commands::paper::findings::Findings;
use crate::commands::paper::plan::{self, Experiment, Setting};
use crate::failure::Outcome;
use crate::trials::{Results, Trial};

#[derive(Debug, Clone, Copy, PartialEq, Eq, ValueEnum)]
pub(super) enum Part {
    /// The README's latencies
    Headline,
    /// Each leader policy under faults
    Policies,
    /// The policies' parameters
    Parameters,
    /// The time just after a crash, and what a faulty third can cost
    Harm,
    /// Relaying on slow links
    Topologies,
    /// The paper's experiments, for which alone `--validators` counts
    Paper,
}

impl fmt::Display for Part {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&format!("{self:?}").to_lowercase())
    }
}

impl Part {
    pub(super) fn page(self) -> &'static str {
        match self {
            Self::Headline => "README.md",
            Self::Policies | Self::Parameters | Self::Harm => "docs/policies.md",
            Self::Topologies => "docs/topologies.md",
            Self::Paper => "docs/paper.md",
        }
    }

    pub(super) fn trials(self, root: &Path, scale: &Scale) -> Outcome<Vec<Trial>> {
        match self {
            Self::Headline => Ok(headline::trials()),
            Self::Policies => policies::trials(root),
            Self::Parameters => policies::parameter_trials(root),
            Self::Harm => harm::trials(),
            Self::Topologies => topologies::trials(),
            Self::Paper => Ok(plan::trials(&paper_settings(scale), None)),
        }
    }

    pub(super) fn blocks(self, scale: &Scale, results: &Results) -> Vec<Block> {
        match self {
            Self::Headline => vec![headline::block(results)],
            Self::Policies => policies::blocks(results),
            Self::Parameters => policies::parameter_blocks(results),
            Self::Harm => harm::blocks(results),
            Self::Topologies => vec![topologies::block(results)],
            Self::Paper => {
                let findings = Findings { settings: paper_settings(scale), results };
                vec![
                    Block::new("claims", findings.claims().to_markdown()),
                    Block::new("latency", findings.latency().to_markdown()),
                    Block::new("throughput", findings.peak(Experiment::Throughput).to_markdown()),
                    Block::new("incident", findings.incident().to_markdown()),
                ]
            }
        }
    }

    pub(super) fn pictures(self, scale: &Scale, results: &Results) -> Vec<(&'static str, Figure)> {
        match self {
            Self::Paper => Findings { settings: paper_settings(scale), results }.pictures(),
            _ => Vec::new(),
        }
    }
}

fn paper_settings(scale: &Scale) -> Vec<Setting> {
    plan::settings(&Experiment::USUAL, &scale.validators)
}
