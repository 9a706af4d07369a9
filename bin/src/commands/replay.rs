//! `hammerhead replay`.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use hammerhead_actors::config::{FileError, read_json};
use hammerhead_actors::viewer::DagView;
use hammerhead_protocol::{Replay, ReplayedCommit, Trace, VertexId};

use crate::failure::{BadInput, Outcome};
use crate::output::{self, Output, Table};

const MAX_STRANDED_SHOWN: usize = 5;

/// Order a recorded DAG and print its commits
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hammerhead replay protocol/tests/vectors/pipelined.json")]
pub(crate) struct Args {
    /// A JSON file with a `config` and the `vertices` from round 1 on
    trace: PathBuf,
    /// Also write a page that draws the DAG and explains its order
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        let trace: Trace = read_json(&self.trace).bad_input()?;
        let replay =
            trace.replay().map_err(|error| FileError::new(&self.trace, error)).bad_input()?;
        warn_about(&replay.stranded);
        if let Some(page) = &self.html {
            self.write_page(page, trace, &replay)?;
        }
        self.output.print(&replay.commits, |commits| table(commits))
    }

    fn write_page(&self, page: &Path, mut trace: Trace, replay: &Replay) -> Outcome {
        if page.canonicalize().is_ok_and(|page| self.trace.canonicalize().ok() == Some(page)) {
            return Err(FileError::new(page, "`--html` would overwrite the trace")).bad_input();
        }
        // They never joined the DAG, so their links counted for no anchor.
        let stranded: BTreeSet<_> = replay.stranded.iter().map(|(vertex, _)| *vertex).collect();
        trace.vertices.retain(|vertex| !stranded.contains(&vertex.id()));
        let title = self.trace.file_name().unwrap_or_default().to_string_lossy();
        let view = DagView::builder(&trace, &replay.commits).title(title).build();
        let html = view.map_err(|error| FileError::new(&self.trace, error)).bad_input()?.to_html();
        std::fs::write(page, html).map_err(|error| FileError::new(page, error)).bad_input()
    }
}

fn warn_about(stranded: &[(VertexId, VertexId)]) {
    for (vertex, link) in stranded.iter().take(MAX_STRANDED_SHOWN) {
        output::note(format_args!(
            "warning: the vertex of {vertex} is left out: it links to {link}, which the DAG lacks"
        ));
    }
    if stranded.len() > MAX_STRANDED_SHOWN {
        output::note(format_args!("warning: {} vertices are left out in all", stranded.len()));
    }
}

fn table(commits: &[ReplayedCommit]) -> Table<7> {
    let mut table =
        Table::with_header(["commit", "round", "leader", "time", "vertices", "skipped", "demoted"]);
    for commit in commits {
        let demoted = commit.schedule.as_ref().map(|swap| match &swap.benched {
            Some(benched) if !benched.is_empty() => {
                format!("{:?}, benched {benched:?}", swap.demoted)
            }
            _ => format!("{:?}", swap.demoted),
        });
        table.row([
            &commit.index,
            &commit.anchor.round,
            &commit.anchor.author,
            &commit.time,
            &commit.vertices.len(),
            &commit.skipped.len(),
            &demoted.unwrap_or_default(),
        ]);
    }
    table
}
