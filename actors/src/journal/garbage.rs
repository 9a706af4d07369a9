//! Where history starts, and finding the records that lie before that.
//!
//! A batch is stored once however often it is ordered, so it has a lease: the last commit that
//! names it.
//!
//! | column | key | value |
//! | --- | --- | --- |
//! | state | `pruned` | the [`Mark`] after which history is kept |
//! | leases | `b`, digest | the last commit that names the batch |
//! | leases | `c`, index | the batches that the commit names |
//! | leases | `e`, index | those of them that executed, unless all did |
//! | leases | `s`, index, digest | a list of batches that were stored by then, and may never be ordered |
//! | leases | `p`, index, position | nothing: it names an earlier page of that commit's execution |

use std::collections::BTreeMap;

use hammerhead_protocol::{BatchRef, Commit, CommitIndex, Committee};

use super::Records;
use super::checkpoints::{CERTIFIED, MARK, Mark, SPACING, UNCERTIFIED};
use super::records::{decode, delete, numbered, put, round_key};
use crate::store::{Change, Column, StoreError};

const PRUNED: &[u8] = b"pruned";
const LEASE: &[u8] = b"b";
const NAMED: &[u8] = b"c";
const EXECUTED: &[u8] = b"e";
const STRAYS: &[u8] = b"s";
const PAGES: &[u8] = b"p";

/// The most records of each kind that one sweep takes.
const RECORDS_PER_SWEEP: usize = 2048;

pub(crate) fn pruned(through: Mark) -> Change {
    put(Column::State, PRUNED, &through)
}

pub(super) fn leases(commit: &Commit) -> Vec<Change> {
    let batches: Vec<BatchRef> = commit.batches().collect();
    let lease = |batch: &BatchRef| put(Column::Leases, lease_key(batch), &commit.index);
    let list = || put(Column::Leases, numbered(NAMED, commit.index.0), &batches);
    batches.iter().map(lease).chain((!batches.is_empty()).then(list)).collect()
}

/// Notes that `commit` passed over some of the batches that it names, and executed only these.
pub(crate) fn executed_batches(commit: CommitIndex, batches: &[BatchRef]) -> Change {
    put(Column::Leases, numbered(EXECUTED, commit.0), &batches)
}

/// Has `batch` looked at once history has moved past `commit`.
pub(crate) fn stray(commit: CommitIndex, batch: BatchRef) -> Change {
    let key = [&numbered(STRAYS, commit.0)[..], &batch.digest.0].concat();
    put(Column::Leases, key, &vec![batch])
}

/// Deletes the bytes of `batch`, and keeps its lease.
pub(crate) fn discard(batch: &BatchRef) -> Change {
    delete(Column::Batches, batch.digest.0.into())
}

/// Lets a sweep delete the page of an execution under `key` without reading it.
pub(super) fn page(key: &[u8]) -> Change {
    put(Column::Leases, [PAGES, key].concat(), &())
}

pub(crate) fn forget_batch(batch: &BatchRef) -> [Change; 2] {
    [discard(batch), delete(Column::Leases, lease_key(batch))]
}

fn lease_key(batch: &BatchRef) -> Vec<u8> {
    [LEASE, &batch.digest.0].concat()
}

