//! Reading a node's past: its commits, their transactions, and its DAG.

use bytes::Bytes;
use futures::{Stream, stream};
use hammerhead_protocol::{
    CommitIndex, CommitSummary, Round, Swap, Trace, TraceVertex, TransactionId,
};

use super::{CommitCursor, CommitPart};
use crate::apps::tags::TagFilter;
use crate::journal::executions::Entry;
use crate::journal::{Records, StoredCommit};
use crate::store::StoreError;
use crate::{Node, Pruned, RequestError, Tags};

/// The most commits that [`Node::commits`] returns.
const MAX_COMMITS: usize = 1000;
/// How many of them it reads in one turn. Counting a commit's transactions can read megabytes.
const COMMITS_PER_READ: usize = 100;
/// The most vertices that [`Node::dag`] can be asked for.
const MAX_VERTICES: u64 = 100_000;
/// How many of them it holds as whole certificates at a time.
const VERTICES_PER_READ: usize = 1000;

/// A commit that a node has applied.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommitRecord {
    /// The commit.
    pub commit: CommitSummary,
    /// The swap, if it ended a `hammerhead` window.
    pub swap: Option<Swap>,
    /// How many transactions it executed.
    pub transactions: usize,
}

/// A transaction in its place in the order.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OrderedTransaction {
    /// Its id.
    pub id: TransactionId,
    /// Its payload.
    pub payload: Bytes,
    /// See [`Outcome::result`](crate::Outcome::result).
    pub result: Option<Bytes>,
    /// What the application [tagged](crate::Application::tags) it with.
    pub tags: Tags,
}

/// A commit with the transactions that it executed. Duplicates are left out.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct OrderedCommit {
    /// The commit.
    pub commit: CommitSummary,
    /// The swap, if it ended a `hammerhead` window.
    pub swap: Option<Swap>,
    /// Its transactions, in order.
    pub transactions: Vec<OrderedTransaction>,
}

impl Node {
    /// Every commit from index `from` on, as this node applies it, until the node stops.
    ///
    /// Each is read from the store when the stream is polled, so a subscriber that stalls holds up
    /// nobody and misses nothing. If it falls behind the history that the node keeps, the stream
    /// says so and ends. It ends without a word at a commit that is damaged here and that no peer
    /// supplies: go on from that commit at another node.
    pub fn subscribe(
        &self,
        from: CommitIndex,
    ) -> impl Stream<Item = Result<OrderedCommit, Pruned>> + Send + Unpin + use<> {
        self.subscribe_tagged(from, &[])
    }

    /// The same with only those transactions that have all of `tags`, each a key and its value.
    ///
    /// A commit in which none does still comes, empty, so that the subscriber knows how far it has
    /// looked and where to go on after a break.
    pub fn subscribe_tagged(
        &self,
        from: CommitIndex,
        tags: &[(&str, &str)],
    ) -> impl Stream<Item = Result<OrderedCommit, Pruned>> + Send + Unpin + use<> {
        let filter =
            TagFilter(tags.iter().map(|&(key, value)| (key.into(), value.into())).collect());
        let next = |state: Option<(Node, CommitCursor)>| async move {
            let (node, cursor) = state?;
            match node.commit_part(cursor, usize::MAX).await {
                Ok(CommitPart { commit, next }) => Some((Ok(commit), Some((node, next)))),
                Err(RequestError::Pruned(pruned)) => Some((Err(pruned), None)),
                Err(_) => None,
            }
        };
        Box::pin(stream::unfold(Some((self.detached(), CommitCursor::new(from, filter))), next))
    }

    /// Up to `limit` applied commits from index `from` on, and never more than 1,000.
    pub async fn commits(
        &self,
        from: CommitIndex,
        limit: usize,
    ) -> Result<Vec<CommitRecord>, RequestError> {
        let from = from.max(CommitIndex(1));
        let last = self.status().commit_index;
        let (limit, mut all) = (limit.min(MAX_COMMITS), Vec::new());
        loop {
            let (first, count) = (from + all.len() as u64, COMMITS_PER_READ.min(limit - all.len()));
            let read = move |records: Records| {
                let record = |index| {
                    let StoredCommit { summary, swap } = records.stored_commit(index)?;
                    let transactions = records.execution(index)?.total();
                    Ok(CommitRecord { commit: summary, swap, transactions })
                };
                first.through(last).take(count).map(record).collect::<Result<Vec<_>, _>>()
            };
            all.extend(self.read_from(first, read).await?);
            if all.len() == limit || from + all.len() as u64 > last {
                return Ok(all);
            }
        }
    }

