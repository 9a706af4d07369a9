//! Clients take turns at what the node itself needs too: the store's readers and the application.
//!
//! Only a few of their requests are let through at a time, so the node's own work waits behind no
//! more than those. The rest wait here, where they cost nothing and a client that leaves takes its
//! own along.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::ClientId;

pub(super) struct Turns {
    at_once: usize,
    /// The line that all clients share. None has more than `at_once` places in it.
    common: Arc<Semaphore>,
    /// Each client's line for those places.
    own: Mutex<BTreeMap<Option<ClientId>, Weak<Semaphore>>>,
}

/// A turn, which ends when this is dropped.
pub(super) struct Turn {
    _places: [OwnedSemaphorePermit; 2],
}

impl Turns {
    pub(super) fn new(at_once: usize) -> Self {
        Self { at_once, common: Arc::new(Semaphore::new(at_once)), own: Mutex::default() }
    }

    pub(super) async fn take(&self, client: &Option<ClientId>) -> Turn {
        let own = place_in(self.line_of(client)).await;
        Turn { _places: [place_in(self.common.clone()).await, own] }
    }

    fn line_of(&self, client: &Option<ClientId>) -> Arc<Semaphore> {
        let mut lines = self.own.lock();
        lines.get(client).and_then(Weak::upgrade).unwrap_or_else(|| {
            let line = Arc::new(Semaphore::new(self.at_once));
            lines.retain(|_, line| line.strong_count() > 0);
            lines.insert(client.clone(), Arc::downgrade(&line));
            line
        })
    }
}

async fn place_in(line: Arc<Semaphore>) -> OwnedSemaphorePermit {
    line.acquire_owned().await.expect("nothing closes a line")
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::{FutureExt, poll};

    use super::*;

    #[tokio::test]
    async fn a_client_waits_for_one_turn_of_another_however_many_that_one_has_asked_for() {
        let [greedy, modest] = ["greedy", "modest"].map(|name| Some(ClientId::new(name)));
        let turns = Turns::new(1);
        let current = turns.take(&greedy).await;
        let mut flood = Vec::from_iter((0..10).map(|_| turns.take(&greedy).boxed()));
        for waiting in &mut flood {
            assert!(poll!(waiting).is_pending());
        }
        let mut latecomer = pin!(turns.take(&modest));
        assert!(poll!(&mut latecomer).is_pending());
        drop(current);
        assert!(poll!(&mut flood[0]).is_pending() && poll!(&mut latecomer).is_ready());
        assert!(poll!(&mut flood[0]).is_ready());
    }
}
