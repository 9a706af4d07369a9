//! The life of one connection, run within that connection's task.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures::channel::{mpsc, oneshot};
use futures::future::{BoxFuture, Fuse};
use futures::{FutureExt, StreamExt};
use libp2p::core::upgrade::ReadyUpgrade;
use libp2p::swarm::handler::ConnectionEvent;
use libp2p::swarm::{ConnectionHandler, ConnectionHandlerEvent, SubstreamProtocol};
use libp2p::{Stream, StreamProtocol};

use super::limits::HANDSHAKE_TIMEOUT;
use super::peer::{Connection, Peer};
use super::visit::{Purpose, SharedPurpose};
use super::{Local, handshake, lanes};
use crate::Lane;

/// It names no version, so that any two releases get as far as the handshake.
const PROTOCOL: StreamProtocol = StreamProtocol::new("/hammerhead/link");
/// The dialler opens one after the other: for the handshake and pings, then for each lane.
const STREAMS: usize = 3;

/// The session is over, and its connection should be closed.
#[derive(Debug)]
pub(super) struct Ended;

/// Runs a session, and supplies it with its streams.
pub(super) struct Session {
    life: Fuse<BoxFuture<'static, ()>>,
    streams: mpsc::Sender<Stream>,
    purpose: SharedPurpose,
    dialled: bool,
    requested: usize,
    opened: usize,
}

impl Session {
    /// The peer goes to `on_link` once the handshake has passed.
    pub(super) fn new(
        local: Arc<Local>,
        connection: Connection,
        purpose: SharedPurpose,
        on_link: oneshot::Sender<Arc<Peer>>,
    ) -> Self {
        let (streams, supply) = mpsc::channel(STREAMS);
        let life = async move {
            let Err(cause) = live(&local, connection, supply, on_link).await;
            slog::debug!(local.config.logger, "session ended";
                "peer" => ?connection.remote, "cause" => %cause);
        };
        let dialled = connection.dialled;
        Self { life: life.boxed().fuse(), streams, purpose, dialled, requested: 0, opened: 0 }
    }

    fn supply(&mut self, stream: Stream) {
        if *self.purpose.get_or_init(|| Purpose::Link) != Purpose::Link {
            return;
        }
        self.opened += 1;
        if self.opened > STREAMS || self.streams.try_send(stream).is_err() {
            self.streams.close_channel();
        }
    }
}

async fn live(
    local: &Local,
    connection: Connection,
    mut streams: mpsc::Receiver<Stream>,
    on_link: oneshot::Sender<Arc<Peer>>,
) -> io::Result<Infallible> {
    let missing = || io::Error::other("the peer did not open a link's streams");
    let start = async {
        let mut control = streams.next().await.ok_or_else(missing)?;
        let linked = handshake::shake(local, connection, &mut control).await?;
        let urgent = streams.next().await.ok_or_else(missing)?;
        let bulk = streams.next().await.ok_or_else(missing)?;
        io::Result::Ok((linked, control, urgent, bulk))
    };
    let (linked, control, urgent, bulk) = tokio::time::timeout(HANDSHAKE_TIMEOUT, start).await??;
    let peer = &linked.peer;
    on_link.send(peer.clone()).map_err(|_| io::Error::other("the connection is closing"))?;
    tokio::select! {
        biased;
        () = peer.dismissed() => Err(io::Error::other("replaced, or no longer admitted")),
        failure = lanes::carry(local, peer, Lane::Urgent, urgent) => failure,
        failure = lanes::carry(local, peer, Lane::Bulk, bulk) => failure,
        failure = lanes::watch(peer, control) => failure,
    }
}

impl ConnectionHandler for Session {
    type FromBehaviour = Infallible;
    type ToBehaviour = Ended;
    type InboundProtocol = ReadyUpgrade<StreamProtocol>;
    type OutboundProtocol = ReadyUpgrade<StreamProtocol>;
    type InboundOpenInfo = ();
    type OutboundOpenInfo = ();

    fn listen_protocol(&self) -> SubstreamProtocol<Self::InboundProtocol> {
        SubstreamProtocol::new(ReadyUpgrade::new(PROTOCOL), ())
    }

    fn connection_keep_alive(&self) -> bool {
        true
    }

    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ConnectionHandlerEvent<Self::OutboundProtocol, (), Ended>> {
        if self.purpose.get() == Some(&Purpose::Visit) {
            return Poll::Pending;
        }
        if self.dialled && self.requested == self.opened && self.requested < STREAMS {
            self.requested += 1;
            let protocol = self.listen_protocol();
            return Poll::Ready(ConnectionHandlerEvent::OutboundSubstreamRequest { protocol });
        }
        self.life.poll_unpin(context).map(|()| ConnectionHandlerEvent::NotifyBehaviour(Ended))
    }

    fn on_behaviour_event(&mut self, event: Infallible) {
        match event {}
    }

    fn on_connection_event(
        &mut self,
        event: ConnectionEvent<Self::InboundProtocol, Self::OutboundProtocol>,
    ) {
        match event {
            ConnectionEvent::FullyNegotiatedOutbound(stream) => self.supply(stream.protocol),
            ConnectionEvent::FullyNegotiatedInbound(stream) if !self.dialled => {
                self.supply(stream.protocol);
            }
            ConnectionEvent::DialUpgradeError(_) => self.streams.close_channel(),
            _ => {}
        }
    }
}
