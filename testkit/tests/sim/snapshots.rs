//! Snapshots that take several commits' time to write, and crashes in the middle of them.

use std::collections::BTreeMap;
use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hammerhead_actors::messages::{FromPeer, HistoryMessage, Sealed};
use hammerhead_actors::protocol::{Checkpoint, CommitIndex, StateDigest};
use hammerhead_actors::store::{Column, Store};
use hammerhead_actors::{Application, Bytes, CommitInfo, Event, SnapshotStream};
use hammerhead_testkit::{Fault, Scenario, millis};
use parking_lot::Mutex;

use crate::lifecycle::restores;
use crate::support::*;

/// A page fills one chunk.
const PAGE_BYTES: usize = 192 << 10;
const PAGES: u64 = 64;
const PAGE_TAG: &[u8] = b"page";
const FIRST_SNAPSHOT: CommitIndex = CommitIndex(8);

/// A page of the snapshot after `commit`, which no other snapshot shares.
fn page(commit: CommitIndex, count: u64, number: u64) -> Bytes {
    let head = [PAGE_TAG, &[commit.0, count, number].map(u64::to_le_bytes).concat()].concat();
    let mut page = vec![0; PAGE_BYTES];
    page[..head.len()].copy_from_slice(&head);
    page.into()
}

fn field(page: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(page[PAGE_TAG.len()..].as_chunks().0[at])
}

#[derive(Clone, Copy)]
enum Way {
    Whole,
    View,
    Live,
}

/// The count of transactions after each commit that can still be gone back to.
type Database = Arc<Mutex<BTreeMap<CommitIndex, u64>>>;

/// Counts transactions in a database that loses nothing in a crash, so it is often ahead.
struct Paged {
    way: Way,
    database: Database,
    unsaved: u64,
    /// How many pages were read after execution had moved on.
    overlaps: Arc<AtomicU64>,
}

impl Paged {
    fn new(way: Way, database: &Database) -> Self {
        Self { way, database: database.clone(), unsaved: 0, overlaps: Arc::default() }
    }

    fn head(database: &Database) -> (CommitIndex, u64) {
        database.lock().last_key_value().map(|(at, count)| (*at, *count)).unwrap_or_default()
    }
}

impl Application for Paged {
    fn execute(&mut self, _: &[u8], _: &CommitInfo) -> Bytes {
        self.unsaved += 1;
        (Self::head(&self.database).1 + self.unsaved).to_string().into()
    }

    fn end_commit(&mut self, commit: &CommitInfo) {
        let count = Self::head(&self.database).1 + std::mem::take(&mut self.unsaved);
        self.database.lock().insert(commit.index, count);
    }

    fn state_digest(&self) -> Option<StateDigest> {
        Some(StateDigest(blake3::hash(&Self::head(&self.database).1.to_le_bytes()).into()))
    }

    fn last_applied(&self) -> Option<CommitIndex> {
        Some(Self::head(&self.database).0)
    }

    fn can_rewind(&self) -> bool {
        true
    }

    fn rewind(&mut self, commit: CommitIndex) {
        self.database.lock().retain(|at, _| *at <= commit);
    }

    fn settle(&mut self, commit: CommitIndex) {
        self.database.lock().retain(|at, _| *at >= commit);
    }

    fn snapshot_stream(&self) -> Option<SnapshotStream> {
        let (database, overlaps) = (self.database.clone(), self.overlaps.clone());
        let (commit, count) = Self::head(&database);
        let pages = (0..PAGES).map(move |number| {
            overlaps.fetch_add((Self::head(&database).0 > commit).into(), Ordering::Relaxed);
            Ok(page(commit, count, number))
        });
        let stream = match self.way {
            Way::Whole => {
                let whole = Vec::from_iter(pages.flatten()).concat();
                SnapshotStream::of_view([Ok(whole.into())].into_iter())
            }
            Way::View => SnapshotStream::of_view(pages),
            Way::Live => SnapshotStream::of_live_state(pages),
        };
        // A node that missed a size would put its next snapshot elsewhere than the others.
        Some(stream.with_size((commit.0 % 3 + 4) << 17))
    }

    fn restore_stream(&mut self, commit: CommitIndex, stream: &mut dyn Read) -> Result<(), String> {
        let mut found = vec![0; PAGE_BYTES];
        for number in 0..PAGES {
            stream.read_exact(&mut found).map_err(|error| error.to_string())?;
            assert!(found == page(commit, field(&found, 1), number));
        }
        (*self.database.lock(), self.unsaved) = ([(commit, field(&found, 1))].into(), 0);
        Ok(())
    }
}

/// Rounds so quick that several commits fall within the writing of one snapshot.
fn hasty() -> Scenario {
    let scenario = light().load(200).duration(millis(600)).tuning(|tuning| {
        (tuning.min_round_delay, tuning.idle_round_delay) = (millis(1), millis(1));
        (tuning.leader_timeout, tuning.keep_bytes) = (millis(10), 0);
    });
    scenario.parameters(|all| (all.snapshot_bytes, all.gc_depth) = (1 << 20, 10))
}

