//! The builder with which users make the command their own.

use std::any::type_name;
use std::error::Error;
use std::path::Path;
use std::process::ExitCode;
use std::sync::Arc;

use hammerhead_actors::actix::{Actor, Context};
use hammerhead_actors::config::NodeConfig;
use hammerhead_actors::{Application, Bytes, Event, NodeBuilder};
use hammerhead_protocol::crypto::Signer;
use hammerhead_protocol::{Policy, ValidatorId};
use hammerhead_testkit::{FaultActor, Scenario};

use crate::program::{OwnApplication, Program};
use crate::usage;

/// A program with all the commands of `hammerhead`, around your own code.
///
/// | what you add | takes part in |
/// | --- | --- |
/// | an application, policies, [`each_node`](Self::each_node) | `run`, `testnet`, `bench`, `sim`, `compare`, `explore` |
/// | [`on_run`](Self::on_run) | `run` |
/// | a [`signer`](Self::signer) | `run`, `check`, `reconfigure` |
/// | a workload | `load`, `testnet`, `bench`, `sim`, `compare`, `explore` |
/// | faults | `testnet`, `bench`, `sim`, `compare`, `explore` |
/// | invariants | `testnet`, `sim`, `compare`, `explore` |
///
/// A failure that `explore` has written replays under `sim` of the same program.
#[must_use]
pub struct Cli(Program);

impl Default for Cli {
    fn default() -> Self {
        Self::new()
    }
}

impl Cli {
    /// A program that runs the built-in applications, under the name that it was started by.
    pub fn new() -> Self {
        let started_as = std::env::args_os().next().unwrap_or_default();
        let name = Path::new(&started_as).file_name().unwrap_or("hammerhead".as_ref());
        Self(Program::called(name.to_string_lossy().into_owned()))
    }

    /// The program's name in its help, its completions and the commands that it suggests.
    pub fn name(mut self, name: &str) -> Self {
        self.0.name = name.into();
        self
    }

    /// What `--version` prints after the name. The default is the version of this library.
    pub fn version(mut self, version: &'static str) -> Self {
        self.0.version = version;
        self
    }

    /// Runs an application that `make` returns, in place of the built-in ones. Configs name it
    /// after its type, so that a `GuestBook` is `app = "guest-book"`, and `run` refuses a config
    /// that names another.
    pub fn application<A: Application>(self, make: impl Fn() -> A + Send + Sync + 'static) -> Self {
        // Help needs a name that lasts, and a program has one application.
        self.named_application(name_of_type(type_name::<A>()).leak(), make)
    }

    /// The same under a `name` of your choice, which stays when the type is renamed.
    pub fn named_application<A: Application>(
        mut self,
        name: &'static str,
        make: impl Fn() -> A + Send + Sync + 'static,
    ) -> Self {
        self.0.application = Some(OwnApplication::new(name, make));
        self
    }

    /// Adds a leader policy, which `--policy`, scenario files and the committee file can then name.
    pub fn policy<P: Policy>(mut self) -> Self {
        self.0.policies = self.0.policies.with::<P>();
        self.each_node(NodeBuilder::policy::<P>)
    }

    /// Changes every node, real or simulated: to replace or wrap an actor, for example.
    pub fn each_node(
        mut self,
        customize: impl Fn(NodeBuilder) -> NodeBuilder + Send + Sync + 'static,
    ) -> Self {
        self.0.each_node.push(Arc::new(customize));
        self
    }

    /// Changes the node that `run` starts, last of all and knowing its config. This is the place
    /// to open the application's own database. An error ends the command with status 1.
    pub fn on_run(
        mut self,
        customize: impl Fn(
            &NodeConfig,
            NodeBuilder,
        ) -> Result<NodeBuilder, Box<dyn Error + Send + Sync>>
        + 'static,
    ) -> Self {
        self.0.on_run.push(Box::new(customize));
        self
    }

    /// Reaches a signing key that is held elsewhere. `connect` is called only for a node whose key
    /// file has no `signing_seed`, so the networks of `genesis` and `testnet` work as ever. An
    /// error ends the command with status 1.
    pub fn signer<S: Signer>(
        mut self,
        connect: impl Fn(&NodeConfig) -> Result<S, Box<dyn Error + Send + Sync>> + 'static,
    ) -> Self {
        self.0.remote_signer = Some(Box::new(move |config| Ok(Box::new(connect(config)?))));
        self
    }

    /// Makes the payload of each transaction of a load from its number, in place of random bytes.
    /// The same number must always give the same payload.
    pub fn workload(mut self, payload: impl Fn(u64) -> Bytes + Send + Sync + 'static) -> Self {
        let payload = Arc::new(payload);
        self.0.load_and_faults.push(Box::new(move |scenario| {
            let payload = payload.clone();
            scenario.workload(move |number| payload(number))
        }));
        self
    }

    /// Adds a kind of fault, as [`Scenario::fault_kind`] does: files can name it, and `explore`
    /// draws it.
    pub fn fault<A: Actor<Context = Context<A>>>(
        mut self,
        name: &'static str,
        actor: FaultActor<A>,
    ) -> Self {
        let add = move |scenario: Scenario| scenario.fault_kind(name, actor.clone());
        self.0.load_and_faults.push(Box::new(add));
        self
    }

    /// Adds an invariant on the validators' events, as [`Scenario::invariant`] does.
    pub fn invariant<C>(
        mut self,
        name: &'static str,
        make: impl Fn() -> C + Send + Sync + 'static,
    ) -> Self
    where
        C: FnMut(ValidatorId, &Event) -> Result<(), String> + Send + 'static,
    {
        let make = Arc::new(make);
        self.0.invariants.push(Box::new(move |scenario| {
            let make = make.clone();
            scenario.invariant(name, move || make())
        }));
        self
    }

    /// Adds an invariant on the application's state, as [`Scenario::invariant_on`] does.
    pub fn invariant_on<A: Application>(
        mut self,
        name: &'static str,
        check: impl Fn(&A) -> Result<(), String> + Send + Sync + 'static,
    ) -> Self {
        let check = Arc::new(check);
        self.0.invariants.push(Box::new(move |scenario| {
            let check = check.clone();
            scenario.invariant_on(name, move |application: &A| check(application))
        }));
        self
    }

    /// Runs the command that the process's arguments name. The status is 0 for success, 1 for a
    /// failed run or check, and 2 for bad arguments or input.
    ///
    /// Commands start their own async runtimes, so call this from a plain `main`.
    pub fn main(self) -> ExitCode {
        match usage::parse(&self.0).run(&self.0) {
            Ok(()) => ExitCode::SUCCESS,
            Err(failure) => failure.report(),
        }
    }
}

/// `my_crate::GuestBook<T>` gives `guest-book`.
fn name_of_type(path: &str) -> String {
    let bare = path.split('<').next().and_then(|path| path.rsplit("::").next()).unwrap_or(path);
    let (mut name, mut within_word) = (String::new(), false);
    for letter in bare.chars() {
        if within_word && letter.is_uppercase() {
            name.push('-');
        }
        within_word = letter.is_lowercase() || letter.is_numeric();
        name.extend(letter.to_lowercase());
    }
    name
}

#[cfg(test)]
mod tests {
    use super::name_of_type;

    /// Configs hold these names, so a change here would stop users' nodes from starting.
    #[test]
    fn an_application_is_named_after_its_type() {
        let types = ["Bank", "my::GuestBook", "my::Ledger<other::Coin>", "EVM", "Erc20Token"];
        assert_eq!(types.map(name_of_type), ["bank", "guest-book", "ledger", "evm", "erc20-token"]);
    }
}
