//! `hammerhead submit`.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::anyhow;
use clap::builder::NonEmptyStringValueParser;
use hammerhead_actors::random_nonce;
use hammerhead_net::api::Accepted;
use hammerhead_net::{ClientError, api};
use hammerhead_protocol::{Nonce, Transaction};

use crate::failure::{Failure, Outcome};
use crate::output::{self, Output, Table};
use crate::targets::Targets;
use crate::{input, process};

/// No committee allows a larger transaction.
const MAX_PAYLOAD_BYTES: u64 = 4 << 20;

/// Submit a transaction, and wait until it has executed
#[derive(clap::Args)]
#[command(after_help = "Example:\n  hammerhead submit --committee net/committee.toml hello")]
pub(crate) struct Args {
    /// The transaction
    #[arg(required_unless_present = "file")]
    payload: Option<OsString>,
    /// Read the transaction from a file, or from standard input with `-`
    #[arg(long, value_name = "FILE", conflicts_with = "payload")]
    file: Option<PathBuf>,
    #[command(flatten)]
    targets: Targets,
    /// An idempotency key: the same key and payload execute once, however often they are sent
    #[arg(long, value_parser = NonEmptyStringValueParser::new())]
    key: Option<String>,
    /// Wait only until the transaction is on a validator's disk
    #[arg(long)]
    no_wait: bool,
    /// How long to keep trying
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        let client = self.targets.client()?.timeout(self.timeout);
        let payload = match &self.file {
            Some(path) => input::read(path, "transaction", MAX_PAYLOAD_BYTES)?,
            None => self.payload.unwrap_or_default().into_encoded_bytes(),
        };
        let key = self.key.unwrap_or_else(|| random_nonce().to_string());
        let transaction = Transaction::new(Nonce::from_key(key.as_bytes()), payload);
        let (runtime, failure) = (process::runtime()?, |error| failure(error, &key));
        if self.no_wait {
            let id = runtime.block_on(client.enqueue(&transaction)).map_err(failure)?;
            self.output.print(&Accepted::new(id), |_| format!("id  {id}"))
        } else {
            let outcome = runtime.block_on(client.execute(&transaction)).map_err(failure)?;
            if outcome.result.is_none() {
                output::note("warning: it has executed, but the node no longer has its result");
            }
            self.output.print(&outcome, table)
        }
    }
}

fn failure(error: ClientError, key: &str) -> Failure {
    match error {
        ClientError::Rejected { reason, .. } => Failure::input(format!("refused: {reason}")),
        ClientError::Full => error.into(),
        _ => anyhow!("{error}; retry with `--key {key}`, so that it cannot execute twice").into(),
    }
}

fn table(outcome: &api::Outcome) -> Table<2> {
    let mut table = Table::default();
    table.row([&"id", &outcome.id]);
    table.row([&"commit", &outcome.commit]);
    if let Some(result) = &outcome.result {
        table.row([&"result", result]);
    }
    table
}
