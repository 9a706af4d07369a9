//! An operator's part in changing the committee.

use std::sync::Arc;

use hammerhead_protocol::{CommitteeDigest, Member};
use tokio::sync::oneshot;

use crate::base::environment::Work;
use crate::messages::Stage;
use crate::{Node, RequestError, Stopped};

impl Node {
    /// Has this validator endorse `members` as the next committee, and admit them as guests until
    /// then. The epoch ends at the commit where a quorum endorses the same list.
    ///
    /// This outlasts restarts, but not the epoch. Staging the current members withdraws it.
    /// The answer is the digest of the committee that it now endorses.
    pub async fn stage(
        &self,
        members: Vec<Member>,
    ) -> Result<Option<CommitteeDigest>, RequestError> {
        loop {
            let current = self.committee();
            let (epoch, members) = (current.epoch(), members.clone());
            let work = Work::Verify(members.len());
            let next = move || {
                let changes = current.members() != members;
                changes.then(|| current.in_epoch(epoch + 1, members).map(Arc::new)).transpose()
            };
            let next = self.compute(work, next).await??;
            if self.ask(|reply| Stage { epoch, next: next.clone(), reply }).await?.0 {
                return Ok(next.map(|next| next.digest()));
            }
        }
    }

    /// Runs `job` on the workers.
    pub(crate) async fn compute<T: Send + 'static>(
        &self,
        work: Work,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Stopped> {
        let (done, outcome) = oneshot::channel();
        self.core.offload.run(work, move || drop(done.send(job())));
        self.core.halt().unless_stopped(outcome).await?.map_err(|_| Stopped)
    }
}
