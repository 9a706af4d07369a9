//! The record of what each commit executed. A commit that executed nothing has none.
//!
//! A faulty validator can make one commit hold a hundred million transactions, so the record is
//! written and read in pages. All but the very largest commits have one.
//!
//! | column | key | value |
//! | --- | --- | --- |
//! | executions | index | the commit's last page |
//! | executions | index, the position at which it ends | an earlier page |

use bytes::Bytes;
use hammerhead_protocol::{CommitIndex, TransactionId};
use serde::{Deserialize, Serialize};

use super::records::{damaged, numbered, put};
use super::{Records, garbage};
use crate::store::{Change, Column, StoreError};

const PAGE_TRANSACTIONS: usize = 1 << 18;
const PAGE_RESULT_BYTES: usize = 16 << 20;

/// Consecutive transactions that one commit executed.
#[derive(Default, Serialize, Deserialize)]
struct Page<B = Bytes> {
    /// Their ids, end to end.
    ids: B,
    /// Their results, as far as any was kept.
    results: Vec<Option<B>>,
    /// How many transactions of the commit come before them.
    #[serde(default, skip_serializing_if = "is_zero")]
    first: usize,
}

fn is_zero(number: &usize) -> bool {
    *number == 0
}

impl Page {
    fn end(&self) -> usize {
        self.first.saturating_add(self.ids.len() / size_of::<TransactionId>())
    }

    fn get(&self, position: usize) -> Option<(TransactionId, Option<Bytes>)> {
        let place = position.checked_sub(self.first)?;
        let id = TransactionId(*self.ids.as_chunks().0.get(place)?);
        Some((id, self.results.get(place).cloned().flatten()))
    }
}

fn earlier_key(commit: CommitIndex, end: usize) -> Vec<u8> {
    numbered(&commit.0.to_be_bytes(), end as u64)
}

/// Gathers the page of a commit that is being written.
pub(crate) struct PageWriter {
    commit: CommitIndex,
    first: usize,
    ids: Vec<[u8; 32]>,
    /// The results end to end, and the size of each that was kept.
    results: Vec<u8>,
    sizes: Vec<Option<usize>>,
}

impl PageWriter {
    pub(crate) fn new(commit: CommitIndex) -> Self {
        Self { commit, first: 0, ids: Vec::new(), results: Vec::new(), sizes: Vec::new() }
    }

    pub(crate) fn push(&mut self, id: TransactionId, result: Option<&[u8]>) {
        self.ids.push(id.0);
        self.results.extend_from_slice(result.unwrap_or_default());
        self.sizes.push(result.map(<[u8]>::len));
    }

    /// The changes that store the page if it is full, after which the next one begins.
    pub(crate) fn turn_if_full(&mut self) -> Vec<Change> {
        if self.ids.len() < PAGE_TRANSACTIONS && self.results.len() < PAGE_RESULT_BYTES {
            return Vec::new();
        }
        let end = self.first + self.ids.len();
        let (key, next) =
            (earlier_key(self.commit, end), Self { first: end, ..Self::new(self.commit) });
        vec![garbage::page(&key), std::mem::replace(self, next).encode(key)]
    }

    /// The change that stores the commit's last page.
    pub(crate) fn finish(self) -> Option<Change> {
        let key = self.commit.0.to_be_bytes().into();
        (self.first + self.ids.len() > 0).then(|| self.encode(key))
    }

    fn encode(self, key: Vec<u8>) -> Change {
        let (mut rest, kept) = (&self.results[..], self.sizes.iter().rposition(Option::is_some));
        let next = |size: &Option<usize>| rest.split_off(..(*size)?).map(serde_bytes::Bytes::new);
        let results = self.sizes[..kept.map_or(0, |last| last + 1)].iter().map(next).collect();
        let ids = serde_bytes::Bytes::new(self.ids.as_flattened());
        put(Column::Executions, key, &Page { ids, results, first: self.first })
    }
}

/// Reads the transactions that a commit executed, each with its result, a page at a time.
pub(crate) struct Execution<'a> {
    records: Records<'a>,
    commit: CommitIndex,
    position: usize,
    last: Page,
    earlier: Page,
}

