//! What a request passes before its handler runs: the guard, and the limit on requests under way.

use std::net::Ipv4Addr;
use std::pin::Pin;
use std::task::{Context, Poll};

use actix_web::body::{BodySize, BoxBody, MessageBody};
use actix_web::dev::{ServiceRequest, ServiceResponse};
use actix_web::http::{ConnectionType, header};
use actix_web::middleware::Next;
use actix_web::{HttpMessage, ResponseError};
use bytes::Bytes;

use super::Shared;
use super::connections::{Activity, Busy};
use super::error::ApiError;
use super::guard::Caller;
use super::shares::Share;
use crate::config::Permission;

/// Who may use a route, and whether its requests count against the limit.
#[derive(Clone, Copy)]
pub(super) enum Access {
    /// Anybody may. The handler answers at once.
    Open,
    /// It needs one of these permissions. The handler answers at once, so an operator can use it
    /// however many other requests wait.
    Prompt(&'static [Permission]),
    /// It needs this permission, and a place among the requests under way.
    Limited(Permission),
}

pub(super) async fn enter(
    access: Access,
    api: Shared,
    request: ServiceRequest,
    next: Next<BoxBody>,
) -> actix_web::Result<ServiceResponse> {
    let enough = match &access {
        Access::Open => return next.call(request).await,
        Access::Prompt(enough) => enough,
        Access::Limited(needed) => std::slice::from_ref(needed),
    };
    let address = request.peer_addr().map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip());
    let caller =
        match api.guard.check(request.headers().get(header::AUTHORIZATION), address, enough) {
            Ok(caller) => caller,
            Err(refusal) => return Ok(request.into_response(refusal.error_response())),
        };
    request.extensions_mut().insert(caller.clone());
    let Access::Limited(kind) = access else { return next.call(request).await };

    // A client's reads have a share apart from its submissions, which wait while there is no quorum.
    let Some(place) = api.requests.try_take(&(caller, kind), 1) else {
        let mut refusal = ApiError::too_many("requests are under way").error_response();
        refusal.head_mut().set_connection_type(ConnectionType::Close);
        return Ok(request.into_response(refusal));
    };
    let busy = request.extensions().get::<Activity>().map(Activity::busy);
    let response = next.call(request).await?;
    Ok(response.map_body(|_, body| UnderWay { body, _held: (place, busy) }.boxed()))
}

/// The body of an answer, which keeps its request's place until it has been sent.
struct UnderWay {
    body: BoxBody,
    _held: (Share<(Caller, Permission)>, Option<Busy>),
}

impl MessageBody for UnderWay {
    type Error = <BoxBody as MessageBody>::Error;

    fn size(&self) -> BodySize {
        match self.body.size() {
            // Only before it writes a body does the library wait for a client that reads nothing.
            BodySize::Sized(0) => BodySize::Stream,
            size => size,
        }
    }

    fn poll_next(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Bytes, Self::Error>>> {
        Pin::new(&mut self.body).poll_next(context)
    }
}
