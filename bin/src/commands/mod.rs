//! One module for each command, with an `Args` whose doc comment is its help.

mod bench;
mod check;
mod compare;
mod completions;
mod explore;
mod figures;
mod genesis;
mod keygen;
mod load;
mod paper;
mod reconfigure;
mod repair;
mod replay;
mod resume;
mod run;
mod sim;
mod status;
mod submit;
mod testnet;
mod verify;

use crate::failure::Outcome;
use crate::process;
use crate::program::Program;

#[derive(clap::Subcommand)]
#[allow(clippy::large_enum_variant, reason = "a program has one command")]
pub(crate) enum Command {
    Testnet(testnet::Args),
    Sim(sim::Args),
    Explore(explore::Args),
    Compare(compare::Args),
    Paper(paper::Args),
    #[command(hide = true)]
    Figures(figures::Args),
    Genesis(genesis::Args),
    Keygen(keygen::Args),
    Run(run::Args),
    Check(check::Args),
    Repair(repair::Args),
    Resume(resume::Args),
    Submit(submit::Args),
    Status(status::Args),
    Verify(verify::Args),
    Reconfigure(reconfigure::Args),
    Load(load::Args),
    Bench(bench::Args),
    Replay(replay::Args),
    Completions(completions::Args),
}

impl Command {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        // The simulator leaps between many nodes' states, and runs faster with huge pages.
        if !matches!(
            self,
            Self::Sim(_) | Self::Explore(_) | Self::Compare(_) | Self::Paper(_) | Self::Figures(_)
        ) {
            process::decline_huge_pages();
        }
        match self {
            Self::Testnet(args) => args.run(program),
            Self::Sim(args) => args.run(program),
            Self::Explore(args) => args.run(program),
            Self::Compare(args) => args.run(program),
            Self::Paper(args) => args.run(),
            Self::Figures(args) => args.run(),
            Self::Genesis(args) => args.run(program),
            Self::Keygen(args) => args.run(program),
            Self::Run(args) => args.run(program),
            Self::Check(args) => args.run(program),
            Self::Repair(args) => args.run(program),
            Self::Resume(args) => args.run(),
            Self::Submit(args) => args.run(),
            Self::Status(args) => args.run(),
            Self::Verify(args) => args.run(),
            Self::Reconfigure(args) => args.run(program),
            Self::Load(args) => args.run(program),
            Self::Bench(args) => args.run(program),
            Self::Replay(args) => args.run(),
            Self::Completions(args) => args.run(program),
        }
    }
}
