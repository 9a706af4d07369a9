//! The window of the latest executed transactions.

use std::collections::{BTreeMap, VecDeque};
use std::hash::BuildHasher;
use std::iter::repeat_n;

use bytes::Bytes;
use foldhash::fast::RandomState;
use hammerhead_protocol::{ChunkDigest, CommitIndex, TransactionId, codec};
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

use super::reserve::Owner;
use crate::messages::snapshot::{self, Chunks, Gap, Source};

/// Chunks are cut at multiples of this, so that only the first and the last change with time.
const IDS_PER_CHUNK: u64 = 4096;

/// Part of the window, in a snapshot.
#[derive(Serialize, Deserialize)]
struct Stretch {
    /// How many ids were added before its first.
    first: u64,
    ids: Bytes,
    /// Each commit, with how many of the ids it executed.
    commits: Vec<(CommitIndex, u64)>,
    /// Each owner, with how many of the ids in a row are its own. Left out if there is none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    owners: Vec<(Owner, usize)>,
}

/// An id that has had to make room.
pub(super) struct Evicted {
    pub(super) id: TransactionId,
    pub(super) owner: Owner,
    pub(super) commit: CommitIndex,
}

/// About 46 bytes for each transaction: the ids lie in a ring, and the table holds only places.
pub(super) struct Window {
    capacity: usize,
    ring: Vec<TransactionId>,
    /// Who brought the id at each place of the ring.
    owners: Vec<Owner>,
    /// Places in the ring. Clients can grind ids, so the hash is keyed.
    table: HashTable<u32>,
    hasher: RandomState,
    /// How many ids have ever been added.
    added: u64,
    /// For each commit in the window, the value of `added` at its first transaction.
    commits: VecDeque<(u64, CommitIndex)>,
    /// The names of the last snapshot's chunks, by the ids that they start and end at.
    chunks: BTreeMap<(u64, u64), ChunkDigest>,
    /// The value of `added` at the first place of the ring.
    origin: u64,
}

impl Window {
    pub(super) fn new(capacity: usize) -> Self {
        let (ring, owners, table, hasher, commits, chunks) = Default::default();
        Self { capacity, ring, owners, table, hasher, added: 0, commits, chunks, origin: 0 }
    }

    pub(super) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Who brought each id, in no particular order.
    pub(super) fn owners(&self) -> impl Iterator<Item = Owner> {
        self.owners.iter().copied()
    }

    pub(super) fn restore(
        capacity: usize,
        digests: &[ChunkDigest],
        source: &impl Source,
    ) -> Result<Self, Gap> {
        let mut window = Self::new(capacity);
        for digest in digests.iter().filter(|_| capacity > 0) {
            let Stretch { first, ids, commits, owners } =
                snapshot::decode(&source.all(&[*digest])?.concat())?;
            if window.ring.is_empty() {
                (window.origin, window.added) = (first, first);
            }
            let commits = commits.into_iter().flat_map(|(at, count)| (0..count).map(move |_| at));
            let mut owners = owners.into_iter().flat_map(|(owner, count)| repeat_n(owner, count));
            for (id, commit) in ids.as_chunks().0.iter().zip(commits) {
                window.add(TransactionId(*id), commit, owners.next().unwrap_or(Owner::NOBODY));
            }
            window.chunks.insert((first, window.added), *digest);
        }
        Ok(window)
    }

    /// Holds up to `capacity` ids from now on, and keeps the latest that fit. The result is the
    /// same as restoring a snapshot of it with that capacity.
    pub(super) fn resize(&mut self, capacity: usize) {
        if capacity == self.capacity {
            return;
        }
        let before = std::mem::replace(self, Self::new(capacity));
        let kept = before.ring.len().min(capacity) as u64;
        if kept > 0 {
            (self.origin, self.added) = (before.added - kept, before.added - kept);
        }
        for number in before.added - kept..before.added {
            let place = before.place(number);
            self.add(before.ring[place], before.commit_at(number), before.owners[place]);
        }
    }

    /// The place of the id that was added when `added` was `number`.
    fn place(&self, number: u64) -> usize {
        ((number - self.origin) % self.capacity as u64) as usize
    }

    fn commit_at(&self, number: u64) -> CommitIndex {
        self.commits[self.commits.partition_point(|(first, _)| *first <= number) - 1].1
    }

    /// Names the window's chunks, and adds those to `chunks` that are not `stored`.
    pub(super) fn save(
        &mut self,
        stored: impl Fn(&ChunkDigest) -> bool,
        chunks: &mut Chunks,
    ) -> Vec<ChunkDigest> {
        let known = std::mem::take(&mut self.chunks);
        let mut first = self.added - self.ring.len() as u64;
        while first < self.added {
            let end = (first + 1).next_multiple_of(IDS_PER_CHUNK).min(self.added);
            let digest = known.get(&(first, end)).copied().filter(&stored);
            let digest = digest.unwrap_or_else(|| snapshot::add(self.encode(first, end), chunks));
            self.chunks.insert((first, end), digest);
            first = end;
        }
        self.chunks.values().copied().collect()
    }

    fn encode(&self, first: u64, end: u64) -> Bytes {
        let places = (first..end).map(|number| self.place(number));
        let ids: Vec<[u8; 32]> = places.clone().map(|place| self.ring[place].0).collect();
        let owners = Vec::from_iter(places.map(|place| self.owners[place]));
        let is_owned = owners.iter().any(|owner| *owner != Owner::NOBODY);
        let runs = owners.chunk_by(Owner::eq).filter(|_| is_owned);
        let oldest = self.commits.partition_point(|(start, _)| *start <= first) - 1;
        let later = self.commits.range(oldest..).take_while(|(start, _)| *start < end);
        let ends = later.clone().skip(1).map(|(start, _)| *start).chain([end]);
        let commits =
            later.zip(ends).map(|((start, commit), end)| (*commit, end - first.max(*start)));
        codec::encode(&Stretch {
            first,
            ids: ids.into_flattened().into(),
            commits: commits.collect(),
            owners: runs.map(|run| (run[0], run.len())).collect(),
        })
    }

