//! Results on standard output, and notes on standard error. `println!` panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, Write};

use serde::Serialize;

use crate::error::{Error, Result};

/// Prints `value` as JSON, or else what `for_people` makes of it.
pub(crate) fn show<T: Serialize + ?Sized>(
    json: bool,
    value: &T,
    for_people: impl FnOnce(&T) -> String,
) -> Result {
    print(&if json { to_json(value) } else { for_people(value) })
}

pub(crate) fn to_json(value: &(impl Serialize + ?Sized)) -> String {
    serde_json::to_string(value).expect("every key is text") + "\n"
}

/// A reader that has left, as `head` does, is no failure.
pub(crate) fn print(text: &str) -> Result {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::Failed(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

pub(crate) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

/// Escapes the control characters with which a machine's answer could steer the terminal.
pub(crate) fn printable(text: impl Display) -> String {
    let shown = |letter: char| match letter {
        '\n' => letter.to_string(),
        _ if letter.is_control() => letter.escape_default().to_string(),
        _ => letter.to_string(),
    };
    text.to_string().replace("\r\n", "\n").chars().map(shown).collect()
}
