//! `orchestrator testbed`.

use std::io::IsTerminal;

use crate::error::Result;
use crate::machine::{Machine, State};
use crate::output::{self, printable};
use crate::providers::Provider;

#[derive(clap::Subcommand)]
pub(crate) enum Action {
    /// Add machines until there are enough
    Deploy {
        /// How many there should be: in each region on EC2, or else in all
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1000))]
        instances: u16,
    },
    /// List the machines: a green number for one that is ready, a red one for the others
    Status,
    /// Start the stopped machines
    Start,
    /// Stop the machines; on your own hosts, only what the orchestrator has started
    Stop,
    /// Terminate the machines; on your own hosts, only remove the testbed's processes and folder
    Destroy,
}

impl Action {
    pub(crate) fn run(&self, provider: &dyn Provider, json: bool) -> Result {
        match self {
            Self::Deploy { instances } => provider.deploy(usize::from(*instances))?,
            Self::Status => {}
            Self::Start => provider.start()?,
            Self::Stop => provider.stop()?,
            Self::Destroy => provider.destroy()?,
        }
        output::show(json, &provider.machines()?[..], table)
    }
}

fn table(machines: &[Machine]) -> String {
    if machines.is_empty() {
        return "The testbed has no machines.\n".into();
    }
    let coloured = std::io::stdout().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let width = machines.iter().map(|machine| machine.id.len()).max().unwrap_or_default();
    let row = |(number, machine): (usize, &Machine)| {
        let number = match (coloured, machine.host()) {
            (false, _) => format!("{number:>3}"),
            (true, Some(_)) => format!("\x1b[32m{number:>3}\x1b[0m"),
            (true, None) => format!("\x1b[31m{number:>3}\x1b[0m"),
        };
        let region = machine.region.as_ref().map(|name| format!("{name:16}")).unwrap_or_default();
        let state = match &machine.state {
            State::Running(host) => format!("running at {}", host.address),
            State::Starting => "starting".into(),
            State::Stopping => "stopping".into(),
            State::Stopped => "stopped".into(),
            State::Unreachable { cause } => format!("unreachable: {}", printable(cause)),
        };
        format!("{number}  {region}{:width$}  {state}\n", machine.id)
    };
    machines.iter().enumerate().map(row).collect()
}
