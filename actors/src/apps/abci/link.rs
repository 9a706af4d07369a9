//! The connections to the application.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use slog::Logger;

use super::connection::{Call, Connection, Fault};
use super::translation;
use crate::NodeError;
use crate::config::AbciAddress;

/// How long the first `Info` may take. What does not answer that speaks some other protocol.
const HANDSHAKE_PATIENCE: Duration = Duration::from_secs(10);
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// CometBFT opens one connection for each of these, and some servers count on that.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Query,
    Snapshot,
    Mempool,
    Consensus,
}

pub(super) struct Link {
    address: AbciAddress,
    /// In the order of [`Purpose`].
    connections: [Mutex<Connection>; 4],
}

impl Link {
    /// Waits for up to `patience` for the application to listen.
    pub(super) fn open(
        address: &AbciAddress,
        patience: Duration,
        logger: &Logger,
    ) -> Result<Self, NodeError> {
        let unreachable = |error| {
            NodeError::System(format!("cannot reach the ABCI application at {address}: {error}"))
        };
        let mut query = connect_within(address, patience, logger).map_err(unreachable)?;
        query.set_patience(Some(HANDSHAKE_PATIENCE)).map_err(unreachable)?;
        query.call(translation::info()).map_err(|fault| failure(address, "Info", &fault))?;
        query.set_patience(None).map_err(unreachable)?;
        let another = || Connection::open(address).map_err(unreachable);
        let connections = [query, another()?, another()?, another()?].map(Mutex::new);
        Ok(Self { address: address.clone(), connections })
    }

    /// An error must stop the node, since the application's state is then unknown.
    pub(super) fn call<C: Call>(&self, over: Purpose, request: C) -> Result<C::Answer, NodeError> {
        let answer = self.connections[over as usize].lock().call(request);
        answer.map_err(|fault| failure(&self.address, C::NAME, &fault))
    }

    /// For an answer to `C` that can be read, and with which the node cannot go on.
    pub(super) fn unusable<C: Call>(&self, cause: String) -> NodeError {
        failure(&self.address, C::NAME, &Fault::Unusable(cause))
    }
}

fn failure(address: &AbciAddress, call: &str, fault: &Fault) -> NodeError {
    NodeError::Crashed(format!("the ABCI application at {address} failed in {call}: {fault}"))
}

/// A node and its application are often started together, and either can be first.
fn connect_within(
    address: &AbciAddress,
    patience: Duration,
    logger: &Logger,
) -> io::Result<Connection> {
    let (deadline, mut outcome) = (Instant::now() + patience, Connection::open(address));
    if let Err(error) = &outcome {
        slog::info!(logger, "waiting for the ABCI application at {address}: {error}");
    }
    while outcome.is_err() && Instant::now() < deadline {
        std::thread::sleep(RETRY_INTERVAL);
        outcome = Connection::open(address);
    }
    outcome
}
