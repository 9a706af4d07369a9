//! Reading a submission, within bounds of size, memory and time.

use actix_web::HttpRequest;
use actix_web::http::{StatusCode, header};
use actix_web::web::Payload;
use bytes::Bytes;
use futures::StreamExt;
use tokio::time::timeout;

use super::Api;
use super::error::{Answer, ApiError};
use super::limits::{BODY_TIMEOUT, DISCARD_TIMEOUT};
use crate::RequestError;

/// Room is made for this many times what has arrived, so a mere promise of bytes costs nothing.
const GROWTH: usize = 8;

/// What a route takes: its name for people, and its largest size.
#[derive(Clone, Copy)]
pub(super) struct Expected {
    pub(super) what: &'static str,
    pub(super) limit: usize,
}

impl Expected {
    fn check(self, bytes: usize) -> Answer<()> {
        let Self { what, limit } = self;
        let cause = || format!("the {what} is above the limit of {limit} bytes");
        (bytes <= limit)
            .then_some(())
            .ok_or_else(|| ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, cause()))
    }
}

impl Api {
    pub(super) async fn read_body(
        &self,
        request: &HttpRequest,
        mut payload: Payload,
        expected: Expected,
    ) -> Answer<Bytes> {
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
        if self.node.is_full(declared.unwrap_or(0)) {
            let discard = async { while let Some(Ok(_)) = payload.next().await {} };
            timeout(DISCARD_TIMEOUT, discard).await.ok();
            return Err(RequestError::Full.into());
        }
        let collect = self.collect(payload, declared.unwrap_or(expected.limit), expected);
        timeout(BODY_TIMEOUT, collect).await.unwrap_or_else(|_| {
            let cause = format!("the body did not arrive within {BODY_TIMEOUT:?}");
            Err(ApiError::new(StatusCode::REQUEST_TIMEOUT, cause))
        })
    }

    /// Copies the body once: a slice of the connection's buffer would keep all of that alive.
    async fn collect(
        &self,
        mut payload: Payload,
        most: usize,
        expected: Expected,
    ) -> Answer<Bytes> {
        let (mut body, mut permits) = (Vec::new(), Vec::new());
        while let Some(chunk) = payload.next().await {
            let chunk = chunk
                .map_err(|error| ApiError::bad_request(format!("the body broke off: {error}")))?;
            let length = body.len() + chunk.len();
            expected.check(length)?;
            if length > body.capacity() {
                let capacity = (length * GROWTH).min(most).max(length);
                let permit = self.bodies.try_take(capacity - body.capacity());
                permits.push(permit.ok_or_else(|| ApiError::too_many("bodies are arriving"))?);
                body.reserve_exact(capacity - body.len());
            }
            body.extend_from_slice(&chunk);
        }
        Ok(body.into_boxed_slice().into())
    }
}