    /// The commit that executed `id`, if that is within the window.
    pub(super) fn commit_of(&self, id: &TransactionId) -> Option<CommitIndex> {
        let place =
            self.table.find(hash(&self.hasher, id), |place| self.ring[*place as usize] == *id)?;
        let newest = self.added - 1;
        let number = newest - (newest - self.origin - u64::from(*place)) % self.capacity as u64;
        Some(self.commit_at(number))
    }

    /// Adds an id that is not in the window, in place of the oldest if it is full.
    pub(super) fn add(
        &mut self,
        id: TransactionId,
        commit: CommitIndex,
        owner: Owner,
    ) -> Option<Evicted> {
        let place = (self.added - self.origin).checked_rem(self.capacity as u64)? as u32;
        let evicted = (self.ring.len() == self.capacity).then(|| self.evict(place));
        if evicted.is_some() {
            (self.ring[place as usize], self.owners[place as usize]) = (id, owner);
        } else {
            self.ring.push(id);
            self.owners.push(owner);
        }
        let rehash = |place: &u32| hash(&self.hasher, &self.ring[*place as usize]);
        self.table.insert_unique(hash(&self.hasher, &id), place, rehash);

        if self.commits.back().is_none_or(|(_, last)| *last != commit) {
            self.commits.push_back((self.added, commit));
        }
        self.added += 1;
        evicted
    }

    /// Takes the oldest id of a full window, which is at `place`, out of the table.
    fn evict(&mut self, place: u32) -> Evicted {
        let (id, owner) = (self.ring[place as usize], self.owners[place as usize]);
        if let Ok(entry) = self.table.find_entry(hash(&self.hasher, &id), |other| *other == place) {
            entry.remove();
        }
        let oldest = self.added - self.capacity as u64;
        while self.commits.get(1).is_some_and(|(first, _)| *first <= oldest) {
            self.commits.pop_front();
        }
        Evicted { id, owner, commit: self.commits[0].1 }
    }
}

fn hash(hasher: &RandomState, id: &TransactionId) -> u64 {
    hasher.hash_one(&id.0[..16])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restored_window_answers_and_saves_like_the_original() {
        let id = |number: u64| TransactionId(blake3::hash(&number.to_le_bytes()).into());
        for capacity in [0, 5, 9000] {
            let (mut original, mut restored) = (Window::new(capacity), Window::new(capacity));
            let mut chunks = Chunks::new();
            for numbers in [0..3, 3..4096, 4096..10_000, 10_000..10_001, 10_001..23_456] {
                for number in numbers.clone() {
                    original.add(id(number), CommitIndex(number / 700), Owner::NOBODY);
                    restored.add(id(number), CommitIndex(number / 700), Owner::NOBODY);
                }
                let digests = original.save(|_| true, &mut chunks);
                assert_eq!(restored.save(|_| false, &mut Chunks::new()), digests);
                restored = Window::restore(capacity, &digests, &chunks).ok().unwrap();
                let same =
                    |number| restored.commit_of(&id(number)) == original.commit_of(&id(number));
                assert!((0..=numbers.end).all(same), "capacity {capacity}, {numbers:?}");
            }
        }
    }

    #[test]
    fn a_resized_window_equals_one_that_is_restored_with_the_new_capacity() {
        let id = |number: u64| TransactionId(blake3::hash(&number.to_le_bytes()).into());
        let (mut resized, mut restored, mut chunks) =
            (Window::new(9000), Window::new(9000), Chunks::new());
        let (mut added, mut held) = (0, 0);
        for capacity in [9000, 5000, 20_000, 3, 0, 7000] {
            resized.resize(capacity);
            let digests = restored.save(|_| false, &mut chunks);
            restored = Window::restore(capacity, &digests, &chunks).ok().unwrap();
            for number in added..added + 4500 {
                resized.add(id(number), CommitIndex(number / 700), Owner::NOBODY);
                restored.add(id(number), CommitIndex(number / 700), Owner::NOBODY);
            }
            (added, held) = (added + 4500, (held + 4500).min(capacity as u64));
            for number in 0..added {
                let expected = (number >= added - held).then_some(CommitIndex(number / 700));
                assert_eq!(resized.commit_of(&id(number)), expected, "capacity {capacity}");
            }
            assert_eq!(resized.save(|_| true, &mut chunks), restored.save(|_| true, &mut chunks));
        }
    }

    #[test]
    fn agrees_with_a_plain_list_of_the_latest_ids() {
        for capacity in [0, 1, 2, 7, 50] {
            let (mut window, mut all) = (Window::new(capacity), Vec::new());
            for step in 0u64..2000 {
                let id = TransactionId([blake3::hash(&step.to_le_bytes()).as_bytes()[0] % 64; 32]);
                let latest = all.iter().rev().take(capacity);
                let expected = latest.filter(|(known, _)| *known == id).map(|(_, at)| *at).next();
                assert_eq!(window.commit_of(&id), expected, "capacity {capacity}, step {step}");
                if expected.is_none() {
                    window.add(id, CommitIndex(step / 3), Owner::NOBODY);
                    all.push((id, CommitIndex(step / 3)));
                }
            }
            assert!(window.table.len() <= capacity && window.commits.len() <= capacity + 2);
        }
    }
}
