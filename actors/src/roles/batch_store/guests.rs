//! How many batches this validator names for its guests.
//!
//! Every node remembers each of them until it expires, and passes over any more once the account is
//! full. So the validator stops well before that, and its guests' batches are never ordered in vain.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hammerhead_protocol::{CommitIndex, Label};

use crate::base::accounts::MAX_UNEXPIRED;

/// The expiry of each batch that has been adopted, until that has passed.
#[derive(Default)]
pub(super) struct Guests(BinaryHeap<Reverse<CommitIndex>>);

impl Guests {
    /// Takes on one more batch if there is room, when the order has come to commit `ordered`.
    pub(super) fn admit(&mut self, expiry: CommitIndex, ordered: CommitIndex) -> bool {
        while self.0.peek().is_some_and(|Reverse(first)| *first <= ordered) {
            self.0.pop();
        }
        let has_room = self.0.len() < MAX_UNEXPIRED / 2 && expiry <= ordered + Label::MAX_LIFETIME;
        self.0.extend(has_room.then_some(Reverse(expiry)));
        has_room
    }
}
