//! Reading a submission, within bounds of size, memory and time.

use actix_web::error::PayloadError;
use actix_web::http::{StatusCode, header};
use actix_web::web::Payload;
use actix_web::{HttpMessage, HttpRequest};
use bytes::Bytes;
use futures::{Stream, StreamExt, TryStreamExt};
use tokio::time::timeout;

use super::Api;
use super::admission::Submission;
use super::backlog::Backlog;
use super::error::{Answer, ApiError};
use super::guard::Caller;
use super::limits::{BODY_TIMEOUT, DISCARD_TIMEOUT};
use super::shares::Share;
use crate::RequestError;

/// Room is made for this many times what has arrived, so a mere promise of bytes costs nothing.
const GROWTH: usize = 8;

/// What a route takes: its name for people, and its largest size.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub(super) what: &'static str,
    pub(super) limit: usize,
    /// Set if the body is to be submitted, so that a full node need not read it.
    pub(super) submission: Option<Submission>,
}

/// A body, which counts against the limit on bodies for as long as `room` is kept.
pub(super) struct Body {
    pub(super) bytes: Bytes,
    pub(super) room: Vec<Share<Caller>>,
}

impl Expected {
    fn check(self, bytes: usize) -> Answer<()> {
        let Self { what, limit, .. } = self;
        let cause = || format!("the {what} is above the limit of {limit} bytes");
        (bytes <= limit)
            .then_some(())
            .ok_or_else(|| ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause()))
    }
}

impl Api {
    pub(super) async fn read_body(
        &self,
        caller: &Caller,
        request: &HttpRequest,
        payload: Payload,
        expected: Expected,
    ) -> Answer<Body> {
        let backlog = request.extensions().get::<Backlog>().cloned().unwrap_or_default();
        let mut payload = payload.inspect_ok(move |chunk| backlog.take(chunk.len()));
        let text = |name| request.headers().get(name).and_then(|value| value.to_str().ok());
        // Any page in an operator's browser could otherwise submit to a node on loopback.
        if text("sec-fetch-site").is_some_and(|site| !matches!(site, "same-origin" | "none")) {
            return Err(ApiError::new(StatusCode::FORBIDDEN, "another site's page may not submit"));
        }
        if text(header::CONTENT_ENCODING.as_str()).is_some_and(|coding| coding != "identity") {
            let cause = "send the body as it is, without a Content-Encoding";
            return Err(ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause));
        }
        let declared = text(header::CONTENT_LENGTH.as_str()).and_then(|length| length.parse().ok());
        expected.check(declared.unwrap_or(0))?;
        if expected.submission.is_some_and(|kind| self.is_full(caller, declared.unwrap_or(0), kind))
        {
            let discard = async { while let Some(Ok(_)) = payload.next().await {} };
            timeout(DISCARD_TIMEOUT, discard).await.ok();
            return Err(RequestError::Full.into());
        }
        let collect = self.collect(caller, payload, declared.unwrap_or(expected.limit), expected);
        timeout(BODY_TIMEOUT, collect).await.unwrap_or_else(|_| {
            let cause = format!("the body did not arrive within {BODY_TIMEOUT:?}");
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, cause))
        })
    }

    /// Copies the body once: a slice of the connection's buffer would keep all of that alive.
    async fn collect(
        &self,
        caller: &Caller,
        mut payload: impl Stream<Item = Result<Bytes, PayloadError>> + Unpin,
        most: usize,
        expected: Expected,
    ) -> Answer<Body> {
        let (mut body, mut room) = (Vec::new(), Vec::new());
        while let Some(chunk) = payload.next().await {
            let chunk = chunk
                .map_err(|error| ApiError::bad_request(format!("the body broke off: {error}")))?;
            let length = body.len() + chunk.len();
            expected.check(length)?;
            if length > body.capacity() {
                let capacity = (length * GROWTH).min(most).max(length);
                let share = self.bodies.try_take(caller, capacity - body.capacity());
                room.push(share.ok_or_else(|| ApiError::too_many("bodies are arriving"))?);
                body.reserve_exact(capacity - body.len());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(Body { bytes: body.into_boxed_slice().into(), room })
    }
}
