//! Whose a store is, the format of its records, and the migration from one format to the next.
//!
//! | format | since | differs in |
//! | --- | --- | --- |
//! | 1 | the first release | |
//! | 2 | the first committee that [excludes that release](Committee::excludes_first_release) | handovers can list parameters, and epochs can follow protocol 2 |
//!
//! A store keeps its format for as long as it can, so that an operator can go back to the older
//! program. It moves on in the same write as the first record that the older program would
//! misread. Writes are atomic, so a kill leaves the store wholly in one format or the other, and
//! the older program refuses the new one by its number.

use hammerhead_protocol::{ChainId, Committee, Identity};

use super::records::{Owner, Records, changes};
use crate::store::{Change, Durability, Store, StoreError};

const FIRST: u32 = 1;
const SECOND: u32 = 2;

/// The oldest format that can hold the records of `committee`'s epoch.
fn needed_for(committee: &Committee) -> u32 {
    if committee.excludes_first_release() { SECOND } else { FIRST }
}

/// What must be written together with the handover to `next`, in the store of node `identity`.
/// Every record of format 1 is also one of format 2, so only the number changes.
pub(crate) fn migration_for(next: &Committee, identity: Identity) -> Option<Change> {
    let owner = Owner { format: SECOND, chain: next.chain(), identity };
    (needed_for(next) == SECOND).then(|| changes::owner(&owner))
}

/// Marks a new store as this node's, and refuses one that is not.
pub(crate) fn claim(
    store: &dyn Store,
    genesis: &Committee,
    identity: Identity,
) -> Result<(), StoreError> {
    let records = Records(store);
    check_owner(records, genesis.chain(), identity)?;
    let format = records.format()?.unwrap_or(needed_for(genesis));
    // A killed process can leave writes that were never synced. They are about to be relied on, so
    // sync them now.
    let owner = Owner { format, chain: genesis.chain(), identity };
    store.write(vec![changes::owner(&owner)], Durability::Synced)
}

/// Refuses a store that another node, another chain or a later release has used.
pub(crate) fn check_owner(
    records: Records,
    chain: ChainId,
    identity: Identity,
) -> Result<(), StoreError> {
    let refuse = |cause: String| Err(StoreError::unusable(cause));
    if let Some(format) = records.format()?.filter(|format| !(FIRST..=SECOND).contains(format)) {
        return refuse(format!("it has format {format}, and this build reads {FIRST} to {SECOND}"));
    }
    match records.owner()? {
        Some(found) if found.chain != chain => refuse(format!(
            "it belongs to chain {}, but the committee file gives {chain}; restore that file's \
             keys, stakes and parameters, or use another data folder",
            found.chain
        )),
        Some(found) if found.identity != identity => refuse(format!(
            "it belongs to node {}, but the key file is of {identity}; each node needs its own \
             data folder",
            found.identity
        )),
        _ => Ok(()),
    }
}
