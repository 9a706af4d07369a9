//! Downloading one snapshot from several peers. A chunk's name is its hash, so nobody is trusted.
//!
//! Chunks go to the store as they come. Only those of the manifest are also held in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use hammerhead_protocol::{CertifiedCheckpoint, ChunkDigest, Identity};
use tokio::time::Instant;

use crate::journal::chunks::Hold;
use crate::messages::snapshot::{Chunks, Gap, Snapshot};

/// How many chunks a peer may owe at first. It is asked for one more with each that it delivers,
/// so that a slow link is not buried in requests before it is known to be slow.
const FIRST_WINDOW: usize = 2;
const MAX_WINDOW: usize = 8;
/// How long a peer that owes chunks may be silent, until it has shown that it needs longer.
const TIMEOUT: Duration = Duration::from_secs(3);
const MAX_TIMEOUT: Duration = Duration::from_secs(120);

struct Owed {
    chunks: BTreeSet<ChunkDigest>,
    deadline: Instant,
}

pub(super) enum Progress {
    /// The requests to send now.
    Ask(Vec<(Identity, Vec<ChunkDigest>)>),
    Complete(Box<Snapshot>),
    /// No peer is left to ask, or the snapshot cannot be read.
    Hopeless,
}

/// What one try leaves to the next, whose snapshot may share chunks with its own.
pub(super) struct Gains {
    pub(super) chunks: Hold,
    /// When each peer last lied or was silent. Waiting for it again could outlast every snapshot.
    failures: BTreeMap<Identity, Instant>,
    /// What peers still owed when they were passed over, and since when they had been silent.
    overdue: BTreeMap<Identity, (BTreeSet<ChunkDigest>, Instant)>,
    /// How long each peer may be silent that has delivered after its time.
    timeouts: BTreeMap<Identity, Duration>,
}

impl Gains {
    pub(super) fn new(chunks: Hold) -> Self {
        let (failures, overdue, timeouts) = Default::default();
        Self { chunks, failures, overdue, timeouts }
    }

    fn timeout(&self, peer: &Identity) -> Duration {
        self.timeouts.get(peer).copied().unwrap_or(TIMEOUT)
    }

    /// Whether `peer` was given up on while it owed `name`. If so, its link is slow and not dead.
    fn is_late(&mut self, peer: Identity, name: &ChunkDigest, now: Instant) -> bool {
        let Some((chunks, since)) = self.overdue.get_mut(&peer) else { return false };
        let is_late = chunks.remove(name);
        if is_late {
            let needed = (now - std::mem::replace(since, now)) * 2;
            self.timeouts.insert(peer, needed.clamp(self.timeout(&peer), MAX_TIMEOUT));
        }
        is_late
    }
}

pub(super) struct Download {
    pub(super) certified: CertifiedCheckpoint,
    pub(super) gains: Gains,
    root: ChunkDigest,
    /// The chunks that came before the manifest could be read.
    manifest: Chunks,
    has_manifest: bool,
    unasked: BTreeSet<ChunkDigest>,
    owed: BTreeMap<Identity, Owed>,
    delivered: BTreeMap<Identity, usize>,
    passed_over: BTreeSet<Identity>,
}

impl Download {
    pub(super) fn new(certified: CertifiedCheckpoint, gains: Gains) -> Option<Self> {
        let (root, (manifest, unasked, owed, delivered, passed_over)) =
            (certified.checkpoint.snapshot?, Default::default());
        Some(Self {
            root,
            manifest,
            has_manifest: false,
            certified,
            gains,
            unasked,
            owed,
            delivered,
            passed_over,
        })
    }

