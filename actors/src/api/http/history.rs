//! Reading the order and the DAG behind it.

use actix_web::{HttpRequest, HttpResponse};
use hammerhead_net::api::{Commit, Executed};
use hammerhead_protocol::{CommitIndex, Round, TransactionId};

use super::answers::{lines_answer, long_query};
use super::error::{Answer, ApiError};
use super::limits::MAX_FILTER_TAGS;
use super::parameters::parameters;
use super::standing::after_replay;
use super::{Called, Shared, commit_stream};
use crate::apps::tags::TagFilter;
use crate::node::{CommitCursor, Proof};
use crate::{CommitRecord, Pruned};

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

pub(super) async fn receipt(api: Shared, caller: Called, request: HttpRequest) -> Answer {
    let ([commit], id) = (parameters(&request, ["commit"])?, named_transaction(&request)?);
    let commit = match commit.parse("a commit's index")? {
        Some(index) => CommitIndex(index),
        None => commit_of(&api, id).await?,
    };
    let place = api.receipts.try_take(&caller, 1);
    let _place = place.ok_or_else(|| ApiError::too_many("receipts are being made"))?;
    match api.node_for(&caller).prove(id, commit).await? {
        Proof::Given(receipt) => api.json(&caller, &receipt),
        Proof::NotYet => Err(ApiError::not_found(format!(
            "no signed checkpoint here covers that transaction in commit {commit} yet"
        ))),
        Proof::Never => Err(ApiError::not_found(format!(
            "the signed checkpoint does not cover that transaction in commit {commit} as this node \
             has recorded it; check the commit, or ask a validator"
        ))),
    }
}

pub(super) async fn commits(api: Shared, caller: Called, request: HttpRequest) -> Answer {
    let [from, limit] = parameters(&request, ["from", "limit"])?;
    let from = CommitIndex(from.number_or(api.node.status().oldest_index.0)?);
    let limit = usize::try_from(limit.number_or(DEFAULT_COMMITS)?).unwrap_or(usize::MAX);
    let shown = |record: CommitRecord| Commit::new(record.commit, record.swap, record.transactions);
    long_query(&api, &caller, async {
        let records = api.node_for(&caller).commits(from, limit).await;
        records.map(|all| Vec::from_iter(all.into_iter().map(shown)))
    })
    .await
}

pub(super) async fn stream(api: Shared, caller: Called, request: HttpRequest) -> Answer {
    let [from, tags] = parameters(&request, ["from", "tag"])?;
    let filter = TagFilter(tags.pairs(MAX_FILTER_TAGS)?);
    let from = CommitIndex(from.number_or(api.node.status().oldest_index.0)?);
    let place =
        api.streams.try_take(&caller, 1).ok_or_else(|| ApiError::too_many("streams are open"))?;
    let oldest = api.node.status().oldest_index;
    if from.max(CommitIndex(1)) < oldest {
        return Err(Pruned { oldest }.into());
    }
    let (node, from) = (api.node_for(&caller), CommitCursor::new(from, filter));
    Ok(lines_answer().streaming(commit_stream::lines(api, node, from, place)))
}

pub(super) async fn dag(api: Shared, caller: Called, request: HttpRequest) -> Answer {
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
    long_query(&api, &caller, api.node_for(&caller).dag(first, last)).await
}
