//! A network with a process for each validator.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use hammerhead_actors::config::{Genesis, LocalValidator, read_committee};
use hammerhead_net::NodeClient;
use hammerhead_protocol::Committee;
use tempfile::TempDir;
use tokio::time::{sleep, timeout};

use super::usage::ProcessId;
use crate::loopback::{failed, invalid, temporary_folder};
use crate::{Network, RunError, Scenario};

const START_LIMIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Dropping it ends the processes, and then deletes their data.
pub(super) struct Processes {
    validators: Vec<Validator>,
    committee: Committee,
    _folder: TempDir,
}

impl Processes {
    /// Returns once every validator that is to run answers clients.
    pub(super) async fn start(scenario: &Scenario, program: &Path) -> Result<Self, RunError> {
        scenario.check()?;
        if !scenario.faults.is_empty()
            || scenario.network != Network::lan()
            || !scenario.execution_time.is_zero()
        {
            return Err(invalid(
                "separate processes cannot have faults, a `network` or an `execution_time`",
            ));
        }
        let folder = temporary_folder()?;
        let genesis = Scenario { changes: Vec::new(), ..scenario.clone() }.genesis();
        let mut files = genesis.write(folder.path()).map_err(invalid)?;
        files.drain(scenario.stakes.len() - scenario.crashed..scenario.stakes.len());
        let committee =
            read_committee(folder.path().join(Genesis::COMMITTEE_FILE)).map_err(failed)?;
        let validators = files.iter().map(|files| Validator::spawn(program, files));
        let mut validators = validators.collect::<Result<Vec<_>, _>>()?;
        for validator in &mut validators {
            let late = |_| failed(format!("a validator did not start in {START_LIMIT:?}"));
            timeout(START_LIMIT, validator.started()).await.map_err(late)??;
        }
        Ok(Self { validators, committee, _folder: folder })
    }

    pub(super) fn ids(&self) -> Vec<ProcessId> {
        self.validators.iter().map(|validator| ProcessId(validator.process.id())).collect()
    }

    pub(super) fn committee(&self) -> Committee {
        self.committee.clone()
    }
}

struct Validator {
    process: Child,
    client: NodeClient,
    log: PathBuf,
}

impl Validator {
    fn spawn(program: &Path, files: &LocalValidator) -> Result<Self, RunError> {
        let client = NodeClient::new(&files.http).map_err(failed)?;
        let log = files.config.with_extension("log");
        let process = Command::new(program)
            .args(["run", "--config"])
            .arg(&files.config)
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(File::create(&log).map_err(failed)?)
            .spawn()
            .map_err(|error| failed(format!("cannot run {}: {error}", program.display())))?;
        Ok(Self { process, client, log })
    }

    async fn started(&mut self) -> Result<(), RunError> {
        while self.client.status().await.is_err() {
            if let Some(status) = self.process.try_wait().map_err(failed)? {
                let log = fs::read_to_string(&self.log).unwrap_or_default();
                let cause = log.lines().last().unwrap_or_default();
                return Err(failed(format!("a validator ended with {status}: {cause}")));
            }
            sleep(POLL_INTERVAL).await;
        }
        Ok(())
    }
}

impl Drop for Validator {
    fn drop(&mut self) {
        // Both fail only if it has already ended.
        self.process.kill().and_then(|()| self.process.wait()).ok();
    }
}
