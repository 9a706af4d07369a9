//! The testbed's instances in one region.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::json;

use super::client::Client;
use crate::error::{Error, Result};
use crate::machine::{Address, Host, Inside, Machine, Name, State};
use crate::retry::repeat;
use crate::settings::SSH_PORT;

const TRANSITION_PATIENCE: Duration = Duration::from_secs(15 * 60);
/// How long EC2 may go on listing an instance in the phase that it was told to leave.
const LISTING_LAG: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Phase {
    Pending,
    Running,
    Stopping,
    Stopped,
    ShuttingDown,
    Terminated,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Reservations {
    reservations: Vec<Reservation>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Reservation {
    pub(super) instances: Vec<Instance>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Instance {
    pub(super) instance_id: Name,
    state: NamedPhase,
    state_reason: Option<StateReason>,
    public_ip_address: Option<IpAddr>,
    private_ip_address: Option<IpAddr>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct NamedPhase {
    name: Phase,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct StateReason {
    message: Option<String>,
}

impl Instance {
    pub(super) fn phase(&self) -> Phase {
        self.state.name
    }

    /// An error for an instance that has turned away from the phase `wanted`, in EC2's words.
    fn failure(&self, region: &Name, wanted: Phase) -> Error {
        let reason = self.state_reason.as_ref().and_then(|reason| reason.message.as_deref());
        Error::Failed(format!(
            "{region}: {} is {:?} instead of {wanted:?}: {}",
            self.instance_id,
            self.phase(),
            reason.filter(|reason| !reason.is_empty()).unwrap_or("EC2 gives no reason"),
        ))
    }

    /// `None` once it is on its way out.
    pub(super) fn machine(&self, region: &Name) -> Option<Machine> {
        let state = match (self.phase(), self.public_ip_address.zip(self.private_ip_address)) {
            (Phase::Running, Some((public, private))) => State::Running(Host {
                key_alias: Some(self.instance_id.clone()),
                address: Address::Ip(public),
                ssh_port: SSH_PORT,
                inside: Some(Inside { listen: private, dial: public }),
            }),
            (Phase::Running, None) => State::Unreachable { cause: "no public address".into() },
            (Phase::Pending, _) => State::Starting,
            (Phase::Stopping, _) => State::Stopping,
            (Phase::Stopped, _) => State::Stopped,
            (Phase::ShuttingDown | Phase::Terminated, _) => return None,
        };
        Some(Machine { id: self.instance_id.to_string(), region: Some(region.clone()), state })
    }
}

/// Those that bear the tag, by id.
pub(super) fn list(client: &Client) -> Result<Vec<Instance>> {
    let found: Reservations = client.list("describe-instances", client.tagged())?;
    let mut all: Vec<_> = found.reservations.into_iter().flat_map(|each| each.instances).collect();
    all.sort_by(|one, other| one.instance_id.cmp(&other.instance_id));
    Ok(all)
}

/// The same, once none is starting, stopping or shutting down.
pub(super) fn settled(client: &Client) -> Result<Vec<Instance>> {
    let rests =
        |one: &Instance| matches!(one.phase(), Phase::Running | Phase::Stopped | Phase::Terminated);
    wait(client, "finished starting or stopping", |all| Ok(all.iter().all(rests)))
}

/// Applies `action` to those of `instances` that are in one of the phases `from`, and waits.
pub(super) fn change(
    client: &Client,
    instances: &[Instance],
    action: &str,
    from: &[Phase],
    to: Phase,
) -> Result {
    let chosen = instances.iter().filter(|instance| from.contains(&instance.phase()));
    let ids: Vec<_> = chosen.map(|instance| &instance.instance_id).collect();
    if ids.is_empty() {
        return Ok(());
    }
    client.tell(action, json!({"InstanceIds": ids}))?;
    await_phase(client, &ids, to)
}

/// Waits until the instances are in the phase `wanted`, and fails as soon as one no longer can be.
pub(super) fn await_phase(client: &Client, ids: &[&Name], wanted: Phase) -> Result {
    let (since, mut seen_pending) = (Instant::now(), BTreeSet::new());
    let reached = |all: &[Instance]| {
        let listed = || all.iter().filter(|instance| ids.contains(&&instance.instance_id));
        for instance in listed() {
            let id = &instance.instance_id;
            let has_failed = match (wanted, instance.phase()) {
                (Phase::Terminated, _) => false,
                (_, Phase::ShuttingDown | Phase::Terminated) => true,
                // An instance that cannot start falls back to where it was.
                (Phase::Running, Phase::Stopping | Phase::Stopped) => {
                    seen_pending.contains(id) || since.elapsed() > LISTING_LAG
                }
                _ => false,
            };
            if has_failed {
                return Err(instance.failure(client.region, wanted));
            }
            seen_pending.extend((instance.phase() == Phase::Pending).then(|| id.clone()));
        }
        // A new instance may not be listed yet, and a terminated one not any more.
        let is_complete = wanted == Phase::Terminated || listed().count() == ids.len();
        Ok(is_complete && listed().all(|instance| instance.phase() == wanted))
    };
    wait(client, &format!("reached the state {wanted:?}"), reached).map(drop)
}

fn wait(
    client: &Client,
    what: &str,
    mut done: impl FnMut(&[Instance]) -> Result<bool>,
) -> Result<Vec<Instance>> {
    let look = || list(client).and_then(|all| Ok(done(&all)?.then_some(all)));
    repeat(TRANSITION_PATIENCE, look, Option::is_some)?.ok_or_else(|| {
        Error::Failed(format!("{}: not all instances have {what}; try again", client.region))
    })
}
