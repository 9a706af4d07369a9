//! An operator's part in changing the committee.

use std::sync::Arc;

use hammerhead_protocol::{Committee, CommitteeDigest, Epoch, Member, Parameters};
use tokio::sync::oneshot;

use crate::base::environment::Work;
use crate::messages::{AskReview, Stage};
use crate::{Node, PeerVersions, RequestError, Review, Stopped};

impl Node {
    /// Has this validator endorse `members` as the next committee, and admit them as guests until
    /// then. The epoch ends at the commit where a quorum endorses the same list. The parameters
    /// stay as they are.
    ///
    /// This outlasts restarts, but not the epoch. Staging the current members withdraws it.
    /// The answer is the digest of the committee that it now endorses.
    pub async fn stage(
        &self,
        members: Vec<Member>,
    ) -> Result<Option<CommitteeDigest>, RequestError> {
        self.stage_change(members, None).await
    }

    /// Like [`stage`](Self::stage), with the `parameters` that the next committee is to have.
    ///
    /// Neither asks whether that committee could run: [`review`](Self::review) does.
    pub async fn stage_with(
        &self,
        members: Vec<Member>,
        parameters: Parameters,
    ) -> Result<Option<CommitteeDigest>, RequestError> {
        self.stage_change(members, Some(parameters)).await
    }

    /// What would change if `members` took over with `parameters`, and what stands in the way, by
    /// what this node and its peers know now. It takes up to two seconds.
    ///
    /// It endorses nothing. But newcomers must connect to be judged, so the node admits `members`
    /// as guests until its next review, order, epoch or restart.
    pub async fn review(
        &self,
        members: Vec<Member>,
        parameters: Parameters,
    ) -> Result<Review, RequestError> {
        self.review_change(members, Some(parameters)).await
    }

    /// What each connected peer speaks.
    pub fn peer_versions(&self) -> Vec<PeerVersions> {
        self.core.metrics.peer_versions.lock().clone()
    }

    pub(crate) async fn stage_change(
        &self,
        members: Vec<Member>,
        parameters: Option<Parameters>,
    ) -> Result<Option<CommitteeDigest>, RequestError> {
        // The epoch can end while the next committee is being checked.
        loop {
            let (epoch, next) = self.successor(members.clone(), parameters.clone()).await?;
            if self.ask(|reply| Stage { epoch, next: next.clone(), reply }).await?.0 {
                return Ok(next.map(|next| next.digest()));
            }
        }
    }

    pub(crate) async fn review_change(
        &self,
        members: Vec<Member>,
        parameters: Option<Parameters>,
    ) -> Result<Review, RequestError> {
        loop {
            let (_, next) = self.successor(members.clone(), parameters.clone()).await?;
            let Some(next) = next else { return Ok(Review::default()) };
            if !self.context().is_received::<AskReview>() {
                let warning = "this node's Syncer is a replacement that reviews nothing".into();
                return Ok(Review { warnings: vec![warning], ..Review::default() });
            }
            if let Some(review) = self.ask(|reply| AskReview { next: next.clone(), reply }).await?.0
            {
                return Ok(review);
            }
        }
    }

    /// The current epoch, and the committee that would follow it, unless that is the same one.
    async fn successor(
        &self,
        members: Vec<Member>,
        parameters: Option<Parameters>,
    ) -> Result<(Epoch, Option<Arc<Committee>>), RequestError> {
        let (current, policies) = (self.committee(), self.core.policies.clone());
        let (epoch, work) = (current.epoch(), Work::Verify(members.len()));
        let check = move || {
            let parameters = parameters.as_ref().unwrap_or(current.parameters());
            if current.members() == members && current.parameters() == parameters {
                return Ok(None);
            }
            let next = current.successor(members, parameters)?;
            policies.check_options(&next)?;
            Ok::<_, RequestError>(Some(Arc::new(next)))
        };
        Ok((epoch, self.compute(work, check).await??))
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
