//! What an actor does when a read meets damage that need not stop the node.

use std::ops::RangeInclusive;
use std::sync::Arc;

use hammerhead_protocol::{Batch, BatchRef, Commit, CommitIndex};

use crate::journal::{Lost, Records};
use crate::store::StoreError;
use crate::{Event, NodeContext, Stopped};

impl NodeContext {
    /// Tells the operator about `error` if it is damage, and has `lost` fetched again.
    pub(crate) fn report_damage(&self, error: &StoreError, lost: impl IntoIterator<Item = Lost>) {
        if error.is_damage() {
            self.emit(Event::Damaged(error.to_string()));
            self.journal().losses().report(lost);
        }
    }

    /// What `read` found of `record`. If it failed, the node lacks the record for now.
    pub(crate) fn or_lacking<T>(
        &self,
        read: Result<Option<T>, StoreError>,
        record: Lost,
    ) -> Option<T> {
        read.inspect_err(|error| self.report_damage(error, [record])).ok().flatten()
    }

    /// A batch that the node needs. A damaged one counts as missing, if there are peers to ask.
    pub(crate) fn needed_batch(
        &self,
        records: Records,
        name: BatchRef,
    ) -> Result<Option<Batch>, StoreError> {
        match records.batch(name, self.committee().parameters()) {
            Err(error) if error.is_damage() && self.has_sources() => {
                self.report_damage(&error, [Lost::Batch(name)]);
                Ok(None)
            }
            read => read,
        }
    }

    /// Stored commits that the node needs. If some of their certificates are damaged, this waits
    /// until peers have supplied them or have all been asked, and then gives nothing: ask again.
    pub(crate) async fn needed_commits(
        self,
        range: RangeInclusive<CommitIndex>,
    ) -> Result<Vec<Arc<Commit>>, Stopped> {
        let (node, indexes) = (self.clone(), move || range.start().through(*range.end()));
        let read = move |records: Records| {
            let commit =
                |index| records.commit(records.stored_commit(index)?.summary).map(Arc::new);
            match indexes().map(commit).collect::<Result<Vec<_>, StoreError>>() {
                Err(error) if error.is_damage() && node.has_sources() => {
                    let lost = indexes().map(|index| records.losses(index, None));
                    let lost = lost.collect::<Result<Vec<_>, _>>()?.concat();
                    node.report_damage(&error, lost.iter().copied());
                    Ok((Vec::new(), lost))
                }
                commits => Ok((commits?, Vec::new())),
            }
        };
        let (commits, lost) = self.journal().ask(read).await?;
        self.halt().unless_stopped(self.journal().losses().settled(&lost)).await?;
        Ok(commits)
    }

    /// Whether there is any node that this one could fetch a lost record from.
    pub(crate) fn has_sources(&self) -> bool {
        self.topology().contacts().next().is_some()
    }
}
