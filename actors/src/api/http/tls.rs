//! The API's certificate.

use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::TlsAcceptor;

use crate::config::{FileError, Tls, read_pem};

pub(super) fn acceptor(tls: &Tls) -> Result<TlsAcceptor, FileError> {
    // The parser's own errors quote the file, which may hold the key.
    let lacks = |path: &Path, what| FileError::new(path, format!("it holds no {what} in PEM form"));
    let chain: Result<Vec<_>, _> =
        CertificateDer::pem_slice_iter(read_pem(&tls.certificate)?.as_bytes()).collect();
    let chain = chain.ok().filter(|chain| !chain.is_empty());
    let chain = chain.ok_or_else(|| lacks(&tls.certificate, "certificate"))?;
    let key = PrivateKeyDer::from_pem_slice(read_pem(&tls.key)?.as_bytes())
        .map_err(|_| lacks(&tls.key, "unencrypted private key"))?;

    let config = ServerConfig::builder_with_provider(Arc::new(aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key));
    let mut config = config.map_err(|error| {
        let certificate = tls.certificate.display();
        FileError::new(&tls.key, format!("it does not go with {certificate}: {error}"))
    })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
