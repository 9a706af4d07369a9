//! Every failure is answered as `{"error": "…"}`.

use actix_web::http::{StatusCode, header};
use actix_web::{HttpResponse, HttpResponseBuilder, ResponseError};
use hammerhead_net::api::Failure;
use hammerhead_protocol::text::{MAX_CAUSE_BYTES, abridge};
use hammerhead_protocol::{BatchError, CommitIndex};

use super::limits::RETRY_AFTER_SECONDS;
use crate::{Pruned, RequestError};

pub(super) type Answer<T = HttpResponse> = Result<T, ApiError>;

#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct ApiError {
    status: StatusCode,
    cause: String,
    oldest: Option<CommitIndex>,
    executed_in: Option<CommitIndex>,
}

impl ApiError {
    pub(super) fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self {
            status,
            cause: abridge(cause.to_string(), MAX_CAUSE_BYTES),
            oldest: None,
            executed_in: None,
        }
    }

    pub(super) fn bad_request(cause: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub(super) fn not_found(cause: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, cause)
    }

    pub(super) fn unavailable(cause: impl ToString) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    /// The node already has as many of `what` as it may.
    pub(super) fn too_many(what: &str) -> Self {
        Self::new(StatusCode::TOO_MANY_REQUESTS, format!("too many {what}; try again soon"))
    }

    /// A retry's transaction executed in `commit`, which is no longer kept.
    pub(super) fn result_gone(commit: CommitIndex, pruned: Pruned) -> Self {
        let cause = format!("it executed in commit {commit}, but its result has since been pruned");
        Self { cause, executed_in: Some(commit), ..pruned.into() }
    }

    pub(super) fn failure(&self) -> Failure {
        let mut failure = Failure::new(&self.cause);
        (failure.oldest, failure.commit) = (self.oldest, self.executed_in);
        failure
    }

    pub(super) fn response(&self) -> HttpResponseBuilder {
        let mut response = HttpResponse::build(self.status);
        if self.status == StatusCode::TOO_MANY_REQUESTS {
            response.insert_header((header::RETRY_AFTER, RETRY_AFTER_SECONDS));
        } else if self.status == StatusCode::UNAUTHORIZED {
            response.insert_header((header::WWW_AUTHENTICATE, "Bearer"));
        }
        response
    }
}

impl ResponseError for ApiError {
    fn status_code(&self) -> StatusCode {
        self.status
    }

    fn error_response(&self) -> HttpResponse {
        self.response().json(self.failure())
    }
}

impl From<Pruned> for ApiError {
    fn from(pruned: Pruned) -> Self {
        Self { oldest: Some(pruned.oldest), ..Self::new(StatusCode::GONE, pruned) }
    }
}

impl From<RequestError> for ApiError {
    fn from(error: RequestError) -> Self {
        let status = match error {
            RequestError::Invalid(
                BatchError::TooLarge { .. } | BatchError::TransactionTooLarge { .. },
            ) => StatusCode::PAYLOAD_TOO_LARGE,
            RequestError::Pruned(pruned) => return pruned.into(),
            RequestError::Invalid(_) | RequestError::Committee(_) | RequestError::Policy(_) => {
                StatusCode::BAD_REQUEST
            }
            RequestError::Rejected { .. } => StatusCode::UNPROCESSABLE_ENTITY,
            RequestError::NoFreshReads => StatusCode::SERVICE_UNAVAILABLE,
            RequestError::Full => StatusCode::TOO_MANY_REQUESTS,
            RequestError::Stopped(_) | RequestError::Unreadable(_) | RequestError::Retired => {
                StatusCode::SERVICE_UNAVAILABLE
            }
        };
        Self::new(status, error)
    }
}
