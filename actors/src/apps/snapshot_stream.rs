//! An application's state on its way into a snapshot.

use std::fmt;

use bytes::Bytes;

use crate::NodeError;

/// The bytes of one snapshot, piece by piece: see [`snapshot_stream`](crate::Application::snapshot_stream).
///
/// The node reads it on a thread apart, where it may block, and holds little more than one piece at
/// a time. Only the bytes count, and not where the pieces are cut. An error stops the node, which
/// asks for that snapshot again after its restart.
///
/// ```
/// use std::sync::Arc;
///
/// use hammerhead_actors::{Bytes, SnapshotStream};
///
/// // Execution would change the pages through `Arc::make_mut`, and so leave this copy as it is.
/// let pages = Arc::new(vec![Bytes::from("first"), Bytes::from("second")]);
/// let stream = SnapshotStream::of_view((0..pages.len()).map(move |at| Ok(pages[at].clone())));
/// assert_eq!(stream.collect::<Result<Vec<_>, _>>()?.concat(), b"firstsecond");
/// # Ok::<(), hammerhead_actors::NodeError>(())
/// ```
pub struct SnapshotStream {
    pieces: Box<dyn Iterator<Item = Result<Bytes, NodeError>> + Send>,
    pub(crate) pauses_execution: bool,
    pub(crate) size: u64,
}

impl SnapshotStream {
    /// From a view of the state that later commits leave as it is, such as a database's snapshot.
    /// Execution goes on while it is read.
    pub fn of_view(
        pieces: impl Iterator<Item = Result<Bytes, NodeError>> + Send + 'static,
    ) -> Self {
        Self { pieces: Box::new(pieces), pauses_execution: false, size: 0 }
    }

    /// From the very state that commits change. Execution waits until all of it has been read.
    pub fn of_live_state(
        pieces: impl Iterator<Item = Result<Bytes, NodeError>> + Send + 'static,
    ) -> Self {
        Self { pauses_execution: true, ..Self::of_view(pieces) }
    }

    /// Puts the next snapshot at least four times `bytes` of history later, so that a large state
    /// is saved seldom. An estimate will do, if every node gives the same.
    ///
    /// An application with its own database may give a size only if it can
    /// [`rewind`](crate::Application::rewind). Otherwise a crash could hide one from its node,
    /// whose checkpoints would then fall elsewhere than the others'.
    #[must_use]
    pub fn with_size(self, bytes: u64) -> Self {
        Self { size: bytes, ..self }
    }
}

impl Iterator for SnapshotStream {
    type Item = Result<Bytes, NodeError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.pieces.next()
    }
}

impl fmt::Debug for SnapshotStream {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SnapshotStream")
            .field("pauses_execution", &self.pauses_execution)
            .field("size", &self.size)
            .finish_non_exhaustive()
    }
}
