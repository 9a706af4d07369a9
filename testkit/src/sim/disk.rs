//! Simulated disks, which forget in a power loss all that was written since the last sync.
//!
//! Validators store nearly the same records, so each is kept once, with the set of disks that hold
//! it. With a copy for each, a large committee's disks would take gigabytes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::{Bound, Range};
use std::sync::Arc;

use foldhash::HashMap;
use hammerhead_actors::Bytes;
use hammerhead_actors::store::{Change, Column, Durability, Store, StoreError};
use hammerhead_protocol::{ValidatorId, ValidatorSet};
use parking_lot::Mutex;

use super::power::Power;

/// Two certificates of one header differ in at most this many of their last bytes.
const TAIL_BYTES: usize = 128;

/// One disk's value that starts like another's.
struct Variant {
    disk: ValidatorId,
    stem: Bytes,
    tail: Box<[u8]>,
}

/// The values under one key.
#[derive(Default)]
struct Versions {
    /// Each with the disks that hold it.
    whole: Vec<(Bytes, ValidatorSet)>,
    /// Where votes go to everyone, each validator stores its own signers after the same header.
    variants: Vec<Variant>,
    /// The disks that hold one of `variants`.
    varied: ValidatorSet,
}

impl Versions {
    fn is_empty(&self) -> bool {
        self.whole.is_empty() && self.variants.is_empty()
    }

    fn on(&self, disk: ValidatorId) -> Option<Bytes> {
        if self.varied.contains(disk) {
            let variant = self.variants.iter().find(|variant| variant.disk == disk)?;
            return Some([&variant.stem[..], &variant.tail].concat().into());
        }
        self.whole.iter().find(|(_, disks)| disks.contains(disk)).map(|(value, _)| value.clone())
    }

    /// Returns what `disk` held before.
    fn replace(&mut self, disk: ValidatorId, value: Option<Bytes>) -> Option<Bytes> {
        let former = self.on(disk);
        if self.varied.contains(disk) {
            self.varied.remove(disk);
            self.variants.retain(|variant| variant.disk != disk);
        }
        self.whole.retain_mut(|(_, disks)| {
            disks.remove(disk);
            !disks.is_empty()
        });
        value.into_iter().for_each(|value| self.insert(disk, value));
        former
    }

    fn insert(&mut self, disk: ValidatorId, value: Bytes) {
        // A batch is one buffer everywhere, and long.
        let same = |known: &Bytes| std::ptr::eq(&known[..], &value[..]) || *known == value;
        if let Some((_, disks)) = self.whole.iter_mut().find(|(known, _)| same(known)) {
            *disks |= disk.into();
        } else if let Some(stem) = self.stem_of(&value) {
            self.varied.insert(disk);
            self.variants.push(Variant { disk, tail: value[stem.len()..].into(), stem });
        } else {
            self.whole.push((value, disk.into()));
        }
    }

    /// The start of the first whole value, if `value` differs from that only in its tail.
    fn stem_of(&self, value: &[u8]) -> Option<Bytes> {
        let (known, _) = self.whole.first()?;
        let least = value.len().checked_sub(TAIL_BYTES)?;
        let rest = known.strip_prefix(&value[..least])?.iter().zip(&value[least..]);
        Some(known.slice(..least + rest.take_while(|(known, new)| known == new).count()))
    }
}

/// One column of all the disks. Only the first to write a key pays for keeping the order.
#[derive(Default)]
struct Entries {
    versions: HashMap<Arc<[u8]>, Versions>,
    order: BTreeSet<Arc<[u8]>>,
}

impl Entries {
    fn get(&self, key: &[u8], disk: ValidatorId) -> Option<Bytes> {
        self.versions.get(key)?.on(disk)
    }

    /// Returns what `disk` held before.
    fn replace(&mut self, key: &[u8], disk: ValidatorId, value: Option<Bytes>) -> Option<Bytes> {
        let versions = match self.versions.get_mut(key) {
            Some(versions) => versions,
            None => {
                let key = Arc::<[u8]>::from(key);
                self.order.insert(key.clone());
                self.versions.entry(key).or_default()
            }
        };
        let former = versions.replace(disk, value);
        if versions.is_empty() {
            self.versions.remove(key);
            self.order.remove(key);
        }
        former
    }
}

