//! The validators of one run, from their keys to their end.

use std::time::Duration;

use hammerhead_protocol::{CommitDigest, CommitIndex, StateDigest};
use serde::Deserialize;

use super::Bench;
use super::placement::Validator;
use crate::error::{Error, Result};
use crate::output::note;
use crate::parallel::each;
use crate::remote::Process;
use crate::retry::repeat;

const FIRST_COMMIT_PATIENCE: Duration = Duration::from_secs(180);

/// The little of `/v1/status` that is needed, so that other versions can be benchmarked.
#[derive(Debug, Clone, Deserialize)]
pub(super) struct Status {
    pub(super) commit_index: CommitIndex,
    pub(super) commit_digest: CommitDigest,
    pub(super) state_digest: Option<StateDigest>,
    health: String,
}

impl Bench<'_> {
    /// Makes each validator's keys on its own machine, which they never leave. The committee file
    /// is made by the build under test too, and returned.
    pub(super) fn make_committee(&self) -> Result<String> {
        let validators = &self.placement.validators;
        let members = each(validators, |Validator { number, host, api, .. }| {
            let name = format!("--name=validator-{number}");
            let address = format!("--address={}", host.address.multiaddr(self.ports.peer));
            let member =
                self.remote.run(host, &["keygen", &name, &address, &format!("--http={api}")])?;
            Ok(format!("#member\n{member}\n"))
        })?;
        let setup = &self.options.setup;
        let policy = format!("--policy={}", setup.policy);
        let mut genesis = vec!["genesis", &policy];
        genesis.extend(setup.no_pipeline.then_some("--no-pipeline"));
        self.remote.run_on_text(validators[0].host, &genesis, &members.concat())
    }

    /// Gives each validator an empty data folder on its machine's local drive. Every vote waits for
    /// a sync, which takes far longer on a network disk.
    pub(super) fn place_data(&self) -> Result {
        let Some(disk) = self.local_disk else { return Ok(()) };
        let place = |validator: &Validator| self.remote.run(validator.host, &["place-data", disk]);
        let answers = each(&self.placement.validators, place)?;
        match answers.iter().filter(|answer| answer.trim() != "local").count() {
            0 => {}
            count => note(format_args!(
                "warning: {count} of {} validators have no local drive, and use the network disk",
                answers.len()
            )),
        }
        Ok(())
    }

    /// Starts every validator, waits until each has committed, and kills the faulty ones.
    pub(super) fn start_validators(&self, committee: &str) -> Result {
        let timeout = self.options.setup.leader_timeout.map(humantime::format_duration);
        let timeout = timeout.map(|timeout| format!("--leader-timeout={timeout}"));
        let mut command = vec!["./hammerhead", "run", "--config=run/node/node.toml"];
        command.extend(timeout.as_deref());
        each(&self.placement.validators, |validator| {
            self.remote.put(validator.host, "node/committee.toml", committee)?;
            self.remote.spawn(validator.host, Process::Validator, &command)
        })?;
        each(&self.placement.validators, |validator| self.await_first_commit(validator))?;
        let crash = |validator: &Validator| self.remote.crash(validator.host, Process::Validator);
        each(self.placement.faulty(), crash).map(drop)
    }

    fn await_first_commit(&self, validator: &Validator) -> Result {
        let ask = || match self.status(validator) {
            Err(_) if !self.remote.is_running(validator.host, Process::Validator)? => {
                Err(self.remote.obituary(validator.host, Process::Validator))
            }
            answer => Ok(answer),
        };
        let has_committed = |status: &Status| status.commit_index.0 > 0;
        match repeat(FIRST_COMMIT_PATIENCE, ask, |answer| {
            answer.as_ref().is_ok_and(has_committed)
        })?? {
            status if has_committed(&status) => Ok(()),
            Status { health, .. } => Err(Error::Failed(format!(
                "validator {} does not commit: {health}. Can the machines reach each other's port {}?",
                validator.number, self.ports.peer
            ))),
        }
    }

    pub(super) fn status(&self, validator: &Validator) -> Result<Status> {
        let source = format!("the status of validator {}", validator.number);
        let answer = self.fetch(validator, &["/v1/status".into()])?;
        serde_json::from_str(&answer).map_err(Error::unreadable(source))
    }

    /// The answers to GET requests, one after the other, asked from the validator's own machine.
    pub(super) fn fetch(&self, validator: &Validator, paths: &[String]) -> Result<String> {
        let urls =
            Vec::from_iter(paths.iter().map(|path| format!("http://{}{path}", validator.api)));
        let words = Vec::from_iter(["http"].into_iter().chain(urls.iter().map(String::as_str)));
        self.remote.run(validator.host, &words)
    }
}
