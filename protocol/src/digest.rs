//! Digests, and the fixed byte layout that they are taken over.
//!
//! CBOR gives one value many encodings, so it is never hashed.

use std::cmp::Ordering;
use std::fmt;

use serde::de::{self, Visitor};

use crate::VertexId;

/// Text that is not the hexadecimal form of a value.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("expected {digits} hexadecimal digits")]
pub struct ParseHexError {
    digits: usize,
}

pub(crate) fn parse_hex<const N: usize>(text: &str) -> Result<[u8; N], ParseHexError> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text.trim(), &mut bytes).map_err(|_| ParseHexError { digits: 2 * N })?;
    Ok(bytes)
}

/// The order of byte strings. The first word nearly always settles it, which spares every step
/// through a map a call to `memcmp`.
#[inline]
pub(crate) fn compare<const N: usize>(left: &[u8; N], right: &[u8; N]) -> Ordering {
    let first_word = |bytes: &[u8; N]| bytes.first_chunk().copied().map(u64::from_be_bytes);
    first_word(left).cmp(&first_word(right)).then_with(|| left.cmp(right))
}

/// Reads `N` bytes from hexadecimal text or from a byte string.
pub(crate) struct FixedBytes<const N: usize>;

impl<const N: usize> Visitor<'_> for FixedBytes<N> {
    type Value = [u8; N];

    fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} hexadecimal digits", 2 * N)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<[u8; N], E> {
        parse_hex(text).map_err(E::custom)
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<[u8; N], E> {
        bytes.try_into().map_err(|_| E::invalid_length(bytes.len(), &self))
    }
}

/// Declares a fixed run of bytes: hexadecimal in text formats, a byte string in CBOR.
macro_rules! fixed_bytes {
    ($(#[$doc:meta])* $name:ident, $length:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, Hash)]
        pub struct $name(pub [u8; $length]);

        impl Ord for $name {
            #[inline]
            fn cmp(&self, other: &Self) -> std::cmp::Ordering {
                $crate::digest::compare(&self.0, &other.0)
            }
        }

        impl PartialOrd for $name {
            #[inline]
            fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
                Some(self.cmp(other))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                formatter.pad(&hex::encode(self.0))
            }
        }

        impl std::fmt::Debug for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                write!(formatter, "{self:.8}")
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::ParseHexError;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::digest::parse_hex(text).map(Self)
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                if serializer.is_human_readable() {
                    serializer.collect_str(self)
                } else {
                    serializer.serialize_bytes(&self.0)
                }
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any($crate::digest::FixedBytes).map(Self)
            }
        }
    };
}
pub(crate) use fixed_bytes;

fixed_bytes! {
    /// Names a network: the hash of its first committee's keys, stakes and parameters.
    ChainId, 32
}
fixed_bytes! {
    /// BLAKE3 of a transaction's nonce followed by its payload.
    TransactionId, 32
}
fixed_bytes! {
    /// Covers the ids of a batch's transactions, in order, and its label if it has one.
    BatchDigest, 32
}
fixed_bytes! {
    /// Covers every field of a header.
    HeaderDigest, 32
}
fixed_bytes! {
    /// Covers the digests of the vertices that a header links to.
    LinksDigest, 32
}
fixed_bytes! {
    /// Covers a commit and, through the previous digest, every commit before it.
    CommitDigest, 32
}
fixed_bytes! {
    /// An application's digest of its own state.
    StateDigest, 32
}
fixed_bytes! {
    /// Covers a committee: its chain, its epoch, its members and its parameters.
    CommitteeDigest, 32
}
fixed_bytes! {
    /// Names a piece of a snapshot by its content.
    ChunkDigest, 32
}
fixed_bytes! {
    /// A node's name on the network: the Ed25519 public key of its libp2p identity.
    Identity, 32
}

impl ChunkDigest {
    /// The name of `chunk`.
    pub fn of(chunk: &[u8]) -> Self {
        Self(blake3::derive_key("hammerhead/1/chunk", chunk))
    }
}

/// The bytes to hash for one value. Numbers are 64-bit little-endian, and whatever varies in
/// length follows its length, so that no two values share a layout.
pub(crate) struct Layout(Vec<u8>);

impl Layout {
    /// Starts the layout of one `kind` of value.
    pub(crate) fn new(kind: &str) -> Self {
        let mut layout = Self(Vec::with_capacity(256));
        layout.fixed(b"hammerhead/1/").text(kind);
        layout
    }

    pub(crate) fn reserve(&mut self, bytes: usize) {
        self.0.reserve(bytes);
    }

    #[inline]
    pub(crate) fn fixed(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    pub(crate) fn number(&mut self, number: impl Into<u64>) -> &mut Self {
        self.fixed(&number.into().to_le_bytes())
    }

    pub(crate) fn count(&mut self, count: usize) -> &mut Self {
        self.number(count as u64)
    }

    pub(crate) fn text(&mut self, text: &str) -> &mut Self {
        self.count(text.len()).fixed(text.as_bytes())
    }

    pub(crate) fn optional(&mut self, digest: Option<[u8; 32]>) -> &mut Self {
        self.number(digest.is_some()).fixed(digest.as_slice().as_flattened())
    }

    pub(crate) fn vertex(&mut self, id: VertexId) -> &mut Self {
        self.number(id.round.0).number(id.author.0)
    }

    pub(crate) fn vertices(&mut self, ids: &[VertexId]) -> &mut Self {
        ids.iter().fold(self.count(ids.len()), |layout, id| layout.vertex(*id))
    }

    pub(crate) fn hash(&self) -> [u8; 32] {
        blake3::hash(&self.0).into()
    }

    /// An endless run of numbers that the layout alone determines.
    pub(crate) fn draws(&self) -> Draws {
        Draws(blake3::Hasher::new().update(&self.0).finalize_xof())
    }
}

/// Numbers read from BLAKE3's extended output. Validators must draw alike in every version, so
/// this does not rest on a random number crate.
pub(crate) struct Draws(blake3::OutputReader);

impl Draws {
    pub(crate) fn next(&mut self) -> u128 {
        let mut bytes = [0; 16];
        self.0.fill(&mut bytes);
        u128::from_le_bytes(bytes)
    }

    /// A number below `bound`, which must not be 0.
    pub(crate) fn below(&mut self, bound: u128) -> u128 {
        self.next() % bound
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fixed_bytes_sort_as_their_bytes_do() {
        let with_one_at = |place| std::array::from_fn(|each| u8::from(each == place));
        let all: Vec<[u8; 32]> = (0..=32).map(with_one_at).collect();
        for (left, right) in all.iter().flat_map(|left| all.iter().map(move |right| (left, right)))
        {
            assert_eq!(Identity(*left).cmp(&Identity(*right)), left.cmp(right));
        }
    }
}
