//! The record of this node's own batches, from their sealing until they have executed.

use std::collections::{BTreeMap, BTreeSet};

use hammerhead_protocol::{Batch, BatchRef, CommitIndex, Label, Round};

use crate::journal::{Pending, changes, unless_damaged};
use crate::store::Change;
use crate::{Event, NodeContext};

/// How many commits a new batch has to execute in. Every node remembers it for that long.
const LIFETIME: u64 = 512;
/// The same for one that has expired before, whose node must be slow or far behind.
const LONG_LIFETIME: u64 = Label::MAX_LIFETIME / 2;
/// Serial numbers start from the time, so that they do not repeat after a restart.
const SERIALS_PER_MILLISECOND: u64 = 1 << 16;

/// A batch that this node accepted before these actors started, and that has not executed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct OwnBatch {
    /// The batch.
    pub batch: BatchRef,
    /// The round of this validator's header that names it, if one is on record.
    pub proposed_in: Option<Round>,
    /// Whether it has been ordered, and only waits to execute.
    pub is_ordered: bool,
    /// The last commit in which it may execute, if the rules have batches expire. It is 0 for one
    /// that was sealed under earlier rules.
    pub expiry: Option<CommitIndex>,
    /// How many transactions it counts as in a header.
    pub transactions: usize,
}

/// The batches that this node has promised its clients to get ordered. None of them is pruned.
///
/// Where [batches have labels](hammerhead_protocol::Rules::labels_batches), one that is ordered may
/// still be passed over. It is done only once it has executed, and is
/// [sealed again](Self::seal_again) if it has not by its expiry.
#[derive(Clone, Copy)]
pub struct OwnBatches<'a>(pub(super) &'a NodeContext);

impl OwnBatches<'_> {
    /// The most that should be on record at a time where batches have labels. A snapshot tells an
    /// author which of that many have executed.
    pub const MAX_OUTSTANDING: usize = 1024;

    /// One batch with the transactions of all `parts`, labelled if the rules ask for that.
    pub fn seal(self, parts: &[Batch]) -> Batch {
        self.seal_for(parts, LIFETIME)
    }

    fn seal_for(self, parts: &[Batch], lifetime: u64) -> Batch {
        let (node, handles) = (self.0, &self.0.0.handles);
        if !node.committee().rules().labels_batches() {
            return Batch::join(parts);
        }
        let mut serial = handles.serial.lock();
        let by_the_clock = node.clock().now().0.wrapping_mul(SERIALS_PER_MILLISECOND);
        *serial = serial.wrapping_add(1).max(by_the_clock);
        let label = Label::new(node.identity(), *handles.next_commit.lock() + lifetime, *serial);
        let sign = |statement: &[u8; 32]| node.0.core.authorship.sign(statement);
        Batch::labelled(parts, label, node.committee().chain(), sign)
    }

    /// Reads a batch that is on record, and calls `loaded` on another thread. It is given `None`
    /// if the batch is damaged.
    pub fn load(self, batch: BatchRef, loaded: impl FnOnce(Option<Batch>) + Send + 'static) {
        let committee = self.0.shared_committee();
        self.0.read(move |records| {
            unless_damaged(records.batch(batch, committee.parameters())).map(loaded)
        });
    }

    /// Puts a batch of the same transactions on record in place of `expired`, and returns it.
    ///
    /// Do this only once the commit of the expiry has been applied without the batch. Let nobody
    /// hear of the new one until `stored` is called: otherwise a crash could bring back the old
    /// one, and a second successor would execute the transactions again.
    pub fn seal_again(self, expired: &Batch, stored: impl FnOnce(Batch) + Send + 'static) -> Batch {
        let batch = self.seal_for(std::slice::from_ref(expired), LONG_LIFETIME);
        self.0.0.handles.own_batches.lock().remove(&expired.reference());
        let (forget, successor) = (changes::forget_pending(expired.reference()), batch.clone());
        self.put_on_record(&batch, Some(forget), move || stored(successor));
        batch
    }

    /// Queues `batch` for the store, with the note that it is still to be ordered. `stored` is
    /// called on another thread once both are on disk. A header may name the batch at once.
    pub fn accept(self, batch: &Batch, stored: impl FnOnce() + Send + 'static) {
        self.put_on_record(batch, None, stored);
    }

    fn put_on_record(
        self,
        batch: &Batch,
        beside: Option<Change>,
        stored: impl FnOnce() + Send + 'static,
    ) {
        // The lock is held while the batch is queued, so that no deletion can land behind it.
        let mut own = self.0.0.handles.own_batches.lock();
        own.insert(batch.reference());
        let note = changes::pending(batch.reference(), None);
        let record = self.0.batches().record(batch).into_iter().chain([note]);
        self.0.journal().sync(record.chain(beside), stored);
    }

    /// Notes that `commit` has ordered `batch`. The record stays, since that commit is void if the
    /// epoch turns out to have ended before it.
    pub fn ordered(self, batch: BatchRef, commit: CommitIndex) {
        // A labelled batch can be proposed again without harm, so it needs no such note.
        if self.contains(&batch) && !self.0.committee().rules().labels_batches() {
            let ordered = (self.0.committee().epoch(), commit);
            self.0.journal().write([changes::pending(batch, Some(ordered))]);
        }
    }

    /// Forgets `batch`, which has executed.
    pub fn executed(self, batch: BatchRef) {
        if self.0.0.handles.own_batches.lock().remove(&batch) {
            self.0.journal().write([changes::forget_pending(batch)]);
        }
    }

    /// Gives up on `batch`, which is damaged, and says so.
    pub fn lose(self, batch: BatchRef) {
        let cause = format!("own batch {} is damaged, and may never execute", batch.digest);
        self.0.emit(Event::Damaged(cause));
        self.executed(batch);
    }

    /// Whether `batch` is on record.
    pub fn contains(self, batch: &BatchRef) -> bool {
        self.0.0.handles.own_batches.lock().contains(batch)
    }

    /// Brings the record up to date after a start, and gives the batches that are left on it.
    pub fn recover(self) -> Vec<OwnBatch> {
        let recovered = self.0.recovered();
        let proposed_in: BTreeMap<_, _> = (recovered.own_headers.iter())
            .flat_map(|header| header.batches.iter().map(|batch| (*batch, header.round)))
            .collect();
        let has_labels = self.0.committee().rules().labels_batches();
        let named: BTreeSet<_> = recovered.ordered_batches().filter(|_| !has_labels).collect();
        let (last, mut left) = (recovered.position.index, Vec::new());
        for &Pending { batch, ordered } in &recovered.pending {
            let mut ordered_by = ordered.map(|(_, commit)| commit);
            // A crash can come between a commit and the note on its batches' records.
            if ordered_by.is_none() && named.contains(&batch) {
                self.ordered(batch, last);
                ordered_by = Some(last);
            }
            // After a skip to a snapshot, it has executed in history that this node never sees.
            if ordered_by.is_some_and(|commit| commit.min(last) <= recovered.executed)
                || self.0.0.executed_own.contains(&batch)
            {
                self.executed(batch);
            } else if has_labels && !recovered.terms.contains_key(&batch) {
                // Nothing says when it expires, so sealing it again could execute it twice.
                self.lose(batch);
            } else {
                let proposed_in = proposed_in.get(&batch).copied();
                let terms = recovered.terms.get(&batch);
                left.push(OwnBatch {
                    batch,
                    proposed_in,
                    is_ordered: ordered_by.is_some(),
                    expiry: terms.map(|each| each.expiry),
                    transactions: terms.map_or(0, |each| each.transactions),
                });
            }
        }
        left
    }
}
