//! What History holds of the commit that is executing. It is bounded, however large that commit is.

use std::sync::Arc;

use hammerhead_protocol::{Commit, CommitRoot, CommitTree, Rules, StateDigest, TransactionId};

use crate::apps::allowance::Allowance;
use crate::journal::executions::PageWriter;
use crate::messages::{BatchExecuted, Executed};
use crate::store::Change;
use crate::{CommitInfo, Outcome, Tags};

/// The most ids that [`Executed`] lists.
const MAX_LISTED: usize = 1 << 20;
/// Clients are answered once their commit is on record, unless their outcomes come to this much.
const MAX_HELD_BYTES: usize = 32 << 20;
/// A commit stores this much of large results, and some more for each byte of its batches.
/// Checkpoints cover the results as they are stored, so these figures are part of the protocol.
const STORED_RESULTS: Allowance = Allowance::of(32 << 20);
const STORED_PER_BATCH_BYTE: usize = 4;
/// About what the store holds for a transaction beside its payload and its result.
const TRANSACTION_BYTES: usize = 34;

/// Records to queue, and the outcomes to give out after that.
#[derive(Default)]
pub(super) struct Output {
    pub(super) changes: Vec<Change>,
    pub(super) batches: Vec<BatchExecuted>,
}

pub(super) struct InProgress {
    pub(super) commit: Arc<Commit>,
    covers_results: bool,
    tree: CommitTree,
    /// Its root from before a restart, if the application does not execute it again.
    recovered: Option<CommitRoot>,
    /// About how much the record of its transactions takes up.
    pub(super) stored_bytes: u64,
    /// `None` once its transactions are on record.
    page: Option<PageWriter>,
    allowance: Allowance,
    listed: Vec<TransactionId>,
    count: u64,
    held: Vec<BatchExecuted>,
    held_bytes: usize,
}

impl InProgress {
    pub(super) fn new(
        commit: Arc<Commit>,
        rules: Rules,
        is_recorded: bool,
        recovered: Option<CommitRoot>,
    ) -> Self {
        Self {
            covers_results: rules.covers_results(),
            recovered: recovered.filter(|_| rules.covers_results()),
            tree: CommitTree::new(commit.index),
            page: (!is_recorded && recovered.is_none()).then(|| PageWriter::new(commit.index)),
            commit,
            stored_bytes: 0,
            allowance: STORED_RESULTS,
            listed: Vec::new(),
            count: 0,
            held: Vec::new(),
            held_bytes: 0,
        }
    }

    /// Takes the outcomes of one part, and gives what cannot wait for the end of the commit.
    pub(super) fn note(
        &mut self,
        batches: Vec<BatchExecuted>,
        is_fresh: Vec<bool>,
        tags: Vec<Tags>,
    ) -> Output {
        let mut tags = tags.into_iter();
        let (mut early, mut is_fresh) = (Output::default(), is_fresh.into_iter());
        for BatchExecuted(batch, outcomes) in &batches {
            self.allowance.raise(STORED_PER_BATCH_BYTE * batch.bytes as usize);
            self.held_bytes += size_of::<BatchExecuted>() + size_of_val(&**outcomes);
            for outcome in outcomes.iter().filter(|_| is_fresh.next() == Some(true)) {
                self.add(outcome, &tags.next().unwrap_or_default());
            }
            early.changes.extend(self.page.iter_mut().flat_map(PageWriter::turn_if_full));
        }
        self.held.extend(batches);
        if self.held_bytes > MAX_HELD_BYTES {
            (early.batches, self.held_bytes) = (std::mem::take(&mut self.held), 0);
        }
        early
    }

    fn add(&mut self, Outcome { id, result, .. }: &Outcome, tags: &Tags) {
        let size = result.as_ref().map_or(0, |result| result.len());
        let kept = result.as_ref().filter(|_| self.allowance.admits(size));
        if let Some(page) = &mut self.page {
            page.push(*id, kept.map(|result| &**result), tags);
        }
        self.stored_bytes += (TRANSACTION_BYTES + kept.map_or(0, |_| size)) as u64;
        self.stored_bytes += tags.stored_bytes() as u64;
        self.held_bytes += size;
        if self.covers_results {
            self.tree.push_with_result(*id, kept)
        } else {
            self.tree.push(*id)
        }
        self.listed.extend((self.listed.len() < MAX_LISTED).then_some(*id));
        self.count += 1;
    }

    /// The last page of its record, unless that has been taken. No transaction may follow.
    pub(super) fn take_last_page(&mut self) -> Option<Change> {
        self.page.take().and_then(PageWriter::finish)
    }

    /// What a checkpoint covers of it.
    pub(super) fn root(&self) -> Option<CommitRoot> {
        self.recovered.or_else(|| self.tree.clone().root())
    }

    /// The rest of the output, and the news that the commit has left the application in `state`.
    pub(super) fn finish(
        &mut self,
        commit: CommitInfo,
        state: Option<StateDigest>,
    ) -> (Output, Executed) {
        let changes = self.take_last_page().into_iter().collect();
        let count = self.count;
        let transactions = std::mem::take(&mut self.listed).into();
        let output = Output { changes, batches: std::mem::take(&mut self.held) };
        (output, Executed { commit, transactions, count, state })
    }
}
