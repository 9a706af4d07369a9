//! Running a local program, such as `ssh` or `aws`, to its end.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::process::Command;

use crate::error::{Error, Result};

/// The most output that is held in memory.
pub(crate) const MAX_OUTPUT_BYTES: u64 = 32 << 20;
/// The end of standard error that a message quotes.
const MAX_COMPLAINT_BYTES: u64 = 2 << 10;

pub(crate) struct Ended {
    pub(crate) status: Option<i32>,
    output: String,
    pub(crate) complaint: String,
}

impl Ended {
    /// Its output if it succeeded. Otherwise its complaint, after what it was `doing`.
    pub(crate) fn output(self, doing: impl FnOnce() -> String) -> Result<String> {
        let cause = match (self.status, self.complaint.trim()) {
            (Some(0), _) => return Ok(self.output),
            (Some(status), "") => format!("exit status {status}"),
            (None, "") => "ended by a signal".to_owned(),
            (_, complaint) => complaint.to_owned(),
        };
        Err(Error::Failed(format!("{}: {cause}", doing())))
    }
}

pub(crate) fn run(command: &mut Command) -> Result<Ended> {
    capture(command).map_err(|error| {
        let program = command.get_program().display();
        Error::Failed(match error.kind() {
            io::ErrorKind::NotFound => format!("`{program}` is not on the PATH; install it"),
            _ => format!("cannot run `{program}`: {error}"),
        })
    })
}

fn capture(command: &mut Command) -> io::Result<Ended> {
    let (output, complaint) = (tempfile::tempfile()?, tempfile::tempfile()?);
    let status = command.stdout(output.try_clone()?).stderr(complaint.try_clone()?).status()?;
    if output.metadata()?.len() > MAX_OUTPUT_BYTES {
        return Err(io::Error::other(format!("it printed more than {MAX_OUTPUT_BYTES} bytes")));
    }
    Ok(Ended {
        status: status.code(),
        output: tail(output, MAX_OUTPUT_BYTES)?,
        complaint: tail(complaint, MAX_COMPLAINT_BYTES)?,
    })
}

fn tail(mut file: File, limit: u64) -> io::Result<String> {
    file.seek(SeekFrom::Start(file.metadata()?.len().saturating_sub(limit)))?;
    let mut bytes = Vec::new();
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
