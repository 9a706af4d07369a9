//! `hammerhead repair`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use hammerhead_actors::apps::DurableKeyValue;
use hammerhead_actors::config::NodeConfig;
use hammerhead_actors::maintenance::{DataFolder, Repair, RepairError};
use hammerhead_actors::store::StoreError;
use serde::Serialize;

use crate::failure::{BadInput, Failure, Outcome};
use crate::output::{Output, printable};
use crate::process;
use crate::program::Program;

/// Repair a stopped node's damaged data folder, keeping the record of what it has signed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hammerhead repair --config net/validator-0/node.toml")]
pub(crate) struct Args {
    /// The node's config
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Set all history aside even if it is whole, so that the node takes its state from its peers
    #[arg(long)]
    from_peers: bool,
    /// Go on even if the record of what it has signed is lost, at the risk of a second signature
    #[arg(long)]
    may_sign_twice: bool,
    #[command(flatten)]
    output: Output,
}

/// What a command has done to a data folder.
#[derive(Serialize)]
pub(super) struct Steps {
    pub(super) steps: Vec<String>,
}

impl Steps {
    pub(super) fn lines(&self) -> String {
        self.steps.iter().map(|step| printable(step) + "\n").collect()
    }
}

/// The command that repairs the node of `config`, for a message.
pub(super) fn invocation(program: &Program, config: &Path) -> String {
    format!("{} repair --config {}", program.name, config.display())
}

/// Locks the data folder of `config`, in order to change it.
pub(super) fn lock(config: &NodeConfig) -> Outcome<DataFolder> {
    process::check_ownership(&config.data).bad_input()?;
    let empty =
        || Failure::input(format!("no node has stored anything in {}", config.data.display()));
    DataFolder::lock(config).map_err(Failure::of_node)?.ok_or_else(empty)
}

/// Deletes the database of `kv` if it is damaged. It holds nothing that the store does not.
fn discard_if_damaged(database: &Path, steps: &mut Vec<String>) -> Result<(), StoreError> {
    match DurableKeyValue::verify(database) {
        Err(error) if error.is_damage() => {
            let failed =
                |error| StoreError(format!("cannot delete {}: {error}", database.display()));
            fs::remove_dir_all(database).map_err(failed)?;
            steps.push("deleted the database of `kv`, which the next start makes again".into());
            Ok(())
        }
        other => other,
    }
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let mut how = Repair::default();
        (how.from_peers, how.may_sign_twice) = (self.from_peers, self.may_sign_twice);
        let mut steps = Vec::new();
        let config = NodeConfig::load(&self.config).bad_input()?;
        let folder = lock(&config)?;
        let outcome = folder.repair(how, &mut steps).and_then(|()| {
            let Some(database) = program.kv_database(&config) else { return Ok(()) };
            Ok(discard_if_damaged(&database, &mut steps)?)
        });
        let last = match &outcome {
            Ok(()) if steps.is_empty() => "Nothing is damaged.",
            Ok(()) => "Start the node again.",
            Err(_) => "",
        };
        if outcome.is_ok() || !steps.is_empty() {
            self.output.print(&Steps { steps }, |steps| steps.lines() + last)?;
        }
        outcome.map_err(|error| match error {
            RepairError::Store(error) => Failure::of_node(error.into()),
            RepairError::Forgotten(_) => Failure::Damage(anyhow!(
                "{error}. It can go on with what is left, and then stays silent past what its peers \
                 have seen it sign, but they may not have seen all. If this followed a power loss, \
                 or no other validator is faulty, run `{} --may-sign-twice`",
                invocation(program, &self.config)
            )),
            other => Failure::Damage(other.into()),
        })
    }
}
