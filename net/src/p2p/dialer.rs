//! Keeps dialling each contact while its link is down.

use std::sync::Arc;

use hammerhead_protocol::Identity;
use libp2p::PeerId;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Local;
use super::address::{Address, Endpoint};
use super::diagnosis::Diagnosis;
use super::key::peer_id_of;
use super::limits::{DIAL_HEAD_START, MAX_REDIAL_PAUSE, MIN_REDIAL_PAUSE};
use super::resolver::Resolver;
use crate::{Contact, TransportError};

/// A contact that has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Target {
    identity: Identity,
    peer_id: PeerId,
    addresses: Vec<Address>,
}

impl Target {
    pub(super) fn new(contact: &Contact) -> Result<Self, TransportError> {
        let identity = contact.identity;
        let peer_id = peer_id_of(&identity).ok_or_else(|| {
            TransportError(format!("the identity {identity} is not an Ed25519 public key"))
        })?;
        let addresses = contact.addresses.iter().map(|text| Address::of(&identity, text));
        Ok(Self { identity, peer_id, addresses: addresses.collect::<Result<_, _>>()? })
    }
}

/// Asks the swarm for one connection.
pub(super) struct Dial {
    pub(super) identity: Identity,
    pub(super) peer_id: PeerId,
    pub(super) endpoint: Endpoint,
    /// To be told why the dial has failed, or dropped when its connection has closed.
    pub(super) failure: oneshot::Sender<String>,
}

/// Runs until it is aborted.
pub(super) async fn keep_linked(local: Arc<Local>, target: Target, dials: mpsc::Sender<Dial>) {
    let (mut pause, mut down_since) = (MIN_REDIAL_PAUSE, Instant::now());
    let mut resolvers: Vec<_> = target.addresses.iter().map(|_| Resolver::default()).collect();
    let mut diagnosis = Diagnosis::default();
    while !target.addresses.is_empty() {
        if local.links.is_up(&target.identity) {
            local.links.until_down(&target.identity).await;
            (pause, down_since) = (MIN_REDIAL_PAUSE, Instant::now());
            diagnosis = Diagnosis::default();
            sleep(pause).await;
        }
        let next_round = Instant::now() + pause;
        let mut failures = Vec::new();
        for (address, resolver) in target.addresses.iter().zip(&mut resolvers) {
            let failure = try_address(&local, &target, address, resolver, &dials).await;
            failures.extend(failure.map(|cause| format!("{address}: {cause}")));
            // Nodes that start together would otherwise keep whichever address won that race.
            if down_since.elapsed() < DIAL_HEAD_START {
                break;
            }
        }
        if let Some(cause) = diagnosis.news(&failures, Instant::now()) {
            local.links.report_unreachable(target.identity, cause);
        }
        sleep_until(next_round).await;
        pause = (2 * pause).min(MAX_REDIAL_PAUSE);
    }
}

/// Returns why that did not bring the link up, unless it is up.
async fn try_address(
    local: &Local,
    target: &Target,
    address: &Address,
    resolver: &mut Resolver,
    dials: &mpsc::Sender<Dial>,
) -> Option<String> {
    let Target { identity, peer_id, .. } = *target;
    if local.links.is_up(&identity) {
        return None;
    }
    let named = address.clone();
    let look_up = || async move { named.resolve().await };
    let endpoints = match resolver.resolve(look_up).await {
        Ok(endpoints) => endpoints,
        Err(error) => return Some(format!("the name does not resolve ({error})")),
    };
    let mut cause = None;
    for endpoint in endpoints {
        let (failure, failed) = oneshot::channel();
        let dial = Dial { identity, peer_id, endpoint, failure };
        if local.links.is_up(&identity) || dials.send(dial).await.is_err() {
            return None;
        }
        // A dial that outlasts its head start carries on beside the next.
        cause = Some(match timeout(DIAL_HEAD_START, failed).await {
            Ok(Ok(cause)) => cause,
            Ok(Err(_)) => local.links.refusal(&identity).unwrap_or("it hangs up".into()),
            Err(_) => "no answer".into(),
        });
    }
    cause
}
