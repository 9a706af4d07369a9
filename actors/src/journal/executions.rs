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
use crate::Tags;
use crate::store::{Change, Column, StoreError};

const PAGE_TRANSACTIONS: usize = 1 << 18;
/// Tags count towards this too.
const PAGE_RESULT_BYTES: usize = 16 << 20;

/// A transaction that executed, with what was kept of its result and its tags.
pub(crate) struct Entry {
    pub(crate) id: TransactionId,
    pub(crate) result: Option<Bytes>,
    pub(crate) tags: Tags,
}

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
    /// Their tags, as far as any has some. The first release passes over this field.
    #[serde(default = "Vec::new", skip_serializing_if = "Vec::is_empty")]
    tags: Vec<B>,
}

fn is_zero(number: &usize) -> bool {
    *number == 0
}

impl Page {
    fn end(&self) -> usize {
        self.first.saturating_add(self.ids.len() / size_of::<TransactionId>())
    }

    fn id(&self, position: usize) -> Option<TransactionId> {
        self.ids.as_chunks().0.get(position.checked_sub(self.first)?).copied().map(TransactionId)
    }

    fn get(&self, position: usize) -> Option<Entry> {
        let (id, place) = (self.id(position)?, position - self.first);
        let tags = self.tags.get(place).map(|stored| Tags::decode(stored)).unwrap_or_default();
        Some(Entry { id, result: self.results.get(place).cloned().flatten(), tags })
    }

    /// About what it takes up in memory.
    fn footprint(&self) -> usize {
        let items = self.results.iter().flatten().chain(&self.tags);
        let lists = size_of_val(&*self.results) + size_of_val(&*self.tags);
        self.ids.len() + lists + items.map(Bytes::len).sum::<usize>()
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
    tags: Vec<Vec<u8>>,
    tag_bytes: usize,
}

impl PageWriter {
    pub(crate) fn new(commit: CommitIndex) -> Self {
        let (ids, results, sizes, tags) = Default::default();
        Self { commit, first: 0, ids, results, sizes, tags, tag_bytes: 0 }
    }

    pub(crate) fn push(&mut self, id: TransactionId, result: Option<&[u8]>, tags: &Tags) {
        let tags = tags.encode();
        if !tags.is_empty() {
            self.tag_bytes += tags.len();
            self.tags.resize(self.ids.len(), Vec::new());
            self.tags.push(tags);
        }
        self.ids.push(id.0);
        self.results.extend_from_slice(result.unwrap_or_default());
        self.sizes.push(result.map(<[u8]>::len));
    }

    /// The changes that store the page if it is full, after which the next one begins.
    pub(crate) fn turn_if_full(&mut self) -> Vec<Change> {
        if self.ids.len() < PAGE_TRANSACTIONS
            && self.results.len() + self.tag_bytes < PAGE_RESULT_BYTES
        {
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
        let tags = self.tags.iter().map(|each| serde_bytes::Bytes::new(each)).collect();
        put(Column::Executions, key, &Page { ids, results, first: self.first, tags })
    }
}

/// The pages of one commit that have been read, which a reader can keep from one read to the next.
pub(crate) struct Pages {
    commit: CommitIndex,
    last: Page,
    earlier: Page,
}

impl Pages {
    /// About what they take up in memory.
    pub(crate) fn footprint(&self) -> usize {
        self.last.footprint() + self.earlier.footprint()
    }

    pub(crate) fn resume(self, records: Records<'_>) -> Execution<'_> {
        Execution { records, position: 0, pages: self }
    }
}

/// Reads the transactions that a commit executed, a page at a time.
pub(crate) struct Execution<'a> {
    records: Records<'a>,
    position: usize,
    pages: Pages,
}

impl Execution<'_> {
    /// How many transactions the commit executed.
    pub(crate) fn total(&self) -> usize {
        self.pages.last.end()
    }

