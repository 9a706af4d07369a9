//! Adding nodes to a cluster that runs.

use futures::FutureExt;
use futures::future::join_all;
use hammerhead_actors::config::free_addresses;
use hammerhead_actors::{Node, RequestError};
use hammerhead_protocol::{Epoch, Member, Stake};

use super::{Cluster, ClusterError, Part, Seat};

/// How many nodes can be added. A node learns whom to admit when it starts, so their keys are made
/// with the cluster's, and nobody has to restart for them.
pub(super) const SPARE_KEYS: usize = 32;

impl Cluster {
    /// Starts an observer that follows the nodes `upstreams`, and returns its number. It catches
    /// up in the background: [`converge`](Self::converge) waits for that.
    pub async fn add_observer(
        &mut self,
        upstreams: impl IntoIterator<Item = usize>,
    ) -> Result<usize, ClusterError> {
        let upstreams = Vec::from_iter(upstreams);
        if let Some(stranger) = upstreams.iter().find(|node| **node >= self.nodes.len()) {
            return Err(ClusterError::NoSuchNode(*stranger));
        }
        let seat = self.next_seat(Part::Observer { upstreams })?;
        self.add(seat).await
    }

    /// Starts a node, has the running validators endorse their committee with it as the last
    /// member, and returns its number once it and they have entered that epoch. Like a
    /// transaction, this waits for as long as no quorum is up.
    pub async fn add_validator(&mut self, stake: u64) -> Result<usize, ClusterError> {
        let seat = self.next_seat(Part::Joiner)?;
        let committees = self.nodes.iter().map(Node::committee);
        let current = committees.max_by_key(|committee| committee.epoch());
        let current = current.unwrap_or_else(|| self.committee.clone());
        let mut members = current.members().to_vec();
        members.push(seat.member(self.nodes.len(), Stake(stake)));
        // Refuse a committee that cannot be before anything has changed.
        let next = current.in_epoch(current.epoch() + 1, members)?;

        let is_member =
            |each: &usize| current.validator(&self.seats[*each].keys.identity()).is_some();
        let runs = |each: &usize| self.nodes[*each].stopped().now_or_never().is_none();
        let validators: Vec<usize> = (0..self.nodes.len()).filter(is_member).filter(runs).collect();
        if validators.is_empty() {
            return Err(ClusterError::NoValidatorRuns);
        }

        let number = self.add(seat).await?;
        let endorse =
            async |each| endorse(&self.nodes[each], current.epoch(), next.members()).await;
        let endorsed = join_all(validators.into_iter().map(endorse)).await;
        if !endorsed.iter().any(Result::is_ok) {
            return Err(ClusterError::NoValidatorRuns);
        }
        let joiner = &self.nodes[number];
        if joiner.wait_for(|status| status.epoch >= next.epoch()).await.is_err() {
            joiner.stopped().await.map_err(|error| ClusterError::Node(number, error))?;
        }
        Ok(number)
    }

    fn next_seat(&self, part: Part) -> Result<Seat, ClusterError> {
        let keys = self.spare_keys.last().ok_or(ClusterError::Full)?;
        let addresses = if self.layout.libp2p { free_addresses(1)?.concat() } else { Vec::new() };
        Ok(Seat { keys: keys.clone(), addresses, store: Default::default(), part })
    }

    async fn add(&mut self, seat: Seat) -> Result<usize, ClusterError> {
        let number = self.nodes.len();
        let node = self.launch(number, &seat).await?;
        self.spare_keys.pop();
        self.seats.push(seat);
        self.nodes.push(node);
        Ok(number)
    }
}

/// Has `node` endorse `members` as the committee after `epoch`, and waits until they take over.
async fn endorse(node: &Node, epoch: Epoch, members: &[Member]) -> Result<(), RequestError> {
    // An endorsement counts for the epoch that the node is in, so one that lags must catch up first.
    node.wait_for(|status| status.epoch >= epoch).await?;
    node.stage(members.to_vec()).await?;
    node.wait_for(|status| status.epoch > epoch).await?;
    Ok(())
}
