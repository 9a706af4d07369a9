//! Snapshots: all that a node needs to go on from one commit, in chunks named by their content.
//!
//! The first chunk lists the pieces of a [`Manifest`], which lists the rest. A checkpoint names
//! the first, so each chunk can be checked on its own, whoever sends it. Successive snapshots
//! share the chunks that have not changed.

use std::collections::BTreeMap;

use bytes::Bytes;
use hammerhead_protocol::{ChunkDigest, CommitteeDigest, Epoch, Position, VertexId, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::store::StoreError;

/// A chunk must fit one frame.
pub(crate) const MAX_CHUNK_BYTES: usize = 192 << 10;

pub(crate) type Chunks = BTreeMap<ChunkDigest, Bytes>;

/// What ordering, and the making of checkpoints, need to resume within an epoch.
#[derive(Serialize, Deserialize)]
pub(crate) struct Term {
    pub(crate) epoch: Epoch,
    pub(crate) position: Position,
    pub(crate) policy: Bytes,
    /// The ordered vertices above the floor.
    pub(crate) ordered: Vec<VertexId>,
    /// What each validator's latest ordered vertex endorses.
    pub(crate) endorsements: Vec<Option<CommitteeDigest>>,
    /// After how much more history the next snapshot is due.
    pub(crate) replay_limit: u64,
    pub(crate) ended: bool,
}

#[derive(Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub(crate) term: Term,
    /// The deduplication window, oldest first.
    pub(crate) window: Vec<ChunkDigest>,
    /// The application's snapshot, if it gives one.
    pub(crate) state: Option<Vec<ChunkDigest>>,
}

pub(crate) struct Snapshot {
    pub(crate) root: ChunkDigest,
    pieces: Vec<ChunkDigest>,
    pub(crate) manifest: Manifest,
}

/// Why a snapshot cannot be read.
pub(crate) enum Gap {
    /// These chunks are needed to go on.
    Missing(Vec<ChunkDigest>),
    Unreadable(String),
}

impl From<Gap> for StoreError {
    fn from(gap: Gap) -> Self {
        Self(match gap {
            Gap::Missing(_) => "the store is damaged: part of a snapshot is missing".into(),
            Gap::Unreadable(cause) => format!("a snapshot cannot be read: {cause}"),
        })
    }
}

/// Where chunks are read from.
pub(crate) trait Source {
    fn chunk(&self, digest: ChunkDigest) -> Result<Option<Bytes>, Gap>;

    /// The chunks called `digests`, in that order.
    fn all(&self, digests: &[ChunkDigest]) -> Result<Vec<Bytes>, Gap> {
        let (mut found, mut missing) = (Vec::new(), Vec::new());
        for digest in digests {
            match self.chunk(*digest)? {
                Some(chunk) => found.push(chunk),
                None => missing.push(*digest),
            }
        }
        if missing.is_empty() { Ok(found) } else { Err(Gap::Missing(missing)) }
    }
}

impl Source for Chunks {
    fn chunk(&self, digest: ChunkDigest) -> Result<Option<Bytes>, Gap> {
        Ok(self.get(&digest).cloned())
    }
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Gap> {
    codec::decode(bytes).map_err(|error| Gap::Unreadable(error.to_string()))
}

/// Adds `chunk` to `chunks`, and returns its name.
pub(crate) fn add(chunk: Bytes, chunks: &mut Chunks) -> ChunkDigest {
    let digest = ChunkDigest::of(&chunk);
    chunks.insert(digest, chunk);
    digest
}

pub(crate) fn split(bytes: &Bytes, chunks: &mut Chunks) -> Vec<ChunkDigest> {
    bytes.chunks(MAX_CHUNK_BYTES).map(|chunk| add(bytes.slice_ref(chunk), chunks)).collect()
}

impl Snapshot {
    /// Adds the chunks of `manifest` itself to `chunks`.
    pub(crate) fn new(manifest: Manifest, chunks: &mut Chunks) -> Self {
        let pieces = split(&codec::encode(&manifest), chunks);
        Self { root: add(codec::encode(&pieces), chunks), pieces, manifest }
    }

    pub(crate) fn open(root: ChunkDigest, source: &impl Source) -> Result<Self, Gap> {
        let pieces: Vec<ChunkDigest> = decode(&source.all(&[root])?.concat())?;
        Ok(Self { root, manifest: decode(&source.all(&pieces)?.concat())?, pieces })
    }

    pub(crate) fn position(&self) -> Position {
        self.manifest.term.position
    }

    /// The name of each of its chunks.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = ChunkDigest> {
        let Manifest { window, state, .. } = &self.manifest;
        let listed = self.pieces.iter().chain(window).chain(state.iter().flatten());
        listed.copied().chain([self.root])
    }
}
