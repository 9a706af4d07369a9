//! `hammerhead check`.

mod findings;
mod machine;
mod network;

use std::path::PathBuf;

use anyhow::anyhow;
use hammerhead_actors::NodeError;
use hammerhead_actors::apps::{Abci, DurableKeyValue};
use hammerhead_actors::config::{AbciConfig, KeyFile, NodeConfig, read_committee};
use hammerhead_actors::maintenance::{self, DataFolder};
use hammerhead_protocol::Committee;

use self::findings::{Findings, Subject};
use super::repair;
use crate::failure::{BadInput, Outcome};
use crate::output::Output;
use crate::program::{NamedApplication, Program};

/// The most damaged records that are listed one by one.
const LISTED_DAMAGE: usize = 5;

/// Examine a node's files, addresses, limits and stored data, and say what to do; changes nothing
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  hammerhead check --config net/validator-0/node.toml

Run it as the node's user. The stored data is read only while the node is stopped.
The exit status is 1 if there is an error, and 0 if there are only warnings.")]
pub(crate) struct Args {
    /// The node's config
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let config = NodeConfig::load(&self.config).bad_input()?;
        let (committee, keys) = (read_committee(&config.committee), KeyFile::load(&config.keys));
        let (committee, identity) = (committee.bad_input()?, keys.bad_input()?.identity());
        let is_running = DataFolder::is_in_use(&config);

        let mut findings = Findings::default();
        files(&config, program, &mut findings);
        if let Ok(NamedApplication::Abci(abci)) = program.application_for(&config) {
            application(abci, &committee, &mut findings);
        }
        network::own_addresses(&config, &committee, identity, is_running, &mut findings);
        network::peers(&config, &committee, identity, &mut findings);
        machine::open_files(&config, &committee, &mut findings);
        machine::disk(&config, &mut findings);
        if is_running {
            findings.warn(Subject::Data, "it is in use; stop the node to have its data examined");
        } else {
            data(&config, program, &repair::invocation(program, &self.config), &mut findings);
        }
        self.output.print(&findings, Findings::table)?;
        match findings.errors() {
            0 => Ok(()),
            errors => Err(anyhow!("{errors} of the findings must be dealt with").into()),
        }
    }
}

fn files(config: &NodeConfig, program: &Program, findings: &mut Findings) {
    let place = program
        .signer_elsewhere(config)
        .and_then(|signer| Ok(maintenance::check_place(config, signer)?));
    let place = place.map_err(|error| error.to_string());
    match place.and_then(|()| program.application_for(config).map(drop)) {
        Ok(()) => findings.pass(Subject::Files, "the config, the keys and the committee agree"),
        Err(cause) => findings.fail(Subject::Files, cause),
    }
    config.exposed_files().into_iter().for_each(|warning| findings.warn(Subject::Files, warning));
}

fn application(abci: &AbciConfig, committee: &Committee, findings: &mut Findings) {
    match Abci::probe(abci, committee) {
        Ok(height) => findings.pass(
            Subject::Application,
            format!("it answers at {}, and is at height {height}", abci.address),
        ),
        Err(error) => findings.fail(Subject::Application, error),
    }
}

fn data(config: &NodeConfig, program: &Program, repair: &str, findings: &mut Findings) {
    let examine = |folder: DataFolder| {
        let examination = folder.examine()?;
        program.kv_database(config).map_or(Ok(()), DurableKeyValue::verify).map(|()| examination)
    };
    let examined =
        DataFolder::lock(config).and_then(|folder| Ok(folder.map(examine).transpose()?));
    match examined {
        Ok(None) => findings.pass(Subject::Data, "there is none yet"),
        Ok(Some(found)) if found.damage.is_empty() => {
            let commits = found.oldest.through(found.newest).count();
            findings.pass(Subject::Data, format!("all is whole, with {commits} commits"));
        }
        Ok(Some(found)) => {
            found
                .damage
                .iter()
                .take(LISTED_DAMAGE)
                .for_each(|each| findings.warn(Subject::Data, each));
            let count = found.damage.len();
            findings.fail(Subject::Data, format!("damaged records: {count}; run `{repair}`"));
        }
        Err(NodeError::Store(error)) if error.is_damage() => {
            findings.fail(Subject::Data, format!("{error}; run `{repair}`"));
        }
        Err(error) => findings.fail(Subject::Data, error),
    }
}
