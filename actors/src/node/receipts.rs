//! Proving to a client that its transaction has executed.

use hammerhead_protocol::{CommitIndex, CommitTree, Epoch, Receipt, TransactionId};

use crate::journal::Records;
use crate::store::StoreError;
use crate::{Node, RequestError};

impl Node {
    /// The proof that `id` executed in `commit`, which [`Outcome`](crate::Outcome) and
    /// [`lookup`](Self::lookup) give.
    ///
    /// There is none until a certified checkpoint covers the commit, about a second later: see
    /// [`Status::certified_index`](crate::Status::certified_index).
    pub async fn receipt(
        &self,
        id: TransactionId,
        commit: CommitIndex,
    ) -> Result<Option<Receipt>, RequestError> {
        self.read_from(commit.max(CommitIndex(1)), move |records| prove(id, commit, records)).await
    }
}

fn prove(
    id: TransactionId,
    commit: CommitIndex,
    records: Records,
) -> Result<Option<Receipt>, StoreError> {
    let Some((mark, covered)) = records.marks(commit, 1)?.pop() else { return Ok(None) };
    let Some(certified) = records.certified(mark.position.index)? else { return Ok(None) };
    let mut executed = CommitTree::proving(commit, id);
    for transaction in records.execution(commit)? {
        executed.push(transaction?.id);
    }
    let earlier = (0..mark.epoch.0).map(|epoch| records.past_handover(Epoch(epoch)));
    let handovers = earlier.collect::<Result<_, _>>()?;
    Ok(Receipt::from_tree(executed, (certified, &covered), handovers))
}
