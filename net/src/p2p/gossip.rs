//! Broadcasts: one gossipsub router for each connection, run within that connection's task.
//!
//! A router shared by all peers queues a copy of each payload for each of them, bounds its queues
//! by count alone, and announces subscriptions only on the first connection to a peer. One that
//! knows a single connection has nobody to relay to, shares no cache between peers, and can be fed
//! from a queue that is bounded in bytes.

use std::convert::Infallible;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures::channel::oneshot;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, future};
use libp2p::core::ConnectedPoint;
use libp2p::core::upgrade::DeniedUpgrade;
use libp2p::gossipsub::{
    self, IdentTopic, IdentityTransform, MessageAuthenticity, MessageId, PublishError,
    ValidationMode, Version, WhitelistSubscriptionFilter,
};
use libp2p::swarm::behaviour::ConnectionEstablished;
use libp2p::swarm::derive_prelude::Either;
use libp2p::swarm::handler::{ConnectionEvent, FullyNegotiatedInbound};
use libp2p::swarm::{
    ConnectionDenied, ConnectionHandler, ConnectionHandlerEvent, ConnectionId, FromSwarm,
    NetworkBehaviour, SubstreamProtocol, THandler, THandlerOutEvent,
};
use libp2p::{Multiaddr, PeerId};
use tokio::time::Sleep;

use super::Local;
use super::limits::GOSSIP_QUEUE_FRAMES;
use super::peer::{Peer, Role};
use super::visit::{Purpose, SharedPurpose};

const TOPIC: &str = "hammerhead";
/// The receiver measures its whole buffer: the envelope, and up to 8 KiB of the next message.
const ENVELOPE_BYTES: usize = 16 << 10;
/// For the router's timers, which have no work here.
const NEVER: Duration = Duration::from_secs(365 * 24 * 60 * 60);
/// The router does not say when its full queue has room again, so it is retried after a pause.
const MIN_RETRY_PAUSE: Duration = Duration::from_millis(1);
const MAX_RETRY_PAUSE: Duration = Duration::from_millis(32);

type Router = gossipsub::Behaviour<IdentityTransform, WhitelistSubscriptionFilter>;
type Wire = THandler<Router>;
type WireEvent = THandlerOutEvent<Router>;

fn router(max_frame_bytes: usize) -> Result<Router, ConnectionDenied> {
    // Ids never leave the node. Counting makes each message new without reading its payload.
    let count = AtomicU64::new(0);
    let config = gossipsub::ConfigBuilder::default()
        .protocol_id("/meshsub/1.1.0", Version::V1_1)
        .validation_mode(ValidationMode::Anonymous)
        .message_id_fn(move |_| {
            MessageId::new(&count.fetch_add(1, Ordering::Relaxed).to_be_bytes())
        })
        .duplicate_cache_time(Duration::ZERO)
        .history_length(0)
        .history_gossip(0)
        .mesh_outbound_min(0)
        .mesh_n_low(0)
        .mesh_n(0)
        .mesh_n_high(0)
        .flood_publish(true)
        .heartbeat_interval(NEVER)
        .publish_queue_duration(NEVER)
        .connection_handler_queue_len(GOSSIP_QUEUE_FRAMES)
        .max_transmit_size(max_frame_bytes.saturating_add(ENVELOPE_BYTES))
        .build()
        .map_err(ConnectionDenied::new)?;
    let topic = IdentTopic::new(TOPIC);
    let filter = WhitelistSubscriptionFilter([topic.hash()].into());
    let mut router =
        Router::new_with_subscription_filter(MessageAuthenticity::Anonymous, config, filter)
            .map_err(ConnectionDenied::new)?;
    router.subscribe(&topic).map_err(ConnectionDenied::new)?;
    Ok(router)
}

/// Sends and takes the broadcasts of one connection.
pub(super) struct Gossip {
    local: Arc<Local>,
    peer_id: PeerId,
    connection_id: ConnectionId,
    purpose: SharedPurpose,
    router: Router,
    wire: Wire,
    on_link: futures::future::Fuse<oneshot::Receiver<Arc<Peer>>>,
    peer: Option<Arc<Peer>>,
    /// The oldest frame, which the router could not take yet, and when to offer it again.
    held: Option<(Bytes, Pin<Box<Sleep>>)>,
    pause: Duration,
    /// What the peer sends, until that stream ends or cannot be decoded. It is read here and not by
    /// `wire`, which would keep such an end to itself.
    inbound: Option<BoxStream<'static, Option<WireEvent>>>,
    has_opened_stream: bool,
}

