//! `hammerhead run`.

use std::path::PathBuf;

use hammerhead_actors::config::NodeConfig;
use hammerhead_actors::{NodeBuilder, NodeError};

use crate::failure::{BadInput, Failure, Outcome};
use crate::flags::TuningFlags;
use crate::process;
use crate::program::Program;

/// Run one validator or observer, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hammerhead run --config net/validator-0/node.toml")]
pub(crate) struct Args {
    /// The node's config, as `genesis` or `keygen` wrote it
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    tuning: TuningFlags,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let mut config = NodeConfig::load(&self.config).bad_input()?;
        self.tuning.apply(&mut config.tuning)?;
        let (logger, _flush) = config.log.start()?;
        process::raise_open_file_limit();
        let builder = program.node(&config, &self.config)?;
        process::runtime()?.block_on(serve(builder.logger(logger)))
    }
}

async fn serve(builder: NodeBuilder) -> Outcome {
    let stop = process::stop_signal()?;
    let node = builder.start().await.map_err(|error| match error {
        NodeError::Setup(cause) => Failure::input(cause),
        other => other.into(),
    })?;
    tokio::select! {
        ended = node.stopped() => Ok(ended?),
        () = stop => Ok(node.shutdown().await?),
    }
}
