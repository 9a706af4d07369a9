//! What a user has put into the program, in the forms that the commands need.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use hammerhead_actors::apps::{Abci, Counter, DurableKeyValue};
use hammerhead_actors::config::{AbciConfig, FileError, KeyFile, Keys, NodeConfig, read_committee};
use hammerhead_actors::{Application, Node, NodeBuilder};
use hammerhead_protocol::crypto::Signer;
use hammerhead_protocol::text::unknown_name;
use hammerhead_protocol::{
    Committee, Election, Parameters, Policies, PolicyContext, Position, Stake,
};
use hammerhead_testkit::Scenario;
use slog::Logger;

use crate::failure::{BadInput, Failure, Outcome};

/// What `app` can be in a program without an application of its own.
pub(crate) const BUILT_IN_APPS: [&str; 3] = ["counter", "kv", "abci"];
const ADD_ABCI: &str = r#"add `[abci]` with `address = "tcp://HOST:PORT"` or `"unix://PATH"`"#;
/// Within a node's data folder.
const KV_FOLDER: &str = "kv";

type ChangeNode = Arc<dyn Fn(NodeBuilder) -> NodeBuilder + Send + Sync>;
type ChangeScenario = Box<dyn Fn(Scenario) -> Scenario>;
type UsersError = Box<dyn Error + Send + Sync>;
type OnRun = Box<dyn Fn(&NodeConfig, NodeBuilder) -> Result<NodeBuilder, UsersError>>;
type Connect = Box<dyn Fn(&NodeConfig) -> Result<Box<dyn Signer>, UsersError>>;

/// The user's application, with its type erased once for each place that takes one.
pub(crate) struct OwnApplication {
    pub(crate) name: &'static str,
    for_node: ChangeNode,
    for_scenario: ChangeScenario,
}

impl OwnApplication {
    pub(crate) fn new<A: Application>(
        name: &'static str,
        make: impl Fn() -> A + Send + Sync + 'static,
    ) -> Self {
        let make = Arc::new(make);
        let shared = make.clone();
        Self {
            name,
            for_node: Arc::new(move |node| node.application(shared())),
            for_scenario: Box::new(move |scenario| {
                let make = make.clone();
                scenario.application(move || make()).application_name(name)
            }),
        }
    }
}

/// The application that a config names.
pub(crate) enum NamedApplication<'a> {
    InProcess(ChangeNode),
    Abci(&'a AbciConfig),
}

/// What [`Cli`](crate::Cli) has gathered. A command that starts a node or runs a scenario gets it
/// from here, so that the user's code takes part.
pub(crate) struct Program {
    pub(crate) name: String,
    pub(crate) version: &'static str,
    pub(crate) application: Option<OwnApplication>,
    pub(crate) policies: Policies,
    pub(crate) each_node: Vec<ChangeNode>,
    pub(crate) on_run: Vec<OnRun>,
    pub(crate) remote_signer: Option<Connect>,
    pub(crate) load_and_faults: Vec<ChangeScenario>,
    pub(crate) invariants: Vec<ChangeScenario>,
}

impl Program {
    pub(crate) fn called(name: String) -> Self {
        Self {
            name,
            version: concat!("(hammerhead ", env!("CARGO_PKG_VERSION"), ")"),
            application: None,
            policies: Policies::default(),
            each_node: Vec::new(),
            on_run: Vec::new(),
            remote_signer: None,
            load_and_faults: Vec::new(),
            invariants: Vec::new(),
        }
    }

    /// The node of `config`, which was read from `path`.
    pub(crate) fn node(
        &self,
        config: &NodeConfig,
        path: &Path,
        logger: &Logger,
    ) -> Outcome<NodeBuilder> {
        let application = self.application_for(config).map_err(|cause| FileError::new(path, cause));
        let node = Node::builder(config.clone());
        let node = match application.bad_input()? {
            NamedApplication::InProcess(give_application) => give_application(node),
            NamedApplication::Abci(abci) => {
                let genesis = read_committee(&config.committee).bad_input()?;
                node.application(Abci::connect(abci, &genesis, logger).map_err(Failure::of_node)?)
            }
        };
        let signer = self.signer_elsewhere(config).map_err(failed_in_users_code)?;
        let node = signer.into_iter().fold(node, NodeBuilder::signer);
        let node = self.each_node.iter().fold(node, |node, customize| customize(node));
        let node = self.on_run.iter().try_fold(node, |node, customize| customize(config, node));
        node.map_err(failed_in_users_code)
    }