impl Gossip {
    /// Nothing is read or written until `on_link` yields the peer.
    pub(super) fn new(
        local: Arc<Local>,
        peer_id: PeerId,
        connection_id: ConnectionId,
        purpose: SharedPurpose,
        on_link: oneshot::Receiver<Arc<Peer>>,
    ) -> Result<Self, ConnectionDenied> {
        let mut router = router(local.config.max_frame_bytes)?;
        // Addresses and direction matter only to scoring and the mesh, which are off.
        let nowhere = Multiaddr::empty();
        let wire = router.handle_established_inbound_connection(
            connection_id,
            peer_id,
            &nowhere,
            &nowhere,
        )?;
        let endpoint =
            &ConnectedPoint::Listener { local_addr: nowhere.clone(), send_back_addr: nowhere };
        router.on_swarm_event(FromSwarm::ConnectionEstablished(ConnectionEstablished {
            peer_id,
            connection_id,
            endpoint,
            failed_addresses: &[],
            other_established: 0,
        }));
        Ok(Self {
            local,
            peer_id,
            connection_id,
            purpose,
            router,
            wire,
            on_link: on_link.fuse(),
            peer: None,
            held: None,
            pause: MIN_RETRY_PAUSE,
            inbound: None,
            has_opened_stream: false,
        })
    }

    /// Payloads go straight to the inbox, since the router would only copy them. Of the rest it
    /// gets subscriptions, but no control messages: they would let a peer grow its tables.
    fn receive(&mut self, peer: &Peer, mut event: WireEvent, context: &mut Context<'_>) {
        peer.hear();
        if let WireEvent::Message { rpc, invalid_messages } = &mut event {
            for message in rpc.messages.drain(..) {
                let fits = message.data.len() <= self.local.config.max_frame_bytes;
                if fits && message.topic.as_str() == TOPIC && peer.role() == Some(Role::Validator) {
                    self.local.links.deliver(peer, message.data.into());
                }
            }
            if rpc.subscriptions.is_empty() {
                return;
            }
            rpc.control_msgs.clear();
            invalid_messages.clear();
        }
        self.router.on_connection_handler_event(self.peer_id, self.connection_id, event);
        while self.router.poll(context).is_ready() {}
    }

    /// Offers the router the oldest waiting frame.
    fn poll_publish(&mut self, peer: &Peer, context: &mut Context<'_>) -> Poll<()> {
        if let Some((_, retry)) = &mut self.held {
            ready!(retry.poll_unpin(context));
        }
        let frame = match self.held.take() {
            Some((frame, _)) => frame,
            None => ready!(peer.broadcasts.poll_pop(context)),
        };
        match self.router.publish(IdentTopic::new(TOPIC), frame.to_vec()) {
            Ok(_) => self.pause = MIN_RETRY_PAUSE,
            Err(PublishError::AllQueuesFull(_) | PublishError::NoPeersSubscribedToTopic) => {
                self.held = Some((frame, Box::pin(tokio::time::sleep(self.pause))));
                self.pause = (2 * self.pause).min(MAX_RETRY_PAUSE);
            }
            Err(error) => {
                slog::debug!(self.local.config.logger, "broadcast dropped"; "cause" => %error);
            }
        }
        Poll::Ready(())
    }
}

impl ConnectionHandler for Gossip {
    type FromBehaviour = Infallible;
    type ToBehaviour = Infallible;
    type InboundProtocol = <Wire as ConnectionHandler>::InboundProtocol;
    type OutboundProtocol = <Wire as ConnectionHandler>::OutboundProtocol;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = ();

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        // A visitor's gossipsub goes by the same name, and is for the swarm's own router.
        if self.purpose.get() == Some(&Purpose::Link) {
            self.wire.listen_protocol()
        } else {
            SubstreamProtocol::new(Either::Right(DeniedUpgrade), ())
        }
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, (), Infallible>> {
        if let Poll::Ready(linked) = self.on_link.poll_unpin(context) {
            self.peer = linked.ok();
        }
        let Some(peer) = self.peer.clone() else { return Poll::Pending };
        // A broken stream has lost broadcasts, while pings would keep the link up. A new link makes
        // the actors send again what they must.
        while let Some(Poll::Ready(next)) =
            self.inbound.as_mut().map(|stream| stream.poll_next_unpin(context))
        {
            match next.flatten() {
                Some(event) => self.receive(&peer, event, context),
                None => {
                    self.inbound = None;
                    peer.dismiss();
                }
            }
        }
        loop {
            match self.wire.poll(context) {
                Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(event)) => {
                    self.receive(&peer, event, context);
                }
                Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol }) => {
                    if std::mem::replace(&mut self.has_opened_stream, true) {
                        peer.dismiss();
                    }
                    return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest {
                        protocol,
                    });
                }
                Poll::Ready(_) => {}
                Poll::Pending => ready!(self.poll_publish(&peer, context)),
            }
        }
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<Self::InboundProtocol, Self::OutboundProtocol>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol: future::Either::Left((stream, _)),
                ..
            }) => self.inbound = Some(stream.map(Result::ok).boxed()),
            // Five of these would make `wire` give up on sending, too.
            ConnectionEvent::ListenUpgradeError(_) => {}
            other => self.wire.on_connection_event(other),
        }
    }
}
