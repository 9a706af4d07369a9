//! Submitting. A client that leaves withdraws nothing that the node has accepted.

use actix_web::body::BoxBody;
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::Method;
use actix_web::middleware::Next;
use actix_web::web::Payload;
use actix_web::{HttpRequest, HttpResponse};
use futures::{StreamExt, stream};
use hammerhead_net::api::{self, Accepted, BatchExecuted, BatchProgress, Data};
use hammerhead_protocol::{Batch, Nonce, Transaction};

use super::Shared;
use super::answers::{NDJSON, line};
use super::body::Expected;
use super::error::{Answer, ApiError};
use super::parameters::parameters;
use crate::{Outcome, RequestError, Ticket, random_nonce};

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

pub(super) async fn transaction(api: Shared, request: HttpRequest, payload: Payload) -> Answer {
    let [wait, nonce] = parameters(&request, ["wait", "nonce"])?;
    let (wait, nonce) = (wait.flag_or(true)?, nonce.parse("32 hexadecimal digits")?);
    let nonce = choose_nonce(&request, nonce)?;
    let limit = api.node.committee().parameters().max_transaction_bytes;
    let payload = api.read_body(&request, payload, Expected { what: "transaction", limit }).await?;
    let transaction = Transaction::new(nonce, payload);
    Ok(if wait {
        HttpResponse::Ok().json(shown(api.node.execute(transaction).await?))
    } else {
        HttpResponse::Accepted().json(Accepted::new(api.node.enqueue(transaction).await?))
    })
}

fn choose_nonce(request: &HttpRequest, given: Option<Nonce>) -> Answer<Nonce> {
    let mut keys = request.headers().get_all("idempotency-key");
    match (keys.next(), keys.next(), given) {
        (None, _, given) => Ok(given.unwrap_or_else(random_nonce)),
        // An unset variable in a script would make all its equal payloads one transaction.
        (Some(key), ..) if key.is_empty() => Err(ApiError::bad_request("Idempotency-Key is empty")),
        (Some(key), None, None) => Ok(Nonce::from_key(key.as_bytes())),
        _ => Err(ApiError::bad_request("give one Idempotency-Key or one `nonce`, not more")),
    }
}

pub(super) async fn batch(api: Shared, request: HttpRequest, payload: Payload) -> Answer {
    let [outcomes] = parameters(&request, ["outcomes"])?;
    let (with_outcomes, committee) = (outcomes.flag_or(false)?, api.node.committee());
    let limit = committee.parameters().max_batch_bytes();
    let body = api.read_body(&request, payload, Expected { what: "batch", limit }).await?;
    // Others may have filled the node meanwhile, and hashing is most of what a refusal could cost.
    if api.node.is_full(body.len()) {
        return Err(RequestError::Full.into());
    }
    let batch = Batch::parse(body, committee.parameters()).map_err(RequestError::from)?;
    let count = batch.ids().len();
    let mut ticket = api.node.submit_batch(batch)?;
    ticket.stored().await.map_err(with_position)?;

    let stored = stream::iter([line(&BatchProgress::Stored { count })]);
    let executed = stream::once(async move {
        let last = execution(ticket, with_outcomes).await;
        let last = last.and_then(|executed| api.counted(line(&BatchProgress::Executed(executed))?));
        last.or_else(|error| line(&BatchProgress::Failed(error.failure())))
    });
    Ok(HttpResponse::Ok().content_type(NDJSON).streaming(stored.chain(executed)))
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
