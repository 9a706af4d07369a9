//! The command line, fitted to the program: its name, its application and its policies.

use clap::builder::{PossibleValuesParser, StyledStr};
use clap::{Arg, CommandFactory, FromArgMatches};
use hammerhead_protocol::Policies;

use crate::commands::Command;
use crate::program::Program;

/// Byzantine fault tolerant ordering with HammerHead.
#[derive(clap::Parser)]
#[command(after_help = "\
Example:
  hammerhead testnet --duration 10s --load 2000

Exit status: 0 for success, 1 for a failed run or check, 2 for bad arguments or input.")]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

/// The command that the process's arguments name. A mistake in them, or `--help`, ends the process.
pub(crate) fn parse(program: &Program) -> Command {
    let mut grammar = grammar(program);
    match Arguments::from_arg_matches(&grammar.get_matches_mut()) {
        Ok(arguments) => arguments.command,
        Err(error) => error.format(&mut grammar).exit(),
    }
}

/// All commands and flags.
pub(crate) fn grammar(program: &Program) -> clap::Command {
    let root = Arguments::command().bin_name(&program.name).display_name(&program.name);
    fit_command(root.version(program.version), program)
}

fn fit_command(mut command: clap::Command, program: &Program) -> clap::Command {
    if let Some(examples) = command.get_after_help().map(StyledStr::to_string) {
        command =
            command.after_help(examples.replace("hammerhead ", &format!("{} ", program.name)));
    }
    let command = command.mut_args(|flag| fit_flag(flag, program));
    command.mut_subcommands(|command| fit_command(command, program))
}

/// Goes by the flag's name, so that it holds in every command that has such a flag.
fn fit_flag(flag: Arg, program: &Program) -> Arg {
    match (flag.get_long(), &program.application) {
        (Some("app"), Some(own)) => {
            flag.value_parser(PossibleValuesParser::new([own.name])).default_value(own.name)
        }
        (Some("policy" | "policies"), _) => policy_flag(flag, program.policies.clone()),
        _ => flag,
    }
}

fn policy_flag(mut flag: Arg, policies: Policies) -> Arg {
    let mut own = policies.names();
    own.retain(|name| Policies::default().check(name).is_err());
    if let Some(help) = flag.get_help().filter(|_| !own.is_empty()) {
        let help = format!("{help}. This program adds {}", own.join(", "));
        flag = flag.help(help);
    }
    flag.value_parser(move |name: &str| policies.check(name).map(|()| name.to_owned()))
}
