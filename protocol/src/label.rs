//! Labels: who made a batch, and until when it may execute.
//!
//! Under protocol 2 a batch executes once, however often it is named. A node therefore has to
//! remember the batches that have executed, and their expiry is what lets it forget them again.
//! The author's signature lets any validator name a batch without being charged for it.
//!
//! | bytes | field |
//! | --- | --- |
//! | 4 | all ones, which no transaction's length can be |
//! | 32 | the author's identity |
//! | 8 | the expiry, little-endian |
//! | 8 | the serial number, little-endian |
//! | 64 | the author's signature, or zeros |

use crate::digest::Layout;
use crate::{BatchDigest, ChainId, CommitIndex, Identity};

const MARKER: [u8; 4] = [0xFF; 4];
const NO_SIGNATURE: [u8; 64] = [0; 64];

/// What stands before the transactions of a batch under protocol 2. The batch's digest covers it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Label {
    /// The node that claims to have sealed the batch.
    pub author: Identity,
    /// The last commit in which the batch may execute.
    pub expiry: CommitIndex,
    /// Tells apart an author's batches of the same transactions.
    pub serial: u64,
    /// Made with the author's network key, over [`Batch::statement`](crate::Batch::statement).
    pub signature: Option<[u8; 64]>,
}

impl Label {
    /// What a label adds to the bytes of a batch. No limit counts it.
    pub const BYTES: usize = MARKER.len() + 32 + 8 + 8 + NO_SIGNATURE.len();
    /// A batch does not execute while its expiry is more than this many commits ahead.
    pub const MAX_LIFETIME: u64 = 8192;

    /// A label without a signature.
    pub fn new(author: Identity, expiry: CommitIndex, serial: u64) -> Self {
        Self { author, expiry, serial, signature: None }
    }

    /// Whether the batch may execute in `commit`.
    pub fn is_valid_in(&self, commit: CommitIndex) -> bool {
        (commit..=commit + Self::MAX_LIFETIME).contains(&self.expiry)
    }

    /// The label at the start of `bytes`, if there is a whole one.
    pub(crate) fn read(bytes: &[u8]) -> Option<Self> {
        let (author, rest) = bytes.strip_prefix(&MARKER)?.split_first_chunk()?;
        let (expiry, rest) = rest.split_first_chunk()?;
        let (serial, rest) = rest.split_first_chunk()?;
        let signature = *rest.first_chunk()?;
        Some(Self {
            author: Identity(*author),
            expiry: CommitIndex(u64::from_le_bytes(*expiry)),
            serial: u64::from_le_bytes(*serial),
            signature: (signature != NO_SIGNATURE).then_some(signature),
        })
    }

    pub(crate) fn to_bytes(self) -> Vec<u8> {
        let [expiry, serial] = [self.expiry.0, self.serial].map(u64::to_le_bytes);
        let signature = self.signature.unwrap_or(NO_SIGNATURE);
        [&MARKER[..], &self.author.0, &expiry, &serial, &signature].concat()
    }

    /// What the author signs for a batch whose transactions have the digest `contents`.
    pub(crate) fn statement(&self, chain: ChainId, contents: BatchDigest) -> [u8; 32] {
        let mut layout = Layout::new("batch-author");
        layout.fixed(&chain.0).fixed(&self.author.0).number(self.expiry.0).number(self.serial);
        layout.fixed(&contents.0).hash()
    }

    /// The digest of that batch. It covers the signature, so all nodes charge the same validator.
    pub(crate) fn digest(&self, contents: BatchDigest) -> BatchDigest {
        BatchDigest(Layout::new("labelled-batch").fixed(&self.to_bytes()).fixed(&contents.0).hash())
    }
}
