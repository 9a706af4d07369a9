//! `hammerhead status`.

use std::time::Duration;

use anyhow::anyhow;
use futures::future::join_all;
use hammerhead_net::NodeClient;
use hammerhead_net::api::{PeerVersions, Status};
use serde::Serialize;

use crate::failure::Outcome;
use crate::output::{self, Output, Table};
use crate::process;
use crate::targets::Targets;

/// Show where nodes stand; the exit status is 1 if one does not answer
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hammerhead status --committee net/committee.toml")]
pub(crate) struct Args {
    #[command(flatten)]
    targets: Targets,
    /// How long to wait for a node
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Report {
    url: String,
    #[serde(flatten)]
    status: Option<Status>,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        let nodes = self.targets.nodes()?.into_iter().map(|node| ask(node.timeout(self.timeout)));
        let reports = process::runtime()?.block_on(join_all(nodes));
        match &reports[..] {
            [Report { error: Some(error), .. }] if self.targets.is_one() => {
                return Err(anyhow!("{error}").into());
            }
            [only] if self.targets.is_one() => self.output.print(only, |_| table(&reports))?,
            _ => self.output.print(&reports, |_| table(&reports))?,
        }
        if !self.output.json {
            note_absences(&reports);
        }
        match reports.iter().filter(|report| report.error.is_some()).count() {
            0 => Ok(()),
            silent => Err(anyhow!("{silent} of {} nodes did not answer", reports.len()).into()),
        }
    }
}

async fn ask(node: NodeClient) -> Report {
    let answer = node.status().await;
    let error = answer.as_ref().err().map(ToString::to_string);
    Report { url: node.url().to_owned(), status: answer.ok(), error }
}

/// Says why each node lacks the peers that it does.
fn note_absences(reports: &[Report]) {
    for Report { url, status, .. } in reports {
        for peer in status.iter().flat_map(|status| &status.absent) {
            let name = match peer.validator {
                Some(validator) => format!("validator {validator}"),
                None => format!("node {}", peer.identity),
            };
            output::note(format_args!("{url} is not connected to {name}: {}", peer.cause));
        }
    }
}

fn table(reports: &[Report]) -> Table<10> {
    let mut table = Table::with_header([
        "node",
        "validator",
        "epoch",
        "protocol",
        "round",
        "commit",
        "digest",
        "peers",
        "they speak",
        "health",
    ]);
    for Report { url, status, error } in reports {
        let Some(Status {
            validator,
            epoch,
            protocol,
            peer_versions,
            round,
            commit_index,
            commit_digest,
            peers,
            health,
            ..
        }) = status
        else {
            let error = error.as_deref().unwrap_or_default();
            table.row([url, &"", &"", &"", &"", &"", &"", &"", &"", &error]);
            continue;
        };
        let validator = validator.map_or("observer".into(), |id| id.to_string());
        let digest = format!("{:.8}", commit_digest.to_string());
        let spoken = spoken(peer_versions);
        table.row([
            url,
            &validator,
            epoch,
            protocol,
            round,
            commit_index,
            &digest,
            peers,
            &spoken,
            health,
        ]);
    }
    table
}

/// The range of the newest protocols that `peers` speak.
fn spoken(peers: &[PeerVersions]) -> String {
    let protocols = peers.iter().filter_map(|peer| peer.protocol);
    match protocols.clone().min().zip(protocols.max()) {
        Some((oldest, newest)) if oldest < newest => format!("{oldest} to {newest}"),
        Some((only, _)) => only.to_string(),
        None => String::new(),
    }
}
