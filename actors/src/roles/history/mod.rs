//! History stands between the order and the Executor. It gives out each commit that is not void,
//! records what that executed, and decides where checkpoints and snapshots fall, what is pruned,
//! and when the epoch's actors end.

mod cadence;
mod executed_batches;
mod feed;
mod in_progress;
mod log;
mod naming;
mod parts;
mod retention;
mod sealing;
mod snapshot_writer;
mod snapshots;
mod stored_size;
mod unsealed;
mod write_ahead;

use std::sync::Arc;

use actix::{Actor, AsyncContext, Context, Handler, Message};
use hammerhead_protocol::{Commit, CommitIndex};
use tokio::time::Instant;

pub(crate) use self::executed_batches::ExecutedBatches;
use self::feed::{Feed, Step};
pub(crate) use self::log::ExecutionLog;
use self::log::Finished;
use self::parts::NextPart;
use self::retention::Reach;
use self::snapshot_writer::SnapshotWriter;
pub(crate) use self::snapshots::KeptSnapshots;
pub(crate) use self::write_ahead::OwnDatabase;
use crate::base::carry_over::Borrowed;
use crate::journal::checkpoints::Mark;
use crate::journal::garbage;
use crate::messages::execution::Charges;
use crate::messages::{
    Applied, Attested, BatchLoaded, Committed, Downloading, Execute, LoadBatches, Prunable,
    Succeed, Wasted,
};
use crate::store::Change;
use crate::{Event, NodeContext};

/// Having queued this much, History waits for the store, so that it cannot outrun the disk.
const MAX_UNWRITTEN_BYTES: usize = 16 << 20;
const MARKS_PER_CUT: usize = 1024;

#[derive(Message)]
#[rtype(result = "()")]
struct FromStore(Vec<Arc<Commit>>);

/// Where history should start from now on.
#[derive(Message)]
#[rtype(result = "()")]
struct Cut(Mark);

#[derive(Message)]
#[rtype(result = "()")]
struct Written;

/// The answer that the Executor or the store owes.
enum Awaited {
    Written,
    Applied,
    /// A snapshot is due, and the one before it is still being written.
    EarlierSnapshot,
    SnapshotTaken,
    /// The node is stopping, and no further commit may be given out meanwhile.
    Nothing,
}

/// The end of a commit that is held back from the Executor, to be [written ahead](write_ahead).
enum HeldEnd {
    Unsynced,
    Syncing,
}

pub(crate) struct History {
    node: NodeContext,
    log: Borrowed<ExecutionLog>,
    feed: Feed,
    next_part: NextPart,
    awaited: Option<Awaited>,
    writer: Option<SnapshotWriter>,
    /// No restart will ask for this commit or an earlier one to be taken back.
    settled: CommitIndex,
    held_end: Option<HeldEnd>,
    /// These wait for the Executor's answer, so that it and the log end at the same commit.
    transitions: Vec<Succeed>,
    /// History starts after this.
    start: Mark,
    cutting: bool,
    unwritten_bytes: usize,
}

impl History {
    pub(crate) fn new(
        node: &NodeContext,
        mut log: Borrowed<ExecutionLog>,
        takes_blocks: bool,
    ) -> Self {
        log.known_ending.clone_from(&node.recovered().ending);
        log.stored_size.pruned = node.recovered().pruned.position.index;
        log.snapshots.validates = node.validator().is_some();
        Self {
            node: node.clone(),
            feed: Feed::new(log.applied().index, node.position().index),
            next_part: NextPart::new(takes_blocks),
            log,
            awaited: None,
            writer: None,
            settled: CommitIndex(0),
            held_end: None,
            transitions: Vec::new(),
            start: node.recovered().pruned,
            cutting: false,
            unwritten_bytes: 0,
        }
    }

