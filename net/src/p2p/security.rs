//! The two ways to secure a TCP connection: TLS, which nodes prefer, and Noise, which is all that
//! some libp2p stacks have.

use std::io;

use futures::future::{BoxFuture, Either};
use futures::{AsyncRead, AsyncWrite, FutureExt, TryFutureExt};
use futures_rustls::TlsStream;
use libp2p::core::UpgradeInfo;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::identity::Keypair;
use libp2p::{PeerId, noise};

use super::tls::Tls;

const NOISE: &str = "/noise";

type Secured<S> = (PeerId, Either<TlsStream<S>, noise::Output<S>>);

#[derive(Clone)]
pub(super) struct Security {
    tls: Tls,
    noise: noise::Config,
}

impl Security {
    pub(super) fn new(identity: &Keypair) -> io::Result<Self> {
        let noise = noise::Config::new(identity).map_err(io::Error::other)?;
        Ok(Self { tls: Tls::new(identity)?, noise })
    }
}

impl UpgradeInfo for Security {
    type Info = &'static str;
    type InfoIter = Vec<&'static str>;

    fn protocol_info(&self) -> Self::InfoIter {
        self.tls.protocol_info().chain([NOISE]).collect()
    }
}

macro_rules! by_protocol {
    ($direction:ident, $upgrade:ident) => {
        impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> $direction<S> for Security {
            type Output = Secured<S>;
            type Error = io::Error;
            type Future = BoxFuture<'static, io::Result<Secured<S>>>;

            fn $upgrade(self, socket: S, protocol: &'static str) -> Self::Future {
                if protocol == NOISE {
                    let secured = self.noise.$upgrade(socket, protocol).map_err(io::Error::other);
                    secured.map_ok(|(peer, stream)| (peer, Either::Right(stream))).boxed()
                } else {
                    let secured = self.tls.$upgrade(socket, protocol);
                    secured.map_ok(|(peer, stream)| (peer, Either::Left(stream))).boxed()
                }
            }
        }
    };
}

by_protocol!(InboundConnectionUpgrade, upgrade_inbound);
by_protocol!(OutboundConnectionUpgrade, upgrade_outbound);
