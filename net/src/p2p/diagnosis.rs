//! Puts into an operator's words why a contact could not be dialled.

use std::error::Error;
use std::time::Duration;

use libp2p::TransportError;
use libp2p::swarm::DialError;
use tokio::time::Instant;

/// A cause that has not changed is repeated this often, for a listener that has started since.
const REPEAT_INTERVAL: Duration = Duration::from_secs(5);

/// The root of `error`, without the layers of libp2p around it.
pub(super) fn root_cause(error: &DialError) -> String {
    let outermost: &dyn Error = match error {
        DialError::WrongPeerId { .. } | DialError::LocalPeerId { .. } => {
            return "a node with another network key answers at the peer's address".to_owned();
        }
        DialError::Transport(all) => match all.first() {
            Some((_, TransportError::Other(cause))) => cause,
            _ => error,
        },
        _ => error,
    };
    let innermost = std::iter::successors(Some(outermost), |error| (*error).source()).last();
    innermost.unwrap_or(outermost).to_string()
}

/// What was last said about one contact.
#[derive(Default)]
pub(super) struct Diagnosis(Option<(String, Instant)>);

impl Diagnosis {
    /// The `failures` of one round of dials as one cause, if that is worth saying now.
    pub(super) fn news(&mut self, failures: &[String], now: Instant) -> Option<String> {
        let cause = failures.join(", and ");
        let is_known =
            |(known, at): &(String, Instant)| *known == cause && now < *at + REPEAT_INTERVAL;
        if failures.is_empty() || self.0.as_ref().is_some_and(is_known) {
            return None;
        }
        self.0 = Some((cause.clone(), now));
        Some(cause)
    }
}
