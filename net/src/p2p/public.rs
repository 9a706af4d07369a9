//! What a node offers to stock libp2p peers: identify, ping, and a gossipsub mesh with two topics.
//!
//! Unlike a link's broadcasts, this is gossipsub as other implementations expect it: one router for
//! the whole swarm, with signed messages, heartbeats and peer scores. A transaction is passed on to
//! other peers only once the node has accepted it.

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use hammerhead_protocol::{ChainId, Nonce, Transaction};
use libp2p::gossipsub::{
    self, IdentTopic, IdentityTransform, MessageAcceptance, MessageAuthenticity, MessageId,
    PeerScoreParams, PeerScoreThresholds, TopicScoreParams, WhitelistSubscriptionFilter,
};
use libp2p::swarm::{CloseConnection, NetworkBehaviour, THandlerInEvent, ToSwarm};
use libp2p::{PeerId, identify, ping};

use super::Local;
use super::limits::{MAX_PUBLIC_MESSAGE_BYTES, MAX_UNJUDGED_TRANSACTIONS, PUBLIC_QUEUE_MESSAGES};

const AGENT: &str = concat!("hammerhead/", env!("CARGO_PKG_VERSION"));
/// How long the score of a peer that has left is kept. Identities are free, so it is short.
const SCORE_RETENTION: Duration = Duration::from_secs(30);
/// Room for a message's envelope, and for the start of the next in the receiver's buffer.
const ENVELOPE_BYTES: usize = 16 << 10;

/// The gossipsub topic on which nodes of `chain` publish each certified checkpoint, as JSON.
pub fn checkpoints_topic(chain: ChainId) -> String {
    format!("/hammerhead/{chain}/checkpoints")
}

/// The gossipsub topic on which nodes of `chain` take transactions: a 16-byte nonce, then a payload.
pub fn transactions_topic(chain: ChainId) -> String {
    format!("/hammerhead/{chain}/transactions")
}

type Mesh = gossipsub::Behaviour<IdentityTransform, WhitelistSubscriptionFilter>;

#[derive(NetworkBehaviour)]
pub(super) struct Protocols {
    identify: identify::Behaviour,
    ping: ping::Behaviour,
    mesh: Mesh,
}

fn mesh(local: &Local, topics: [&IdentTopic; 2]) -> Result<Mesh, String> {
    // Message ids stay libp2p's default, author and sequence number: all peers must compute the
    // same ones, and a transaction that is published again has to get through.
    let config = gossipsub::ConfigBuilder::default()
        .validate_messages()
        .heartbeat_initial_delay(Duration::from_secs(1))
        .connection_handler_queue_len(PUBLIC_QUEUE_MESSAGES)
        .max_transmit_size(MAX_PUBLIC_MESSAGE_BYTES + ENVELOPE_BYTES)
        .build()
        .map_err(|error| error.to_string())?;
    let filter = WhitelistSubscriptionFilter(topics.map(IdentTopic::hash).into());
    let signing = MessageAuthenticity::Signed(local.config.key.keypair());
    let mut mesh = Mesh::new_with_subscription_filter(signing, config, filter)?;

    // Only invalid messages count against a peer. One that merely listens delivers none at all.
    let scoring = TopicScoreParams {
        time_in_mesh_weight: 0.0,
        first_message_deliveries_weight: 0.0,
        mesh_message_deliveries_weight: 0.0,
        mesh_failure_penalty_weight: 0.0,
        invalid_message_deliveries_decay: 0.95,
        ..TopicScoreParams::default()
    };
    let scores = PeerScoreParams {
        topics: topics.map(|topic| (topic.hash(), scoring.clone())).into(),
        ip_colocation_factor_weight: 0.0,
        retain_score: SCORE_RETENTION,
        ..PeerScoreParams::default()
    };
    mesh.with_peer_score(scores, PeerScoreThresholds::default())?;
    for topic in topics {
        mesh.subscribe(topic).map_err(|error| error.to_string())?;
    }
    Ok(mesh)
}

