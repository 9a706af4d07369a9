//! What a node's addresses mean for the machine that it runs on.
//!
//! A file may hold any address that is well formed. `keygen` and `check` go further, and ask
//! whether a peer could really dial it.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::str::FromStr;

use anyhow::{Context, ensure};
use hammerhead_net::check_address;

const MAX_NAME_BYTES: usize = 253;
const MAX_LABEL_BYTES: usize = 63;

#[derive(Debug, Clone, PartialEq, Eq)]
enum Host {
    Ip(IpAddr),
    /// With the IP versions that it may resolve to.
    Name {
        name: String,
        v4: bool,
        v6: bool,
    },
}

/// A multiaddr of the kind that the transport takes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Address {
    text: String,
    host: Host,
    pub(crate) port: u16,
    pub(crate) is_tcp: bool,
}

impl FromStr for Address {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        check_address(text)?;
        let parts: Vec<&str> = text.split('/').collect();
        let [_, kind, host, carrier, port, ..] = parts[..] else {
            anyhow::bail!("{text:?} lacks a host or a port");
        };
        let host = match kind {
            "ip4" | "ip6" => Host::Ip(host.parse()?),
            _ => Host::Name { name: host.to_owned(), v4: kind != "dns6", v6: kind != "dns4" },
        };
        Ok(Self { text: text.to_owned(), host, port: port.parse()?, is_tcp: carrier == "tcp" })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.text)
    }
}

impl Address {
    /// Reads an address that others are to dial, and fails if they could not.
    pub(crate) fn dialable(text: &str) -> anyhow::Result<Self> {
        let address: Self = text.parse()?;
        ensure!(address.port != 0, "nobody can dial port 0; give the port that peers are to use");
        match &address.host {
            Host::Ip(ip) => check_dialable(*ip)?,
            Host::Name { name, .. } => check_name(name)?,
        }
        Ok(address)
    }

    /// Where to listen so that peers can dial this. A public address may belong to a router, so
    /// only its port is of use. A name may resolve to either IP version, now or later.
    pub(crate) fn listeners(&self) -> Vec<String> {
        let (v4, v6) = (Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into());
        let ips: Vec<IpAddr> = match &self.host {
            Host::Ip(ip) if ip.is_loopback() => vec![*ip],
            Host::Ip(ip) => vec![if ip.is_ipv4() { v4 } else { v6 }],
            Host::Name { name, v4: has_v4, v6: has_v6 } => {
                let is_local = name.trim_end_matches('.').eq_ignore_ascii_case("localhost");
                let local = (Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into());
                let (v4, v6) = if is_local { local } else { (v4, v6) };
                let wants_v6 = *has_v6 && (!has_v4 || machine_has_ipv6());
                has_v4.then_some(v4).into_iter().chain(wants_v6.then_some(v6)).collect()
            }
        };
        let port = self.port;
        let listener = |ip: IpAddr| {
            let version = if ip.is_ipv4() { "ip4" } else { "ip6" };
            match self.is_tcp {
                true => format!("/{version}/{ip}/tcp/{port}"),
                false => format!("/{version}/{ip}/udp/{port}/quic-v1"),
            }
        };
        ips.into_iter().map(listener).collect()
    }

    /// Whether a node that listens here takes the socket at `other` too.
    pub(crate) fn collides_with(&self, other: SocketAddr) -> bool {
        let overlaps =
            |ip: IpAddr| ip == other.ip() || ip.is_unspecified() || other.ip().is_unspecified();
        self.is_tcp
            && self.port == other.port()
            && matches!(self.host, Host::Ip(ip) if overlaps(ip))
    }

    /// Where it points now: at least one socket. This may block.
    pub(crate) fn resolve(&self) -> anyhow::Result<Vec<SocketAddr>> {
        let (name, v4, v6) = match &self.host {
            Host::Ip(ip) => return Ok(vec![SocketAddr::new(*ip, self.port)]),
            Host::Name { name, v4, v6 } => (name.as_str(), *v4, *v6),
        };
        let found = (name, self.port).to_socket_addrs().context("the name does not resolve")?;
        let found: Vec<_> = found.filter(|socket| if socket.is_ipv4() { v4 } else { v6 }).collect();
        ensure!(!found.is_empty(), "the name has no address of that IP version");
        Ok(found)
    }

    /// Fails if a node could not listen here now.
    pub(crate) fn try_listening(&self) -> anyhow::Result<()> {
        let socket = self.resolve()?[0];
        let bound: io::Result<()> = if self.is_tcp {
            TcpListener::bind(socket).map(drop)
        } else {
            UdpSocket::bind(socket).map(drop)
        };
        Ok(bound?)
    }
}

fn machine_has_ipv6() -> bool {
    UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok()
}

pub(crate) fn check_dialable(ip: IpAddr) -> anyhow::Result<()> {
    let instead = "give the address or the name by which peers reach the machine";
    ensure!(!ip.is_unspecified(), "{ip} is for listening, and nobody can dial it; {instead}");
    ensure!(!ip.is_multicast() && ip != Ipv4Addr::BROADCAST, "{ip} is not one machine; {instead}");
    if let IpAddr::V6(ip) = ip {
        ensure!(!ip.is_unicast_link_local(), "{ip} holds only within one link; {instead}");
        if let Some(v4) = ip.to_ipv4_mapped() {
            anyhow::bail!("{ip} stands for an IPv4 address; write /ip4/{v4}");
        }
    }
    Ok(())
}

fn check_name(name: &str) -> anyhow::Result<()> {
    if let Ok(ip) = name.trim_matches(['[', ']']).parse::<IpAddr>() {
        let version = if ip.is_ipv4() { "ip4" } else { "ip6" };
        anyhow::bail!("{name} is not a name; write /{version}/{ip}");
    }
    let is_label = |label: &str| {
        (1..=MAX_LABEL_BYTES).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    ensure!(
        name.len() <= MAX_NAME_BYTES
            && name.strip_suffix('.').unwrap_or(name).split('.').all(is_label),
        "{name:?} is not a host's name, which holds ASCII letters, digits, hyphens and dots"
    );
    Ok(())
}
