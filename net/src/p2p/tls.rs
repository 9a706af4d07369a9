//! libp2p's TLS handshake, with the cipher order of rustls.
//!
//! libp2p's own configuration always picks ChaCha20, which takes several times as long as AES-GCM
//! on a processor that has AES instructions. Its certificates, and their checks, are used as they are.

use std::io;
use std::iter::{Once, once};
use std::net::Ipv4Addr;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{AsyncRead, AsyncWrite, FutureExt};
use futures_rustls::{TlsAcceptor, TlsConnector, TlsStream};
use libp2p::PeerId;
use libp2p::core::UpgradeInfo;
use libp2p::core::upgrade::{InboundConnectionUpgrade, OutboundConnectionUpgrade};
use libp2p::identity::Keypair;
use libp2p::tls::certificate::{self, P2pCertificate};
use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::NoServerSessionStorage;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, DistinguishedName, Error,
    PeerIncompatible, ServerConfig, SignatureScheme,
};

const PROTOCOL: &str = "/tls/1.0.0";
const ALPN: &[u8] = b"libp2p";

/// Encrypts a connection, and finds out who is at its other end.
#[derive(Clone)]
pub(super) struct Tls {
    acceptor: TlsAcceptor,
    connector: TlsConnector,
}

impl Tls {
    pub(super) fn new(identity: &Keypair) -> io::Result<Self> {
        let (certificate, key) = certificate::generate(identity).map_err(io::Error::other)?;
        let key = aws_lc_rs::sign::any_supported_type(&key).map_err(io::Error::other)?;
        Self::presenting(CertifiedKey::new(vec![certificate], key)).map_err(io::Error::other)
    }

    fn presenting(own: CertifiedKey) -> Result<Self, Error> {
        let own = Arc::new(SingleCertAndKey::from(own));
        let provider = Arc::new(aws_lc_rs::default_provider());
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&TLS13])?
            .with_client_cert_verifier(Arc::new(Verifier))
            .with_cert_resolver(own.clone());
        let mut client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(Verifier))
            .with_client_cert_resolver(own);
        (server.alpn_protocols, client.alpn_protocols) = (vec![ALPN.into()], vec![ALPN.into()]);
        // Every connection proves both identities afresh.
        (server.session_storage, server.send_tls13_tickets) =
            (Arc::new(NoServerSessionStorage {}), 0);
        client.resumption = Resumption::disabled();
        Ok(Self { acceptor: Arc::new(server).into(), connector: Arc::new(client).into() })
    }
}

impl UpgradeInfo for Tls {
    type Info = &'static str;
    type InfoIter = Once<&'static str>;

    fn protocol_info(&self) -> Self::InfoIter {
        once(PROTOCOL)
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> InboundConnectionUpgrade<S> for Tls {
    type Output = (PeerId, TlsStream<S>);
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Output>>;

    fn upgrade_inbound(self, socket: S, _: &'static str) -> Self::Future {
        self.acceptor.accept(socket).map(|stream| identify(stream?.into())).boxed()
    }
}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> OutboundConnectionUpgrade<S> for Tls {
    type Output = (PeerId, TlsStream<S>);
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Output>>;

    /// The swarm compares the identity with the one that it dialled.
    fn upgrade_outbound(self, socket: S, _: &'static str) -> Self::Future {
        // libp2p sends no server name, and rustls sends none for an address.
        let nameless = ServerName::from(Ipv4Addr::UNSPECIFIED);
        self.connector.connect(nameless, socket).map(|stream| identify(stream?.into())).boxed()
    }
}

fn identify<S>(stream: TlsStream<S>) -> io::Result<(PeerId, TlsStream<S>)> {
    let Some([certificate]) = stream.get_ref().1.peer_certificates() else {
        return Err(io::Error::other("the peer must show exactly one certificate"));
    };
    let peer = endorsed(certificate).map_err(io::Error::other)?.peer_id();
    Ok((peer, stream))
}

/// The certificate, if it is valid and the identity that it names has signed its key.
fn endorsed<'a>(certificate: &'a CertificateDer<'a>) -> Result<P2pCertificate<'a>, Error> {
    certificate::parse(certificate).map_err(|_| CertificateError::BadEncoding.into())
}

/// Accepts any identity that the peer proves. Whether that is admitted is settled later.
#[derive(Debug)]
struct Verifier;

/// What clients and servers check alike: that the peer holds its certificate's key.
macro_rules! proof_of_the_key {
    () => {
        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signed: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            endorsed(certificate)?
                .verify_signature(signed.scheme, message, signed.signature())
                .map(|()| HandshakeSignatureValid::assertion())
                .map_err(|_| CertificateError::BadSignature.into())
        }

        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(PeerIncompatible::Tls12NotOffered.into())
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            vec![SignatureScheme::ECDSA_NISTP256_SHA256, SignatureScheme::ED25519]
        }
    };
}