pub(super) struct Public {
    local: Arc<Local>,
    pub(super) protocols: Protocols,
    checkpoints: IdentTopic,
    transactions: IdentTopic,
    /// Transactions that the node has yet to accept or refuse.
    unjudged: FuturesUnordered<BoxFuture<'static, (MessageId, PeerId, bool)>>,
}

impl Public {
    pub(super) fn new(local: Arc<Local>) -> Result<Self, String> {
        let chain = local.config.chain;
        let [checkpoints, transactions] =
            [checkpoints_topic(chain), transactions_topic(chain)].map(IdentTopic::new);
        // A node may listen on addresses that its operator would not want known.
        let identify = identify::Config::new(
            format!("/hammerhead/{chain}"),
            local.config.key.keypair().public(),
        )
        .with_agent_version(AGENT.into())
        .with_hide_listen_addrs(true)
        .with_cache_size(0);
        let protocols = Protocols {
            identify: identify::Behaviour::new(identify),
            ping: ping::Behaviour::default(),
            mesh: mesh(&local, [&checkpoints, &transactions])?,
        };
        Ok(Self { local, protocols, checkpoints, transactions, unjudged: FuturesUnordered::new() })
    }

    pub(super) fn publish(&mut self, checkpoint: Vec<u8>) {
        if let Err(error) = self.protocols.mesh.publish(self.checkpoints.hash(), checkpoint) {
            slog::debug!(self.local.config.logger, "checkpoint not published"; "cause" => %error);
        }
    }

    fn on_message(&mut self, from: PeerId, id: MessageId, message: gossipsub::Message) {
        let data = Bytes::from(message.data);
        let verdict = match data.first_chunk().filter(|_| data.len() <= MAX_PUBLIC_MESSAGE_BYTES) {
            // It may be another node's checkpoint, but this node passes on only its own.
            _ if message.topic != self.transactions.hash() => MessageAcceptance::Ignore,
            None => MessageAcceptance::Reject,
            Some(_) if self.unjudged.len() >= MAX_UNJUDGED_TRANSACTIONS => {
                MessageAcceptance::Ignore
            }
            Some(nonce) => {
                let transaction = Transaction::new(Nonce(*nonce), data.slice(nonce.len()..));
                let accepted = self.local.links.submit(transaction);
                return self
                    .unjudged
                    .push(accepted.map(move |accepted| (id, from, accepted)).boxed());
            }
        };
        self.protocols.mesh.report_message_validation_result(&id, &from, verdict);
    }

    pub(super) fn poll<E>(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ToSwarm<E, THandlerInEvent<Protocols>>> {
        loop {
            while let Poll::Ready(Some((id, from, accepted))) =
                self.unjudged.poll_next_unpin(context)
            {
                // A refusal may depend on the application's state, so it counts against nobody.
                let verdict =
                    if accepted { MessageAcceptance::Accept } else { MessageAcceptance::Ignore };
                self.protocols.mesh.report_message_validation_result(&id, &from, verdict);
            }
            match std::task::ready!(self.protocols.poll(context)) {
                ToSwarm::GenerateEvent(ProtocolsEvent::Mesh(gossipsub::Event::Message {
                    propagation_source,
                    message_id,
                    message,
                })) => self.on_message(propagation_source, message_id, message),
                ToSwarm::GenerateEvent(ProtocolsEvent::Ping(ping::Event {
                    peer,
                    connection,
                    result: Err(ping::Failure::Timeout | ping::Failure::Other { .. }),
                })) => {
                    let connection = CloseConnection::One(connection);
                    return Poll::Ready(ToSwarm::CloseConnection { peer_id: peer, connection });
                }
                ToSwarm::NotifyHandler { peer_id, handler, event } => {
                    return Poll::Ready(ToSwarm::NotifyHandler { peer_id, handler, event });
                }
                // Among the rest are dials, and nothing that a visitor says may cause one.
                _ => {}
            }
        }
    }
}
