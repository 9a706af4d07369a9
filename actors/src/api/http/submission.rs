//! Submitting. A client that leaves withdraws nothing that the node has accepted.

use actix_web::body::BoxBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::Method;
use actix_web::middleware::Next;
use actix_web::web::Payload;
use actix_web::{HttpRequest, HttpResponse};
use futures::{StreamExt, TryStreamExt, stream};
use hammerhead_net::api::{self, Accepted, BatchExecuted, BatchProgress, Data};
use hammerhead_protocol::{Batch, CommitIndex, Nonce, Transaction};
use tokio::task::JoinSet;

use super::admission::Submission;
use super::answers::{in_chunks, line, lines_answer};
use super::body::{Body, Expected};
use super::error::{Answer, ApiError};
use super::guard::Caller;
use super::parameters::parameters;
use super::{Called, Shared};
use crate::{Outcome, RequestError, Stopped, Ticket, random_nonce};

pub(super) async fn count_refusals(
    api: Shared,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> actix_web::Result<ServiceResponse> {
    let response = next.call(request).await?;
    let request = response.request();
    if request.method() == Method::POST && request.path() != "/v1/reconfigure" {
        api.node.counts().answered(response.status().as_u16());
    }
    Ok(response)
}

pub(super) async fn transaction(
    api: Shared,
    caller: Called,
    request: HttpRequest,
    payload: Payload,
) -> Answer {
    let [wait, nonce] = parameters(&request, ["wait", "nonce"])?;
    let kind = if wait.flag_or(true)? { Submission::Awaited } else { Submission::Enqueued };
    let nonce = choose_nonce(&request, nonce.parse("32 hexadecimal digits")?)?;
    let committee = api.node.committee();
    let limit = committee.parameters().max_transaction_bytes;
    let expected = Expected { what: "transaction", limit, submission: Some(kind) };
    let Body { bytes, room } = api.read_body(&caller, &request, payload, expected).await?;
    let mut id = None;
    let parse = |payload| {
        let batch = Batch::of(&[Transaction::new(nonce, payload)], committee.parameters());
        batch.inspect(|batch| id = batch.ids().first().copied())
    };
    let mut ticket = api.admit(&caller, kind, bytes, parse).await?;
    drop(room);
    match id {
        Some(id) if kind == Submission::Enqueued => {
            ticket.stored().await?;
            Ok(HttpResponse::Accepted().json(Accepted::new(id)))
        }
        _ => executed(&api, &caller, api.node_for(&caller).outcome_of(ticket).await?).await,
    }
}

/// Neither failure here may look like a refusal: the transaction has executed.
async fn executed(api: &Shared, caller: &Caller, outcome: Outcome) -> Answer {
    let commit = outcome.commit;
    if outcome.result.is_none() {
        api.node_for(caller)
            .check_kept(commit)
            .await?
            .map_err(|pruned| ApiError::result_gone(commit, pruned))?;
    }
    api.json(caller, &shown(outcome)).map_err(|_| no_room_for_results(commit))
}

fn no_room_for_results(commit: CommitIndex) -> ApiError {
    ApiError::unavailable(format!(
        "it executed in commit {commit}, but too many large answers wait to be read; retry with \
         the same key or nonce for the result"
    ))
}

fn choose_nonce(request: &HttpRequest, given: Option<Nonce>) -> Answer<Nonce> {
    let mut keys = request.headers().get_all("idempotency-key").map(|key| unquoted(key.as_bytes()));
    match (keys.next(), keys.next(), given) {
        (None, _, given) => Ok(given.unwrap_or_else(random_nonce)),
        // An unset variable in a script would make all its equal payloads one transaction.
        (Some(key), ..) if key.is_empty() => Err(ApiError::bad_request("Idempotency-Key is empty")),
        (Some(key), None, None) => Ok(Nonce::from_key(&key)),
        _ => Err(ApiError::bad_request("give one Idempotency-Key or one `nonce`, not more")),
    }
}

/// The IETF draft of this header writes the key as a quoted string, and most clients send it bare.
/// Both must name one transaction, or a retry from another library would execute again.
fn unquoted(key: &[u8]) -> Vec<u8> {
    let [b'"', inside @ .., b'"'] = key else { return key.to_vec() };
    let (mut bytes, mut plain) = (inside.iter(), Vec::new());
    while let Some(byte) = bytes.next() {
        match (byte, (*byte == b'\\').then(|| bytes.next()).flatten()) {
            (_, Some(escaped @ (b'"' | b'\\'))) => plain.push(*escaped),
            // That is no quoted string after all.
            (b'"' | b'\\', _) => return key.to_vec(),
            _ => plain.push(*byte),
        }
    }
    plain
}

pub(super) async fn batch(
    api: Shared,
    caller: Called,
    request: HttpRequest,
    payload: Payload,
) -> Answer {
    let [outcomes] = parameters(&request, ["outcomes"])?;
    let (with_outcomes, committee) = (outcomes.flag_or(false)?, api.node.committee());
    let limit = committee.parameters().max_batch_bytes();
    let expected = Expected { what: "batch", limit, submission: Some(Submission::Bulk) };
    let Body { bytes, room } = api.read_body(&caller, &request, payload, expected).await?;
    let mut count = 0;
    let parse = |body| {
        Batch::parse(body, committee.parameters()).inspect(|batch| count = batch.ids().len())
    };
    let mut ticket = api.admit(&caller, Submission::Bulk, bytes, parse).await?;
    drop(room);
    ticket.stored().await.map_err(with_position)?;

    let stored = stream::iter([line(&BatchProgress::Stored { count })]);
    // An answer is not polled while its client reads nothing, and the outcomes would lie uncounted.
    let mut task = JoinSet::new();
    task.spawn_local(async move {
        let executed = execution(ticket, with_outcomes).await?;
        let commit = executed.commit;
        let last = api.counted_line(&caller, &BatchProgress::Executed(executed));
        last.map_err(|_| no_room_for_results(commit))
    });
    let executed = stream::once(async move {
        let last = task.join_next().await.and_then(Result::ok);
        let last = last.unwrap_or_else(|| Err(ApiError::unavailable(Stopped)));
        last.or_else(|error| line(&BatchProgress::Failed(error.failure())))
    });
    Ok(lines_answer().streaming(stored.chain(executed.map_ok(in_chunks).try_flatten())))
}

async fn execution(mut ticket: Ticket, with_outcomes: bool) -> Answer<BatchExecuted> {
    let outcomes = ticket.executed().await?;
    let commit = outcomes.iter().map(|outcome| outcome.commit).max().unwrap_or_default();
    let listed = if with_outcomes { &outcomes[..] } else { &[] };
    Ok(BatchExecuted::new(outcomes.len(), commit, listed.iter().cloned().map(shown).collect()))
}

fn with_position(error: RequestError) -> RequestError {
    match error {
        RequestError::Rejected { position, reason } => {
            RequestError::Rejected { position, reason: format!("transaction {position}: {reason}") }
        }
        other => other,
    }
}

fn shown(Outcome { id, commit, result }: Outcome) -> api::Outcome {
    api::Outcome::new(id, commit, result.map(Data))
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_well_formed_quoted_key_loses_its_quotes() {
        for (sent, meant) in [(r#""k""#, "k"), (r#""a\"b\\""#, r#"a"b\"#), (r#""""#, "")] {
            assert_eq!(super::unquoted(sent.as_bytes()), meant.as_bytes());
        }
        for bare in ["k", "\"", r#""a"b""#, r#""a\""#, r#""a\b""#, r#"a\\b"#] {
            assert_eq!(super::unquoted(bare.as_bytes()), bare.as_bytes());
        }
    }
}
