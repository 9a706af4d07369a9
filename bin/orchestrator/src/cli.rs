//! The command line.

use std::fs::{self, File, TryLockError};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::error::{Error, Result};
use crate::providers::provider;
use crate::settings::Settings;
use crate::{benchmark, output, testbed};

/// Benchmark hammerhead on EC2, or on hosts that you reach over SSH.
#[derive(Parser)]
#[command(
    name = "orchestrator",
    version,
    after_help = "\
Example:
  orchestrator testbed deploy --instances 2
  orchestrator benchmark --committee 10 fixed-load --loads 1000,2000 --faults 3
  orchestrator testbed destroy

Exit status: 0 for success, 1 for a failed run or check, 2 for bad arguments or input."
)]
struct Cli {
    /// The testbed's settings
    #[arg(long, global = true, value_name = "FILE", default_value = "settings.json")]
    settings_path: PathBuf,
    /// Print one JSON value instead of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Create, list, start, stop or destroy the machines
    #[command(subcommand, after_help = "Example:\n  orchestrator testbed deploy --instances 2")]
    Testbed(testbed::Action),
    /// Run a committee on the machines under each load, and report
    #[command(
        after_help = "Example:\n  orchestrator benchmark --committee 10 fixed-load --loads 1000 --faults 3"
    )]
    Benchmark(benchmark::Options),
    /// Print a script that completes commands and flags in a shell
    #[command(after_help = "Example:\n  source <(orchestrator completions bash)")]
    Completions {
        /// The shell that will read the script
        shell: clap_complete::Shell,
    },
}

/// Runs the `orchestrator` command with this process's arguments.
pub fn main() -> ExitCode {
    match Cli::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("error: {error}"));
            ExitCode::from(error.exit_status())
        }
    }
}

impl Cli {
    fn run(&self) -> Result {
        match &self.command {
            Command::Testbed(action) => {
                let settings = self.settings()?;
                let changes = !matches!(action, testbed::Action::Status);
                let _lock = changes.then(|| lock(&settings)).transpose()?;
                action.run(&*provider(&settings)?, self.json)
            }
            Command::Benchmark(options) => {
                options.check()?;
                let settings = self.settings()?;
                let _lock = lock(&settings)?;
                benchmark::run(options, &settings, &*provider(&settings)?, self.json)
            }
            Command::Completions { shell } => {
                // The generator panics if a write fails.
                let mut script = Vec::new();
                clap_complete::generate(*shell, &mut Self::command(), "orchestrator", &mut script);
                output::print(&String::from_utf8_lossy(&script))
            }
        }
    }

    fn settings(&self) -> Result<Settings> {
        let settings = Settings::load(&self.settings_path)?;
        let folder = settings.local_folder();
        fs::create_dir_all(&folder).map_err(Error::at(&folder))?;
        Ok(settings)
    }
}

/// Keeps a second orchestrator from ending the first one's run. The system releases it.
fn lock(settings: &Settings) -> Result<File> {
    let path = settings.local_folder().join("lock");
    let file = File::create(&path).map_err(Error::at(&path))?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(TryLockError::WouldBlock) => Err(Error::Failed(format!(
            "another orchestrator is working on the testbed {}",
            settings.testbed_id
        ))),
        Err(TryLockError::Error(error)) => Err(Error::at(&path)(error)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_papers_benchmark_command_is_read_as_written() {
        let line = "orchestrator benchmark --committee 100 fixed-load --loads 1000 \
                    --dedicated-clients 3 --faults 0 --benchmark-type 100";
        let Command::Benchmark(options) = Cli::parse_from(line.split_whitespace()).command else {
            panic!("not a benchmark");
        };
        options.check().unwrap();
        assert_eq!((options.setup.committee, options.setup.dedicated_clients), (100, 3));
        assert_eq!((options.loads(), options.duration.as_secs()), (&[1000][..], 600));
    }
}
