//! History's part between recording a checkpoint and having it signed: taking its snapshot.

use actix::{AsyncContext, Context, Handler, Message};
use hammerhead_protocol::CommitIndex;

use super::snapshot_writer::{SnapshotWriter, Stored};
use super::{Awaited, History};
use crate::messages::snapshot::{MAX_CHUNK_BYTES, Snapshot};
use crate::messages::{Sealed, SnapshotTaken, TakeSnapshot};

/// Smaller snapshots are too quick and too frequent to be worth a line in the log.
const LOGGED_MIB: usize = 16;

#[derive(Message)]
#[rtype(result = "()")]
struct SnapshotStored(Stored);

/// The record through this commit is on disk, and lacks no snapshot before it.
#[derive(Message)]
#[rtype(result = "()")]
struct OnDisk(CommitIndex);

impl History {
    /// Asks for the snapshot that falls on the last commit, if one does, and passes on the
    /// checkpoints that are complete. An application that is not `in_step` is past that commit.
    pub(super) fn seal(&mut self, in_step: bool) {
        if self.log.unsealed.lacks_snapshot(self.log.applied().index) {
            if in_step { self.ask_for_snapshot() } else { self.do_without_snapshot() }
        }
        self.pass_on_checkpoints();
    }

    fn ask_for_snapshot(&mut self) {
        if self.writer.is_some() {
            self.awaited = Some(Awaited::EarlierSnapshot);
        } else {
            self.awaited = Some(Awaited::SnapshotTaken);
            let (commit, stored) = (self.log.applied().index, self.log.kept_chunks());
            self.node.send(TakeSnapshot { commit, stored });
        }
    }

    fn do_without_snapshot(&mut self) {
        let commit = self.log.applied().index;
        let changes = self.log.unsealed.finish(commit, None);
        self.write(changes);
    }

    fn pass_on_checkpoints(&mut self) {
        while let Some(checkpoint) = self.log.unsealed.pop() {
            self.node.send(Sealed(checkpoint));
        }
    }

    fn report(&self, snapshot: &Snapshot, writer: &SnapshotWriter) {
        let mebibytes =
            (snapshot.manifest.state.as_ref().map_or(0, Vec::len) * MAX_CHUNK_BYTES) >> 20;
        if mebibytes >= LOGGED_MIB {
            let (commit, took) = (snapshot.position().index, writer.started.elapsed());
            slog::info!(self.node.logger(), "stored a snapshot of {mebibytes} MiB in {took:.1?}"; "commit" => commit.0);
        }
    }

    /// Finds out how far back a restart could have to take the application's own database.
    pub(super) fn settle(&self, context: &Context<Self>) {
        let commit = self.log.unsealed.oldest_unfinished().unwrap_or(self.log.applied().index);
        let address = context.address();
        self.node.journal().sync([], move || address.do_send(OnDisk(commit)));
    }
}

impl Handler<SnapshotTaken> for History {
    type Result = ();

    fn handle(&mut self, taken: SnapshotTaken, context: &mut Context<Self>) {
        if self.awaited.take_if(|awaited| matches!(awaited, Awaited::SnapshotTaken)).is_none() {
            return;
        }
        let saved = taken.saved.lock().take();
        let begun = saved.and_then(|saved| {
            let size = saved.state.as_ref().map_or(0, |state| state.size);
            Some((self.log.begin_snapshot(size)?, saved))
        });
        if let Some(((term, spacing), mut saved)) = begun {
            if let Some(state) = &mut saved.state {
                state.pauses_execution |= self.log.must_wait_for_snapshots();
            }
            let batches = self.log.batches.save(&mut saved.chunks);
            self.node.journal().write(spacing);
            let (kept, address) = (self.log.kept_chunks(), context.address());
            let then = move |stored| address.do_send(SnapshotStored(stored));
            self.writer =
                Some(SnapshotWriter::start(&self.node, (term, saved, batches), kept, then));
        } else {
            self.do_without_snapshot();
            self.pass_on_checkpoints();
        }
        self.advance(context);
    }
}

impl Handler<SnapshotStored> for History {
    type Result = ();

    fn handle(&mut self, SnapshotStored(stored): SnapshotStored, context: &mut Context<Self>) {
        self.writer.take().inspect(|writer| self.report(&stored.snapshot, writer));
        let changes = self.log.finish_snapshot(stored.snapshot);
        self.node.journal().keep_chunks(self.log.kept_chunks(), changes);
        drop(stored.hold);
        self.pass_on_checkpoints();
        if matches!(self.awaited, Some(Awaited::EarlierSnapshot)) {
            self.ask_for_snapshot();
        }
        self.advance(context);
    }
}

impl Handler<OnDisk> for History {
    type Result = ();

    fn handle(&mut self, OnDisk(commit): OnDisk, _: &mut Context<Self>) {
        self.settled = self.settled.max(commit);
    }
}
