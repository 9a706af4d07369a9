//! `hammerhead genesis`.

use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;
use hammerhead_actors::config::{
    FileError, Genesis, GenesisError, NextCommittee, Topology, Tuning, read_member, write_committee,
};
use hammerhead_protocol::{ChainId, Committee, CommitteeError, Parameters, Stake};
use serde::Serialize;

use crate::failure::{BadInput, Failure, Outcome};
use crate::flags::{ProtocolFlags, TuningFlags};
use crate::output::{self, Output, Table};
use crate::program::{BUILT_IN_APPS, Program};

const DEFAULT_VALIDATORS: u16 = 4;

/// Write the files of a new network
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  Keys, a committee and configs for four validators on this machine:
    hammerhead genesis --validators 4 --dir net
  A committee from the files that operators made with `hammerhead keygen`:
    hammerhead genesis --members ann.toml ben.toml cy.toml di.toml --dir net")]
pub(crate) struct Args {
    /// Where to write; nothing in it is overwritten
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// How many validators to make [default: 4, or one for each stake]
    #[arg(long, value_name = "N")]
    validators: Option<u16>,
    /// Each validator's stake [default: 1 each]
    #[arg(long, value_name = "1,2,…", value_delimiter = ',', value_parser = stake)]
    stakes: Vec<Stake>,
    /// Who may connect to whom: full (the default), ring, line, star or sentries
    #[arg(long, value_name = "NAME", value_parser = Topology::named)]
    topology: Option<Topology>,
    /// How many nodes without stake to add [default: one for each validator under `sentries`]
    #[arg(long, value_name = "K")]
    relays: Option<u16>,
    /// Use the ports from P to below P + 10 N [default: free ones]
    #[arg(long, value_name = "P")]
    base_port: Option<u16>,
    /// The application
    #[arg(long, default_value = "counter", value_parser = BUILT_IN_APPS)]
    app: String,
    /// Write only a committee file, of these members in this order
    #[arg(
        long,
        value_name = "FILE",
        num_args = 1..,
        conflicts_with_all = ["validators", "stakes", "topology", "relays", "base_port", "app", "leader_timeout", "keep_bytes", "fixed_leader_wait"]
    )]
    members: Vec<PathBuf>,
    /// A leader policy that another program adds; its name and options are not checked
    #[arg(
        long,
        value_name = "NAME",
        value_parser = NonEmptyStringValueParser::new(),
        conflicts_with_all = ["policy", "top_k"]
    )]
    custom_policy: Option<String>,
    #[command(flatten)]
    output: Output,
    #[command(flatten)]
    protocol: ProtocolFlags,
    #[command(flatten)]
    tuning: TuningFlags,
}

fn stake(text: &str) -> Result<Stake, &'static str> {
    text.trim().parse().map(Stake).map_err(|_| "a stake is a whole number from 1 to 2^64 - 1")
}

#[derive(Serialize)]
struct Assembled {
    committee: PathBuf,
    chain: ChainId,
    validators: usize,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let mut parameters = Parameters::newest();
        if let Some(policy) = &self.custom_policy {
            parameters.policy.clone_from(policy);
        }
        self.protocol.apply(&mut parameters)?;
        if self.members.is_empty() {
            self.local(parameters, program)
        } else {
            self.assemble(parameters, program)
        }
    }

    fn local(&self, parameters: Parameters, program: &Program) -> Outcome {
        let mut tuning = Tuning::default();
        self.tuning.apply(&mut tuning)?;
        program.check_own_policy(&self.stakes()?, &parameters)?;
        let mut genesis =
            Genesis::new(self.stakes()?).parameters(parameters).tuning(tuning).app(&self.app);
        let topology = self.topology.clone().unwrap_or_default();
        genesis = genesis.topology(self.relays.into_iter().fold(topology, Topology::relays));
        if let Some(port) = self.base_port {
            genesis = genesis.base_port(port);
        }
        let validators = genesis.write(&self.dir).map_err(|error| match error {
            GenesisError::NoFreePorts(_) | GenesisError::Keys(_) => Failure::Run(error.into()),
            _ => Failure::Input(error.into()),
        })?;
        self.output.print(&validators, |validators| {
            let mut table = Table::with_header(["validator", "http", "config"]);
            for (number, validator) in validators.iter().enumerate() {
                table.row([&number, &validator.http, &validator.config.display()]);
            }
            format!("{table}\nStart each with `{} run --config FILE`.", program.name)
        })
    }

    fn stakes(&self) -> Outcome<Vec<Stake>> {
        match (self.validators, self.stakes.len()) {
            (count, 0) => Ok(vec![Stake(1); count.unwrap_or(DEFAULT_VALIDATORS).into()]),
            (Some(count), listed) if usize::from(count) != listed => Err(Failure::input(format!(
                "`--stakes` lists {listed}, but `--validators` is {count}; give one stake for each"
            ))),
            _ => Ok(self.stakes.clone()),
        }
    }

    fn assemble(&self, parameters: Parameters, program: &Program) -> Outcome {
        let members = self.members.iter().map(read_member).collect::<Result<_, _>>().bad_input()?;
        let parameters = parameters.for_new_network();
        let committee = Committee::new(members, parameters).map_err(|error| match &error {
            CommitteeError::Member { validator, .. } => {
                Failure::Input(FileError::new(&self.members[validator.index()], &error).into())
            }
            _ => Failure::Input(error.into()),
        })?;
        program.check_own_policy(committee.stakes().as_slice(), committee.parameters())?;
        let path = std::path::absolute(self.dir.join(Genesis::COMMITTEE_FILE)).bad_input()?;
        let summary =
            Assembled { committee: path, chain: committee.chain(), validators: self.members.len() };
        if self.protocol.protocol.is_none() {
            NextCommittee::write_with_default_protocol(&summary.committee, &committee)
                .bad_input()?;
        } else {
            write_committee(&summary.committee, &committee).bad_input()?;
        }

        let mut table = Table::with_header(["validator", "name", "stake", "addresses"]);
        for (number, (member, file)) in committee.members().iter().zip(&self.members).enumerate() {
            table.row([&number, &member.name, &member.stake, &member.addresses.join(" ")]);
            if member.addresses.is_empty() {
                let file = file.display();
                output::note(format_args!(
                    "warning: {file} has no `addresses`; nobody can dial it"
                ));
            }
        }
        self.output.print(&summary, |Assembled { committee, chain, .. }| {
            let committee = output::printable(committee.display());
            format!("{table}\nChain {chain}.\nSend {committee} to every operator.")
        })
    }
}
