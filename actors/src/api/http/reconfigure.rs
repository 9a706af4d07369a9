//! Taking an operator's order to endorse or review a committee. Anyone may reach the API, so the order must
//! be signed with the validator's own key, and new.

use actix_web::http::StatusCode;
use actix_web::web::Payload;
use actix_web::{HttpRequest, HttpResponse};
use hammerhead_net::api::{self, Staged};
use hammerhead_protocol::{OrderPurpose, ParameterList, StagingOrder, Timestamp};

use super::body::Expected;
use super::error::{Answer, ApiError};
use super::limits::{MAX_ORDER_AGE, MAX_ORDER_BYTES};
use super::parameters::parameters;
use super::{Called, Shared};
use crate::base::environment::Work;
use crate::{Node, RequestError};

pub(super) async fn reconfigure(
    api: Shared,
    caller: Called,
    request: HttpRequest,
    payload: Payload,
) -> Answer {
    let [] = parameters(&request, [])?;
    let expected = Expected { what: "order", limit: MAX_ORDER_BYTES, submission: None };
    let body = api.read_body(&caller, &request, payload, expected).await?;
    // One at a time, so that strangers cost one core at most, and in line, so that they cannot
    // shut out the operator.
    let last = api.last_order.clone().lock_owned().await;
    let order: StagingOrder = serde_json::from_slice(&body.bytes)
        .map_err(|error| ApiError::bad_request(format!("that is no staging order: {error}")))?;

    let (node, forbidden) =
        (api.node.context(), |cause| ApiError::new(StatusCode::FORBIDDEN, cause));
    let me = node.validator().ok_or_else(|| forbidden("only a validator endorses a committee"))?;
    if !is_new(order.time, *last, node.clock().now()) {
        return Err(forbidden("the order is not new; are the clocks a minute apart?"));
    }
    // The job keeps the lock, since it runs on if the client leaves.
    let check = move || (order.is_by(me, node.committee(), node.scheme()).then_some(order), last);
    let (order, mut last) =
        api.node.compute(Work::Verify(1), check).await.map_err(RequestError::from)?;
    let order =
        order.ok_or_else(|| forbidden("the order is not signed with this validator's key"))?;
    *last = order.time;
    let parameters = order.parameters.as_ref().map(ParameterList::read).transpose();
    let parameters = parameters.map_err(RequestError::from)?;
    if order.purpose == OrderPurpose::Endorse {
        let next = api.node.stage_change(order.members, parameters).await?;
        return Ok(HttpResponse::Ok().json(Staged::new(api.node.committee().epoch(), next)));
    }
    let review = api.node.review_change(order.members, parameters).await?;
    let status = api.node.status();
    let mut staged = Staged::new(status.epoch, status.staged);
    let shown = staged.review.insert(api::Review::default());
    (shown.changes, shown.objections, shown.warnings) =
        (review.changes, review.objections, review.warnings);
    Ok(HttpResponse::Ok().json(staged))
}

/// Adds to `status` what an operator looks at before an upgrade.
pub(super) fn show_versions(node: &Node, status: &mut api::Status) {
    let committee = node.committee();
    let parameters = committee.parameters();
    (status.protocol, status.app_version) = (parameters.protocol, parameters.app_version);
    status.parameters = ParameterList::of(parameters).ok();
    for peer in node.peer_versions() {
        let mut shown = api::PeerVersions::new(peer.identity);
        shown.validator = committee.validator(&peer.identity);
        (shown.wire, shown.protocol, shown.app_version) =
            (peer.wire, peer.protocol, peer.app_version);
        status.peer_versions.push(shown);
    }
}

fn is_new(order: Timestamp, last: Timestamp, now: Timestamp) -> bool {
    order > last && u128::from(order.0.abs_diff(now.0)) <= MAX_ORDER_AGE.as_millis()
}
