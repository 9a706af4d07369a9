//! Writing answers. A large one is made off the server's thread, and counted until it is read.

use actix_web::http::header::ContentType;
use actix_web::{HttpResponse, web};
use bytes::Bytes;
use serde::Serialize;

use super::Api;
use super::error::{Answer, ApiError};
use super::limits::SMALL_ANSWER_BYTES;
use crate::base::budget::Permit;

/// One JSON value on each line.
pub(super) const NDJSON: &str = "application/x-ndjson";

struct Counted {
    bytes: Bytes,
    _permit: Permit,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Api {
    /// `bytes`, which count against the budget for answers until they have been sent.
    pub(super) fn counted(&self, bytes: Bytes) -> Answer<Bytes> {
        if bytes.len() <= SMALL_ANSWER_BYTES {
            return Ok(bytes);
        }
        let permit = self.answers.try_take(bytes.len());
        let _permit = permit.ok_or_else(|| ApiError::too_many("large answers wait to be read"))?;
        Ok(Bytes::from_owner(Counted { bytes, _permit }))
    }

    /// Answers with a `value` whose size grows with the committee.
    pub(super) fn json(&self, value: &impl Serialize) -> Answer {
        Ok(HttpResponse::Ok().content_type(ContentType::json()).body(self.counted(line(value)?)?))
    }

    /// Answers with what `read` finds in the node's history.
    pub(super) async fn long_query<T: Serialize + Send + 'static>(
        &self,
        read: impl Future<Output = Result<T, impl Into<ApiError>>>,
    ) -> Answer {
        let permit = self.long_queries.try_take(1);
        let permit = permit.ok_or_else(|| ApiError::too_many("reads of history are under way"))?;
        let body = long_line(read.await.map_err(Into::into)?, permit).await?;
        Ok(HttpResponse::Ok().content_type(ContentType::json()).body(self.counted(body)?))
    }
}

pub(super) fn line(value: &impl Serialize) -> Answer<Bytes> {
    let mut line = serde_json::to_vec(value).map_err(ApiError::unavailable)?;
    line.push(b'\n');
    Ok(line.into())
}

/// A [`line`] that may take long to write. `held` is kept until then, even if the client leaves.
pub(super) async fn long_line(
    value: impl Serialize + Send + 'static,
    held: impl Send + 'static,
) -> Answer<Bytes> {
    let write = move || {
        let _held = held;
        line(&value)
    };
    web::block(write).await.map_err(ApiError::unavailable)?
}