    /// Ends the epoch's actors if that is due, and otherwise gives an idle Executor its next part.
    fn advance(&mut self, context: &Context<Self>) {
        self.read_ahead(context);
        if self.awaited.is_none() && self.unwritten_bytes > MAX_UNWRITTEN_BYTES {
            let address = context.address();
            self.node.journal().after_writes(Box::new(move || address.do_send(Written)));
            (self.awaited, self.unwritten_bytes) = (Some(Awaited::Written), 0);
        }
        if self.awaited.is_some() || self.writer.as_ref().is_some_and(|it| it.pauses_execution) {
            return;
        }
        // Half of a commit cannot be taken back, so it is left only if it waits for a batch.
        if self.log.current().is_some() && self.give_out_part(context) {
            return;
        }
        // The writer would end with these actors, and no replay would come back to its commit.
        if self.writer.is_some() && !self.transitions.is_empty() {
            return;
        }
        let applied = self.log.applied().index;
        let due = self.transitions.drain(..).find_map(|each| each.take_if_due(applied));
        match due {
            Some(due) => self.node.retire(due),
            None => drop(self.give_out_part(context)),
        }
    }

    /// Gives the Executor the next part, if there is one, and says whether there was.
    fn give_out_part(&mut self, context: &Context<Self>) -> bool {
        if self.log.has_ended() || self.node.is_retiring() || self.node.halt().is_stopping() {
            return false;
        }
        let part = match self.held_end.take() {
            None => self.next_part(context),
            Some(HeldEnd::Unsynced) => {
                let address = context.address();
                self.node.journal().sync(self.log.write_ahead(), move || address.do_send(Written));
                (self.awaited, self.held_end) = (Some(Awaited::Written), Some(HeldEnd::Syncing));
                return true;
            }
            Some(HeldEnd::Syncing) => {
                let (batches, settled, charges) = (Vec::new(), self.settled, self.log.no_charges());
                let end = |commit| Execute {
                    commit,
                    batches,
                    begins: false,
                    ends: true,
                    settled,
                    charges,
                };
                self.log.current().map(end)
            }
        };
        let Some(part) = part else { return false };
        self.awaited = Some(Awaited::Applied);
        self.node.send(part);
        true
    }

    /// As much of the next commit as has been loaded, and fits one part.
    fn next_part(&mut self, context: &Context<Self>) -> Option<Execute> {
        let (mut begins, mut ends) = (false, false);
        let mut charges = self.log.no_charges();
        while !ends
            && !self.next_part.is_full()
            && let Some(step) = self.feed.next()
        {
            match step {
                Step::Begin(commit) => {
                    self.log.begin(commit).map_err(|error| self.node.fail(error)).ok()?;
                    (begins, charges) = (true, self.log.no_charges());
                }
                Step::Batch(batch, named_by) => {
                    let is_proven = |batch: &_| self.node.0.core.authorship.is_proven(batch);
                    if self.log.admit((&batch, named_by), &mut charges, is_proven) {
                        let account = charges.as_mut().and_then(|charges| charges.accounts.pop());
                        self.next_part.push(batch, account);
                    }
                }
                Step::Repeat(batch) => self.log.count_naming(&batch),
                Step::End => ends = true,
            }
            self.read_ahead(context);
        }
        let (batches, accounts) = self.next_part.take(ends);
        let charges = charges.map(|charges| Charges { accounts, ..charges });
        let commit = self.log.current().filter(|_| begins || ends || !batches.is_empty())?;
        if ends && self.log.must_write_ahead() {
            (ends, self.held_end) = (false, Some(HeldEnd::Unsynced));
        }
        Some(Execute { commit, batches, begins, ends, settled: self.settled, charges })
    }

    fn read_ahead(&mut self, context: &Context<Self>) {
        let batches =
            self.feed.batches_to_load(|batch| self.log.batches.executed_in(batch).is_some());
        if !batches.is_empty() {
            self.node.send(LoadBatches(batches));
        }
        if let Some(range) = self.feed.start_reading() {
            let (commits, address) = (self.node.clone().needed_commits(range), context.address());
            tokio::task::spawn_local(async move {
                commits.await.map(|commits| address.do_send(FromStore(commits)))
            });
        }
    }

    /// Queues the records of a commit, and only then tells of it.
    fn record(&mut self, mut commit: Finished, context: &Context<Self>) {
        let reach = self.log.checkpoint(&mut commit);
        self.write(commit.changes);
        self.node.send(commit.executed);
        commit.batches.into_iter().for_each(|batch| self.node.send(batch));
        self.seal(commit.after.in_step);
        if let Some(reach) = reach {
            if commit.after.last_applied.is_some() {
                self.settle(context);
            }
            self.consider_pruning(reach, context);
        }
        if let Some(cause) = commit.refused_committee {
            slog::warn!(self.node.logger(), "ignored the application's {cause}");
        }
    }

