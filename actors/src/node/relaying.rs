//! A node's part in relaying, and what it takes from stock libp2p peers.

use std::sync::{Arc, Weak};

use bytes::Bytes;
use futures::FutureExt;
use futures::future::BoxFuture;
use hammerhead_net::relay::{RouterConfig, TICK};
use hammerhead_net::{Contact, Inbox, Link, NetworkSigner};
use hammerhead_protocol::{Batch, Identity, Transaction};

use super::builder::Plan;
use crate::config::NodeConfig;
use crate::messages::Submitted;
use crate::roles::gossip::Gate;
use crate::runtime::context::Core;
use crate::{Node, NodeBuilder, NodeError};

impl NodeBuilder {
    /// The key of this node's identity, with which it signs what others relay for it. Without one
    /// it reaches only the nodes that it is connected to, and relays nothing. It also signs this
    /// node's batches, which leaders do not carry otherwise. All nodes must verify alike, and one
    /// without a key verifies as [`NetworkKey`](hammerhead_net::NetworkKey) does.
    pub fn network_key(self, key: impl NetworkSigner) -> Self {
        self.with(|plan| plan.peering.key = Some(Arc::new(key)))
    }

    /// Keeps this node connected to `peer` in every epoch, at these addresses whatever a committee
    /// says. `peer` must name this node too, unless both are validators. A node that is in no
    /// committee and has peers is a relay, and connects to those alone.
    pub fn peer(self, peer: Contact) -> Self {
        self.with(|plan| plan.peering.peers.push(peer))
    }

    /// Has this validator connect to its [`peer`](Self::peer)s alone, and reach all other
    /// validators through them.
    pub fn only_peers(self) -> Self {
        self.with(|plan| plan.peering.only_peers = true)
    }

    /// Has this node refuse the transactions of its clients and of its own observers.
    pub fn read_only(self) -> Self {
        self.intercept_fn(|submitted: Submitted, _| {
            submitted.reply.rejected(0, "this node is read-only; submit to another".into());
        })
        .with(|plan| plan.peering.read_only = true)
    }

    /// Takes `[[peer]]`, `only_peers`, `advertise` and `read_only` from `config`.
    pub(crate) fn peers_of(self, config: &NodeConfig) -> Self {
        let node = if config.read_only { self.read_only() } else { self };
        node.advertise(config.advertise.clone()).with(|plan| {
            plan.peering.peers = config.peers.iter().cloned().map(Contact::from).collect();
            plan.peering.only_peers = config.only_peers;
        })
    }

    /// Tells the network, in a signed record, to dial this node at `addresses` before any that the
    /// committee lists.
    pub fn advertise(self, addresses: impl IntoIterator<Item = String>) -> Self {
        self.with(|plan| plan.peering.advertised = addresses.into_iter().collect())
    }
}

/// The router's part of `plan`, if the node could work with those peers.
pub(super) fn router_config(plan: &Plan) -> Result<RouterConfig, NodeError> {
    plan.peering.check(plan.identity).map_err(NodeError::Setup)?;
    Ok(RouterConfig {
        identity: plan.identity,
        key: plan.peering.key.clone(),
        chain: plan.committee.chain(),
        started: plan.clock.now(),
        advertised: plan.peering.advertised.clone(),
    })
}

/// Runs `work`, and keeps the router going until that ends: it relays between epochs too.
pub(super) async fn while_relaying(core: &Core, work: impl Future<Output = ()>) {
    let relaying = async {
        // Not an interval, whose missed ticks would pile up and count as the peers' silence.
        loop {
            tokio::time::sleep(TICK).await;
            core.transport.tick();
        }
    };
    tokio::select! {
        biased;
        () = work => {}
        () = relaying => {}
    }
}

/// The node as its transport sees it. Frames go to the gate, and transactions that are published
/// are submitted like any client's.
pub(super) struct Entrance {
    pub(super) gate: Arc<Gate>,
    /// Weak, since the node holds the transport, which holds this.
    pub(super) node: Weak<Node>,
}

impl Inbox for Entrance {
    fn frame(&self, from: Identity, frame: Bytes) {
        self.gate.frame(from, frame);
    }

    fn link(&self, peer: Identity, link: Link) {
        self.gate.link(peer, link);
    }

    fn forgery(&self, from: Identity, cause: &str) {
        self.gate.forgery(from, cause);
    }

    fn unreachable(&self, peer: Identity, cause: String) {
        self.gate.unreachable(peer, cause);
    }

    fn submit(&self, transaction: Transaction) -> BoxFuture<'static, bool> {
        let ticket = self
            .node
            .upgrade()
            .filter(|node| !node.context().topology().guests.read_only)
            .and_then(|node| {
                let batch = Batch::of(&[transaction], node.committee().parameters()).ok()?;
                node.admit_within(&node.published, batch, false, 0).ok()
            });
        async move {
            let Some(mut ticket) = ticket else { return false };
            ticket.stored().await.is_ok()
        }
        .boxed()
    }
}
