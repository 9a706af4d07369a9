//! Ties the HTTP API to the life of its node.

use std::net::SocketAddr;

use crate::node::runner::Service;
use crate::runtime::metrics::Metrics;
use crate::{Node, NodeBuilder, NodeError};

impl NodeBuilder {
    /// Serves the HTTP API at `address`. Anyone who reaches it can submit and read.
    pub fn http(self, address: SocketAddr) -> Self {
        self.with(|plan| plan.service = Some(service(address)))
    }
}

impl Node {
    pub(crate) fn counts(&self) -> &Metrics {
        &self.board.metrics
    }
}

pub(crate) fn service(address: SocketAddr) -> Service {
    let failure =
        move |error| NodeError::System(format!("cannot serve HTTP on {address}: {error}"));
    Box::new(move |node: Node| {
        let listener = super::listen(address).map_err(failure)?;
        Ok(Box::new(move || {
            Box::pin(async move {
                let context = node.context();
                slog::info!(context.logger(), "serving clients"; "url" => format!("http://{address}"));
                if let Err(error) = super::serve(node, listener, context.halt().stopping()).await {
                    context.fail(failure(error));
                }
            })
        }))
    })
}
