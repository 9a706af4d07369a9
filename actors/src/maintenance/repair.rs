//! Makes a damaged data folder fit to start from, giving up as little as possible.
//!
//! | damage | what is given up |
//! | --- | --- |
//! | a flipped bit in a log; `FORMAT` or `CURRENT` | nothing |
//! | batches, certificates, some of the snapshots | those, until peers have supplied them |
//! | any other history | all history, until peers have supplied it. What was signed is kept |
//! | the record of what was signed | everything, and only if the operator says so |

use hammerhead_protocol::CommitIndex;

use super::{DataFolder, Findings};
use crate::journal::{MAX_LOSSES, Records, changes, garbage, triage, unless_damaged};
use crate::store::{Change, StoreError};

/// How far a repair may go.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
pub struct Repair {
    /// Set the history aside even if it can be read.
    pub from_peers: bool,
    /// Go on even if the record of what the node has signed is lost.
    pub may_sign_twice: bool,
}

/// Why a folder was not repaired.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RepairError {
    /// The folder cannot be read or written, or is another node's.
    #[error(transparent)]
    Store(#[from] StoreError),
    /// The node's record of what it has signed cannot be read.
    #[error("the record of what this validator has signed is lost: {0}")]
    Forgotten(StoreError),
    /// History is lost, and there is no peer that could supply it.
    #[error(
        "history is lost, and this node is the only validator and follows nobody; name an observer \
         that holds the history under [[follow]], or else start a new network"
    )]
    Alone,
}

impl DataFolder {
    /// Repairs the folder, and adds to `done` each thing that it did, even if it then fails.
    pub fn repair(&self, how: Repair, done: &mut Vec<String>) -> Result<(), RepairError> {
        let found =
            self.store.mend(done).and_then(|()| self.read(|records| self.findings(records)));
        match found {
            Ok(findings) if !how.from_peers => self.have_fetched(findings, done),
            Err(error) if !error.is_damage() => Err(error.into()),
            Ok(_) | Err(_) => self.rebuild(how, done),
        }
    }

    /// Whether another node could supply history. If the store does not say, genesis is the guess.
    fn has_sources(&self) -> bool {
        let current = self.read(|records| records.committee(&self.genesis, records.order()?.epoch));
        let committee = current.unwrap_or_else(|_| self.genesis.clone());
        self.follows || committee.members().iter().any(|member| member.identity != self.identity)
    }

    fn have_fetched(&self, findings: Findings, done: &mut Vec<String>) -> Result<(), RepairError> {
        let Findings { mut lost, triage, .. } = findings;
        let mut changes = triage.changes;
        done.extend(triage.notes);
        if !lost.is_empty() {
            if !self.has_sources() {
                return Err(RepairError::Alone);
            }
            lost.truncate(MAX_LOSSES);
            changes.push(triage::to_fetch(&lost));
            done.push(format!(
                "noted {} damaged records to fetch at the next start; if the log then says that no \
                 peer has supplied them, repair again with --from-peers",
                lost.len()
            ));
        }
        Ok(self.store.write(&changes)?)
    }

    fn rebuild(&self, how: Repair, done: &mut Vec<String>) -> Result<(), RepairError> {
        if !self.has_sources() {
            return Err(RepairError::Alone);
        }
        let (kept, note) = match self.read(|records| records.signed()) {
            Ok(signed) => {
                let accepted = unless_damaged(self.read(accepted).map(Some))?;
                if accepted.is_none() {
                    done.push(
                        "gave up any transactions that it had accepted and not passed on".into(),
                    );
                }
                let accepted = accepted.unwrap_or_default();
                ([signed, accepted].concat(), "kept the record of what the node has signed")
            }
            Err(error) if !error.is_damage() => return Err(error.into()),
            Err(error) if !how.may_sign_twice => return Err(RepairError::Forgotten(error)),
            Err(_) => (
                Vec::new(),
                "gave up the record of what the node has signed, and any transactions that it had \
                 accepted and not passed on; count it as faulty until it is healthy",
            ),
        };
        let aside = self.store.replace(kept)?;
        done.push(note.to_owned());
        done.push(format!(
            "moved its history to {}, to be deleted once the node has caught up with its peers",
            aside.display()
        ));
        Ok(())
    }
}

/// The changes that store again the batches that the node has accepted and not seen ordered.
fn accepted(records: Records) -> Result<Vec<Change>, StoreError> {
    let mut kept = Vec::new();
    for pending in records.pending()?.into_iter().filter(|pending| pending.ordered.is_none()) {
        let name = pending.batch;
        if let Some(bytes) = unless_damaged(records.batch_bytes(name))? {
            kept.push(changes::batch_bytes(name, bytes));
            kept.extend([changes::pending(name, None), garbage::stray(CommitIndex(1), name)]);
        }
    }
    Ok(kept)
}
