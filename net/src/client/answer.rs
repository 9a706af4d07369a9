//! Reading an answer within bounds, whoever sends it.

use bytes::{Bytes, BytesMut};
use reqwest::{RequestBuilder, Response, StatusCode};
use serde::de::DeserializeOwned;

use super::ClientError;
use crate::api::Failure;

/// The most that is held of one answer, or of one line of a stream.
const MAX_ANSWER_BYTES: usize = 256 << 20;
const MAX_FAILURE_BYTES: usize = 1 << 20;

/// An answer whose head has arrived.
#[derive(Debug)]
pub(super) struct Answer {
    response: Response,
    unread: BytesMut,
}

impl Answer {
    /// Sends `request`. Any status but a success is an error.
    pub(super) async fn to(request: RequestBuilder, origin: &str) -> Result<Self, ClientError> {
        Self::to_any(request, origin).await?.if_success().await
    }

    /// Sends `request`, and takes an answer of any status.
    pub(super) async fn to_any(request: RequestBuilder, origin: &str) -> Result<Self, ClientError> {
        let sent = request.send().await;
        let response = sent.map_err(|error| ClientError::unreachable(origin, &error))?;
        Ok(Self { response, unread: BytesMut::new() })
    }

    pub(super) fn status(&self) -> StatusCode {
        self.response.status()
    }

    pub(super) async fn if_success(self) -> Result<Self, ClientError> {
        let status = self.status();
        if status.is_success() { Ok(self) } else { Err(self.failure(status).await) }
    }

    async fn failure(self, status: StatusCode) -> ClientError {
        let body = self.bytes_within(MAX_FAILURE_BYTES).await;
        match (status, body.and_then(|body| parse::<Failure>(&body))) {
            (StatusCode::TOO_MANY_REQUESTS, _) => ClientError::Full,
            (StatusCode::REQUEST_TIMEOUT, _) => ClientError::TimedOut,
            (_, Ok(Failure { oldest: Some(oldest), .. })) => ClientError::Pruned(oldest),
            (_, Ok(Failure { error, .. })) if status.is_client_error() => {
                ClientError::Rejected { status: status.as_u16(), reason: error }
            }
            (_, Ok(Failure { error, .. })) => ClientError::Unavailable(error),
            // A proxy in front of the node refuses in a page of its own.
            (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN, _) => ClientError::Rejected {
                status: status.as_u16(),
                reason: format!("status {status}"),
            },
            (_, Err(_)) => ClientError::BadAnswer(format!("status {status}")),
        }
    }

    /// Reads another part, and tells whether there was one.
    async fn read_more(&mut self, limit: usize) -> Result<bool, ClientError> {
        match self.response.chunk().await {
            Ok(Some(chunk)) if self.unread.len() + chunk.len() > limit => {
                Err(ClientError::BadAnswer(format!("it is longer than {limit} bytes")))
            }
            Ok(chunk) => Ok(chunk.map(|chunk| self.unread.extend_from_slice(&chunk)).is_some()),
            Err(error) => {
                let origin = self.response.url().origin().ascii_serialization();
                Err(ClientError::unreachable(&origin, &error))
            }
        }
    }

    async fn bytes_within(mut self, limit: usize) -> Result<Bytes, ClientError> {
        while self.read_more(limit).await? {}
        Ok(self.unread.freeze())
    }

    /// The rest of the body. Reading it frees the connection for the next request.
    pub(super) async fn bytes(self) -> Result<Bytes, ClientError> {
        self.bytes_within(MAX_ANSWER_BYTES).await
    }

    pub(super) async fn json<T: DeserializeOwned>(self) -> Result<T, ClientError> {
        parse(&self.bytes().await?)
    }

    /// The next line of a stream.
    pub(super) async fn line<T: DeserializeOwned>(&mut self) -> Result<T, ClientError> {
        let mut searched = 0;
        loop {
            if let Some(end) = self.unread[searched..].iter().position(|byte| *byte == b'\n') {
                return parse(&self.unread.split_to(searched + end + 1));
            }
            searched = self.unread.len();
            if !self.read_more(MAX_ANSWER_BYTES).await? {
                return Err(ClientError::Unavailable("it ended the stream".into()));
            }
        }
    }
}

fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, ClientError> {
    serde_json::from_slice(json).map_err(|error| ClientError::BadAnswer(error.to_string()))
}