    fn write(&mut self, changes: Vec<Change>) {
        let values = changes.iter().flat_map(|change| &change.value);
        self.unwritten_bytes += values.map(|value| value.len()).sum::<usize>();
        self.node.journal().write(changes);
    }

    fn consider_pruning(&mut self, reach: Reach, context: &Context<Self>) {
        let (start, tuning) = (self.start, self.node.tuning().clone());
        if self.cutting || !reach.exceeds(start, &tuning) || !self.node.is_received::<Prunable>() {
            return;
        }
        self.cutting = true;
        let address = context.address();
        self.node.read(move |records| {
            let marks = records.marks(start.position.index + 1, MARKS_PER_CUT)?.into_iter();
            address.do_send(Cut(reach.cut(start, marks.map(|(mark, _)| mark), &tuning)));
            Ok(())
        });
    }

    fn prunable(&self) -> Prunable {
        Prunable { oldest: self.start.position.index + 1 }
    }
}

impl Actor for History {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        // A crash or a skip to a snapshot can leave records before the start of history.
        if self.start != Mark::START {
            self.node.send(self.prunable());
        }
        self.advance(context);
    }
}

impl Handler<Committed> for History {
    type Result = ();

    fn handle(&mut self, Committed(commit): Committed, context: &mut Context<Self>) {
        self.feed.committed(&commit);
        self.advance(context);
    }
}

impl Handler<FromStore> for History {
    type Result = ();

    fn handle(&mut self, FromStore(commits): FromStore, context: &mut Context<Self>) {
        self.feed.finish_reading(&commits);
        self.advance(context);
    }
}

impl Handler<BatchLoaded> for History {
    type Result = ();

    fn handle(&mut self, BatchLoaded(batch): BatchLoaded, context: &mut Context<Self>) {
        self.feed.loaded(batch);
        self.advance(context);
    }
}

impl Handler<Applied> for History {
    type Result = ();

    fn handle(&mut self, part: Applied, context: &mut Context<Self>) {
        if self.awaited.take_if(|awaited| matches!(awaited, Awaited::Applied)).is_none() {
            return;
        }
        let (early, finished) = self.log.note(part);
        self.write(early.changes);
        early.batches.into_iter().for_each(|batch| self.node.send(batch));
        let finished = match finished.transpose() {
            Ok(finished) => finished,
            Err(error) => {
                self.awaited = Some(Awaited::Nothing);
                return self.node.fail(error);
            }
        };
        if let Some(commit) = finished {
            self.record(commit, context);
        }
        self.advance(context);
    }
}

impl Handler<Written> for History {
    type Result = ();

    fn handle(&mut self, _: Written, context: &mut Context<Self>) {
        self.awaited = None;
        self.advance(context);
    }
}

/// The start of history moves first, and what lies before it is then deleted bit by bit. So neither
/// a reader nor a crash ever finds a hole after the start.
impl Handler<Cut> for History {
    type Result = ();

    fn handle(&mut self, Cut(start): Cut, _: &mut Context<Self>) {
        self.cutting = false;
        if std::mem::replace(&mut self.start, start) != start {
            self.log.stored_size.pruned = start.position.index;
            self.node.journal().write([garbage::pruned(start)]);
            self.node.emit(Event::Pruned(start.position.index + 1));
            self.node.send(self.prunable());
        }
    }
}

impl Handler<Succeed> for History {
    type Result = ();

    fn handle(&mut self, succeed: Succeed, context: &mut Context<Self>) {
        self.transitions.push(succeed);
        self.advance(context);
    }
}

impl Handler<Wasted> for History {
    type Result = ();

    fn handle(&mut self, Wasted { bytes }: Wasted, _: &mut Context<Self>) {
        self.log.history_bytes = self.log.history_bytes.saturating_add(bytes);
    }
}

impl Handler<Attested> for History {
    type Result = ();

    fn handle(&mut self, Attested { checkpoint }: Attested, _: &mut Context<Self>) {
        self.log.snapshots.attest(&checkpoint);
    }
}

impl Handler<Downloading> for History {
    type Result = ();

    fn handle(&mut self, _: Downloading, _: &mut Context<Self>) {
        self.log.snapshots.downloaded_at = Some(Instant::now());
    }
}