    /// Takes a peer's answer, and says whether it was honest. Lacking a chunk is no lie.
    pub(super) fn answered(
        &mut self,
        peer: Identity,
        name: ChunkDigest,
        chunk: Option<Bytes>,
        now: Instant,
    ) -> bool {
        let is_owed = self.owed.get(&peer).is_some_and(|owed| owed.chunks.contains(&name));
        let is_late = chunk.is_some() && self.gains.is_late(peer, &name, now);
        if !is_owed && !is_late {
            return true;
        }
        match chunk {
            Some(chunk) if ChunkDigest::of(&chunk) == name => {
                if let Some(owed) = self.owed.get_mut(&peer) {
                    owed.chunks.remove(&name);
                    owed.deadline = now + self.gains.timeout(&peer);
                }
                *self.delivered.entry(peer).or_default() += 1;
                self.unasked.remove(&name);
                if !self.has_manifest {
                    self.manifest.insert(name, chunk.clone());
                }
                self.gains.chunks.add(name, chunk);
                true
            }
            other => {
                self.gains.failures.extend(other.is_some().then_some((peer, now)));
                self.pass_over(peer);
                other.is_none()
            }
        }
    }

    fn pass_over(&mut self, peer: Identity) {
        self.passed_over.insert(peer);
        let owed = self.owed.remove(&peer).into_iter().flat_map(|owed| owed.chunks);
        let is_lacking = |name: &ChunkDigest| match self.has_manifest {
            true => !self.gains.chunks.has(name),
            false => !self.manifest.contains_key(name),
        };
        self.unasked.extend(owed.filter(is_lacking));
    }

    pub(super) fn poll(&mut self, peers: &BTreeSet<Identity>, now: Instant) -> Progress {
        self.owed.retain(|_, owed| !owed.chunks.is_empty());
        let failed =
            self.owed.iter().filter(|(peer, owed)| owed.deadline <= now || !peers.contains(peer));
        for peer in failed.map(|(peer, _)| *peer).collect::<Vec<_>>() {
            let (Owed { chunks, deadline }, timeout) =
                (&self.owed[&peer], self.gains.timeout(&peer));
            let since = deadline.checked_sub(timeout).unwrap_or(now);
            let (overdue, _) = self.gains.overdue.entry(peer).or_insert((BTreeSet::new(), since));
            overdue.extend(chunks.iter().take((4 * MAX_WINDOW).saturating_sub(overdue.len())));
            self.gains.failures.insert(peer, now);
            self.pass_over(peer);
        }
        if self.unasked.is_empty() && self.owed.is_empty() {
            match self.assemble() {
                Ok(snapshot) => return Progress::Complete(Box::new(snapshot)),
                Err(Gap::Missing(chunks)) => self.unasked.extend(chunks),
                Err(Gap::Unreadable(_) | Gap::Store(_)) => return Progress::Hopeless,
            }
        }
        // Those who never failed, or else the one who did so longest ago.
        let failure = |peer: &Identity| self.gains.failures.get(peer);
        let left = || peers.difference(&self.passed_over);
        let best = left().map(failure).min();
        let willing: Vec<_> = left().filter(|peer| Some(failure(peer)) == best).copied().collect();
        if willing.is_empty() {
            return Progress::Hopeless;
        }
        // An even share each, so that a small snapshot also comes from several.
        let share = self.unasked.len().div_ceil(willing.len());
        let ask = |peer| {
            let new =
                || Owed { chunks: BTreeSet::new(), deadline: now + self.gains.timeout(&peer) };
            let owed = &mut self.owed.entry(peer).or_insert_with(new).chunks;
            let window = MAX_WINDOW.min(FIRST_WINDOW + self.delivered.get(&peer).unwrap_or(&0));
            let count = share.min(window - owed.len());
            let names: Vec<_> =
                std::iter::from_fn(|| self.unasked.pop_first()).take(count).collect();
            owed.extend(&names);
            (!names.is_empty()).then_some((peer, names))
        };
        Progress::Ask(willing.into_iter().filter_map(ask).collect())
    }

    fn assemble(&mut self) -> Result<Snapshot, Gap> {
        let snapshot = Snapshot::open(self.root, &self.manifest)?;
        self.has_manifest = true;
        let needed: BTreeSet<_> = snapshot.chunks().collect();
        self.gains.chunks.retain(|name| needed.contains(name));
        let missing: Vec<_> =
            needed.into_iter().filter(|name| !self.gains.chunks.has(name)).collect();
        if missing.is_empty() { Ok(snapshot) } else { Err(Gap::Missing(missing)) }
    }
}
