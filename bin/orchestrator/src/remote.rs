//! Running `assets/agent.sh` on a machine, through the system's `ssh`.

use std::fs::File;
use std::io::{Seek, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use crate::error::{Error, Result};
use crate::machine::{Host, Name};
use crate::program::{self, Ended, MAX_OUTPUT_BYTES};
use crate::retry::repeat;
use crate::settings::{CloudProvider, Settings};

const AGENT: &str = include_str!("../assets/agent.sh");
const KNOWN_HOSTS: &str = "known_hosts";
/// The exit status with which `ssh` reports a failure of its own.
const SSH_FAILED: i32 = 255;
/// Long enough for an instance that has just booted to open its SSH port.
const RECONNECT_PATIENCE: Duration = Duration::from_secs(90);

const SSH_OPTIONS: [&str; 9] = [
    "BatchMode=yes",
    "IdentitiesOnly=yes",
    "StrictHostKeyChecking=accept-new",
    "ForwardAgent=no",
    "ControlPath=none",
    "ConnectTimeout=20",
    "ServerAliveInterval=15",
    "LogLevel=ERROR",
    "RequestTTY=no",
];

/// What the orchestrator keeps running on a machine. Each has its own log and recorded id.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Process {
    Validator,
    Load,
    Prometheus,
}

impl Process {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Validator => "validator",
            Self::Load => "load",
            Self::Prometheus => "prometheus",
        }
    }
}

pub(crate) struct Remote {
    key: PathBuf,
    user: Option<String>,
    local_folder: PathBuf,
    remote_folder: String,
}

impl Remote {
    pub(crate) fn new(settings: &Settings) -> Result<Self> {
        let key = private_key(settings)?.to_owned();
        let image_user = (settings.cloud_provider == CloudProvider::Aws).then_some("ubuntu");
        Ok(Self {
            key,
            user: settings.ssh_user.as_ref().map(Name::as_str).or(image_user).map(str::to_owned),
            local_folder: settings.local_folder(),
            remote_folder: settings.remote_folder(),
        })
    }

    /// Runs a verb of the agent, and returns what it printed.
    pub(crate) fn run(&self, host: &Host, words: &[&str]) -> Result<String> {
        self.call(host, words, None, RECONNECT_PATIENCE)
    }

    /// The same, without waiting for a machine that does not answer.
    pub(crate) fn run_once(&self, host: &Host, words: &[&str]) -> Result<String> {
        self.call(host, words, None, Duration::ZERO)
    }

    pub(crate) fn run_on_file(&self, host: &Host, words: &[&str], input: &Path) -> Result<String> {
        let input = File::open(input).map_err(Error::at(input))?;
        self.call(host, words, Some(input), RECONNECT_PATIENCE)
    }

    pub(crate) fn run_on_text(&self, host: &Host, words: &[&str], input: &str) -> Result<String> {
        let input = tempfile::tempfile()
            .and_then(|mut file| file.write_all(input.as_bytes()).map(|()| file))
            .map_err(Error::at(&std::env::temp_dir()))?;
        self.call(host, words, Some(input), RECONNECT_PATIENCE)
    }

    /// Writes a file of the current run.
    pub(crate) fn put(&self, host: &Host, file: &str, text: &str) -> Result {
        self.run_on_text(host, &["put", file], text).map(drop)
    }

    /// Reads a file of the current run, or the end of a large one.
    pub(crate) fn get(&self, host: &Host, file: &str) -> Result<String> {
        self.run(host, &["get", file, &MAX_OUTPUT_BYTES.to_string()])
    }

    pub(crate) fn spawn(&self, host: &Host, process: Process, command: &[&str]) -> Result {
        self.run(host, &[&["spawn", process.name()], command].concat()).map(drop)
    }

    pub(crate) fn is_running(&self, host: &Host, process: Process) -> Result<bool> {
        Ok(self.run(host, &["running", process.name()])?.trim() == "yes")
    }

    pub(crate) fn stop(&self, host: &Host, process: Process) -> Result {
        self.run(host, &["end", process.name(), "TERM"]).map(drop)
    }

    pub(crate) fn crash(&self, host: &Host, process: Process) -> Result {
        self.run(host, &["end", process.name(), "KILL"]).map(drop)
    }

