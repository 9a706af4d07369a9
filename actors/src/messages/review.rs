//! Asking whether a change of committee could work, and the answer.

use std::sync::Arc;

use actix::Message;
use hammerhead_protocol::Committee;

use super::Reply;

messages! {
    /// Operator → Syncer: admit this committee's members as guests, and say whether it could run.
    #[non_exhaustive]
    pub struct AskReview {
        /// The committee.
        pub next: Arc<Committee>,
        /// Takes the review, or `None` if that committee's epoch is no longer the next.
        pub reply: Reply<Option<Review>>,
    }
}

/// What a change of committee would do, and what stands in its way. Each entry is one line for an
/// operator to read.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Review {
    /// How the next committee differs from the one that runs.
    pub changes: Vec<String>,
    /// Why the change would halt the chain, or strand this node or a newcomer.
    pub objections: Vec<String>,
    /// Who would be left behind while the chain goes on, and whom this node cannot judge.
    pub warnings: Vec<String>,
}
