//! Results on standard output, and notes on standard error. `println!` panics on a closed pipe.

use std::fmt::{self, Display};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::Context;
use hammerhead_actors::config::FileError;
use serde::Serialize;

use crate::failure::{BadInput, Outcome};

/// The `--json` flag.
#[derive(clap::Args, Clone, Copy)]
pub(crate) struct Output {
    /// Print one JSON value instead of a table
    #[arg(long)]
    pub(crate) json: bool,
}

impl Output {
    /// Prints `value` as JSON, or else what `for_people` makes of it.
    pub(crate) fn print<T: Serialize, D: Display>(
        self,
        value: &T,
        for_people: impl FnOnce(&T) -> D,
    ) -> Outcome {
        let text =
            if self.json { serde_json::to_string(value)? } else { for_people(value).to_string() };
        print(format_args!("{}\n", text.trim_end()))
    }
}

/// Writes to standard output. A reader that has left, as `head` does, is no failure.
pub(crate) fn print(text: impl Display) -> Outcome {
    let mut stdout = io::stdout().lock();
    match write!(stdout, "{text}").and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => Ok(outcome.context("cannot write to standard output")?),
    }
}

/// Parses the path of a file that a long run ends by writing, and finds out now if it could not.
pub(crate) fn writable_file(text: &str) -> Result<PathBuf, String> {
    let path = PathBuf::from(text);
    let folder = path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
    if path.is_dir() || text.ends_with('/') {
        Err("that is a folder; name a file in it".into())
    } else if path.is_file() {
        let opened = std::fs::OpenOptions::new().append(true).open(&path);
        opened.map(|_| path).map_err(|error| error.to_string())
    } else if path.exists() {
        // Opening a pipe or a device has effects of its own.
        Ok(path)
    } else {
        let trial = tempfile::tempfile_in(folder).map(|_| path.clone());
        trial.map_err(|error| format!("cannot write in {}: {}", folder.display(), error.kind()))
    }
}

/// Writes a file that the user has named.
pub(crate) fn write_file(path: &Path, contents: impl AsRef<[u8]>) -> Outcome {
    std::fs::write(path, contents).map_err(|error| FileError::new(path, error)).bad_input()
}

/// Writes one line to standard error, if that is open.
pub(crate) fn note(text: impl Display) {
    let _ = writeln!(io::stderr(), "{}", printable(text));
}

/// Escapes control characters, with which a file or a peer could steer the terminal.
pub(crate) fn printable(text: impl Display) -> String {
    let mut shown = String::new();
    for letter in text.to_string().chars() {
        if letter.is_control() { shown.extend(letter.escape_default()) } else { shown.push(letter) }
    }
    shown
}

/// Rows of `N` cells, printed in aligned columns.
#[derive(Default)]
pub(crate) struct Table<const N: usize>(Vec<[String; N]>);

impl<const N: usize> Table<N> {
    pub(crate) fn with_header(header: [&str; N]) -> Self {
        Self(vec![header.map(str::to_owned)])
    }

    pub(crate) fn row(&mut self, cells: [&dyn Display; N]) {
        self.0.push(cells.map(printable));
    }

    /// Whether there is more than the header.
    pub(crate) fn has_rows(&self) -> bool {
        self.0.len() > 1
    }

    /// With the first row as the header.
    pub(crate) fn to_markdown(&self) -> String {
        let mut rows: Vec<String> = self.0.iter().map(|row| row.join(" | ")).collect();
        rows.insert(rows.len().min(1), ["---"; N].join(" | "));
        rows.iter().map(|row| format!("| {row} |\n")).collect()
    }
}

impl<const N: usize> Display for Table<N> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let length = |cell: &String| cell.chars().count();
        let widths: [usize; N] = std::array::from_fn(|column| {
            self.0.iter().map(|row| length(&row[column])).max().unwrap_or_default()
        });
        for row in &self.0 {
            let mut line = String::new();
            for (cell, width) in row.iter().zip(widths) {
                line.push_str(cell);
                line.push_str(&" ".repeat(width - length(cell) + 2));
            }
            writeln!(formatter, "{}", line.trim_end())?;
        }
        Ok(())
    }
}
