//! Launching new instances in one region.

use serde::Deserialize;
use serde_json::{Value, json};

use super::client::Client;
use super::instances::{self, Phase, Reservation};
use crate::error::{Error, Result};
use crate::machine::Name;

/// Canonical's account, and its images of Ubuntu 24.04.
const IMAGE_OWNER: &str = "099720109477";
const IMAGE_NAME: &str = "ubuntu/images/hvm-ssd-gp3/ubuntu-noble-24.04-amd64-server-*";
const DISK_GIB: u32 = 200;
/// Where an instance mounts its local drive. `/run` starts empty, so the folder exists only if
/// that has worked since the last boot.
pub(super) const LOCAL_DISK: &str = "/run/hammerhead-disk";
const MOUNT_LOCAL_DISK: &str = include_str!("../../../assets/local-disk.sh");
/// Refusals that hold for one zone, and need not for the next.
const ZONE_REFUSALS: [&str; 2] = ["(InsufficientInstanceCapacity)", "(Unsupported)"];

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

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Subnets {
    subnets: Vec<Subnet>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Subnet {
    availability_zone: Name,
}

/// Launches `count` instances, and waits until they run.
pub(super) fn launch(
    client: &Client,
    count: usize,
    specs: &Name,
    group: &str,
    public_key: &str,
) -> Result {
    let request = request(client, specs, group, public_key)?;
    let mut launched = Vec::new();
    if let Err(error) = fill_region(client, &request, count, &mut launched) {
        return Err(Error::Failed(format!(
            "{error}\n{} of {count} new instances were launched there. Deploy again for the rest, \
             or destroy the testbed",
            launched.len()
        )));
    }
    instances::await_phase(client, &Vec::from_iter(&launched), Phase::Running)
}

/// EC2 serves one request from one zone. It may choose first, and then each zone is asked in turn.
fn fill_region(client: &Client, request: &Value, count: usize, launched: &mut Vec<Name>) -> Result {
    let is_zone_full = |outcome: &Result| match outcome {
        Err(error) => ZONE_REFUSALS.iter().any(|code| error.to_string().contains(code)),
        Ok(()) => false,
    };
    let mut outcome = fill(client, request.clone(), count, launched);
    let zones = if is_zone_full(&outcome) { zones(client)? } else { Vec::new() };
    for zone in zones {
        let mut request = request.clone();
        request["Placement"] = json!({"AvailabilityZone": zone});
        outcome = fill(client, request, count, launched);
        if !is_zone_full(&outcome) {
            break;
        }
    }
    outcome
}

/// Takes as many instances as each answer gives, until `launched` has `count`.
fn fill(client: &Client, mut request: Value, count: usize, launched: &mut Vec<Name>) -> Result {
    while launched.len() < count {
        (request["MinCount"], request["MaxCount"]) = (1.into(), (count - launched.len()).into());
        let new = client.ask::<Reservation>("run-instances", request.clone())?.instances;
        if new.is_empty() {
            return Err(Error::Failed(format!("{} launched no instance", client.region)));
        }
        launched.extend(new.into_iter().map(|instance| instance.instance_id));
    }
    Ok(())
}

/// The zones in which the default VPC has a subnet.
fn zones(client: &Client) -> Result<Vec<Name>> {
    let search = json!({"Filters": [{"Name": "default-for-az", "Values": ["true"]}]});
    let subnets = client.list::<Subnets>("describe-subnets", search)?.subnets;
    Ok(subnets.into_iter().map(|subnet| subnet.availability_zone).collect())
}

/// A request to launch, without the count.
fn request(client: &Client, specs: &Name, group: &str, public_key: &str) -> Result<Value> {
    let search =
        json!({"Owners": [IMAGE_OWNER], "Filters": [{"Name": "name", "Values": [IMAGE_NAME]}]});
    let images = client.list::<Images>("describe-images", search)?.images;
    let image = images.iter().max_by_key(|image| &image.name).ok_or_else(|| {
        Error::Failed(format!("{} has no image named {IMAGE_NAME}", client.region))
    })?;
    let disk = json!({"VolumeSize": DISK_GIB, "VolumeType": "gp3", "DeleteOnTermination": true});
    let cloud_config = json!({
        "ssh_authorized_keys": [public_key],
        "bootcmd": [["sh", "-c", MOUNT_LOCAL_DISK, "local-disk", LOCAL_DISK]],
    });
    Ok(json!({
        "ImageId": image.image_id,
        "InstanceType": specs,
        "SecurityGroupIds": [group],
        "UserData": format!("#cloud-config\n{cloud_config}\n"),
        "BlockDeviceMappings": [{"DeviceName": image.root_device_name, "Ebs": disk}],
        "TagSpecifications": [client.tags("instance"), client.tags("volume")],
    }))
}
