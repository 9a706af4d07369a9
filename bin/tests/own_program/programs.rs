//! The programs under test: the example, and variations of it.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode};

use hammerhead_actors::Event;
use hammerhead_actors::actix::{Actor, Context, Handler};
use hammerhead_actors::messages::Outgoing;
use hammerhead_protocol::{Policy, PolicyContext, PolicyError, Round, ValidatorId};
use hammerhead_testkit::{FaultActor, FaultContext};
use serde::{Deserialize, Serialize};

use crate::bank::{self, Bank};
use crate::support::{Ran, Scratch};

const PROGRAM_VARIABLE: &str = "HAMMERHEAD_TEST_OWN_PROGRAM";

#[derive(Debug, Clone, Copy)]
pub(crate) enum Program {
    /// The example as it is.
    Bank,
    /// With a policy, and with opening balances that `run` reads from a file.
    Extended,
    /// With an invariant on the state that its workload breaks.
    Wishful,
    /// With an invariant on events that only its own fault breaks.
    Alarmed,
    /// The other example, whose key lives in another process.
    RemoteSigner,
}

impl Program {
    pub(crate) fn from_environment() -> Option<Self> {
        let named = std::env::var(PROGRAM_VARIABLE).ok()?;
        let all = [Self::Bank, Self::Extended, Self::Wishful, Self::Alarmed, Self::RemoteSigner];
        Some(all.into_iter().find(|program| format!("{program:?}") == named).unwrap())
    }

    pub(crate) fn main(self) -> ExitCode {
        let cli = bank::cli();
        let cli = match self {
            Self::RemoteSigner => return crate::remote_signer::main(),
            Self::Bank => cli,
            Self::Extended => cli.version("2.5").policy::<Monarch>().on_run(|config, node| {
                let opening = std::fs::read_to_string(config.data.with_file_name("opening"));
                let opening = opening.map_err(|error| format!("no opening balance: {error}"))?;
                Ok(node.application(Bank { balances: [opening.parse()?; 4] }))
            }),
            Self::Wishful => cli.invariant_on("nobody-is-poor", |bank: &Bank| {
                match bank.balances.iter().find(|balance| **balance < 90) {
                    Some(balance) => Err(format!("only {balance} is left\nin one account")),
                    None => Ok(()),
                }
            }),
            Self::Alarmed => {
                let cli = cli.fault("alarm", FaultActor::new(Alarm).intercepts::<Outgoing>());
                cli.invariant("no-alarm", || {
                    |validator, event: &Event| match event {
                        Event::Missed(_) => Err(format!("validator {validator} raised it")),
                        _ => Ok(()),
                    }
                })
            }
        };
        cli.main()
    }

    /// The program, started under the name `bank`, with `arguments` split at spaces.
    pub(crate) fn command(self, scratch: &Scratch, arguments: &str) -> Command {
        let mut command = Command::new(std::env::current_exe().unwrap());
        command.arg0("bank").env(PROGRAM_VARIABLE, format!("{self:?}"));
        command.current_dir(scratch.path("")).args(arguments.split_whitespace());
        command
    }

    pub(crate) fn run(self, scratch: &Scratch, arguments: &str) -> Ran {
        Ran::of(&mut self.command(scratch, arguments))
    }
}

/// Killed when dropped.
pub(crate) struct Running(pub(crate) Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// One validator always leads.
#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Monarch {
    validator: u16,
}

impl Policy for Monarch {
    const NAME: &'static str = "monarch";

    fn new(context: &PolicyContext) -> Result<Self, PolicyError> {
        context.options()
    }

    fn leader(&self, _: Round, _: &PolicyContext) -> ValidatorId {
        ValidatorId(self.validator)
    }
}

/// Harmless, but for an event that nothing else in a simulation sends.
struct Alarm(FaultContext);

impl Actor for Alarm {
    type Context = Context<Self>;
}

impl Handler<Outgoing> for Alarm {
    type Result = ();

    fn handle(&mut self, outgoing: Outgoing, _: &mut Context<Self>) {
        self.0.node().emit(Event::Missed(1));
        self.0.pass(outgoing);
    }
}
