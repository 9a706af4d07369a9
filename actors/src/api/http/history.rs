//! Reading the order and the DAG behind it.

use std::sync::Arc;

use actix_web::{HttpRequest, HttpResponse};
use futures::StreamExt;
use hammerhead_net::api::{Commit, Data, Executed, ExecutedTransaction};
use hammerhead_protocol::{CommitIndex, Round, TransactionId};

use super::Shared;
use super::answers::{NDJSON, long_line};
use super::error::{Answer, ApiError};
use super::parameters::parameters;
use super::standing::after_replay;
use crate::{CommitRecord, OrderedCommit, OrderedTransaction, Pruned};

const DEFAULT_COMMITS: u64 = 100;

fn named_transaction(request: &HttpRequest) -> Answer<TransactionId> {
    (request.match_info().query("id").parse())
        .map_err(|error| ApiError::bad_request(format!("that is no transaction's id: {error}")))
}

async fn commit_of(api: &Shared, id: TransactionId) -> Answer<CommitIndex> {
    let unknown = "that transaction has not executed here within the deduplication window";
    after_replay(&api.node).await?;
    api.node.lookup(id).await?.ok_or_else(|| ApiError::not_found(unknown))
}

pub(super) async fn lookup(api: Shared, request: HttpRequest) -> Answer {
    let ([], id) = (parameters(&request, [])?, named_transaction(&request)?);
    Ok(HttpResponse::Ok().json(Executed::new(id, commit_of(&api, id).await?)))
}

pub(super) async fn receipt(api: Shared, request: HttpRequest) -> Answer {
    let ([commit], id) = (parameters(&request, ["commit"])?, named_transaction(&request)?);
    let commit = match commit.parse("a commit's index")? {
        Some(index) => CommitIndex(index),
        None => commit_of(&api, id).await?,
    };
    let uncovered =
        format!("no signed checkpoint here covers that transaction in commit {commit} yet");
    let receipt = api.node.receipt(id, commit).await?;
    api.json(&receipt.ok_or_else(|| ApiError::not_found(uncovered))?)
}

pub(super) async fn commits(api: Shared, request: HttpRequest) -> Answer {
    let [from, limit] = parameters(&request, ["from", "limit"])?;
    let from = CommitIndex(from.number_or(api.node.status().oldest_index.0)?);
    let limit = usize::try_from(limit.number_or(DEFAULT_COMMITS)?).unwrap_or(usize::MAX);
    let shown = |record: CommitRecord| Commit::new(record.commit, record.swap, record.transactions);
    api.long_query(async {
        api.node.commits(from, limit).await.map(|all| Vec::from_iter(all.into_iter().map(shown)))
    })
    .await
}

/// A commit is read only once the last one has been sent, so nothing queues for a slow reader.
pub(super) async fn stream(api: Shared, request: HttpRequest) -> Answer {
    let [from] = parameters(&request, ["from"])?;
    let from = CommitIndex(from.number_or(api.node.status().oldest_index.0)?);
    let permit = api.streams.try_take(1).ok_or_else(|| ApiError::too_many("streams are open"))?;
    let permit = Arc::new(permit);
    let oldest = api.node.status().oldest_index;
    if from.max(CommitIndex(1)) < oldest {
        return Err(Pruned { oldest }.into());
    }
    // A reader that pruning overtakes finds the stream ended, and learns why when it asks again.
    let commits = api.node.subscribe(from).filter_map(|commit| std::future::ready(commit.ok()));
    let lines = commits.then(move |commit| long_line(with_transactions(commit), permit.clone()));
    Ok(HttpResponse::Ok().content_type(NDJSON).streaming(lines))
}

fn with_transactions(ordered: OrderedCommit) -> Commit<Vec<ExecutedTransaction>> {
    let shown = |OrderedTransaction { id, payload, result }| {
        ExecutedTransaction::new(id, Data(payload), result.map(Data))
    };
    Commit::new(ordered.commit, ordered.swap, ordered.transactions.into_iter().map(shown).collect())
}

pub(super) async fn dag(api: Shared, request: HttpRequest) -> Answer {
    let [from, to] = parameters(&request, ["from", "to"])?;
    let (first, last) = (Round(from.number_or(1)?), Round(to.number_or(u64::MAX)?));
    if last < first {
        return Err(ApiError::bad_request(format!("`to` is {last}, which is below `from`")));
    }
    let most = api.node.max_dag_rounds();
    if last.min(api.node.status().round) >= first + most {
        let cause = format!("one answer holds at most {most} rounds; bring `from` and `to` closer");
        return Err(ApiError::bad_request(cause));
    }
    api.long_query(api.node.dag(first, last)).await
}
