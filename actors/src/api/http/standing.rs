//! The present state of the node and of its application.

use std::time::Duration;

use actix_web::http::header::ContentType;
use actix_web::{HttpRequest, HttpResponse};
use hammerhead_net::api::{AbsentPeer, Standings, Status};
use percent_encoding::percent_decode_str;
use serde_json::json;

use super::error::{Answer, ApiError};
use super::limits::FRESH_READ_TIMEOUT;
use super::parameters::parameters;
use super::{Called, Shared};
use crate::{Health, Node};

/// Most replays are over sooner, and then no client is turned away.
const REPLAY_WAIT: Duration = Duration::from_secs(5);
/// Names the last commit that the answer to a query reflects.
const COMMIT_HEADER: &str = "hammerhead-commit";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub(super) async fn query(api: Shared, caller: Called, request: HttpRequest) -> Answer {
    let [fresh] = parameters(&request, ["fresh"])?;
    let is_fresh = fresh.flag_or(false)?;
    // The router's own copy of the path is partly decoded already.
    let encoded = request.uri().path().splitn(4, '/').nth(3).unwrap_or_default();
    let path = String::from_utf8(percent_decode_str(encoded).collect())
        .map_err(|_| ApiError::bad_request("the path is not UTF-8"))?;
    after_replay(&api.node).await?;
    let node = api.node_for(&caller);
    let (answer, commit) = if is_fresh {
        let late = |_| ApiError::unavailable("this node could not catch up with the order in time");
        let read = node.query_fresh(path.as_str());
        tokio::time::timeout(FRESH_READ_TIMEOUT, read).await.map_err(late)??
    } else {
        node.query_as_of(path.as_str()).await?
    };
    let reflected = (COMMIT_HEADER, commit.0);
    let Some(answer) = answer else {
        let unknown = ApiError::not_found(format!("the application has no answer to `{path}`"));
        return Ok(unknown.response().insert_header(reflected).json(unknown.failure()));
    };
    let text = str::from_utf8(&answer).is_ok();
    let kind = if text { ContentType::plaintext() } else { ContentType::octet_stream() };
    let body = api.counted(&caller, answer.len(), || Ok(answer))?;
    Ok(HttpResponse::Ok().content_type(kind).insert_header(reflected).body(body))
}

/// Holds a question about the application's state until a restarted node is back where it was, so
/// that no client sees that state go back in time.
pub(super) async fn after_replay(node: &Node) -> Answer<()> {
    match tokio::time::timeout(REPLAY_WAIT, node.replayed()).await {
        Ok(replayed) => replayed.map_err(ApiError::unavailable),
        Err(_) => Err(ApiError::unavailable(node.status().health)),
    }
}

pub(super) async fn status(api: Shared, request: HttpRequest) -> Answer {
    let [] = parameters(&request, [])?;
    Ok(HttpResponse::Ok().json(status_of(&api.node)))
}

pub(super) fn status_of(node: &Node) -> Status {
    let (status, committee) = (node.status(), node.committee());
    let mut shown = Status::new(committee.chain());
    shown.validator = status.validator;
    shown.epoch = status.epoch;
    shown.validators = committee.members().len();
    shown.round = status.round;
    shown.ordered_index = status.ordered_index;
    shown.commit_index = status.commit_index;
    shown.commit_digest = status.commit_digest;
    shown.state_digest = status.state_digest;
    shown.oldest_index = status.oldest_index;
    shown.certified_index = status.certified_index;
    shown.staged = status.staged;
    super::reconfigure::show_versions(node, &mut shown);
    shown.peers = status.peers;
    shown.absent = (status.absent.iter())
        .map(|peer| AbsentPeer::new(peer.identity, peer.validator, peer.cause.clone()))
        .collect();
    shown.routes = status.routes.to_vec();
    shown.peer_id = hammerhead_net::peer_id(&node.context().identity());
    shown.equivocations = status.equivocations;
    shown.bad_messages = status.bad_messages;
    shown.healthy = status.health == Health::Healthy;
    shown.health = status.health.to_string();
    shown
}

pub(super) async fn schedule(api: Shared, request: HttpRequest) -> Answer {
    let [] = parameters(&request, [])?;
    Ok(HttpResponse::Ok().json(standings_of(&api.node)))
}

pub(super) fn standings_of(node: &Node) -> Standings {
    let (committee, schedule) = (node.committee(), (*node.schedule()).clone());
    let (rules, validator) = (committee.parameters(), node.status().validator);
    Standings::new(validator, &rules.policy, rules.step(), schedule)
}

/// Takes any parameters, since scrapers add their own. The text is not counted among the answers,
/// so clients that leave theirs unread cannot blind an operator.
pub(super) async fn metrics(api: Shared) -> HttpResponse {
    HttpResponse::Ok().content_type(PROMETHEUS_TEXT).body(api.node.metrics())
}

/// Takes any parameters, since probes add their own.
pub(super) async fn health(api: Shared) -> Answer {
    let status = api.node.status();
    match status.health {
        Health::Healthy => {
            Ok(HttpResponse::Ok().json(json!({"health": Health::Healthy.to_string()})))
        }
        trouble => {
            let absent = status.absent.iter().map(|peer| format!("; not connected to {peer}"));
            Err(ApiError::unavailable(format!("{trouble}{}", String::from_iter(absent))))
        }
    }
}
