//! `hammerhead resume`.

use std::path::PathBuf;

use hammerhead_actors::config::NodeConfig;
use hammerhead_actors::maintenance::ResumeError;
use hammerhead_protocol::ValidatorId;

use super::repair::{Steps, lock};
use crate::failure::{BadInput, Failure, Outcome};
use crate::output::Output;

/// Let a network go on that has stalled because too many validators lost their data
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hammerhead resume --config net/validator-0/node.toml --lost 2,3 --may-sign-twice

1. Run every node that still exists, observers too, until all show the same round.
2. Stop every validator. Run this command for each with the same --lost and no other flag, and see
   that all print the same first line.
3. Run it for each with --may-sign-twice, and start them again.

A validator that lost its data may then sign a second header for the last round, and the others may
vote for it. A node that was absent in step 1 may hold the first, and then no longer agrees.")]
pub(crate) struct Args {
    /// The config of a stopped validator
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The validators that have lost their data or are gone for good, by number
    #[arg(long, value_name = "N,…", required = true, value_delimiter = ',')]
    lost: Vec<u16>,
    /// Do it; without this, the command only says what it would do
    #[arg(long)]
    may_sign_twice: bool,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        let lost: Vec<_> = self.lost.iter().copied().map(ValidatorId).collect();
        let config = NodeConfig::load(&self.config).bad_input()?;
        let steps =
            lock(&config)?.resume(&lost, self.may_sign_twice).map_err(|error| match error {
                ResumeError::Store(error) => Failure::of_node(error.into()),
                other => Failure::Input(other.into()),
            })?;
        self.output.print(&Steps { steps }, Steps::lines)?;
        if self.may_sign_twice {
            return Ok(());
        }
        Err(Failure::Run(anyhow::anyhow!(
            "nothing was changed; read `resume --help`, and then add --may-sign-twice"
        )))
    }
}