    /// What signs for the validator of `config`, wherever its key is held.
    pub(crate) fn signer(&self, config: &NodeConfig) -> Outcome<Box<dyn Signer>> {
        match self.signer_elsewhere(config).map_err(failed_in_users_code)? {
            Some(signer) => Ok(signer),
            None => Ok(Box::new(Keys::load(&config.keys).bad_input()?.signer())),
        }
    }

    /// The user's signer, if there is one and the key file holds no signing key.
    pub(crate) fn signer_elsewhere(
        &self,
        config: &NodeConfig,
    ) -> Result<Option<Box<dyn Signer>>, UsersError> {
        // A file that cannot be read is reported by whoever needs its keys next.
        let is_elsewhere = || KeyFile::load(&config.keys).is_ok_and(|file| file.signer().is_none());
        self.remote_signer
            .as_ref()
            .filter(|_| is_elsewhere())
            .map(|connect| connect(config))
            .transpose()
    }

    /// Fails if the program lacks the application that `config` names. It makes none, since that
    /// could open the database of one that is running.
    pub(crate) fn application_for<'a>(
        &self,
        config: &'a NodeConfig,
    ) -> Result<NamedApplication<'a>, String> {
        let name = config.app.as_str();
        let give_application: ChangeNode = match (&self.application, name, &config.abci) {
            (Some(own), ..) if own.name == name => own.for_node.clone(),
            (Some(OwnApplication { name: own, .. }), ..) => {
                return Err(format!(
                    "`app` is {name:?}, but this program runs only {own:?}; change it if the \
                     network runs that too"
                ));
            }
            (None, "abci", Some(abci)) => return Ok(NamedApplication::Abci(abci)),
            (None, "abci", None) => return Err(format!(r#"`app` is "abci"; {ADD_ABCI}"#)),
            (None, _, Some(_)) => {
                return Err(format!(r#"`app` is {name:?}; make it "abci", or remove `[abci]`"#));
            }
            (None, "counter", None) => Arc::new(|node| node.application(Counter::default())),
            (None, "kv", None) => durable_kv(config),
            (None, _, None) => return Err(unknown_name("app", name, &BUILT_IN_APPS)),
        };
        Ok(NamedApplication::InProcess(give_application))
    }

    /// Where the node of `config` keeps the database of the built-in `kv`, if it runs that.
    pub(crate) fn kv_database(&self, config: &NodeConfig) -> Option<PathBuf> {
        (self.application.is_none() && config.app == "kv").then(|| config.data.join(KV_FOLDER))
    }

    /// `scenario` with all of the user's code.
    pub(crate) fn equip(&self, scenario: Scenario) -> Scenario {
        self.invariants.iter().fold(self.equip_to_measure(scenario), |scenario, add| add(scenario))
    }

    /// The same without the user's invariants, whose cost would be measured too.
    pub(crate) fn equip_to_measure(&self, scenario: Scenario) -> Scenario {
        let application = self.application.iter().map(|own| &own.for_scenario);
        let scenario =
            application.chain(&self.load_and_faults).fold(scenario, |scenario, add| add(scenario));
        self.each_node.iter().cloned().fold(scenario, |scenario, customize| {
            scenario.each_node(move |_, node| customize(node))
        })
    }

    /// Tries the user's own policy, if `parameters` name one, so that no network is founded on
    /// options with which none of its nodes would start. Writing a committee checks the others.
    pub(crate) fn check_own_policy(&self, stakes: &[Stake], parameters: &Parameters) -> Outcome {
        let knows = |policies: &Policies| policies.check(&parameters.policy).is_ok();
        if knows(&Policies::default()) || !knows(&self.policies) {
            return Ok(());
        }
        // A policy never sees the keys, so any will do.
        let member = |stake: &Stake| Ok(Keys::generate()?.member("", *stake));
        let members = stakes.iter().map(member).collect::<Outcome<_>>()?;
        let context = PolicyContext::new(&Committee::new(members, parameters.clone()).bad_input()?);
        Election::new(context, &self.policies, Position::START, None).map(drop).bad_input()
    }
}

fn durable_kv(config: &NodeConfig) -> ChangeNode {
    let folder = config.data.join(KV_FOLDER);
    Arc::new(move |node| {
        let folder = folder.clone();
        node.open_application(|| DurableKeyValue::open(folder))
    })
}

fn failed_in_users_code(error: UsersError) -> Failure {
    Failure::Run(anyhow::Error::from_boxed(error))
}