    /// The most rounds that [`dag`](Self::dag) returns.
    pub fn max_dag_rounds(&self) -> u64 {
        MAX_VERTICES / self.committee().stakes().count() as u64
    }

    /// The current epoch's stored vertices from round `first` to `last`, as a trace.
    pub async fn dag(&self, first: Round, last: Round) -> Result<Trace, RequestError> {
        let committee = self.committee();
        let (epoch, last) = (committee.epoch(), last.min(first + (self.max_dag_rounds() - 1)));
        let step = (VERTICES_PER_READ / committee.stakes().count()).max(1) as u64;
        let read = move |records: Records| {
            let (mut vertices, mut from) = (Vec::new(), first);
            // A certificate can be many times the size of what a trace keeps of it.
            while let Some(lowest) = records.certificates(epoch, from..=last, 1)?.pop() {
                let to = last.min(lowest.round + (step - 1));
                let certificates = records.certificates(epoch, lowest.round..=to, usize::MAX)?;
                vertices
                    .extend(certificates.iter().map(|each| TraceVertex::from(&**each.header())));
                if to == last {
                    break;
                }
                from = to + 1;
            }
            Ok(vertices)
        };
        let vertices = self.read(read).await?;
        Ok(Trace::new((&*committee).into(), vertices))
    }

    /// The result that `id` got in commit `index`.
    pub(super) async fn result_of(
        &self,
        id: TransactionId,
        index: CommitIndex,
    ) -> Result<Option<Bytes>, RequestError> {
        let read = move |records: Records| {
            let is_another = |each: &Result<Entry, _>| matches!(each, Ok(other) if other.id != id);
            let found = if_kept(index, records, |records| {
                records.execution(index)?.find(|each| !is_another(each)).transpose()
            })?;
            Ok(found.ok().flatten().and_then(|entry| entry.result))
        };
        self.read_for_client(read).await
    }

    /// Whether the store still keeps commit `index`. The status can lag behind pruning.
    #[cfg(feature = "http")]
    pub(crate) async fn check_kept(
        &self,
        index: CommitIndex,
    ) -> Result<Result<(), Pruned>, RequestError> {
        self.read_for_client(move |records| if_kept(index, records, |_| Ok(()))).await
    }

    /// Reads history from commit `first` on.
    pub(super) async fn read_from<T: Send + 'static>(
        &self,
        first: CommitIndex,
        read: impl FnOnce(Records) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, RequestError> {
        Ok(self.read(move |records| if_kept(first, records, read)).await??)
    }

    async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(Records) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, RequestError> {
        let permit = self.reads.try_take(1).ok_or(RequestError::Full)?;
        let read = move |records: Records| read(records).map(|value| (value, permit));
        Ok(self.read_for_client(read).await?.0)
    }

    /// A failure goes to the client, whose reading must never stop the node.
    async fn read_for_client<T: Send + 'static>(
        &self,
        read: impl FnOnce(Records) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, RequestError> {
        self.read_in_turn(|records| Ok(read(records))).await?.map_err(|error| {
            self.context().report_damage(&error, []);
            RequestError::Unreadable(error)
        })
    }
}

/// Pruning can overtake a read, so what that found or missed counts only if `first` is kept after.
pub(super) fn if_kept<T>(
    first: CommitIndex,
    records: Records,
    read: impl FnOnce(Records) -> Result<T, StoreError>,
) -> Result<Result<T, Pruned>, StoreError> {
    let found = read(records);
    let oldest = records.pruned()?.position.index + 1;
    if first < oldest { Ok(Err(Pruned { oldest })) } else { found.map(Ok) }
}
