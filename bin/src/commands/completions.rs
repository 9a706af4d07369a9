//! `hammerhead completions`.

use clap_complete::Shell;

use crate::failure::Outcome;
use crate::program::Program;
use crate::{output, usage};

/// Print a script that completes commands and flags in a shell
#[derive(clap::Args)]
#[command(after_help = "Example:\n  source <(hammerhead completions bash)")]
pub(crate) struct Args {
    /// The shell that will read the script
    shell: Shell,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        // The generator panics if a write fails.
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut usage::grammar(program),
            &program.name,
            &mut script,
        );
        output::print(String::from_utf8_lossy(&script))
    }
}
