//! The chunks of snapshots in the store, and when each is deleted.
//!
//! A snapshot is stored chunk by chunk, long before it is whole, and it may share chunks with
//! others. So a chunk stays for as long as a kept snapshot lists it, or a [`Hold`] has it: one for
//! the snapshot that is being written, and one for a download. A crash ends all holds, and the next
//! start deletes their chunks.
//!
//! | column | key | value |
//! | --- | --- | --- |
//! | snapshots | digest | a chunk |
//! | leases | `k`, digest | the digest again, so that the chunks can be listed without being read |

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use hammerhead_protocol::ChunkDigest;
use parking_lot::Mutex;

use super::records::{delete, put};
use super::{Journal, Records};
use crate::messages::snapshot::{Gap, Source};
use crate::store::{Change, Column, StoreError};

const LISTED: &[u8] = b"k";

pub(crate) fn store(name: ChunkDigest, bytes: Bytes) -> [Change; 2] {
    let chunk = Change { column: Column::Snapshots, key: name.0.into(), value: Some(bytes) };
    [chunk, put(Column::Leases, [LISTED, &name.0].concat(), &name)]
}

pub(crate) fn discard(name: ChunkDigest) -> [Change; 2] {
    [delete(Column::Snapshots, name.0.into()), delete(Column::Leases, [LISTED, &name.0].concat())]
}

/// Who needs which chunks. Its changes are queued while it is locked, so that the store sees them
/// in the same order.
#[derive(Default)]
pub(super) struct Users(Mutex<InUse>);

#[derive(Default)]
struct InUse {
    kept: Arc<BTreeSet<ChunkDigest>>,
    /// How many holds have each chunk.
    held: BTreeMap<ChunkDigest, usize>,
}

impl Journal {
    /// Queues `changes`, after which the kept snapshots consist of `kept`. The chunks that nobody
    /// needs any longer are deleted in the same write.
    pub(crate) fn keep_chunks(&self, kept: Arc<BTreeSet<ChunkDigest>>, changes: Vec<Change>) {
        let in_use = &mut *self.chunk_users().0.lock();
        let before = std::mem::replace(&mut in_use.kept, kept);
        let unused = before.difference(&in_use.kept).filter(|name| !in_use.held.contains_key(name));
        self.write(changes.into_iter().chain(unused.copied().flat_map(discard)));
    }
}

/// The chunks of a snapshot that is not kept yet. Dropping it deletes those that nobody else needs.
pub(crate) struct Hold {
    journal: Journal,
    names: BTreeSet<ChunkDigest>,
}

impl Hold {
    pub(crate) fn new(journal: &Journal) -> Self {
        Self { journal: journal.clone(), names: BTreeSet::new() }
    }

    pub(crate) fn has(&self, name: &ChunkDigest) -> bool {
        self.names.contains(name)
    }

    /// Queues a chunk for the store, unless this holds it already.
    pub(crate) fn add(&mut self, name: ChunkDigest, bytes: Bytes) {
        if self.names.insert(name) {
            let in_use = &mut *self.journal.chunk_users().0.lock();
            *in_use.held.entry(name).or_default() += 1;
            self.journal.write(store(name, bytes));
        }
    }

    /// Lets go of the chunks that are not `needed`.
    pub(crate) fn retain(&mut self, needed: impl Fn(&ChunkDigest) -> bool) {
        let (InUse { kept, held }, mut unused) =
            (&mut *self.journal.chunk_users().0.lock(), Vec::new());
        for name in self.names.extract_if(.., |name| !needed(name)) {
            let Entry::Occupied(mut holds) = held.entry(name) else { continue };
            *holds.get_mut() -= 1;
            if *holds.get() == 0 {
                holds.remove();
                unused.extend((!kept.contains(&name)).then_some(name));
            }
        }
        if !unused.is_empty() {
            self.journal.write(unused.into_iter().flat_map(discard));
        }
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.retain(|_| false);
    }
}

