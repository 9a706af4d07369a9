//! Makes a damaged data folder fit to start from, giving up as little as possible.
//!
//! | damage | what is given up |
//! | --- | --- |
//! | a flipped bit in a log; `FORMAT` or `CURRENT` | nothing |
//! | batches, certificates, some of the snapshots | those, until peers have supplied them |
//! | any other history | all history, until peers have supplied it. What was signed is kept |
//! | the record of what was signed | the rest of a damaged log, or else everything, and only if the operator says so |

use hammerhead_protocol::CommitIndex;

use super::{DataFolder, Findings};
use crate::journal::{MAX_LOSSES, Pending, Records, changes, garbage, triage, unless_damaged};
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
    #[error("the record of what this validator has signed is lost, at least in part: {0}")]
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
        let found = self
            .store
            .mend(how.may_sign_twice, done)
            .and_then(|()| self.read(|records| self.findings(records)));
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
        let (kept, notes) = match self.read(|records| records.signed()) {
            Ok(signed) => {
                let mut notes = vec!["kept the record of what the node has signed".to_owned()];
                let accepted = self.read(|records| accepted(records, &mut notes));
                let accepted = unless_damaged(accepted.map(Some))?.unwrap_or_else(|| {
                    notes.push(
                        "gave up any transactions that it had accepted and not passed on".into(),
                    );
                    Vec::new()
                });
                ([signed, accepted].concat(), notes)
            }
            Err(error) if !error.is_damage() => return Err(error.into()),
            Err(error) if !how.may_sign_twice => return Err(RepairError::Forgotten(error)),
            Err(_) => {
                let note = "gave up the record of what the node has signed, and any transactions \
                            that it had accepted and not passed on; count it as faulty until it is \
                            healthy";
                (Vec::new(), vec![note.to_owned()])
            }
        };
        if !self.has_sources() {
            return Err(RepairError::Alone);
        }
        let aside = self.store.replace(kept)?;
        done.extend(notes);
        done.push(format!(
            "moved its history to {}, to be deleted once the node has caught up with its peers",
            aside.display()
        ));
        Ok(())
    }
}

/// The changes that store again the batches that the node has accepted, unless they are known to
/// have their place in the order. A commit gives them none if its epoch had ended before it.
fn accepted(records: Records, notes: &mut Vec<String>) -> Result<Vec<Change>, StoreError> {
    let mut kept = Vec::new();
    for Pending { batch, ordered } in records.pending()? {
        if let Some((epoch, commit)) = ordered {
            let handover = unless_damaged(records.handover(epoch))?;
            let last = handover.map(|handover| handover.ending.checkpoint.commit);
            if commit <= last.map_or_else(|| records.executed(), Ok)? {
                continue;
            }
        }
        match unless_damaged(records.batch_bytes(batch))? {
            Some(bytes) => kept.extend([
                changes::batch_bytes(batch, bytes),
                changes::pending(batch, None),
                garbage::stray(CommitIndex(1), batch),
            ]),
            None => notes.push(format!(
                "gave up batch {}, which is damaged; the transactions that the node accepted in it \
                 may never execute",
                batch.digest
            )),
        }
    }
    Ok(kept)
}
