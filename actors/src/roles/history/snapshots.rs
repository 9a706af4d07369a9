//! The snapshots that a node keeps.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use hammerhead_protocol::{Checkpoint, ChunkDigest, CommitIndex};
use tokio::time::Instant;

use crate::apps::blocks::Height;
use crate::journal::Records;
use crate::journal::checkpoints::{self, KeptSnapshot};
use crate::messages::snapshot::Snapshot;
use crate::store::{Change, StoreError};

/// The newest may not be certified yet, and a peer may still be downloading the one before.
const KEPT: usize = 3;
/// While peers download, a snapshot is kept for this long. A busy node takes three in less than a
/// slow peer's round trips.
const HELD_FOR: Duration = Duration::from_secs(30);
const MAX_HELD: usize = 256;

pub(crate) struct KeptSnapshots {
    /// Oldest first, each with when it came.
    snapshots: Vec<(Snapshot, Instant)>,
    /// The names of all their chunks.
    stored: Arc<BTreeSet<ChunkDigest>>,
    /// The commit of the newest snapshot that a quorum has signed.
    attested: CommitIndex,
    /// A later one that waits for its certificate, however many are taken meanwhile.
    awaited: Option<CommitIndex>,
    /// A validator keeps these two, and all history after them. A peer can take no later snapshot,
    /// and may be needed for the quorum that signs the next.
    pub(super) validates: bool,
    pub(super) downloaded_at: Option<Instant>,
}

impl KeptSnapshots {
    pub(crate) fn read(records: Records) -> Result<Self, StoreError> {
        let open = |kept: KeptSnapshot| records.snapshot(kept.root);
        let snapshots: Vec<_> =
            records.snapshots()?.into_iter().map(open).collect::<Result<_, _>>()?;
        let commits: Vec<_> = snapshots.iter().map(|each| each.position().index).collect();
        let mut kept = Self {
            stored: Arc::new(snapshots.iter().flat_map(Snapshot::chunks).collect()),
            snapshots: snapshots.into_iter().map(|each| (each, Instant::now())).collect(),
            attested: CommitIndex(0),
            awaited: None,
            validates: false,
            downloaded_at: None,
        };
        for commit in commits {
            records.certified(commit)?.inspect(|certified| kept.attest(&certified.checkpoint));
        }
        Ok(kept)
    }

    /// Notes a checkpoint that a quorum has signed. It names only a snapshot that holds a state.
    pub(super) fn attest(&mut self, checkpoint: &Checkpoint) {
        let is_covered = |each: &Snapshot| {
            each.position().index == checkpoint.commit
                && (each.manifest.state.is_none() || checkpoint.snapshot == Some(each.root))
        };
        if self.all().any(is_covered) {
            self.attested = self.attested.max(checkpoint.commit);
        }
        self.awaited.take_if(|awaited| *awaited <= checkpoint.commit);
    }

    fn all(&self) -> impl DoubleEndedIterator<Item = &Snapshot> {
        self.snapshots.iter().map(|(snapshot, _)| snapshot)
    }

    pub(super) fn chunks(&self) -> Arc<BTreeSet<ChunkDigest>> {
        self.stored.clone()
    }

    /// The newest that holds the application's state.
    pub(crate) fn newest_with_state(&self) -> Option<&Snapshot> {
        self.all().rfind(|snapshot| snapshot.manifest.state.is_some())
    }

    /// The newest that an application at `height` is not behind.
    pub(crate) fn newest_within(&self, height: Height) -> Option<&Snapshot> {
        self.all().rfind(|snapshot| snapshot.height() <= height)
    }

    pub(crate) fn newest_up_to(&self, commit: CommitIndex) -> Option<&Snapshot> {
        self.all().rfind(|snapshot| snapshot.position().index <= commit)
    }

    /// The commit after which a restart, or a peer that takes one of these, may need all history.
    /// `own` is the last commit in the application's own database.
    pub(super) fn needs_history_after(&self, own: Option<CommitIndex>) -> CommitIndex {
        let oldest = self.all().next().map(|oldest| oldest.position().index);
        let oldest =
            oldest.filter(|oldest| own.is_none_or(|own| *oldest <= own)).unwrap_or_default();
        if self.validates { oldest.min(self.attested) } else { oldest }
    }

    /// Keeps `snapshot` with the latest others, those that peers may be downloading or may
    /// need, and the one that a restart would resume from.
    pub(super) fn add(&mut self, snapshot: Snapshot, own: Option<CommitIndex>) -> Change {
        let now = Instant::now();
        let awaited = *self.awaited.get_or_insert(snapshot.position().index);
        self.snapshots.push((snapshot, now));
        let base = own.and_then(|own| self.newest_up_to(own)).map(|base| base.position().index);
        let needed =
            [base, self.validates.then_some(self.attested), self.validates.then_some(awaited)];
        let is_recent = |at: Instant| now < at + HELD_FOR;
        let held = match self.downloaded_at {
            Some(at) if is_recent(at) => {
                self.snapshots.iter().filter(|(_, at)| is_recent(*at)).count()
            }
            _ => 0,
        };
        let old = self.snapshots.len().saturating_sub((KEPT + held).min(MAX_HELD));
        self.snapshots
            .extract_if(..old, |(each, _)| !needed.contains(&Some(each.position().index)))
            .for_each(drop);
        self.list()
    }

    /// Keeps only `snapshot`, which a quorum has signed.
    pub(super) fn replace(&mut self, snapshot: Snapshot) -> Change {
        (self.attested, self.awaited) = (snapshot.position().index, None);
        self.snapshots = vec![(snapshot, Instant::now())];
        self.list()
    }

    /// The new list, which must be queued together with the new [`chunks`](Self::chunks).
    fn list(&mut self) -> Change {
        self.stored = Arc::new(self.all().flat_map(Snapshot::chunks).collect());
        let name =
            |each: &Snapshot| KeptSnapshot { commit: each.position().index, root: each.root };
        checkpoints::snapshots(&Vec::from_iter(self.all().map(name)))
    }
}
