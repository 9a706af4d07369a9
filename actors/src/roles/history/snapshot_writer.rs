//! Storing one snapshot, a little at a time and off History's thread.
//!
//! Each step reads some of the application's stream, cuts that into chunks and queues them. The
//! next begins once the store has taken those, so memory is bounded and a vote never waits behind
//! more than one step.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use hammerhead_protocol::ChunkDigest;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::base::environment::Work;
use crate::journal::chunks::Hold;
use crate::messages::execution::{SavedDedup, SavedState};
use crate::messages::snapshot::{Chunks, Cutter, Manifest, Snapshot, Term};
use crate::{NodeContext, NodeError, SnapshotStream};

const STEP_BYTES: usize = 2 << 20;

/// A snapshot all of whose chunks are queued for the store.
pub(super) struct Stored {
    pub(super) snapshot: Snapshot,
    pub(super) hold: Hold,
}

/// A snapshot that is being written. Dropping this abandons it.
pub(super) struct SnapshotWriter {
    progress: Shared,
    pub(super) pauses_execution: bool,
    pub(super) started: Instant,
}

/// Empty once the snapshot is stored or abandoned.
type Shared = Arc<Mutex<Option<Progress>>>;

struct Progress {
    manifest: Manifest,
    /// The chunks beside the application's that have yet to be queued.
    window: Chunks,
    state: Option<Cutter<SnapshotStream>>,
    /// The chunks of the kept snapshots, which stay the same until this one joins them.
    kept: Arc<BTreeSet<ChunkDigest>>,
    hold: Hold,
    then: Box<dyn FnOnce(Stored) + Send>,
}

impl SnapshotWriter {
    pub(super) fn start(
        node: &NodeContext,
        (term, saved, batches): (Term, SavedState, Vec<ChunkDigest>),
        kept: Arc<BTreeSet<ChunkDigest>>,
        then: impl FnOnce(Stored) + Send + 'static,
    ) -> Self {
        let SavedState { dedup: SavedDedup { window, reserve }, chunks, state, extra_blocks } =
            saved;
        let pauses_execution = state.as_ref().is_some_and(|state| state.pauses_execution);
        let progress = Arc::new(Mutex::new(Some(Progress {
            manifest: Manifest {
                term,
                window,
                state: state.is_some().then(Vec::new),
                reserve,
                batches,
                extra_blocks,
            },
            window: chunks,
            state: state.map(Cutter::new),
            kept,
            hold: Hold::new(node.journal()),
            then: Box::new(then),
        })));
        go_on(node.clone(), progress.clone());
        Self { progress, pauses_execution, started: Instant::now() }
    }
}

impl Drop for SnapshotWriter {
    fn drop(&mut self) {
        // This waits for a step that is under way. The stream may keep the application's database
        // open, which must be free once the node has stopped.
        self.progress.lock().take();
    }
}

fn go_on(node: NodeContext, shared: Shared) {
    node.clone().offload(Work::Snapshot, move || {
        let mut progress = shared.lock();
        match progress.as_mut().map(Progress::step) {
            Some(Ok(Step::Last)) => progress.take().into_iter().for_each(Progress::finish),
            Some(Ok(Step::More)) => {
                drop(progress);
                node.clone().journal().after_writes(Box::new(move || go_on(node, shared)));
            }
            Some(Err(error)) => node.fail(error),
            None => {}
        }
    });
}

enum Step {
    More,
    Last,
}

impl Progress {
    fn step(&mut self) -> Result<Step, NodeError> {
        let mut bytes = 0;
        while bytes < STEP_BYTES {
            let Some((name, chunk)) = self.next_chunk()? else { return Ok(Step::Last) };
            bytes += chunk.len();
            if !self.kept.contains(&name) {
                self.hold.add(name, chunk);
            }
        }
        Ok(Step::More)
    }

    fn next_chunk(&mut self) -> Result<Option<(ChunkDigest, Bytes)>, NodeError> {
        if let Some(chunk) = self.window.pop_first() {
            return Ok(Some(chunk));
        }
        let chunk = self.state.as_mut().and_then(Cutter::next).transpose()?;
        let named = chunk.map(|chunk| (ChunkDigest::of(&chunk), chunk));
        if let Some((listed, (name, _))) = self.manifest.state.as_mut().zip(named.as_ref()) {
            listed.push(*name);
        }
        Ok(named)
    }

    fn finish(self) {
        let Self { manifest, state, mut hold, then, .. } = self;
        // Execution may go on as soon as History hears of this, so the stream must be gone by then.
        drop(state);
        let mut chunks = Chunks::new();
        let snapshot = Snapshot::new(manifest, &mut chunks);
        chunks.into_iter().for_each(|(name, chunk)| hold.add(name, chunk));
        then(Stored { snapshot, hold });
    }
}
