//! TCP with TLS or Noise and yamux, and QUIC, with bounds on what an unknown caller can hold.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, UdpSocket};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use libp2p::core::muxing::{StreamMuxer, StreamMuxerBox, StreamMuxerEvent, StreamMuxerExt};
use libp2p::core::transport::{Boxed, DialOpts, ListenerId, TransportError, TransportEvent};
use libp2p::core::upgrade::Version;
use libp2p::identity::Keypair;
use libp2p::multiaddr::Protocol;
use libp2p::{Multiaddr, PeerId, Transport, quic, tcp, yamux};
use tokio::net::TcpSocket;

use super::address::{Carrier, Endpoint};
use super::buffered::Buffered;
use super::limits::{
    HANDSHAKE_TIMEOUT, MAX_SILENT_INTERVALS, MAX_STREAMS, MAX_UNIDENTIFIED, PING_INTERVAL,
    QUIC_CONNECTION_WINDOW_BYTES, QUIC_STREAM_WINDOW_BYTES,
};
use super::security::Security;

type Identified = (PeerId, StreamMuxerBox);

pub(super) fn build(keypair: &Keypair) -> io::Result<Boxed<Identified>> {
    let mut yamux = yamux::Config::default();
    yamux.set_max_num_streams(MAX_STREAMS);
    let tcp = tcp::tokio::Transport::new(tcp::Config::new().nodelay(true))
        .map(|socket, _| Buffered::new(socket))
        .upgrade(Version::V1)
        .authenticate(Security::new(keypair)?)
        .multiplex(yamux)
        .timeout(HANDSHAKE_TIMEOUT)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(Abrupt(muxer))));

    let mut quic = quic::Config::new(keypair);
    quic.handshake_timeout = HANDSHAKE_TIMEOUT;
    // Pings decide when a peer is dead. This is only a backstop.
    quic.max_idle_timeout = 3 * MAX_SILENT_INTERVALS * PING_INTERVAL.as_millis() as u32;
    quic.max_concurrent_stream_limit = MAX_STREAMS as u32;
    quic.max_stream_data = QUIC_STREAM_WINDOW_BYTES;
    quic.max_connection_data = QUIC_CONNECTION_WINDOW_BYTES;
    let quic = quic::tokio::Transport::new(quic)
        .map(|(peer, muxer), _| (peer, StreamMuxerBox::new(Abrupt(muxer))));

    let sockets = tcp.or_transport(quic).map(|either, _| either.into_inner());
    Ok(Transport::boxed(Lobby { sockets: Transport::boxed(sockets), waiting: VecDeque::new() }))
}

/// Fails if something listens at `endpoint`. libp2p would share a TCP port without a word, as it
/// sets `SO_REUSEPORT`. Connections left by a killed process do not count.
pub(super) fn check_free(endpoint: Endpoint) -> io::Result<()> {
    let address = endpoint.socket;
    if endpoint.carrier == Carrier::Quic {
        return UdpSocket::bind(address).map(drop);
    }
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)
}

/// Bounds the incoming connections that have not proved an identity. Turning newcomers away would
/// let idle sockets lock members out, so the oldest of the busiest host gives way instead.
struct Lobby {
    sockets: Boxed<Identified>,
    /// Oldest first. Dropping a sender ends its connection.
    waiting: VecDeque<(Option<IpAddr>, oneshot::Sender<()>)>,
}

impl Lobby {
    fn seat(&mut self, caller: &Multiaddr) -> oneshot::Receiver<()> {
        self.waiting.retain(|(_, seat)| !seat.is_canceled());
        if self.waiting.len() >= MAX_UNIDENTIFIED {
            let mut seats = HashMap::<_, usize>::new();
            self.waiting.iter().for_each(|(host, _)| *seats.entry(*host).or_default() += 1);
            let most = seats.values().max();
            let oldest = self.waiting.iter().position(|(host, _)| seats.get(host) == most);
            self.waiting.remove(oldest.unwrap_or_default());
        }
        let host = match caller.iter().next() {
            Some(Protocol::Ip4(ip)) => Some(ip.into()),
            Some(Protocol::Ip6(ip)) => Some(ip.into()),
            _ => None,
        };
        let (seat, evicted) = oneshot::channel();
        self.waiting.push_back((host, seat));
        evicted
    }
}

impl Transport for Lobby {
    type Output = Identified;
    type Error = io::Error;
    type ListenerUpgrade = BoxFuture<'static, io::Result<Identified>>;
    type Dial = <Boxed<Identified> as Transport>::Dial;

    fn listen_on(
        &mut self,
        id: ListenerId,
        at: Multiaddr,
    ) -> Result<(), TransportError<io::Error>> {
        self.sockets.listen_on(id, at)
    }

    fn remove_listener(&mut self, id: ListenerId) -> bool {
        self.sockets.remove_listener(id)
    }

    fn dial(
        &mut self,
        to: Multiaddr,
        how: DialOpts,
    ) -> Result<Self::Dial, TransportError<io::Error>> {
        self.sockets.dial(to, how)
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<TransportEvent<Self::ListenerUpgrade, io::Error>> {
        let event = ready!(Pin::new(&mut self.sockets).poll(context));
        let TransportEvent::Incoming { send_back_addr, .. } = &event else {
            return Poll::Ready(event);
        };
        let evicted = self.seat(send_back_addr);
        Poll::Ready(event.map_upgrade(|upgrade| {
            async {
                tokio::select! {
                    identified = upgrade => identified,
                    _ = evicted => Err(io::Error::other("too many unidentified connections")),
                }
            }
            .boxed()
        }))
    }
}

/// Closes without waiting for the peer, which if frozen would hold the socket for ever.
struct Abrupt<M>(M);

impl<M: StreamMuxer + Unpin> StreamMuxer for Abrupt<M> {
    type Substream = M::Substream;
    type Error = M::Error;

    fn poll_inbound(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Result<M::Substream, M::Error>> {
        self.0.poll_inbound_unpin(context)
    }

    fn poll_outbound(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Result<M::Substream, M::Error>> {
        self.0.poll_outbound_unpin(context)
    }

    fn poll_close(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Result<(), M::Error>> {
        match self.0.poll_close_unpin(context) {
            Poll::Pending => Poll::Ready(Ok(())),
            closed => closed,
        }
    }

    fn poll(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Result<StreamMuxerEvent, M::Error>> {
        self.0.poll_unpin(context)
    }
}
