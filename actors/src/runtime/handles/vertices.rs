//! Storing certificates.

use hammerhead_protocol::{Certificate, Verified};

use crate::NodeContext;

/// The certificates in the store. [`Records`](super::Records) reads them.
#[derive(Clone, Copy)]
pub struct Vertices<'a>(pub(super) &'a NodeContext);

impl<'a> Vertices<'a> {
    /// Queues `vertex` for the store. Do this before you tell another actor that it is held: the
    /// sync before the next signature then covers it.
    pub fn put(self, vertex: &Verified<Certificate>) {
        self.0.journal().write([self.0.memo().record(vertex)]);
    }

    /// The certificates that were stored when these actors started, by round and author, down to
    /// the oldest that a header above the floor could link to.
    pub fn recovered(self) -> &'a [Certificate] {
        &self.0.recovered().certificates
    }
}