fn with_views(scenario: Scenario) -> Scenario {
    let databases: [Database; 4] = Default::default();
    scenario.each_application(move |node| Paged::new(Way::View, &databases[node.index()]))
}

fn sealed(scenario: &mut Scenario) -> Tape<Checkpoint> {
    Tape::of(scenario, |Sealed(checkpoint)| Some(checkpoint))
}

/// Asserts that all nodes made the same checkpoints, and in order.
#[track_caller]
fn assert_alike(sealed: &Tape<Checkpoint>) {
    let mut first = BTreeMap::new();
    for Seen { what, .. } in sealed.all() {
        assert_eq!(*first.entry(what.commit).or_insert(what.clone()), what);
    }
    assert!(first[&FIRST_SNAPSHOT].snapshot.is_some());
    for (commit, _) in first.iter().rev().skip(1) {
        let makers = sealed.all().into_iter().filter(|seen| seen.what.commit == *commit).count();
        assert!(makers >= 3, "only {makers} made a checkpoint at commit {commit}");
    }
    for node in [A, B, C, D] {
        assert!(sealed.by(node).map(|seen| seen.what.commit).is_sorted());
        assert!(sealed.by(node).next().is_some());
    }
}

type Disks = Arc<Mutex<BTreeMap<u16, Arc<dyn Store>>>>;

fn disks(scenario: &mut Scenario) -> Disks {
    let disks = Disks::default();
    let noted = disks.clone();
    *scenario = scenario.clone().each_store(move |node, disk| {
        noted.lock().insert(node.0, disk.clone());
        disk
    });
    disks
}

/// Asserts that no disk holds part of a snapshot, but for the newest, which may be under way.
#[track_caller]
fn assert_no_leftovers(disks: &Disks) {
    for (node, disk) in disks.lock().iter() {
        let mut pages = BTreeMap::<u64, u64>::new();
        for (_, chunk) in disk.scan(Column::Snapshots, &[][..]..&[255; 33], usize::MAX).unwrap() {
            if chunk.starts_with(PAGE_TAG) {
                *pages.entry(field(&chunk, 0)).or_default() += 1;
            }
        }
        assert!(pages.values().rev().skip(1).all(|count| *count == PAGES), "{node}: {pages:?}");
    }
}

#[test]
fn execution_goes_on_beside_a_view_but_not_a_live_state_and_the_checkpoints_are_the_same() {
    let overlaps: [Arc<AtomicU64>; 4] = Default::default();
    let counted = overlaps.clone();
    let mut scenario = hasty().each_application(move |node| Paged {
        overlaps: counted[node.index()].clone(),
        ..Paged::new([Way::View, Way::View, Way::Whole, Way::Live][node.index()], &Arc::default())
    });
    let sealed = sealed(&mut scenario);
    flawless(&scenario);
    assert_alike(&sealed);
    let overlapped = overlaps.map(|count| count.load(Ordering::Relaxed) > 0);
    assert_eq!(overlapped, [true, true, false, false]);
}

#[test]
fn a_power_loss_in_the_middle_of_a_snapshot_changes_no_checkpoint() {
    for (victims, later) in [(&[D][..], 1), (&[A, B, C, D], 1)] {
        let loss = Fault::power_loss(victims.iter().copied()).at_commit(FIRST_SNAPSHOT.0 + later);
        let loss = loss.lasts(millis(5));
        let mut scenario = with_views(hasty().fault(loss));
        let (sealed, disks) = (sealed(&mut scenario), disks(&mut scenario));
        passing(&scenario);
        assert_alike(&sealed);
        assert_no_leftovers(&disks);
        let first = sealed.by(D).find(|seen| seen.what.commit == FIRST_SNAPSHOT);
        assert_eq!(first.unwrap().restarts, 1, "{victims:?} lost power too late, at +{later}");
    }
}

#[test]
fn a_download_that_is_cut_short_leaves_nothing_behind() {
    let (mut allowed, cut_at) = (PAGES / 2, millis(700));
    let stall = rule([D], move |news: FromPeer, next, _| {
        let is_chunk = matches!(*news.message, HistoryMessage::Chunk(..));
        if !is_chunk || allowed > 0 {
            allowed -= u64::from(is_chunk);
            next.send(news);
        }
    });
    let mut scenario = with_views(hasty().duration(millis(1100)))
        .fault(Fault::crash([D]).until(millis(300)))
        .fault(stall.until(cut_at))
        .fault(Fault::crash([D]).at(cut_at).lasts(millis(50)));
    let fetches = Tape::of(&mut scenario, |event| {
        if let Event::FetchingSnapshot(commit) = event { Some(commit) } else { None }
    });
    let (restored, disks) = (restores(&mut scenario), disks(&mut scenario));
    passing(&scenario);
    let (first, restored) = (fetches.by(D).next().unwrap(), restored.by(D).next().unwrap());
    assert!(first.at < cut_at && first.what < restored.what, "{first:?} {restored:?}");
    assert_no_leftovers(&disks);
}