    /// An error for a process that has ended early, with its last words.
    pub(crate) fn obituary(&self, host: &Host, process: Process) -> Error {
        let name = process.name();
        let log = self.get(host, &format!("{name}.log")).unwrap_or_default();
        let last = log.lines().last().unwrap_or("its log is empty");
        Error::Failed(format!("{}: the {name} process has ended: {last}", host.address))
    }

    /// A command line with which the operator brings `port` of `host` to this machine.
    pub(crate) fn tunnel(&self, host: &Host, port: u16) -> Result<String> {
        let known_hosts = self.local_folder.join(KNOWN_HOSTS);
        let mut words = ["ssh", "-N", "-L"].map(String::from).to_vec();
        words.push(format!("{port}:127.0.0.1:{port}"));
        words
            .push(format!("-oUserKnownHostsFile=\"{}\" ~/.ssh/known_hosts", known_hosts.display()));
        words.extend(self.destination(host));
        quote(words.iter().map(String::as_str))
    }

    fn destination(&self, host: &Host) -> Vec<String> {
        let mut words = vec!["-i".into(), self.key.display().to_string()];
        words.push(format!("-p{}", host.ssh_port));
        words.extend(self.user.iter().map(|user| format!("-l{user}")));
        words.extend(host.key_alias.iter().map(|alias| format!("-oHostKeyAlias={alias}")));
        words.push(host.address.to_string());
        words
    }

    fn call(
        &self,
        host: &Host,
        words: &[&str],
        input: Option<File>,
        patience: Duration,
    ) -> Result<String> {
        let agent = ["sh", "-c", AGENT, "agent", &self.remote_folder];
        let mut ssh = Command::new("ssh");
        // `ssh` splits and expands the path of this file, so it gets one with nothing to expand.
        // New keys go into the first file, and those that the operator already knows still count.
        ssh.current_dir(&self.local_folder);
        ssh.arg(format!("-oUserKnownHostsFile={KNOWN_HOSTS} ~/.ssh/known_hosts"));
        ssh.args(SSH_OPTIONS.map(|option| format!("-o{option}"))).args(self.destination(host));
        ssh.arg(quote(agent.into_iter().chain(words.iter().copied()))?);
        let attempt = || {
            let from_start = |mut file: &File| file.rewind().and_then(|()| file.try_clone());
            let input = input.as_ref().map(from_start).transpose();
            let input = input.map_err(Error::unreadable("the file to send"))?;
            program::run(ssh.stdin(input.map_or(Stdio::null(), Stdio::from)))
        };
        repeat(patience, attempt, |ended| !may_pass(ended))?.output(|| host.address.to_string())
    }
}

/// Whether the connection failed in a way that waiting can mend.
fn may_pass(ended: &Ended) -> bool {
    ended.status == Some(SSH_FAILED) && !ended.complaint.contains("Host key verification failed")
}

/// One line that a POSIX shell splits into exactly these words.
fn quote<'a>(words: impl IntoIterator<Item = &'a str>) -> Result<String> {
    shlex::try_join(words).map_err(|error| Error::Input(format!("a setting is unusable: {error}")))
}

/// The operator's key file, if only its owner can read it.
pub(crate) fn private_key(settings: &Settings) -> Result<&Path> {
    let key = &settings.ssh_private_key_file;
    let cause = match key.metadata() {
        Ok(file) if file.permissions().mode() & 0o077 == 0 => return Ok(key),
        Ok(_) => "others have access to it; use `chmod 600`".to_owned(),
        Err(error) => error.to_string(),
    };
    Err(settings.mistake(format!("`ssh_private_key_file`: {}: {cause}", key.display())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_reach_a_shell_as_they_are() {
        let words =
            ["a b", "$(echo x)", "`echo x`", "it's", "\"", "\\", "*", "~", "a\nb", "", AGENT];
        let line = quote(["printf", "%s\\0"].into_iter().chain(words)).unwrap();
        let printed = Command::new("sh").args(["-c", &line]).output().unwrap().stdout;
        assert_eq!(String::from_utf8(printed).unwrap(), words.join("\0") + "\0");
    }
}
