//! The testbed's instances in one region.

use std::net::IpAddr;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::client::Client;
use crate::error::{Error, Result};
use crate::machine::{Address, Host, Inside, Machine, Name, State};
use crate::retry::repeat;
use crate::settings::SSH_PORT;

/// Canonical's account, and its images of Ubuntu 24.04.
const IMAGE_OWNER: &str = "099720109477";
const IMAGE_NAME: &str = "ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-amd64-server-*";
const DISK_GIB: u32 = 200;
const TRANSITION_PATIENCE: Duration = Duration::from_secs(15 * 60);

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
struct Reservation {
    instances: Vec<Instance>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Instance {
    pub(super) instance_id: Name,
    state: NamedPhase,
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
struct Images {
    images: Vec<Image>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Image {
    image_id: String,
    /// Ends in the date of its release.
    name: String,
    root_device_name: String,
}

impl Instance {
    pub(super) fn phase(&self) -> Phase {
        self.state.name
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
    wait(client, "finished starting or stopping", |all| all.iter().all(rests))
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

pub(super) fn launch(
    client: &Client,
    count: usize,
    specs: &Name,
    group: &str,
    public_key: &str,
) -> Result {
    let search =
        json!({"Owners": [IMAGE_OWNER], "Filters": [{"Name": "name", "Values": [IMAGE_NAME]}]});
    let images = client.list::<Images>("describe-images", search)?.images;
    let image = images.iter().max_by_key(|image| &image.name).ok_or_else(|| {
        Error::Failed(format!("{} has no image named {IMAGE_NAME}", client.region))
    })?;
    let disk = json!({"VolumeSize": DISK_GIB, "VolumeType": "gp3", "DeleteOnTermination": true});
    let request = json!({
        "ImageId": image.image_id,
        "InstanceType": specs,
        "MinCount": count,
        "MaxCount": count,
        "SecurityGroupIds": [group],
        "UserData": format!("#cloud-config\n{}\n", json!({"ssh_authorized_keys": [public_key]})),
        "BlockDeviceMappings": [{"DeviceName": image.root_device_name, "Ebs": disk}],
        "TagSpecifications": [client.tags("instance"), client.tags("volume")],
    });
    let launched = client.ask::<Reservation>("run-instances", request)?.instances;
    let ids: Vec<_> = launched.iter().map(|instance| &instance.instance_id).collect();
    await_phase(client, &ids, Phase::Running)
}

/// A new instance may not be listed yet, and a terminated one not any more.
fn await_phase(client: &Client, ids: &[&Name], phase: Phase) -> Result {
    let reached = |all: &[Instance]| {
        ids.iter().all(|id| {
            let listed = all.iter().find(|instance| instance.instance_id == **id);
            listed.map_or(Phase::Terminated, Instance::phase) == phase
        })
    };
    wait(client, &format!("reached the state {phase:?}"), reached).map(drop)
}

fn wait(client: &Client, what: &str, done: impl Fn(&[Instance]) -> bool) -> Result<Vec<Instance>> {
    let all = repeat(TRANSITION_PATIENCE, || list(client), |all| done(all))?;
    if done(&all) {
        return Ok(all);
    }
    Err(Error::Failed(format!("{}: not all instances have {what}; try again", client.region)))
}
