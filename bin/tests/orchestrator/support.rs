//! An operator's folder, and the programs that tests run.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const HAMMERHEAD: &str = env!("CARGO_BIN_EXE_hammerhead");
const PATIENCE: Duration = Duration::from_secs(300);

/// The folder from which the orchestrator is run, deleted when dropped.
pub(crate) struct Desk(TempDir);

impl Desk {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl ToString) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents.to_string()).unwrap();
    }

    /// Makes an SSH key, and returns its public half.
    pub(crate) fn keygen(&self, name: &str) -> String {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        succeed(command("ssh-keygen -q -t ed25519").args(["-N", "", "-f"]).arg(self.path(name)));
        read(self.path(format!("{name}.pub")))
    }

    /// `orchestrator` with `arguments`, which are split at spaces.
    pub(crate) fn command(&self, arguments: &str) -> Command {
        self.command_under(&[], arguments)
    }

    /// The same as the last arguments of `launcher`, which must `exec` them.
    pub(crate) fn command_under(&self, launcher: &[&str], arguments: &str) -> Command {
        let mut words = launcher.iter().chain([&env!("CARGO_BIN_EXE_orchestrator")]);
        let mut command = Command::new(words.next().unwrap());
        command.current_dir(&self.0).args(words).args(arguments.split_whitespace());
        command.env("USER", "me").env_remove("SSH_AUTH_SOCK");
        self.hide_credentials(&mut command);
        command
    }

    /// Leaves an AWS client no way to the credentials of whoever runs the tests.
    pub(crate) fn hide_credentials(&self, command: &mut Command) {
        let inherited = std::env::vars_os().map(|(name, _)| name);
        for name in inherited.filter(|name| name.as_encoded_bytes().starts_with(b"AWS_")) {
            command.env_remove(name);
        }
        command.env("HOME", self.path("")).env("BOTO_CONFIG", self.path("no-config"));
        command.env("AWS_EC2_METADATA_DISABLED", "true");
    }

    /// Writes a shell script that stands in for the program `name`. Returns a `PATH` that finds it.
    pub(crate) fn stand_in(&self, name: &str, script: &str) -> String {
        let file = format!("stand-ins/{name}");
        self.write(&file, format!("#!/bin/sh\n{script}\n"));
        fs::set_permissions(self.path(file), fs::Permissions::from_mode(0o755)).unwrap();
        format!("{}:{}", self.path("stand-ins").display(), std::env::var("PATH").unwrap())
    }

    #[track_caller]
    pub(crate) fn text(&self, arguments: &str) -> String {
        succeed(&mut self.command(arguments))
    }

    #[track_caller]
    pub(crate) fn json(&self, arguments: &str) -> Value {
        serde_json::from_str(&succeed(self.command(arguments).arg("--json"))).unwrap()
    }

    /// The state of each machine after `orchestrator testbed ACTION`.
    #[track_caller]
    pub(crate) fn testbed(&self, action: &str) -> Vec<String> {
        column(&self.json(&format!("testbed {action}")), "state")
    }

    #[track_caller]
    pub(crate) fn assert_fails(&self, arguments: &str, status: i32, cause: &str) {
        let output = self.command(arguments).output().unwrap();
        let is_named = String::from_utf8_lossy(&output.stderr).contains(cause);
        assert!(is_named && output.status.code() == Some(status), "{cause:?}: {output:?}");
    }
}

/// A program in the background. Dropping it kills it and its children.
pub(crate) struct Background(Option<Child>);

impl Background {
    pub(crate) fn start(command: &mut Command) -> Self {
        let command = command.process_group(0).stdin(Stdio::null()).stdout(Stdio::piped());
        Self(Some(command.spawn().unwrap()))
    }

    /// Waits for something that must happen before the program ends.
    #[track_caller]
    pub(crate) fn await_event(&mut self, what: &str, mut has_happened: impl FnMut() -> bool) {
        let started = Instant::now();
        while !has_happened() {
            let ended = self.0.as_mut().unwrap().try_wait().unwrap();
            assert!(ended.is_none() && started.elapsed() < PATIENCE, "no {what}: {ended:?}");
            sleep(Duration::from_millis(100));
        }
    }

    #[track_caller]
    pub(crate) fn finish(mut self) -> String {
        printed(self.0.take().unwrap().wait_with_output().unwrap())
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if let Some(child) = &mut self.0 {
            let _ = killpg(Pid::from_raw(child.id().try_into().unwrap()), Signal::SIGKILL);
            let _ = child.wait();
        }
    }
}

/// Refuses to go on where a test would share a network with anything else.
pub(crate) fn assert_isolated() {
    assert!(std::env::var_os("HAMMERHEAD_ISOLATED").is_some(), "use `make test-orchestrator`");
}

/// A program and its arguments, split at spaces.
pub(crate) fn command(line: &str) -> Command {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words);
    command
}

/// The standard output of a command that must succeed.
#[track_caller]
pub(crate) fn succeed(command: &mut Command) -> String {
    printed(command.output().unwrap_or_else(|error| panic!("{command:?}: {error}")))
}

#[track_caller]
fn printed(output: Output) -> String {
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub(crate) fn read(path: impl AsRef<Path>) -> String {
    let path = path.as_ref();
    fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}

/// The text under `key` in each object of an array.
pub(crate) fn column(rows: &Value, key: &str) -> Vec<String> {
    rows.as_array().unwrap().iter().map(|row| row[key].as_str().unwrap().to_owned()).collect()
}
