//! A connection from a stock libp2p peer, which is a *visitor*.
//!
//! The first stream of a connection shows what it is for. A node opens a link, and a visitor opens
//! identify, ping or gossipsub. Until then those protocols lie dormant, so two nodes never speak them.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures::channel::oneshot;
use futures::{FutureExt, future};
use libp2p::core::upgrade::DeniedUpgrade;
use libp2p::swarm::derive_prelude::Either;
use libp2p::swarm::handler::{ConnectionEvent, FullyNegotiatedInbound};
use libp2p::swarm::{
    ConnectionHandler, ConnectionHandlerEvent, SubstreamProtocol, THandler, THandlerOutEvent,
};
use tokio::time::{Instant, Sleep, sleep_until};

use super::Local;
use super::limits::{VISITOR_UNIT_BYTES, VISITOR_UNITS_PER_SECOND};
use super::peer::Connection;
use super::public::Protocols;
use super::session::Ended;

type Inner = THandler<Protocols>;
type InnerEvent = THandlerOutEvent<Protocols>;
type MeshEvent = THandlerOutEvent<libp2p::gossipsub::Behaviour>;

/// A visitor may send this much of its rate at once.
const BURST: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Purpose {
    Link,
    Visit,
    /// A visitor that is not admitted. It may identify and ping until the handshake times out.
    Glance,
}

/// What a connection is for, once that is known. All of its handlers share it.
pub(super) type SharedPurpose = Arc<OnceLock<Purpose>>;

pub(super) struct Visit {
    local: Arc<Local>,
    connection: Connection,
    purpose: SharedPurpose,
    inner: Inner,
    /// Its place among the guests. It resolves when that is taken away.
    seat: Option<oneshot::Receiver<()>>,
    /// When all that the visitor has sent would have passed at its rate.
    paid_until: Instant,
    pause: Option<Pin<Box<Sleep>>>,
}

impl Visit {
    pub(super) fn new(
        local: Arc<Local>,
        connection: Connection,
        purpose: SharedPurpose,
        inner: Inner,
    ) -> Self {
        Self {
            local,
            connection,
            purpose,
            inner,
            seat: None,
            paid_until: Instant::now(),
            pause: None,
        }
    }

    /// Stops reading from a visitor that is above its rate, which slows it down and loses nothing.
    fn charge(&mut self, event: &InnerEvent) {
        let mut units = 1;
        if let Either::Right(MeshEvent::Message { rpc, invalid_messages }) = event {
            let messages = rpc.messages.iter().chain(invalid_messages.iter().map(|(each, _)| each));
            units = messages
                .map(|each| 1 + each.raw_protobuf_len() / VISITOR_UNIT_BYTES)
                .sum::<usize>()
                .max(1)
                + rpc.control_msgs.len();
        }
        let (now, unit) = (Instant::now(), Duration::from_secs(1) / VISITOR_UNITS_PER_SECOND);
        self.paid_until = self.paid_until.max(now) + unit * units as u32;
        if self.paid_until > now + BURST {
            self.pause = Some(Box::pin(sleep_until(self.paid_until - BURST)));
        }
    }
}

impl ConnectionHandler for Visit {
    type FromBehaviour = <Inner as ConnectionHandler>::FromBehaviour;
    type ToBehaviour = Result<InnerEvent, Ended>;
    type InboundProtocol = Either<<Inner as ConnectionHandler>::InboundProtocol, DeniedUpgrade>;
    type OutboundProtocol = <Inner as ConnectionHandler>::OutboundProtocol;
    type InboundOpenInfo = Option<<Inner as ConnectionHandler>::InboundOpenInfo>;
    type OutboundOpenInfo = <Inner as ConnectionHandler>::OutboundOpenInfo;

    /// libp2p asks this whenever the connection wakes, so a link is spared the long answer.
    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol, Self::InboundOpenInfo> {
        if self.purpose.get() == Some(&Purpose::Link) {
            return SubstreamProtocol::new(Either::Right(DeniedUpgrade), None);
        }
        self.inner.listen_protocol().map_upgrade(Either::Left).map_info(Some)
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<
        ConnectionHandlerEvent<Self::OutboundProtocol, Self::OutboundOpenInfo, Self::ToBehaviour>,
    > {
        let Some(purpose @ (Purpose::Visit | Purpose::Glance)) = self.purpose.get().copied() else {
            return Poll::Pending;
        };
        if self.seat.take_if(|seat| seat.poll_unpin(context).is_ready()).is_some() {
            return Poll::Ready(ConnectionHandlerEvent::NotifyBehaviour(Err(Ended)));
        }
        loop {
            if let Some(pause) = &mut self.pause {
                ready!(pause.poll_unpin(context));
                self.pause = None;
            }
            let event = ready!(self.inner.poll(context));
            if let ConnectionHandlerEvent::NotifyBehaviour(event) = &event {
                self.charge(event);
                if purpose == Purpose::Glance && event.is_right() {
                    continue;
                }
            }
            return Poll::Ready(event.map_custom(Ok));
        }
    }

    fn on_behaviour_event(&mut self, event: Self::FromBehaviour) {
        self.inner.on_behaviour_event(event);
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<
            Self::InboundProtocol,
            Self::OutboundProtocol,
            Self::InboundOpenInfo,
            Self::OutboundOpenInfo,
        >,
    ) {
        let event = match event {
            ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound {
                protocol: future::Either::Left(protocol),
                info: Some(info),
            }) => {
                self.purpose.get_or_init(|| {
                    self.seat = self.local.links.seat_visitor(&self.connection);
                    if self.seat.is_some() { Purpose::Visit } else { Purpose::Glance }
                });
                ConnectionEvent::FullyNegotiatedInbound(FullyNegotiatedInbound { protocol, info })
            }
            ConnectionEvent::FullyNegotiatedOutbound(stream) => {
                ConnectionEvent::FullyNegotiatedOutbound(stream)
            }
            ConnectionEvent::DialUpgradeError(error) => ConnectionEvent::DialUpgradeError(error),
            ConnectionEvent::LocalProtocolsChange(change) => {
                ConnectionEvent::LocalProtocolsChange(change)
            }
            // None of the protocols has a use for the rest.
            _ => return,
        };
        self.inner.on_connection_event(event);
    }
}
