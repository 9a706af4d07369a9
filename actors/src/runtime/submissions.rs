//! Where clients' submissions enter, and wait while one epoch's actors give way to the next's.

use std::sync::{Arc, Weak};

use hammerhead_protocol::Batch;
use parking_lot::Mutex;

use crate::messages::Submitted;
use crate::messages::request::{ClientReply, Submission};
use crate::{ClientId, Outlet};

/// Transactions, and the client that waits for them.
#[derive(Clone)]
pub(crate) struct Request {
    pub(crate) batch: Batch,
    pub(crate) client: Option<ClientId>,
    pub(crate) urgent: bool,
    pub(crate) is_barrier: bool,
    pub(crate) submission: Arc<Submission>,
}

#[derive(Default)]
struct State {
    actors: Option<Outlet<Submitted>>,
    /// How often it has closed.
    shift: u64,
    waiting: Vec<Request>,
}

#[derive(Default)]
pub(crate) struct Submissions(Mutex<State>);

impl Submissions {
    pub(crate) fn submit(self: &Arc<Self>, request: Request) {
        let mut state = self.0.lock();
        let (Some(actors), shift) = (state.actors.clone(), state.shift) else {
            return state.waiting.push(request);
        };
        drop(state);
        let Request { batch, client, urgent, is_barrier, submission } = request.clone();
        let entry = Entry { request: Some(request), shift, submissions: Arc::downgrade(self) };
        actors.send(Submitted {
            batch,
            client,
            urgent,
            is_barrier,
            reply: ClientReply::new(submission, entry),
        });
    }

    fn has_closed_since(&self, shift: u64) -> bool {
        self.0.lock().shift > shift
    }

    pub(crate) fn close(&self) {
        let mut state = self.0.lock();
        state.shift += 1;
        let actors = state.actors.take();
        // That may drop entries, which come back here.
        drop(state);
        drop(actors);
    }

    pub(crate) fn open(self: &Arc<Self>, actors: Outlet<Submitted>) {
        let mut state = self.0.lock();
        state.actors = Some(actors);
        let waiting = std::mem::take(&mut state.waiting);
        drop(state);
        waiting.into_iter().for_each(|request| self.submit(request));
    }
}

/// A request that the actors hold. If it ends with them unanswered, it goes to their successors.
pub(crate) struct Entry {
    request: Option<Request>,
    shift: u64,
    submissions: Weak<Submissions>,
}

impl Drop for Entry {
    fn drop(&mut self) {
        if let Some(request) = self.request.take().filter(|each| !each.submission.is_answered())
            && let Some(submissions) = self.submissions.upgrade()
            && submissions.has_closed_since(self.shift)
        {
            submissions.submit(request);
        }
    }
}