/// How far each kind of record has been swept. A scan from the start would step over all that the
/// store remembers of earlier deletions.
#[derive(Default)]
pub(crate) struct Cursors(BTreeMap<(Column, &'static [u8]), Vec<u8>>);

/// What one sweep has found.
#[derive(Default)]
pub(crate) struct Sweep {
    pub(crate) deletions: Vec<Change>,
    /// Batches that no kept commit names. One may still be on its way to being ordered again.
    pub(crate) batches: Vec<BatchRef>,
    /// Whether there may be more.
    pub(crate) more: bool,
}

impl Records<'_> {
    pub(crate) fn pruned(self) -> Result<Mark, StoreError> {
        Ok(self.get(Column::State, PRUNED)?.unwrap_or(Mark::START))
    }

    /// The batches that an applied commit executed, if those are not all that it names.
    pub(crate) fn executed_batches(
        self,
        commit: CommitIndex,
    ) -> Result<Option<Vec<BatchRef>>, StoreError> {
        self.get(Column::Leases, &numbered(EXECUTED, commit.0))
    }

    /// Some of the records that history no longer needs once it is pruned `through` that mark.
    pub(crate) fn sweep(
        self,
        through: Mark,
        current: &Committee,
        cursors: &mut Cursors,
    ) -> Result<Sweep, StoreError> {
        let last = through.position.index;
        // The kept commits of that epoch reach as far down as its own parameters allowed.
        let gc_depth = self.parameters(through.epoch, current)?.gc_depth;
        let horizon = through.position.floor(gc_depth) - gc_depth;
        let below = |column, kind, index: CommitIndex| (column, kind, numbered(kind, index.0));
        let kinds: [(Column, &[u8], Vec<u8>); 10] = [
            (Column::Certificates, b"", round_key(b"", through.epoch, horizon + 1)),
            below(Column::Commits, b"", last + 1),
            below(Column::Leases, NAMED, last + 1),
            below(Column::Leases, EXECUTED, last + 1),
            below(Column::Leases, STRAYS, last + 1),
            below(Column::Leases, PAGES, last + 1),
            // Those of the last commit may belong to a snapshot that is kept.
            below(Column::Checkpoints, MARK, last),
            below(Column::Checkpoints, CERTIFIED, last),
            below(Column::Checkpoints, UNCERTIFIED, last),
            below(Column::Checkpoints, SPACING, last),
        ];
        let mut garbage = Sweep::default();
        for (column, kind, end) in kinds {
            let from = cursors.0.entry((column, kind)).or_insert_with(|| kind.to_vec());
            let entries = self.0.scan(column, &from[..]..&end[..], RECORDS_PER_SWEEP)?;
            garbage.more |= entries.len() == RECORDS_PER_SWEEP;
            for (key, value) in entries {
                match column {
                    Column::Leases if kind == PAGES => garbage
                        .deletions
                        .push(delete(Column::Executions, key[PAGES.len()..].into())),
                    Column::Leases => self.expired(decode(column, &value)?, last, &mut garbage)?,
                    Column::Commits => {
                        garbage.deletions.push(delete(Column::Executions, key.to_vec()))
                    }
                    _ => {}
                }
                *from = key.to_vec();
                garbage.deletions.push(delete(column, key.into()));
            }
        }
        Ok(garbage)
    }

    /// Those of `batches` that no commit on record names.
    pub(crate) fn strays(self, batches: Vec<BatchRef>) -> Result<Sweep, StoreError> {
        let mut garbage = Sweep::default();
        self.expired(batches, CommitIndex(0), &mut garbage)?;
        Ok(garbage)
    }

    fn expired(
        self,
        batches: Vec<BatchRef>,
        through: CommitIndex,
        garbage: &mut Sweep,
    ) -> Result<(), StoreError> {
        for batch in batches {
            if self.get(Column::Leases, &lease_key(&batch))?.is_none_or(|last| through >= last) {
                garbage.batches.push(batch);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_protocol::{Round, codec};

    use super::*;
    use crate::fixtures::committee;
    use crate::store::{Durability, MemoryStore, Store};

    #[test]
    fn a_lower_gc_depth_spares_the_certificates_that_kept_commits_of_an_earlier_epoch_may_name() {
        let (store, first) = (MemoryStore::default(), committee(1));
        let mut shallow = first.parameters().clone();
        shallow.gc_depth = 2;
        let current = first.successor(first.members().to_vec(), &shallow).unwrap();
        let certificate = |round| Change {
            column: Column::Certificates,
            key: round_key(b"", first.epoch(), Round(round)),
            value: Some(codec::encode(&())),
        };
        store.write(vec![certificate(100), certificate(101)], Durability::Buffered).unwrap();

        let mut through = Mark::START;
        through.position.last = Round(100 + 2 * first.parameters().gc_depth);
        let garbage = Records(&store).sweep(through, &current, &mut Cursors::default()).unwrap();
        assert_eq!(garbage.deletions, [Change { value: None, ..certificate(100) }]);
    }
}