impl ServerCertVerifier for Verifier {
    proof_of_the_key!();

    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        endorsed(certificate).map(|_| ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for Verifier {
    proof_of_the_key!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        certificate: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        endorsed(certificate).map(|_| ClientCertVerified::assertion())
    }
}

#[cfg(test)]
mod tests {
    use libp2p::tcp::tokio::TcpStream;
    use rustls::CipherSuite;
    use tokio::net::TcpListener;

    use super::*;

    type Ended = Option<(PeerId, TlsStream<TcpStream>)>;

    /// What the dialler and the listener make of a handshake.
    async fn shake<D, L>(dialler: D, listener: L) -> (Ended, Ended)
    where
        D: OutboundConnectionUpgrade<
                TcpStream,
                Info = &'static str,
                Output = (PeerId, TlsStream<TcpStream>),
            >,
        L: InboundConnectionUpgrade<
                TcpStream,
                Info = &'static str,
                Output = (PeerId, TlsStream<TcpStream>),
            >,
    {
        let port = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = tokio::net::TcpStream::connect(port.local_addr().unwrap()).await.unwrap();
        let (far, _) = port.accept().await.unwrap();
        tokio::join!(
            dialler.upgrade_outbound(TcpStream(near), PROTOCOL).map(Result::ok),
            listener.upgrade_inbound(TcpStream(far), PROTOCOL).map(Result::ok),
        )
    }

    #[tokio::test]
    async fn both_ends_learn_who_the_other_is_under_aes_or_with_stock_libp2p() {
        let keys = [(); 2].map(|()| Keypair::generate_ed25519());
        let [ann, ben] = keys.each_ref().map(|key| Some(key.public().to_peer_id()));
        let ours = |end: usize| Tls::new(&keys[end]).unwrap();
        let stock = |end: usize| libp2p::tls::Config::new(&keys[end]).unwrap();
        let among_ours = shake(ours(0), ours(1)).await;
        let suite = among_ours.0.as_ref().unwrap().1.get_ref().1.negotiated_cipher_suite();
        assert_eq!(suite.unwrap().suite(), CipherSuite::TLS13_AES_256_GCM_SHA384);
        for (dialler, listener) in
            [among_ours, shake(ours(0), stock(1)).await, shake(stock(0), ours(1)).await]
        {
            assert_eq!([dialler, listener].map(|end| end.map(|(peer, _)| peer)), [ben, ann]);
        }
    }

    #[tokio::test]
    async fn a_certificate_that_is_borrowed_altered_or_not_alone_proves_nothing() {
        let [victim, own] = [(); 2].map(|()| Keypair::generate_ed25519());
        let (borrowed, _) = certificate::generate(&victim).unwrap();
        let (genuine, key) = certificate::generate(&own).unwrap();
        let key = aws_lc_rs::sign::any_supported_type(&key).unwrap();
        let [victim, own] = [victim, own].map(|key| key.public().encode_protobuf());
        let mut altered = genuine.to_vec();
        let place = altered.windows(own.len()).position(|bytes| bytes == own).unwrap();
        altered[place..][..own.len()].copy_from_slice(&victim);

        let honest = Tls::new(&Keypair::generate_ed25519()).unwrap();
        for (shown, sound) in [
            (vec![genuine.clone()], true),
            (vec![borrowed.clone()], false),
            (vec![altered.into()], false),
            (vec![genuine, borrowed], false),
            (vec![], false),
        ] {
            let other = Tls::presenting(CertifiedKey::new(shown, key.clone())).unwrap();
            assert_eq!(shake(honest.clone(), other.clone()).await.0.is_some(), sound);
            assert_eq!(shake(other, honest.clone()).await.1.is_some(), sound);
        }
    }
}