/// One disk for each validator.
#[derive(Clone, Default)]
pub(super) struct Rack(Arc<Mutex<BTreeMap<Column, Entries>>>);

impl Rack {
    pub(super) fn disk(&self, owner: ValidatorId) -> Disk {
        Disk { rack: self.clone(), owner, undo: Arc::default() }
    }
}

#[derive(Clone)]
pub(super) struct Disk {
    rack: Rack,
    owner: ValidatorId,
    /// The changes that undo the unsynced writes, oldest first.
    undo: Arc<Mutex<Vec<Change>>>,
}

impl Disk {
    pub(super) fn lose_power(&self) {
        for change in self.undo.lock().drain(..).rev() {
            self.apply(change);
        }
    }

    /// Returns the change that undoes it.
    fn apply(&self, Change { column, key, value }: Change) -> Change {
        let former = self.rack.0.lock().entry(column).or_default().replace(&key, self.owner, value);
        Change { column, key, value: former }
    }
}

/// A disk as one spell of a validator sees it.
pub(super) struct Mounted(pub(super) Disk, pub(super) Power);

impl Store for Mounted {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        let columns = self.0.rack.0.lock();
        Ok(columns.get(&column).and_then(|entries| entries.get(key, self.0.owner)))
    }

    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let columns = self.0.rack.0.lock();
        let from = (Bound::Included(keys.start), Bound::Unbounded);
        let Some(entries) = columns.get(&column) else { return Ok(Vec::new()) };
        let within = entries.order.range::<[u8], _>(from).take_while(|key| key[..] < *keys.end);
        let held = within.filter_map(|key| {
            entries.get(key, self.0.owner).map(|value| (Bytes::copy_from_slice(key), value))
        });
        Ok(held.take(limit).collect())
    }

    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError> {
        if !self.1.step() {
            return Err(StoreError("the simulated machine is down".into()));
        }
        let mut undo = self.0.undo.lock();
        undo.extend(changes.into_iter().map(|change| self.0.apply(change)));
        if durability == Durability::Synced {
            undo.clear();
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use hammerhead_actors::store::MemoryStore;
    use rand::{RngExt, SeedableRng};
    use rand_chacha::ChaCha8Rng;

    use super::*;

    #[test]
    fn disks_in_one_rack_behave_as_separate_stores_that_fall_back_to_their_last_sync() {
        let (rack, mut random) = (Rack::default(), ChaCha8Rng::seed_from_u64(1));
        let power = Power::new([].into()).next_spell();
        let mut seats = [0, 1, 2].map(|owner| {
            let disk = Mounted(rack.disk(ValidatorId(owner)), power.clone());
            (disk, MemoryStore::default(), MemoryStore::default())
        });
        for _ in 0..2000 {
            let (disk, model, synced) = &mut seats[random.random_range(0..3)];
            let [key, value, action] = [5, 6, 8].map(|bound| random.random_range(0..bound));
            // The longer values start alike, and differ in their tails.
            let stem = vec![0; usize::from(value / 2) * TAIL_BYTES];
            let value = (value > 0).then(|| Bytes::from([stem, vec![value]].concat()));
            let change =
                || vec![Change { column: Column::State, key: vec![key], value: value.clone() }];
            let durability = if action == 0 { Durability::Synced } else { Durability::Buffered };
            disk.write(change(), durability).unwrap();
            model.write(change(), durability).unwrap();
            if action == 0 {
                *synced = model.copy();
            } else if action == 1 {
                disk.0.lose_power();
                *model = synced.copy();
            }
            let read = |store: &dyn Store| {
                let scanned = store.scan(Column::State, &[1][..]..&[4][..], 2).unwrap();
                (scanned, store.get(Column::State, &[key]).unwrap())
            };
            seats.iter().for_each(|(disk, model, _)| assert_eq!(read(disk), read(model)));
        }
    }
}
