//! Loopback ports for a local network.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

/// Below the ports that systems give to outgoing connections, which could take one at any moment.
const SEARCHED: Range<u16> = 10_000..32_000;
/// One for peers, one for clients, and one that marks the block as taken.
const BLOCK: u16 = 3;
/// How far apart validators are when they count from a base port.
pub(super) const STRIDE: usize = 10;

/// One validator's ports.
#[derive(Debug, Clone, Copy)]
pub(super) struct Ports {
    first: u16,
}

impl Ports {
    /// `None` if they do not all fit.
    pub(super) fn from_base(base: u16, validators: usize) -> Option<Vec<Self>> {
        let fits = base > 0 && u16::try_from(usize::from(base) + STRIDE * validators - 1).is_ok();
        let firsts = (base..=u16::MAX).step_by(STRIDE).take(validators);
        fits.then(|| firsts.map(|first| Self { first }).collect())
    }

    /// Ports that are free, and that no other caller in any process is given for about a minute.
    pub(super) fn pick(validators: usize) -> io::Result<Vec<Self>> {
        let mut blocks: Vec<_> = SEARCHED.step_by(BLOCK.into()).collect();
        let start = getrandom::u32().unwrap_or_default() as usize % blocks.len();
        blocks.rotate_left(start);
        let mut picked = Vec::new();
        let mut last_error = io::ErrorKind::AddrInUse.into();
        for ports in blocks.into_iter().map(|first| Self { first }) {
            match ports.claim() {
                Ok(()) => picked.push(ports),
                Err(error) => last_error = error,
            }
            if picked.len() == validators {
                return Ok(picked);
            }
        }
        Err(last_error)
    }

    /// Leaves a closed connection on the marker port. It lingers in TIME_WAIT, even after this
    /// process ends, and so holds the block until the node has had time to bind the other two.
    fn claim(self) -> io::Result<()> {
        let marker = bind_alone(self.first + 2)?;
        bind_alone(self.first)?;
        bind_alone(self.http().port())?;
        UdpSocket::bind(loopback(self.first))?;
        marker.listen(1)?;
        let client = TcpStream::connect(loopback(self.first + 2))?;
        // The side that closes first is the one that lingers.
        drop(TcpListener::from(marker).accept()?);
        drop(client);
        Ok(())
    }

    /// TCP first: it takes less processor time than QUIC.
    pub(super) fn multiaddrs(self) -> Vec<String> {
        let port = self.first;
        vec![format!("/ip4/127.0.0.1/tcp/{port}"), format!("/ip4/127.0.0.1/udp/{port}/quic-v1")]
    }

    pub(super) fn http(self) -> SocketAddr {
        loopback(self.first + 1)
    }
}

/// For each of `nodes`, loopback addresses that it can listen on for its peers.
pub fn free_addresses(nodes: usize) -> io::Result<Vec<Vec<String>>> {
    Ok(Ports::pick(nodes)?.into_iter().map(Ports::multiaddrs).collect())
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Binds without `SO_REUSEADDR`, which the standard library sets and which overlooks TIME_WAIT.
fn bind_alone(port: u16) -> io::Result<Socket> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    socket.bind(&loopback(port).into())?;
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_picked_block_cannot_be_claimed_again_but_a_node_can_bind_it() {
        let ports = Ports::pick(1).unwrap()[0];
        assert_eq!(ports.claim().unwrap_err().kind(), io::ErrorKind::AddrInUse);
        TcpListener::bind(ports.http()).unwrap();
        TcpListener::bind(loopback(ports.first)).unwrap();
    }
}
