//! How a command fails, and the exit status that tells a script whose fault it was.

use std::process::ExitCode;

use hammerhead_actors::NodeError;
use hammerhead_protocol::text::abridge;

use crate::output;

/// The longest error that is printed.
const MAX_ERROR_BYTES: usize = 4000;

/// What a command returns.
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

/// `?` gives a failed run. Mark the user's mistakes with [`BadInput::bad_input`].
#[derive(Debug)]
pub(crate) enum Failure {
    /// A run or a check failed: status 1.
    Run(anyhow::Error),
    /// An argument or a file is wrong: status 2, as for the errors that clap finds.
    Input(anyhow::Error),
    /// A node's stored data is damaged: status 3.
    Damage(anyhow::Error),
    /// A node disagrees with its committee: status 4.
    Divergence(anyhow::Error),
}

impl Failure {
    pub(crate) fn input(cause: impl Into<String>) -> Self {
        Self::Input(anyhow::Error::msg(cause.into()))
    }

    /// Only status 1 is for what may pass, so that a supervisor knows when a restart is of no use.
    pub(crate) fn of_node(error: NodeError) -> Self {
        match &error {
            NodeError::Setup(_) | NodeError::Outdated(..) => Self::Input(error.into()),
            NodeError::Store(cause) if cause.is_misconfiguration() => Self::Input(error.into()),
            NodeError::Store(cause) if cause.is_damage() => Self::Damage(error.into()),
            NodeError::Diverged(..) => Self::Divergence(error.into()),
            _ => Self::Run(error.into()),
        }
    }

    pub(crate) fn report(self) -> ExitCode {
        let (status, error) = match self {
            Self::Run(error) => (1, error),
            Self::Input(error) => (2, error),
            Self::Damage(error) => (3, error),
            Self::Divergence(error) => (4, error),
        };
        output::note(abridge(format_args!("error: {error:#}"), MAX_ERROR_BYTES));
        ExitCode::from(status)
    }
}

impl<E: Into<anyhow::Error>> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::Run(error.into())
    }
}

pub(crate) trait BadInput<T> {
    /// Blames the error on an argument or a file.
    fn bad_input(self) -> Outcome<T>;
}

impl<T, E: Into<anyhow::Error>> BadInput<T> for Result<T, E> {
    fn bad_input(self) -> Outcome<T> {
        self.map_err(|error| Failure::Input(error.into()))
    }
}
