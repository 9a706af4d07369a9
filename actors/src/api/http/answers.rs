//! Writing answers. A large one is measured and counted before it is made, and stays counted until
//! its client has read it.

use std::io;

use actix_web::http::header::{self, ContentType};
use actix_web::{HttpResponse, HttpResponseBuilder, web};
use bytes::Bytes;
use futures::{Stream, stream};
use serde::Serialize;

use super::error::{Answer, ApiError};
use super::guard::Caller;
use super::limits::{SMALL_ANSWER_BYTES, STREAM_CHUNK_BYTES};
use super::shares::Share;
use super::{Api, Shared};

struct Counted {
    bytes: Bytes,
    _share: Share<Caller>,
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

/// A writer that keeps only the length of what it is given.
struct Length(usize);

impl io::Write for Length {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0 += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Api {
    /// The `length` bytes that `make` gives, if the budget for answers has room for them.
    pub(super) fn counted(
        &self,
        caller: &Caller,
        length: usize,
        make: impl FnOnce() -> Answer<Bytes>,
    ) -> Answer<Bytes> {
        if length <= SMALL_ANSWER_BYTES {
            return make();
        }
        let share = self.answers.try_take(caller, length);
        let _share = share.ok_or_else(|| ApiError::too_many("large answers wait to be read"))?;
        Ok(Bytes::from_owner(Counted { bytes: make()?, _share }))
    }

    /// A [`line`] that may be large.
    pub(super) fn counted_line(&self, caller: &Caller, value: &impl Serialize) -> Answer<Bytes> {
        let mut length = Length("\n".len());
        serde_json::to_writer(&mut length, value).map_err(ApiError::unavailable)?;
        self.counted(caller, length.0, || write_line(value, Vec::with_capacity(length.0)))
    }

    /// Runs `write` off the server's thread, one at a time, so that readers cost one core at most.
    pub(super) async fn write_aside<T: Send + 'static>(
        &self,
        write: impl FnOnce() -> Answer<T> + Send + 'static,
    ) -> Answer<T> {
        let turn = self.writing.clone().lock_owned().await;
        let write = move || {
            let _turn = turn;
            write()
        };
        web::block(write).await.map_err(ApiError::unavailable)?
    }

    /// Answers with a `value` that may be large.
    pub(super) fn json(&self, caller: &Caller, value: &impl Serialize) -> Answer {
        Ok(json_answer(self.counted_line(caller, value)?))
    }
}

/// Answers with what `read` finds in the node's history, written off the server's thread.
pub(super) async fn long_query<T: Serialize + Send + 'static>(
    api: &Shared,
    caller: &Caller,
    read: impl Future<Output = Result<T, impl Into<ApiError>>>,
) -> Answer {
    let place = api.long_queries.try_take(caller, 1);
    let place = place.ok_or_else(|| ApiError::too_many("reads of history are under way"))?;
    let value = read.await.map_err(Into::into)?;
    let (shared, caller) = (api.clone(), caller.clone());
    let write = move || {
        // It is kept until the work is done, even if the client leaves.
        let _place = place;
        shared.counted_line(&caller, &value)
    };
    Ok(json_answer(api.write_aside(write).await?))
}

fn json_answer(body: Bytes) -> HttpResponse {
    HttpResponse::Ok().content_type(ContentType::json()).body(body)
}

/// The head of an answer with one JSON value on each line, which proxies are to pass on as it comes.
pub(super) fn lines_answer() -> HttpResponseBuilder {
    let mut answer = HttpResponse::Ok();
    answer.content_type("application/x-ndjson").insert_header((header::CACHE_CONTROL, "no-store"));
    // Otherwise nginx holds lines back until it has a buffer full.
    answer.insert_header(("x-accel-buffering", "no"));
    answer
}

/// A counted `line` for an answer of unknown length. The HTTP library copies each chunk of those,
/// so in one piece the line would count no longer although its client has not read it.
pub(super) fn in_chunks(mut line: Bytes) -> impl Stream<Item = Answer<Bytes>> {
    let next =
        move || (!line.is_empty()).then(|| line.split_to(line.len().min(STREAM_CHUNK_BYTES)));
    stream::iter(std::iter::from_fn(next).map(Ok))
}

/// A small `value` as one line of JSON.
pub(super) fn line(value: &impl Serialize) -> Answer<Bytes> {
    write_line(value, Vec::new())
}

fn write_line(value: &impl Serialize, mut line: Vec<u8>) -> Answer<Bytes> {
    serde_json::to_writer(&mut line, value).map_err(ApiError::unavailable)?;
    line.push(b'\n');
    Ok(line.into())
}
