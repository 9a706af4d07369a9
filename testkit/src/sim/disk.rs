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

/// The values under one key, each with the disks that hold it.
#[derive(Default)]
struct Versions(Vec<(Bytes, ValidatorSet)>);

impl Versions {
    fn on(&self, disk: ValidatorId) -> Option<Bytes> {
        self.0.iter().find(|(_, disks)| disks.contains(disk)).map(|(value, _)| value.clone())
    }

    /// Returns what `disk` held before.
    fn replace(&mut self, disk: ValidatorId, value: Option<Bytes>) -> Option<Bytes> {
        let former = self.on(disk);
        self.0.retain_mut(|(_, disks)| {
            disks.remove(disk);
            !disks.is_empty()
        });
        if let Some(value) = value {
            // A batch is one buffer everywhere, and long.
            let same = |known: &Bytes| std::ptr::eq(&known[..], &value[..]) || *known == value;
            match self.0.iter_mut().find(|(known, _)| same(known)) {
                Some((_, disks)) => *disks |= disk.into(),
                None => self.0.push((value, disk.into())),
            }
        }
        former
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
        if versions.0.is_empty() {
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
            let [key, value, action] = [5, 3, 8].map(|bound| random.random_range(0..bound));
            let value = (value > 0).then(|| Bytes::from(vec![value]));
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
