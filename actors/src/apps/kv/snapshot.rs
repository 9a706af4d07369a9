//! The bytes of a snapshot of [`KeyValue`](super::KeyValue), written and read an entry at a time.
//!
//! They are a tag, and then the CBOR map `{0: {KEY: VALUE, …}, 1: DIGEST or null}` with the keys in
//! the order of their bytes. Validators sign their hash, so they never change.

use std::io::{self, ErrorKind, Read};

use bytes::Bytes;
use hammerhead_protocol::{StateDigest, codec};
use serde::{Deserialize, Serialize};

use super::{NOT_A_SNAPSHOT, SNAPSHOT_TAG};

/// The high bits of the first byte of a CBOR item. The low ones start its length.
const TEXT: u8 = 3 << 5;
const MAP: u8 = 5 << 5;
const LENGTH_BITS: u8 = 0x1f;
const BEFORE_ENTRIES: [u8; 2] = [MAP | 2, 0];
const BEFORE_DIGEST: [u8; 1] = [1];
/// More than the longest that can follow the entries.
const MAX_CLOSING_BYTES: u64 = 64;

/// What the entries come to in a snapshot, which must be known before any is written.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Size {
    entries: u64,
    pub(super) bytes: u64,
}

impl Size {
    pub(super) fn add(&mut self, key: &str, value: &str) {
        self.entries += 1;
        self.bytes += text_bytes(key) + text_bytes(value);
    }

    pub(super) fn remove(&mut self, key: &str, value: &str) {
        self.entries -= 1;
        self.bytes -= text_bytes(key) + text_bytes(value);
    }
}

fn text_bytes(text: &str) -> u64 {
    (header(TEXT, text.len() as u64).len() + text.len()) as u64
}

/// CBOR writes a length as it does that number, with the item's `kind` in the first byte.
fn header(kind: u8, length: u64) -> Vec<u8> {
    let mut header = Vec::from(codec::encode(&length));
    header[0] |= kind;
    header
}

pub(super) fn opening(size: Size) -> Bytes {
    [SNAPSHOT_TAG, &BEFORE_ENTRIES, &header(MAP, size.entries)].concat().into()
}

pub(super) fn entry(key: &[u8], value: &[u8]) -> Bytes {
    let [before_key, before_value] = [key, value].map(|text| header(TEXT, text.len() as u64));
    [&before_key, key, &before_value, value].concat().into()
}

pub(super) fn closing(writes: Option<StateDigest>) -> Bytes {
    [&BEFORE_DIGEST[..], &codec::encode(&writes)].concat().into()
}

/// Whether the bytes were at fault, and not whatever they were read from.
pub(super) fn is_malformed(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof)
}

fn malformed() -> io::Error {
    io::Error::new(ErrorKind::InvalidData, NOT_A_SNAPSHOT)
}

pub(super) struct Decoder<R> {
    stream: R,
    entries_left: u64,
}

impl<R: Read> Decoder<R> {
    pub(super) fn open(stream: R) -> io::Result<Self> {
        let (mut decoder, expected) =
            (Self { stream, entries_left: 0 }, [SNAPSHOT_TAG, &BEFORE_ENTRIES].concat());
        if decoder.up_to(expected.len() as u64)? != expected {
            return Err(malformed());
        }
        decoder.entries_left = decoder.length_of(MAP)?;
        Ok(decoder)
    }

    pub(super) fn next_entry(&mut self) -> io::Result<Option<(String, String)>> {
        let Some(left) = self.entries_left.checked_sub(1) else { return Ok(None) };
        self.entries_left = left;
        Ok(Some((self.text()?, self.text()?)))
    }

    /// The digest that follows the last entry.
    pub(super) fn finish(mut self) -> io::Result<Option<StateDigest>> {
        let closing = self.up_to(MAX_CLOSING_BYTES)?;
        let digest = closing.strip_prefix(&BEFORE_DIGEST).ok_or_else(malformed)?;
        codec::decode(digest).map_err(|_| malformed())
    }

    /// A false length takes no more memory than the bytes that do follow.
    fn up_to(&mut self, length: u64) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.stream.by_ref().take(length).read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    fn text(&mut self) -> io::Result<String> {
        let length = self.length_of(TEXT)?;
        let text = String::from_utf8(self.up_to(length)?).ok();
        text.filter(|text| text.len() as u64 == length).ok_or_else(malformed)
    }

    fn length_of(&mut self, kind: u8) -> io::Result<u64> {
        let (mut first, mut length) = ([0], [0; 8]);
        self.stream.read_exact(&mut first)?;
        match (first[0] & !LENGTH_BITS == kind, first[0] & LENGTH_BITS) {
            (true, short @ ..24) => return Ok(short.into()),
            // These say that the length follows, in 1, 2, 4 or 8 bytes.
            (true, code @ 24..28) => {
                self.stream.read_exact(&mut length[8 - (1 << (code - 24))..])?
            }
            _ => return Err(malformed()),
        }
        Ok(u64::from_be_bytes(length))
    }
}
