//! Proving to a client that its transaction has executed.

use std::time::Duration;

use hammerhead_protocol::{CommitIndex, CommitTree, Committee, Epoch, Receipt, TransactionId};

use crate::journal::Records;
use crate::journal::executions::Entry;
use crate::store::StoreError;
use crate::{Node, RequestError};

/// How often a wait for a receipt looks again, for a certificate that comes after a later one.
const RECHECK: Duration = Duration::from_millis(250);

impl Node {
    /// The proof that `id` executed in `commit` and, from protocol 2 on, of its result.
    /// [`Outcome`](crate::Outcome) and [`lookup`](Self::lookup) give the commit.
    ///
    /// There is none until a certified checkpoint covers the commit, about a second later.
    /// [`wait_for_receipt`](Self::wait_for_receipt) waits for that.
    pub async fn receipt(
        &self,
        id: TransactionId,
        commit: CommitIndex,
    ) -> Result<Option<Receipt>, RequestError> {
        Ok(match self.prove(id, commit).await? {
            Proof::Given(receipt) => Some(*receipt),
            Proof::NotYet | Proof::Never => None,
        })
    }

    /// The same once a certified checkpoint covers `commit`, however long that takes. There is none
    /// if `id` did not execute there, or if this node's results are not those that were certified.
    pub async fn wait_for_receipt(
        &self,
        id: TransactionId,
        commit: CommitIndex,
    ) -> Result<Option<Receipt>, RequestError> {
        self.wait_for(|status| status.commit_index >= commit).await?;
        loop {
            match self.prove(id, commit).await? {
                Proof::Given(receipt) => return Ok(Some(*receipt)),
                Proof::Never => return Ok(None),
                Proof::NotYet => {
                    self.core.halt().unless_stopped(tokio::time::sleep(RECHECK)).await?
                }
            }
        }
    }

    pub(crate) async fn prove(
        &self,
        id: TransactionId,
        commit: CommitIndex,
    ) -> Result<Proof, RequestError> {
        let committee = self.committee();
        let read = move |records: Records| prove(id, commit, &committee, records);
        self.read_from(commit.max(CommitIndex(1)), read).await
    }
}

/// A node's answer to a request for a receipt.
pub(crate) enum Proof {
    Given(Box<Receipt>),
    /// The node holds no certified checkpoint that covers the commit.
    NotYet,
    /// It holds one, which does not cover the transaction as this node has recorded it.
    Never,
}

fn prove(
    id: TransactionId,
    commit: CommitIndex,
    current: &Committee,
    records: Records,
) -> Result<Proof, StoreError> {
    let Some((mark, covered)) = records.marks(commit, 1)?.pop() else { return Ok(Proof::NotYet) };
    let Some(certified) = records.certified(mark.position.index)? else { return Ok(Proof::NotYet) };
    let covers_results = records.parameters(mark.epoch, current)?.rules().covers_results();
    let mut executed = CommitTree::proving(commit, id);
    for entry in records.execution(commit)? {
        let Entry { id, result, .. } = entry?;
        if covers_results {
            executed.push_with_result(id, result.as_ref())
        } else {
            executed.push(id)
        }
    }
    let earlier = (0..mark.epoch.0).map(|epoch| records.past_handover(Epoch(epoch)));
    let handovers = earlier.collect::<Result<_, _>>()?;
    let receipt = Receipt::from_tree(executed, (certified, &covered), handovers);
    // A node with another application, or one that has lost results, has other roots.
    let sound = receipt.filter(|receipt| receipt.check_paths().is_ok());
    Ok(sound.map_or(Proof::Never, |receipt| Proof::Given(Box::new(receipt))))
}