    /// How many of them lie before the next.
    pub(crate) fn position(&self) -> usize {
        self.position
    }

    /// Goes on from the transaction at `position`.
    pub(crate) fn starting_at(self, position: usize) -> Self {
        Self { position, ..self }
    }

    pub(crate) fn suspend(self) -> Pages {
        self.pages
    }

    /// Takes the next transaction if it is `id`.
    pub(crate) fn next_if_eq(&mut self, id: &TransactionId) -> Result<Option<Entry>, StoreError> {
        let position = self.position;
        if self.page()?.id(position) == Some(*id) { self.next().transpose() } else { Ok(None) }
    }

    /// The page that holds the next transaction, if there is one.
    fn page(&mut self) -> Result<&Page, StoreError> {
        let (Pages { commit, last, earlier }, position) = (&mut self.pages, self.position);
        if position >= last.first {
            return Ok(last);
        }
        if earlier.id(position).is_none() {
            // A replay may cut its pages elsewhere than a run that crashed. The first that ends
            // after `position` holds it, whichever run wrote that.
            let [from, below] = [position + 1, usize::MAX].map(|end| earlier_key(*commit, end));
            let found = self.records.scan(Column::Executions, &from, &below, 1)?.pop();
            *earlier = found.unwrap_or_default();
        }
        let missing = || damaged(format_args!("part of what commit {commit} executed is missing"));
        earlier.id(position).map(|_| &*earlier).ok_or_else(missing)
    }
}

impl Iterator for Execution<'_> {
    type Item = Result<Entry, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        let position = self.position;
        let next = self.page().map(|page| page.get(position)).transpose()?;
        self.position += 1;
        Some(next)
    }
}

impl<'a> Records<'a> {
    pub(crate) fn execution(self, commit: CommitIndex) -> Result<Execution<'a>, StoreError> {
        let last = self.get(Column::Executions, &commit.0.to_be_bytes())?.unwrap_or_default();
        Ok(Pages { commit, last, earlier: Page::default() }.resume(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::journal::checkpoints::Mark;
    use crate::store::{Durability, MemoryStore, Store};

    const COMMIT: CommitIndex = CommitIndex(7);

    /// A commit's record, as the first release has it.
    #[derive(Serialize, Deserialize)]
    struct First {
        ids: Bytes,
        results: Vec<Bytes>,
    }

    #[test]
    fn tags_stay_with_their_transactions_and_the_first_release_passes_over_them() {
        let tags = [Tags::default(), Tags::from_iter([("to", "ann")]), Tags::default()];
        let (store, mut writer) = (MemoryStore::default(), PageWriter::new(COMMIT));
        tags.iter().for_each(|tags| writer.push(TransactionId([1; 32]), Some(b"ok"), tags));
        let page = writer.finish().unwrap();
        let first: First =
            hammerhead_protocol::codec::decode(page.value.as_ref().unwrap()).unwrap();
        assert_eq!(first.results, ["ok"; 3]);

        store.write(vec![page], Durability::Buffered).unwrap();
        assert!(Records(&store).execution(COMMIT).unwrap().map(|each| each.unwrap().tags).eq(tags));
    }

    #[test]
    fn a_commit_of_one_page_is_stored_as_in_the_first_format() {
        let mut writer = PageWriter::new(COMMIT);
        writer.push(TransactionId([1; 32]), Some(b"ok"), &Tags::default());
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
                writer.push(TransactionId([number; 32]), result, &Tags::default());
                store.write(writer.turn_if_full(), Durability::Buffered).unwrap();
            }
            let last = writer.finish().filter(|_| count == 7);
            store.write(last.into_iter().collect(), Durability::Buffered).unwrap();
        }
        let records = Records(&store);
        for from in 0..=7 {
            let read = records.execution(COMMIT).unwrap().starting_at(from.into());
            assert_eq!(read.total(), 7);
            assert!(read.map(|each| each.unwrap().id.0[0]).eq(from..7));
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
