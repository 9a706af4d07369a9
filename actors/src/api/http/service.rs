//! Ties the HTTP API to the life of its node.

use std::net::SocketAddr;

use slog::{info, warn};
use tokio_rustls::TlsAcceptor;

use super::guard::Guard;
use super::{connections, limits, server, tls};
use crate::config::{ApiConfig, FileError};
use crate::node::runner::Service;
use crate::runtime::metrics::Metrics;
use crate::{Node, NodeBuilder, NodeError};

impl NodeBuilder {
    /// Serves the HTTP API at `address`. Unless [`api`](Self::api) or the node's config says
    /// otherwise, anyone who reaches it can submit and read.
    pub fn http(self, address: SocketAddr) -> Self {
        self.with(|plan| {
            plan.http = Some(address);
            plan.service = Some(service(address, plan.api.clone()));
        })
    }

    /// Guards the HTTP API with TLS and tokens. Their files are read when the node starts.
    pub fn api(self, config: ApiConfig) -> Self {
        self.with(|plan| {
            plan.service = plan.http.map(|address| service(address, config.clone()));
            plan.api = config;
        })
    }
}

impl ApiConfig {
    /// Reads its files as a node's start would, and says what is wrong with them.
    pub fn check_files(&self) -> Result<(), NodeError> {
        load(self).map(drop)
    }
}

fn load(config: &ApiConfig) -> Result<(Guard, Option<TlsAcceptor>), NodeError> {
    config.check().map_err(NodeError::Setup)?;
    let bad_file = |error: FileError| NodeError::Setup(error.to_string());
    let guard = Guard::load(config).map_err(bad_file)?;
    Ok((guard, config.tls.as_ref().map(tls::acceptor).transpose().map_err(bad_file)?))
}

impl Node {
    pub(crate) fn counts(&self) -> &Metrics {
        &self.board.metrics
    }
}

fn service(address: SocketAddr, config: ApiConfig) -> Service {
    let failure =
        move |error| NodeError::System(format!("cannot serve HTTP on {address}: {error}"));
    Box::new(move |node: Node| {
        let (guard, tls) = load(&config)?;
        let listener = connections::listen(address).map_err(failure)?;
        Ok(Box::new(move || {
            Box::pin(async move {
                let context = node.context();
                announce(context.logger(), address, &config);
                let stop = context.halt().stopping();
                if let Err(error) = server::serve(node, listener, (guard, tls), stop).await {
                    context.fail(failure(error));
                }
            })
        }))
    })
}

fn announce(logger: &slog::Logger, address: SocketAddr, config: &ApiConfig) {
    info!(logger, "serving clients"; "url" => config.url(address));
    if config.tls.is_none() && !config.tokens.is_empty() && !address.ip().is_loopback() {
        warn!(logger, "tokens cross the network unencrypted; set `[api.tls]`");
    }
    let capacity = connections::capacity();
    if capacity < limits::MAX_CONNECTIONS {
        info!(logger, "the limit of open files leaves room for {capacity} clients' connections");
    }
}