impl Execution<'_> {
    /// How many transactions the commit executed.
    pub(crate) fn total(&self) -> usize {
        self.last.end()
    }

    /// Goes on from the transaction at `position`.
    pub(crate) fn starting_at(self, position: usize) -> Self {
        Self { position, ..self }
    }

    /// Goes past the next transaction if it is `id`, and gives its result.
    pub(crate) fn next_if_eq(
        &mut self,
        id: &TransactionId,
    ) -> Result<Option<Option<Bytes>>, StoreError> {
        let result = self.peek()?.filter(|(next, _)| next == id).map(|(_, result)| result);
        self.position += usize::from(result.is_some());
        Ok(result)
    }

    fn peek(&mut self) -> Result<Option<(TransactionId, Option<Bytes>)>, StoreError> {
        let (commit, position) = (self.commit, self.position);
        if position >= self.last.first {
            return Ok(self.last.get(position));
        }
        if !(self.earlier.first..self.earlier.end()).contains(&position) {
            // A replay may cut its pages elsewhere than a run that crashed. The first that ends
            // after `position` holds it, whichever run wrote that.
            let [from, below] = [position + 1, usize::MAX].map(|end| earlier_key(commit, end));
            let found = self.records.scan(Column::Executions, &from, &below, 1)?.pop();
            self.earlier = found.unwrap_or_default();
        }
        let missing = || damaged(format_args!("part of what commit {commit} executed is missing"));
        self.earlier.get(position).map(Some).ok_or_else(missing)
    }
}

impl Iterator for Execution<'_> {
    type Item = Result<(TransactionId, Option<Bytes>), StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        let next = self.peek().transpose()?;
        self.position += 1;
        Some(next)
    }
}

impl<'a> Records<'a> {
    pub(crate) fn execution(self, commit: CommitIndex) -> Result<Execution<'a>, StoreError> {
        let last = self.get(Column::Executions, &commit.0.to_be_bytes())?.unwrap_or_default();
        Ok(Execution { records: self, commit, position: 0, last, earlier: Page::default() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::checkpoints::Mark;
    use crate::store::{Durability, MemoryStore, Store};

    const COMMIT: CommitIndex = CommitIndex(7);

    #[test]
    fn a_commit_of_one_page_is_stored_as_in_the_first_format() {
        let mut writer = PageWriter::new(COMMIT);
        writer.push(TransactionId([1; 32]), Some(b"ok"));
        #[derive(Serialize)]
        struct First {
            ids: Bytes,
            results: Vec<Bytes>,
        }
        let first = First { ids: vec![1; 32].into(), results: vec!["ok".into()] };
        assert_eq!(writer.finish(), Some(put(Column::Executions, COMMIT.0.to_be_bytes(), &first)));
    }

    #[test]
    fn pages_are_read_from_any_position_beside_those_of_a_crashed_run_and_are_pruned() {
        let (store, large) = (MemoryStore::default(), vec![0; PAGE_RESULT_BYTES / 2]);
        // The first run cuts after every second transaction and stops, the other after every third.
        for (count, unkept) in [(4, None), (7, Some(1))] {
            let mut writer = PageWriter::new(COMMIT);
            for number in 0..count {
                let result = (Some(number % 3) != unkept).then_some(&large[..]);
                writer.push(TransactionId([number; 32]), result);
                store.write(writer.turn_if_full(), Durability::Buffered).unwrap();
            }
            let last = writer.finish().filter(|_| count == 7);
            store.write(last.into_iter().collect(), Durability::Buffered).unwrap();
        }
        let records = Records(&store);
        for from in 0..=7 {
            let read = records.execution(COMMIT).unwrap().starting_at(from.into());
            assert_eq!(read.total(), 7);
            assert!(read.map(|each| each.unwrap().0.0[0]).eq(from..7));
        }

        let mut through = Mark::START;
        through.position.index = COMMIT;
        let swept = records
            .sweep(through, &crate::fixtures::committee(1), &mut Default::default())
            .unwrap();
        store.write(swept.deletions, Durability::Buffered).unwrap();
        let left = store.scan(Column::Executions, &earlier_key(COMMIT, 0)[..]..&[1][..], 9);
        assert_eq!(left.unwrap().len(), 0);
    }
}