impl Records<'_> {
    /// A chunk of a snapshot that is kept.
    pub fn chunk(self, digest: ChunkDigest) -> Result<Option<Bytes>, StoreError> {
        self.0.get(Column::Snapshots, &digest.0)
    }

    /// Deletes the chunks that an earlier run has left beside the `kept` ones.
    pub(crate) fn forget_abandoned_chunks(
        self,
        kept: &BTreeSet<ChunkDigest>,
    ) -> Result<Vec<Change>, StoreError> {
        let all = self.scan(Column::Leases, LISTED, &[LISTED[0] + 1], usize::MAX)?;
        Ok(all.into_iter().filter(|name| !kept.contains(name)).flat_map(discard).collect())
    }
}

impl Source for Records<'_> {
    fn chunk(&self, digest: ChunkDigest) -> Result<Option<Bytes>, Gap> {
        Records::chunk(*self, digest).map_err(Gap::Store)
    }
}

#[cfg(test)]
mod tests {
    use std::num::NonZeroUsize;

    use super::*;
    use crate::base::environment::{Job, Work, Workers};
    use crate::base::halt::Offload;
    use crate::store::MemoryStore;

    #[derive(Default)]
    struct Jobs(Mutex<Vec<Job>>);

    impl Workers for Jobs {
        fn run(&self, _: Work, job: Job) {
            self.0.lock().push(job);
        }

        fn cores(&self) -> NonZeroUsize {
            NonZeroUsize::MIN
        }
    }

    struct Disk {
        store: Arc<MemoryStore>,
        jobs: Arc<Jobs>,
        journal: Journal,
    }

    impl Disk {
        fn new() -> Self {
            let (store, jobs) = (Arc::<MemoryStore>::default(), Arc::<Jobs>::default());
            let journal =
                Journal::new(store.clone(), Offload::new(jobs.clone()), Default::default());
            Self { store, jobs, journal }
        }

        /// What the store holds once all that is queued has been written.
        fn records(&self) -> Records<'_> {
            self.journal.sync([], || ());
            std::iter::from_fn(|| self.jobs.0.lock().pop()).for_each(|job| job());
            Records(&*self.store)
        }
    }

    fn chunk(text: &'static str) -> (ChunkDigest, Bytes) {
        (ChunkDigest::of(text.as_bytes()), text.into())
    }

    fn holding(disk: &Disk, texts: &[&'static str]) -> Hold {
        let mut hold = Hold::new(&disk.journal);
        texts.iter().map(|text| chunk(text)).for_each(|(name, bytes)| hold.add(name, bytes));
        hold
    }

    fn keep(disk: &Disk, texts: &[&'static str]) {
        let names = texts.iter().map(|text| chunk(text).0).collect();
        disk.journal.keep_chunks(Arc::new(names), Vec::new());
    }

    fn stored(disk: &Disk) -> String {
        let has = |text: &&'static str| disk.records().chunk(chunk(text).0).unwrap().is_some();
        ["a", "b", "c", "d"].into_iter().filter(has).collect()
    }

    #[test]
    fn a_chunk_stays_for_as_long_as_a_kept_snapshot_or_any_hold_needs_it() {
        let disk = Disk::new();
        let (written, downloaded) = (holding(&disk, &["a", "b", "d"]), holding(&disk, &["b", "c"]));
        keep(&disk, &["a"]);
        drop(written);
        assert_eq!(stored(&disk), "abc");
        keep(&disk, &["c"]);
        keep(&disk, &["b"]);
        assert_eq!(stored(&disk), "bc");
        drop(downloaded);
        assert_eq!(stored(&disk), "b");
    }

    #[test]
    fn the_chunks_that_a_crash_leaves_are_found_without_their_snapshot() {
        let disk = Disk::new();
        std::mem::forget(holding(&disk, &["a", "b", "c"]));
        let changes = disk.records().forget_abandoned_chunks(&[chunk("b").0].into()).unwrap();
        disk.journal.write(changes);
        assert_eq!(stored(&disk), "b");
        assert_eq!(disk.records().forget_abandoned_chunks(&[chunk("b").0].into()).unwrap(), []);
    }
}
