//! `hammerhead run`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use hammerhead_actors::NodeBuilder;
use hammerhead_actors::config::{NodeConfig, read_committee};
use slog::{Logger, warn};

use super::repair;
use crate::failure::{BadInput, Failure, Outcome};
use crate::flags::TuningFlags;
use crate::process;
use crate::program::Program;

/// A terminal and a parent process may both pass on one Ctrl-C, which must count only once.
const SAME_SIGNAL_WITHIN: Duration = Duration::from_secs(1);

/// Run one validator or observer, until SIGTERM or Ctrl-C
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hammerhead run --config net/validator-0/node.toml

Exit status: 0 after a signal, 1 for a failure that may pass, 2 for a fault in the files, 3 for
damaged data, 4 if the node disagrees with its committee. Only after 1 is a restart of any use.")]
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
        let members = read_committee(&config.committee).map_or(0, |file| file.members().len());
        let peers = members + config.peers.len() + config.observers.limit;
        if let Err(warning) = process::check_open_file_limit(peers) {
            warn!(logger, "{warning}");
        }
        let builder = program.node(&config, &self.config, &logger)?;
        let served = process::runtime()?.block_on(serve(builder, logger));
        served.map_err(|failure| with_remedy(failure, &repair::invocation(program, &self.config)))
    }
}

async fn serve(builder: NodeBuilder, logger: Logger) -> Outcome {
    let stop = process::stop_signal()?;
    process::survive_stray_signals(&logger)?;
    let node = builder.logger(logger).start().await.map_err(Failure::of_node)?;
    tokio::select! {
        ended = node.stopped() => return ended.map_err(Failure::of_node),
        () = stop => {}
    }
    let told_again = async {
        tokio::time::sleep(SAME_SIGNAL_WITHIN).await;
        process::stop_signal()?.await;
        Err(anyhow!("told again to stop, so it does not wait for the application").into())
    };
    tokio::select! {
        ended = node.shutdown() => ended.map_err(Failure::of_node),
        impatience = told_again => impatience,
    }
}

fn with_remedy(failure: Failure, repair: &str) -> Failure {
    match failure {
        Failure::Damage(cause) => {
            Failure::Damage(anyhow!("{cause:#}; check the disk, and then run `{repair}`"))
        }
        Failure::Divergence(cause) => Failure::Divergence(anyhow!(
            "{cause:#}; mend the application, and then run `{repair} --from-peers`"
        )),
        other => other,
    }
}
