//! What a node reads back when it starts, or enters an epoch: the recent DAG, never all of history.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use hammerhead_protocol::{
    BatchRef, Certificate, Checkpoint, CommitIndex, Committee, Epoch, Header, HeaderDigest,
    Identity, Position, Round, VertexId,
};

use super::checkpoints::Mark;
use super::losses::unless_damaged;
use super::records::{Order, Pending, Records};
use crate::store::StoreError;

/// What a node must know of a batch of its own, in order to get it executed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Terms {
    /// It is 0 for one that was sealed before batches had labels.
    pub(crate) expiry: CommitIndex,
    pub(crate) transactions: usize,
}

pub(crate) struct Recovered {
    pub(crate) committee: Arc<Committee>,
    /// The members of the last few committees.
    pub(crate) former: BTreeSet<Identity>,
    /// Former members whose time to connect ends with this epoch, or has ended.
    pub(crate) retired: BTreeSet<Identity>,
    pub(crate) staged: Option<Arc<Committee>>,
    pub(crate) position: Position,
    pub(crate) policy: Option<Bytes>,
    /// The last commit whose execution is on record.
    pub(crate) executed: CommitIndex,
    /// History starts after this.
    pub(crate) pruned: Mark,
    /// At least every ordered vertex above the floor.
    pub(crate) ordered: Vec<VertexId>,
    /// Every stored certificate that a header above the floor could link to, in order.
    pub(crate) certificates: Vec<Certificate>,
    pub(crate) fence: Round,
    /// It is catching up after a repair, and has no record of what it signed in this epoch.
    pub(crate) has_signed_later: bool,
    pub(crate) own_headers: Vec<Header>,
    pub(crate) votes: Vec<(VertexId, HeaderDigest)>,
    /// Own batches that were accepted and not yet seen executed.
    pub(crate) pending: Vec<Pending>,
    /// For those of them that can be read, where batches have labels.
    pub(crate) terms: BTreeMap<BatchRef, Terms>,
    /// The own checkpoints that may be signed, and are not certified.
    pub(crate) uncertified: Vec<Checkpoint>,
    /// The last checkpoint of this epoch, if its handover has been proved.
    pub(crate) ending: Option<Checkpoint>,
}

impl Recovered {
    pub(crate) fn read(records: Records, genesis: &Arc<Committee>) -> Result<Self, StoreError> {
        let Order { epoch, position, policy } = records.order()?;
        let committee = records.committee(genesis, epoch)?;
        let gc_depth = committee.parameters().gc_depth;
        let floor = position.floor(gc_depth);
        let pending = pending(records, epoch)?;
        Ok(Self {
            terms: terms(records, &pending, &committee)?,
            former: records.former_members(epoch, genesis)?,
            retired: records.retired_members(epoch, genesis)?,
            staged: records.staged(&committee)?.map(Arc::new),
            committee,
            position,
            policy,
            executed: records.executed()?,
            pruned: records.pruned()?,
            ordered: ordered(records, epoch, position, floor)?,
            certificates: records.certificates(
                epoch,
                floor - gc_depth + 1..=Round(u64::MAX),
                usize::MAX,
            )?,
            fence: records.fence(epoch)?,
            has_signed_later: records.has_signed_after(epoch)?,
            own_headers: records.own_headers(epoch)?,
            votes: records.votes(epoch)?,
            pending,
            uncertified: records.uncertified()?.0,
            ending: records.handover(epoch)?.map(|handover| handover.ending.checkpoint),
        })
    }

    /// The batches that the ordered vertices above the floor name.
    pub(crate) fn ordered_batches(&self) -> impl Iterator<Item = BatchRef> {
        let ordered: BTreeSet<VertexId> = self.ordered.iter().copied().collect();
        let vertices = self.certificates.iter().filter(move |each| ordered.contains(&each.id()));
        vertices.flat_map(|vertex| vertex.batches.iter().copied())
    }
}

/// Walks down the commits to the floor, or to the newest snapshot, below which they may be pruned.
fn ordered(
    records: Records,
    epoch: Epoch,
    position: Position,
    floor: Round,
) -> Result<Vec<VertexId>, StoreError> {
    let (newest, mut ordered) = (records.snapshots()?.pop(), Vec::new());
    for index in CommitIndex(1).through(position.index).rev() {
        if let Some(kept) = newest.filter(|kept| kept.commit == index) {
            let term = records.snapshot(kept.root)?.manifest.term;
            ordered.extend(term.ordered.iter().filter(|_| term.epoch == epoch));
            break;
        }
        let commit = records.stored_commit(index)?.summary;
        if commit.epoch != epoch || commit.anchor.round <= floor {
            break;
        }
        ordered.extend(commit.vertices);
    }
    Ok(ordered)
}

fn terms(
    records: Records,
    pending: &[Pending],
    committee: &Committee,
) -> Result<BTreeMap<BatchRef, Terms>, StoreError> {
    let mut all = BTreeMap::new();
    for own in pending.iter().filter(|_| committee.rules().labels_batches()) {
        if let Some(batch) = unless_damaged(records.batch(own.batch, committee.parameters()))? {
            let expiry = batch.label().map(|label| label.expiry).unwrap_or_default();
            all.insert(own.batch, Terms { expiry, transactions: batch.ids().len() });
        }
    }
    Ok(all)
}

/// A batch that was ordered only after its epoch's last commit must be ordered again.
fn pending(records: Records, epoch: Epoch) -> Result<Vec<Pending>, StoreError> {
    let mut pending = records.pending()?;
    for Pending { ordered, .. } in &mut pending {
        if let Some((then, index)) = ordered.filter(|(then, _)| *then < epoch)
            && index > records.past_handover(then)?.ending.checkpoint.commit
        {
            *ordered = None;
        }
    }
    Ok(pending)
}
