//! Why a request failed.

use std::error::Error;

use hammerhead_protocol::CommitIndex;

/// Why a request failed. After any but `Setup`, `Full` and `Rejected`, a transaction may still
/// execute, so retry it with the same nonce.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The client was given something that it cannot use, such as a malformed URL.
    #[error("{0}")]
    Setup(String),
    /// The node holds all the work that it may, and accepted nothing.
    #[error("the node is full; try again soon")]
    Full,
    /// The request itself is at fault, or the application refused it.
    #[error("{reason}")]
    #[non_exhaustive]
    Rejected {
        /// The HTTP status.
        status: u16,
        /// The node's words.
        reason: String,
    },
    /// The node has pruned that commit. This is the oldest that it keeps.
    #[error("that commit has been pruned; the oldest that the node keeps is {0}")]
    Pruned(CommitIndex),
    /// The node answered that it cannot serve.
    #[error("the node cannot serve: {0}")]
    Unavailable(String),
    /// There is no connection, or it broke.
    #[error("{0}")]
    Unreachable(String),
    /// The answer did not come in time.
    #[error("no answer in time")]
    TimedOut,
    /// The answer is not one that a node gives.
    #[error("the answer is not a hammerhead node's: {0}")]
    BadAnswer(String),
}

impl ClientError {
    pub(super) fn unreachable(origin: &str, error: &reqwest::Error) -> Self {
        let cause = first_cause(error).to_string();
        // rustls names what is wrong with a certificate, but not what to do about it.
        let advice = if cause.contains("UnknownIssuer") {
            "; the client does not trust whoever signed it"
        } else if cause.contains("CaUsedAsEndEntity") {
            "; a server's certificate must have `basicConstraints=critical,CA:FALSE`"
        } else {
            ""
        };
        Self::Unreachable(format!("cannot reach {origin}: {cause}{advice}"))
    }

    /// Whether the node turned the token down, as another node may not.
    pub(super) fn is_denial(&self) -> bool {
        matches!(self, Self::Rejected { status: 401 | 403, .. })
    }
}

/// The innermost cause of a failure: the outer ones only say that something failed.
pub(super) fn first_cause(error: &reqwest::Error) -> &dyn Error {
    let mut cause: &dyn Error = error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause
}
