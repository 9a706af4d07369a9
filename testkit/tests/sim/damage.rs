//! Stored values that turn out to be damaged, and peers that supply them again.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hammerhead_actors::messages::{HistoryMessage, Outgoing, PeerMessage};
use hammerhead_actors::protocol::{Certificate, CommitIndex, Header, HeaderFields, ValidatorId};
use hammerhead_actors::store::{Change, Column, Durability, Store, StoreError};
use hammerhead_actors::{Bytes, Event};
use hammerhead_testkit::{Fault, Scenario, millis, secs};
use parking_lot::Mutex;

use crate::lifecycle::restores;
use crate::support::*;

type Keys = Arc<Mutex<BTreeSet<(Column, Bytes)>>>;
type Pick = fn(&dyn Store) -> Vec<(Column, Bytes)>;

/// A disk on which some values cannot be read until they are written again.
struct Rotten {
    disk: Arc<dyn Store>,
    damaged: Keys,
}

impl Store for Rotten {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError> {
        if self.damaged.lock().contains(&(column, Bytes::copy_from_slice(key))) {
            return Err(StoreError::damaged("a bit has flipped"));
        }
        self.disk.get(column, key)
    }

    fn scan(
        &self,
        column: Column,
        keys: Range<&[u8]>,
        limit: usize,
    ) -> Result<Vec<(Bytes, Bytes)>, StoreError> {
        let mut found = self.disk.scan(column, keys, limit)?;
        found.retain(|(key, _)| !self.damaged.lock().contains(&(column, key.clone())));
        Ok(found)
    }

    fn write(&self, changes: Vec<Change>, durability: Durability) -> Result<(), StoreError> {
        for Change { column, key, value } in &changes {
            // Like the store on disk, it passes over a batch that it believes it has.
            if *column != Column::Batches || value.is_none() {
                self.damaged.lock().remove(&(*column, key.clone().into()));
            }
        }
        self.disk.write(changes, durability)
    }
}

fn first_keys(disk: &dyn Store, column: Column, count: usize) -> Vec<(Column, Bytes)> {
    let entries = disk.scan(column, &[]..&[0xFF; 33], count).unwrap();
    entries.into_iter().map(|(key, _)| (column, key)).collect()
}

/// Restarts A after three seconds with what `pick` chooses damaged. Returns what is still so.
fn rot(scenario: &mut Scenario, pick: Pick) -> Keys {
    let (damaged, starts) = (Keys::default(), AtomicUsize::new(0));
    let shared = damaged.clone();
    let restart = Fault::crash([A]).at(secs(3)).lasts(millis(100));
    *scenario = scenario.clone().fault(restart).each_store(move |validator, disk| {
        let damaged = if validator == ValidatorId(A) { shared.clone() } else { Keys::default() };
        if validator == ValidatorId(A) && starts.fetch_add(1, Ordering::Relaxed) == 1 {
            damaged.lock().extend(pick(&*disk));
            assert!(!damaged.lock().is_empty());
        }
        Rotten { disk, damaged }
    });
    damaged
}

fn mendings(scenario: &mut Scenario) -> Tape<String> {
    Tape::of(scenario, |event| if let Event::Mended(record) = event { Some(record) } else { None })
}

fn short_memory() -> Scenario {
    light().load_to([B, C]).duration(secs(12)).parameters(|parameters| parameters.gc_depth = 5)
}

fn old_history(disk: &dyn Store) -> Vec<(Column, Bytes)> {
    [first_keys(disk, Column::Certificates, 8), first_keys(disk, Column::Batches, 3)].concat()
}

#[test]
fn a_replay_fetches_damaged_certificates_and_batches_again() {
    let mut scenario = short_memory();
    let (damaged, mendings) = (rot(&mut scenario, old_history), mendings(&mut scenario));
    let restores = restores(&mut scenario);
    flawless(&scenario);
    assert_eq!((damaged.lock().len(), mendings.by(A).count(), restores.all().len()), (0, 11, 0));
}

#[test]
fn a_forged_replacement_is_not_stored() {
    let forge = |certificate: &Certificate| {
        let mut fields = HeaderFields::clone(certificate.header());
        fields.time.0 += 1;
        Certificate::new(Header::from(fields), certificate.signers(), certificate.signature())
    };
    // Whichever peer is asked first, it lies in two of these runs.
    for liars in [[B, C], [C, D], [B, D]] {
        let forging = rule(liars, move |mut outgoing: Outgoing, next, _| {
            if let PeerMessage::Certificates(all) = &mut outgoing.message {
                all.iter_mut()
                    .filter(|each| each.round.0 == 1)
                    .for_each(|each| *each = forge(each));
            }
            next.send(outgoing);
        });
        let mut scenario = short_memory().fault(forging.at(secs(2)));
        let damaged = rot(&mut scenario, |disk| first_keys(disk, Column::Certificates, 1));
        let stored = Arc::new(Mutex::new(Vec::new()));
        let disks = stored.clone();
        flawless(&scenario.each_store(move |_, disk| {
            disks.lock().push(disk.clone());
            disk
        }));
        let first = |disk: &Arc<dyn Store>| disk.scan(Column::Certificates, &[]..&[1], 1).unwrap();
        let copies: BTreeSet<_> = stored.lock().iter().map(first).collect();
        assert_eq!((damaged.lock().len(), copies.len()), (0, 1));
    }
}

#[test]
fn a_node_whose_snapshots_are_damaged_replays_its_history_instead() {
    let mut scenario = short_memory().parameters(|parameters| parameters.snapshot_bytes = 1 << 20);
    rot(&mut scenario, |disk| first_keys(disk, Column::Snapshots, usize::MAX));
    let executions = executions(&mut scenario);
    flawless(&scenario);
    assert_eq!(executions.by(A).find(|seen| seen.restarts == 1).unwrap().what, CommitIndex(1));
}

#[test]
fn a_chunk_that_a_peer_asks_for_and_is_damaged_is_fetched_again() {
    let mut scenario = short_memory().parameters(|parameters| parameters.snapshot_bytes = 1 << 20);
    let damaged = Keys::default();
    let shared = damaged.clone();
    scenario = scenario.each_store(move |validator, disk| {
        let damaged = if validator == ValidatorId(A) { shared.clone() } else { Keys::default() };
        Rotten { disk, damaged }
    });
    // Once a snapshot is certified, its first chunk rots on A, and B asks A for it.
    let (shared, mut has_asked) = (damaged.clone(), false);
    let asking = rule([B], move |event: Event, next, node| {
        if let Event::Checkpointed(checkpoint) = &event
            && let Some(root) = checkpoint.snapshot
            && !std::mem::replace(&mut has_asked, true)
        {
            shared.lock().insert((Column::Snapshots, root.0.to_vec().into()));
            node.send(to(A, HistoryMessage::AskChunks(vec![root]).into(), node));
        }
        next.send(event);
    });
    let mut scenario = scenario.fault(asking.at(secs(2)));
    let mendings = mendings(&mut scenario);
    flawless(&scenario);
    assert!(mendings.by(A).next().unwrap().what.contains("chunk") && damaged.lock().is_empty());
}
