//! Snapshots: all that a node needs to go on from one commit, in chunks named by their content.
//!
//! The first chunk lists the pieces of a [`Manifest`], which lists the rest. A checkpoint names
//! the first, so each chunk can be checked on its own, whoever sends it. Successive snapshots
//! share the chunks that have not changed.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::iter::Fuse;

use bytes::{Buf, Bytes};
use hammerhead_protocol::{ChunkDigest, CommitteeDigest, Epoch, Position, VertexId, codec};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::apps::blocks::{ExtraBlocks, Height};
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
    /// What each validator keeps of the deduplication window. Protocol 1 has none.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) reserve: Vec<ChunkDigest>,
    /// The labelled batches that have executed.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) batches: Vec<ChunkDigest>,
    #[serde(default, skip_serializing_if = "ExtraBlocks::is_zero")]
    pub(crate) extra_blocks: ExtraBlocks,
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
    Store(StoreError),
}

impl From<Gap> for StoreError {
    fn from(gap: Gap) -> Self {
        match gap {
            Gap::Missing(_) => Self("the store is damaged: part of a snapshot is missing".into()),
            Gap::Unreadable(cause) => Self(format!("a snapshot cannot be read: {cause}")),
            Gap::Store(error) => error,
        }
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

/// Adds the encoding of `value` to `chunks`, and returns the names of its pieces.
pub(crate) fn add_encoded(value: &impl Serialize, chunks: &mut Chunks) -> Vec<ChunkDigest> {
    let whole = codec::encode(value);
    whole.chunks(MAX_CHUNK_BYTES).map(|piece| add(whole.slice_ref(piece), chunks)).collect()
}

/// The value that [`add_encoded`] cut into `pieces`, or the default if there are none.
pub(crate) fn decode_or_default<T: DeserializeOwned + Default>(
    pieces: &[ChunkDigest],
    source: &impl Source,
) -> Result<T, Gap> {
    if pieces.is_empty() { Ok(T::default()) } else { decode(&source.all(pieces)?.concat()) }
}

/// Cuts a stream into chunks, which are the same wherever its pieces end.
pub(crate) struct Cutter<I> {
    pieces: Fuse<I>,
    /// What is left of the last piece.
    rest: Bytes,
}

impl<I: Iterator> Cutter<I> {
    pub(crate) fn new(pieces: I) -> Self {
        Self { pieces: pieces.fuse(), rest: Bytes::new() }
    }
}

impl<E, I: Iterator<Item = Result<Bytes, E>>> Iterator for Cutter<I> {
    type Item = Result<Bytes, E>;

    fn next(&mut self) -> Option<Self::Item> {
        let mut chunk = Vec::new();
        while chunk.len() + self.rest.len() < MAX_CHUNK_BYTES {
            chunk.extend_from_slice(&std::mem::take(&mut self.rest));
            match self.pieces.next() {
                Some(Ok(piece)) => self.rest = piece,
                Some(Err(error)) => return Some(Err(error)),
                None => return (!chunk.is_empty()).then(|| Ok(chunk.into())),
            }
        }
        chunk.extend_from_slice(&self.rest.split_to(MAX_CHUNK_BYTES - chunk.len()));
        // A store in memory keeps the very allocation.
        chunk.shrink_to_fit();
        Some(Ok(chunk.into()))
    }
}

/// Reads chunks as one stream, and holds one of them at a time.
pub(crate) struct Joined<'a, S> {
    source: &'a S,
    names: &'a [ChunkDigest],
    rest: Bytes,
    /// Why reading failed. The reader is an application, which may not pass that on.
    pub(crate) gap: Option<Gap>,
}

impl<'a, S> Joined<'a, S> {
    pub(crate) fn new(names: &'a [ChunkDigest], source: &'a S) -> Self {
        Self { source, names, rest: Bytes::new(), gap: None }
    }
}

impl<S: Source> Read for Joined<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let ([name, later @ ..], true) = (self.names, self.rest.is_empty()) {
            let chunk = self.source.chunk(*name);
            match chunk.and_then(|chunk| chunk.ok_or_else(|| Gap::Missing(vec![*name]))) {
                Ok(chunk) => (self.rest, self.names) = (chunk, later),
                Err(gap) => {
                    self.gap = Some(gap);
                    return Err(io::Error::other("the node cannot read its snapshot"));
                }
            }
        }
        (&mut self.rest).reader().read(buffer)
    }
}

impl Snapshot {
    /// Adds the chunks of `manifest` itself to `chunks`.
    pub(crate) fn new(manifest: Manifest, chunks: &mut Chunks) -> Self {
        let pieces = add_encoded(&manifest, chunks);
        Self { root: add(codec::encode(&pieces), chunks), pieces, manifest }
    }

    pub(crate) fn open(root: ChunkDigest, source: &impl Source) -> Result<Self, Gap> {
        let pieces: Vec<ChunkDigest> = decode(&source.all(&[root])?.concat())?;
        Ok(Self { root, manifest: decode(&source.all(&pieces)?.concat())?, pieces })
    }

    pub(crate) fn position(&self) -> Position {
        self.manifest.term.position
    }

    pub(crate) fn height(&self) -> Height {
        self.manifest.extra_blocks.height_of(self.position().index)
    }

    /// The name of each of its chunks.
    pub(crate) fn chunks(&self) -> impl Iterator<Item = ChunkDigest> {
        let Manifest { window, state, reserve, batches, .. } = &self.manifest;
        let listed = self.pieces.iter().chain(window).chain(state.iter().flatten());
        listed.chain(reserve).chain(batches).copied().chain([self.root])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_are_the_same_wherever_the_pieces_end_and_join_to_the_whole() {
        for length in [0, 1, MAX_CHUNK_BYTES, 2 * MAX_CHUNK_BYTES + 7] {
            let whole: Vec<u8> = (0..length).map(|at| (at % 251) as u8).collect();
            for size in [1000, MAX_CHUNK_BYTES - 1, MAX_CHUNK_BYTES, 3 * MAX_CHUNK_BYTES] {
                let pieces = whole.chunks(size).flat_map(|piece| [&[][..], piece]);
                let pieces = pieces.map(|piece| Ok::<_, ()>(Bytes::copy_from_slice(piece)));
                let cut: Vec<_> = Cutter::new(pieces).map(Result::unwrap).collect();
                assert!(cut == Vec::from_iter(whole.chunks(MAX_CHUNK_BYTES)), "{length}, {size}");

                let (mut chunks, mut joined) = (Chunks::new(), Vec::new());
                let names: Vec<_> = cut.into_iter().map(|chunk| add(chunk, &mut chunks)).collect();
                Joined::new(&names, &chunks).read_to_end(&mut joined).unwrap();
                assert!(joined == whole);
            }
        }
    }

    #[test]
    fn a_missing_chunk_is_an_error_and_never_the_end_of_the_stream() {
        let mut chunks = Chunks::new();
        let names = [add("here".into(), &mut chunks), ChunkDigest::of(b"lost")];
        let mut joined = Joined::new(&names, &chunks);
        assert!(joined.read_to_end(&mut Vec::new()).is_err() && joined.read(&mut [0]).is_err());
        assert!(matches!(joined.gap, Some(Gap::Missing(missing)) if missing == names[1..]));
    }
}
