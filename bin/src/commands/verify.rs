//! `hammerhead verify`.

use std::path::PathBuf;

use anyhow::anyhow;
use hammerhead_actors::config::{FileError, read_committee};
use hammerhead_net::api::Data;
use hammerhead_protocol::{CommitIndex, Epoch, ProofError, Receipt, TransactionId, text};
use serde::Serialize;

use crate::failure::{BadInput, Outcome};
use crate::input;
use crate::output::Output;

/// Enough for the handovers of many thousands of epochs.
const MAX_RECEIPT_BYTES: u64 = 256 << 20;

/// Check a receipt offline; the exit status is 1 if it proves nothing
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  curl -s http://127.0.0.1:8000/v1/transactions/ID/receipt > receipt.json
  hammerhead verify --committee net/committee.toml receipt.json")]
pub(crate) struct Args {
    /// The receipt's file, or `-` for standard input
    receipt: PathBuf,
    /// The network's first committee file, whatever has changed since
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Proved {
    id: TransactionId,
    commit: CommitIndex,
    epoch: Epoch,
    /// `None` if the receipt proves no result.
    result: Option<Data>,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        let genesis = read_committee(&self.committee).bad_input()?;
        let bytes = input::read(&self.receipt, "receipt", MAX_RECEIPT_BYTES)?;
        let receipt: Receipt = text::from_json(&bytes)
            .map_err(|error| {
                FileError::new(&self.receipt, format!("this is not a receipt: {error}"))
            })
            .bad_input()?;
        receipt.verify(&genesis).map_err(|error| {
            // A receipt does not name its chain, so another chain's committee looks like a forgery.
            let doubt = match error {
                ProofError::Signers(_) | ProofError::Signature(_) => {
                    format!("; is {} its network's first committee file?", self.committee.display())
                }
                _ => String::new(),
            };
            anyhow!("the receipt proves nothing: {error}{doubt}")
        })?;
        let epoch = receipt.certified.checkpoint.epoch;
        let result = receipt.result().cloned().map(Data);
        let proved = Proved { id: receipt.id, commit: receipt.commit, epoch, result };
        self.output.print(&proved, |Proved { id, commit, epoch, result }| {
            // As JSON, a result cannot pass for further lines or steer the terminal.
            let result = match result {
                Some(result) => format!("It returned {}.", serde_json::json!(result)),
                None => "The receipt does not prove what it returned.".into(),
            };
            format!("Proved: {id} executed in commit {commit}, in epoch {epoch}.\n{result}")
        })
    }
}
