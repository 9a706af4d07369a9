//! The multiaddrs that the transport understands.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::{fmt, io};

use hammerhead_protocol::Identity;
use libp2p::Multiaddr;
use libp2p::multiaddr::Protocol;

use super::key::identity_of;
use crate::{Contact, TransportError};

/// Checks that `address` is a host (`/ip4`, `/ip6`, `/dns`, `/dns4` or `/dns6`) followed by
/// `/tcp/PORT` or `/udp/PORT/quic-v1`, and perhaps by `/p2p/PEER_ID`. No name is looked up.
pub fn check_address(address: &str) -> Result<(), TransportError> {
    address.parse::<Address>().map(drop)
}

impl Contact {
    /// The node at `address`, which must end in `/p2p/PEER_ID`.
    pub fn at(address: &str) -> Result<Self, TransportError> {
        let identity = address.parse::<Address>()?.owner.ok_or_else(|| {
            TransportError(format!("{address:?} does not say who answers there: add /p2p/PEER_ID"))
        })?;
        Ok(Self { identity, addresses: vec![address.to_owned()] })
    }

    /// Checks each address, and that none ends in the peer id of another node.
    pub fn check(&self) -> Result<(), TransportError> {
        self.addresses.iter().try_for_each(|text| Address::of(&self.identity, text).map(drop))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Carrier {
    Tcp,
    Quic,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Host {
    Ip(IpAddr),
    Name(String),
    NameV4(String),
    NameV6(String),
}

/// An address whose host may still be a name.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Address {
    text: String,
    host: Host,
    carrier: Carrier,
    port: u16,
    /// Who answers there, if the address says.
    owner: Option<Identity>,
}

impl Address {
    fn read(text: &str) -> Option<Self> {
        let multiaddr: Multiaddr = text.parse().ok()?;
        let parts: Vec<_> = multiaddr.iter().collect();
        let (host, rest) = parts.split_first()?;
        let host = match host {
            Protocol::Ip4(ip) => Host::Ip((*ip).into()),
            Protocol::Ip6(ip) => Host::Ip((*ip).into()),
            Protocol::Dns(name) if !name.is_empty() => Host::Name(name.to_string()),
            Protocol::Dns4(name) if !name.is_empty() => Host::NameV4(name.to_string()),
            Protocol::Dns6(name) if !name.is_empty() => Host::NameV6(name.to_string()),
            _ => return None,
        };
        let (rest, owner) = match rest {
            [rest @ .., Protocol::P2p(peer_id)] => (rest, Some(identity_of(peer_id)?)),
            _ => (rest, None),
        };
        let (carrier, port) = match rest {
            [Protocol::Tcp(port)] => (Carrier::Tcp, *port),
            [Protocol::Udp(port), Protocol::QuicV1] => (Carrier::Quic, *port),
            _ => return None,
        };
        Some(Self { text: text.to_owned(), host, carrier, port, owner })
    }

    /// An address of the node `identity`.
    pub(super) fn of(identity: &Identity, text: &str) -> Result<Self, TransportError> {
        let address: Self = text.parse()?;
        match address.owner.filter(|owner| owner != identity) {
            Some(other) => Err(TransportError(format!(
                "{text:?} ends in the peer id of node {other:.16}, but is given for node {identity:.16}"
            ))),
            None => Ok(address),
        }
    }

    /// Where the address points now: at least one endpoint. Names go to the system's resolver,
    /// which honours the hosts file and needs no `resolv.conf`.
    pub(super) async fn resolve(&self) -> io::Result<Vec<Endpoint>> {
        let endpoint = |socket| Endpoint { socket, carrier: self.carrier };
        let (name, wanted): (_, fn(&SocketAddr) -> bool) = match &self.host {
            Host::Ip(ip) => return Ok(vec![endpoint(SocketAddr::new(*ip, self.port))]),
            Host::Name(name) => (name, |_| true),
            Host::NameV4(name) => (name, SocketAddr::is_ipv4),
            Host::NameV6(name) => (name, SocketAddr::is_ipv6),
        };
        let found = tokio::net::lookup_host((name.as_str(), self.port)).await?;
        let endpoints: Vec<_> = found.filter(wanted).map(endpoint).collect();
        if endpoints.is_empty() {
            return Err(io::Error::other("the name has no address of that IP version"));
        }
        Ok(endpoints)
    }
}

impl FromStr for Address {
    type Err = TransportError;

    fn from_str(text: &str) -> Result<Self, TransportError> {
        Self::read(text).ok_or_else(|| {
            TransportError(format!(
                "{text:?} is not a network address: write /ip4/192.0.2.1/tcp/7000 or \
                 /dns/node.example/udp/7000/quic-v1 (a host is /ip4, /ip6, /dns, /dns4 or /dns6)"
            ))
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.text.escape_debug())
    }
}

/// A resolved address.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Endpoint {
    pub(super) socket: SocketAddr,
    pub(super) carrier: Carrier,
}

impl Endpoint {
    pub(super) fn multiaddr(self) -> Multiaddr {
        let (host, port) = (Multiaddr::from(self.socket.ip()), self.socket.port());
        match self.carrier {
            Carrier::Tcp => host.with(Protocol::Tcp(port)),
            Carrier::Quic => host.with(Protocol::Udp(port)).with(Protocol::QuicV1),
        }
    }
}
