//! Keeps dialling each contact while its link is down.

use std::sync::Arc;
use std::time::Duration;

use hammerhead_protocol::Identity;
use libp2p::PeerId;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Local;
use super::address::{Address, Endpoint};
use super::diagnosis::Diagnosis;
use super::key::peer_id_of;
use super::limits::{DIAL_HEAD_START, MAX_ADVERTISED_PAUSE, MAX_REDIAL_PAUSE, MIN_REDIAL_PAUSE};
use super::resolver::Resolver;
use super::scope::Scope;
use crate::{Contact, TransportError};

/// A contact that has been checked.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Target {
    identity: Identity,
    peer_id: PeerId,
    addresses: Vec<(Address, Authority)>,
}

/// On whose word an address is dialled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Authority {
    /// The operator's, or the committee's.
    Listed,
    /// The contact's own.
    Advertised,
}

impl Target {
    pub(super) fn new(contact: &Contact, advertised: &[Contact]) -> Result<Self, TransportError> {
        let identity = contact.identity;
        let peer_id = peer_id_of(&identity).ok_or_else(|| {
            TransportError(format!("the identity {identity} is not an Ed25519 public key"))
        })?;
        let own_word = advertised.iter().find(|each| each.identity == identity);
        let addresses = contact.addresses.iter().map(|text| {
            let is_advertised = own_word.is_some_and(|own| own.addresses.contains(text));
            let authority = if is_advertised { Authority::Advertised } else { Authority::Listed };
            Ok((Address::of(&identity, text)?, authority))
        });
        Ok(Self { identity, peer_id, addresses: addresses.collect::<Result<_, _>>()? })
    }
}

/// One address, and how dialling it has gone.
struct Prospect {
    address: Address,
    authority: Authority,
    resolver: Resolver,
    /// Why it last failed.
    failure: Option<String>,
    /// When it may be dialled again, and the pause after that.
    retry: (Instant, Duration),
}

impl Prospect {
    fn new((address, authority): (Address, Authority)) -> Self {
        let (resolver, retry) = (Resolver::default(), (Instant::now(), MIN_REDIAL_PAUSE));
        Self { address, authority, resolver, failure: None, retry }
    }

    async fn endpoints(&mut self) -> Result<Vec<Endpoint>, String> {
        let named = self.address.clone();
        let answer = self.resolver.resolve(|| async move { named.resolve().await }).await;
        answer.map_err(|error| format!("the name does not resolve ({error})"))
    }

    fn note_failure(&mut self, cause: Option<String>) {
        self.failure = cause;
        if self.authority == Authority::Advertised {
            let (_, pause) = self.retry;
            self.retry = (Instant::now() + pause, (2 * pause).min(MAX_ADVERTISED_PAUSE));
        }
    }
}

/// Where the address at `place` may be dialled. An advertised one is judged by what it resolves to
/// now, since its owner can point a name anywhere.
async fn allowed_endpoints(
    prospects: &mut [Prospect],
    place: usize,
) -> Result<Vec<Endpoint>, String> {
    let scope = |endpoint: &Endpoint| Scope::of(endpoint.socket.ip());
    let mut endpoints = prospects[place].endpoints().await?;
    let is_public = endpoints.iter().all(|endpoint| scope(endpoint) == Scope::Public);
    if is_public || prospects[place].authority == Authority::Listed {
        return Ok(endpoints);
    }
    let mut listed = Vec::new();
    for prospect in prospects.iter_mut().filter(|each| each.authority == Authority::Listed) {
        listed.extend(prospect.endpoints().await.iter().flatten().map(scope));
    }
    endpoints.retain(|endpoint| scope(endpoint).is_open_to(&listed));
    if endpoints.is_empty() {
        let cause =
            "it is advertised but not public, so it is dialled only if a `[[peer]]` names it";
        return Err(cause.into());
    }
    Ok(endpoints)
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
    let mut prospects = Vec::from_iter(target.addresses.iter().cloned().map(Prospect::new));
    let mut diagnosis = Diagnosis::default();
    while !target.addresses.is_empty() {
        if local.links.is_up(&target.identity) {
            local.links.until_down(&target.identity).await;
            (pause, down_since) = (MIN_REDIAL_PAUSE, Instant::now());
            diagnosis = Diagnosis::default();
            prospects.iter_mut().for_each(|each| each.retry = (down_since, MIN_REDIAL_PAUSE));
            sleep(pause).await;
        }
        let next_round = Instant::now() + pause;
        let mut failures = Vec::new();
        for place in 0..prospects.len() {
            if prospects[place].retry.0 <= Instant::now() && !local.links.is_up(&target.identity) {
                let failure = match allowed_endpoints(&mut prospects, place).await {
                    Ok(endpoints) => try_endpoints(&local, &target, endpoints, &dials).await,
                    Err(cause) => Some(cause),
                };
                prospects[place].note_failure(failure);
            }
            let Prospect { address, failure, .. } = &prospects[place];
            failures.extend(failure.iter().map(|cause| format!("{address}: {cause}")));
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
async fn try_endpoints(
    local: &Local,
    target: &Target,
    endpoints: Vec<Endpoint>,
    dials: &mpsc::Sender<Dial>,
) -> Option<String> {
    let Target { identity, peer_id, .. } = *target;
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
