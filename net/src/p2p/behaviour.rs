//! Gives each connection its handlers, and closes those that are done or too many.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Instant;

use futures::channel::oneshot;
use libp2p::core::Endpoint;
use libp2p::core::transport::PortUse;
use libp2p::swarm::derive_prelude::Either;
use libp2p::swarm::{
    CloseConnection, ConnectionDenied, ConnectionHandler, ConnectionHandlerSelect, ConnectionId,
    FromSwarm, NetworkBehaviour, THandler, THandlerInEvent, THandlerOutEvent, ToSwarm,
};
use libp2p::{Multiaddr, PeerId};

use super::Local;
use super::gossip::Gossip;
use super::key::identity_of;
use super::limits::{MAX_CONTACT_HANDSHAKES, MAX_STRANGER_HANDSHAKES};
use super::peer::Connection;
use super::public::{Protocols, Public};
use super::session::{Ended, Session};
use super::visit::{Purpose, Visit};

pub(super) struct Behaviour {
    local: Arc<Local>,
    public: Public,
    /// Connections that carry no link yet, oldest first.
    handshakes: VecDeque<(PeerId, Connection)>,
    closing: VecDeque<(PeerId, ConnectionId)>,
}

impl Behaviour {
    pub(super) fn new(local: Arc<Local>) -> Result<Self, String> {
        let public = Public::new(local.clone())?;
        Ok(Self { local, public, handshakes: VecDeque::new(), closing: VecDeque::new() })
    }

    pub(super) fn publish(&mut self, checkpoint: Vec<u8>) {
        self.public.publish(checkpoint);
    }

    fn start(
        &mut self,
        id: ConnectionId,
        peer_id: PeerId,
        dialled: bool,
        public: impl FnOnce(&mut Protocols) -> Result<THandler<Protocols>, ConnectionDenied>,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        let remote = identity_of(&peer_id).ok_or_else(|| ConnectionDenied::new("not Ed25519"))?;
        let connection = Connection { id, remote, dialled, opened: Instant::now() };
        let (linked, on_link) = oneshot::channel();
        let purpose = Arc::new(if dialled { Purpose::Link.into() } else { OnceLock::new() });
        let gossip = Gossip::new(self.local.clone(), peer_id, id, purpose.clone(), on_link)?;
        let public = public(&mut self.public.protocols)?;
        let visit = Visit::new(self.local.clone(), connection, purpose.clone(), public);
        self.make_room(&connection);
        self.handshakes.push_back((peer_id, connection));
        Ok(Session::new(self.local.clone(), connection, purpose, linked)
            .select(gossip)
            .select(visit))
    }

    /// Strangers compete only with each other, and a contact only with itself. The oldest gives
    /// way, so a stalled handshake cannot hold its place.
    fn make_room(&mut self, newcomer: &Connection) {
        let links = &self.local.links;
        self.handshakes.retain(|(_, connection)| !links.is_carried_by(connection));
        let contact = links.is_contact(&newcomer.remote);
        let limit = if contact { MAX_CONTACT_HANDSHAKES } else { MAX_STRANGER_HANDSHAKES };
        let is_rival = |(_, other): &(PeerId, Connection)| {
            if contact { other.remote == newcomer.remote } else { !links.is_contact(&other.remote) }
        };
        if self.handshakes.iter().filter(|other| is_rival(other)).count() >= limit
            && let Some(oldest) = self.handshakes.iter().position(is_rival)
            && let Some((peer_id, connection)) = self.handshakes.remove(oldest)
        {
            self.closing.push_back((peer_id, connection.id));
        }
    }
}

impl NetworkBehaviour for Behaviour {
    type ConnectionHandler =
        ConnectionHandlerSelect<ConnectionHandlerSelect<Session, Gossip>, Visit>;
    type ToSwarm = Infallible;

    fn handle_established_inbound_connection(
        &mut self,
        id: ConnectionId,
        peer_id: PeerId,
        local: &Multiaddr,
        remote: &Multiaddr,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.start(id, peer_id, false, |public| {
            public.handle_established_inbound_connection(id, peer_id, local, remote)
        })
    }

    fn handle_established_outbound_connection(
        &mut self,
        id: ConnectionId,
        peer_id: PeerId,
        address: &Multiaddr,
        role: Endpoint,
        port: PortUse,
    ) -> Result<THandler<Self>, ConnectionDenied> {
        self.start(id, peer_id, true, |public| {
            public.handle_established_outbound_connection(id, peer_id, address, role, port)
        })
    }

    fn on_swarm_event(&mut self, event: FromSwarm) {
        self.public.protocols.on_swarm_event(event);
        if let FromSwarm::ConnectionClosed(closed) = event {
            self.handshakes.retain(|(_, connection)| connection.id != closed.connection_id);
        }
    }

    fn on_connection_handler_event(
        &mut self,
        peer_id: PeerId,
        id: ConnectionId,
        event: THandlerOutEvent<Self>,
    ) {
        match event {
            Either::Right(Ok(event)) => {
                self.public.protocols.on_connection_handler_event(peer_id, id, event)
            }
            Either::Left(Either::Left(Ended)) | Either::Right(Err(Ended)) => {
                self.closing.push_back((peer_id, id))
            }
        }
    }

    /// The swarm polls again after each of the calls above, so `closing` needs no waker.
    fn poll(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<ToSwarm<Infallible, THandlerInEvent<Self>>> {
        let Some((peer_id, id)) = self.closing.pop_front() else {
            return self.public.poll(context).map(|action| action.map_in(Either::Right));
        };
        Poll::Ready(ToSwarm::CloseConnection { peer_id, connection: CloseConnection::One(id) })
    }
}
