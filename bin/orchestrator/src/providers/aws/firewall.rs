//! The testbed's security group in one region.

use std::collections::BTreeSet;
use std::net::IpAddr;

use serde::Deserialize;
use serde_json::{Value, json};

use super::client::Client;
use crate::error::Result;
use crate::settings::{SSH_PORT, Settings};

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Groups {
    security_groups: Vec<Group>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Group {
    group_id: String,
    #[serde(default)]
    ip_permissions: Vec<Permission>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Permission {
    ip_protocol: String,
    from_port: Option<i32>,
    to_port: Option<i32>,
    #[serde(default)]
    ip_ranges: Vec<Range>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Range {
    cidr_ip: String,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rule {
    protocol: String,
    ports: Option<(i32, i32)>,
    range: String,
}

impl Rule {
    fn tcp(port: u16, range: String) -> Self {
        Self { protocol: "tcp".into(), ports: Some((port.into(), port.into())), range }
    }

    fn to_permission(&self) -> Value {
        let mut rule = json!({"IpProtocol": self.protocol, "IpRanges": [{"CidrIp": self.range}]});
        if let Some((from, to)) = self.ports {
            (rule["FromPort"], rule["ToPort"]) = (from.into(), to.into());
        }
        rule
    }
}

impl Group {
    fn rules(&self) -> BTreeSet<Rule> {
        let rules = self.ip_permissions.iter().flat_map(|permission| {
            permission.ip_ranges.iter().map(|range| Rule {
                protocol: permission.ip_protocol.clone(),
                ports: permission.from_port.zip(permission.to_port),
                range: range.cidr_ip.clone(),
            })
        });
        rules.collect()
    }

    /// Makes the wanted rules its only IPv4 rules.
    fn enforce(&self, client: &Client, api_clients: &[IpAddr]) -> Result {
        let (present, wanted) = (self.rules(), wanted(client.settings, api_clients));
        for (action, rules) in [
            ("revoke-security-group-ingress", present.difference(&wanted)),
            ("authorize-security-group-ingress", wanted.difference(&present)),
        ] {
            let rules: Vec<_> = rules.map(Rule::to_permission).collect();
            if !rules.is_empty() {
                client.tell(action, json!({"GroupId": self.group_id, "IpPermissions": rules}))?;
            }
        }
        Ok(())
    }
}

fn wanted(settings: &Settings, api_clients: &[IpAddr]) -> BTreeSet<Rule> {
    let ssh =
        settings.ssh_allowed_from.iter().map(|range| Rule::tcp(SSH_PORT, range.0.to_string()));
    let api = api_clients.iter().map(|ip| Rule::tcp(settings.ports.api, format!("{ip}/32")));
    ssh.chain(api).chain([Rule::tcp(settings.ports.peer, "0.0.0.0/0".into())]).collect()
}

fn groups(client: &Client) -> Result<Vec<Group>> {
    Ok(client.list::<Groups>("describe-security-groups", client.tagged())?.security_groups)
}

/// Makes the group unless it exists, and returns its id.
pub(super) fn create(client: &Client) -> Result<String> {
    let request = json!({
        "GroupName": format!("hammerhead-{}", client.settings.testbed_id),
        "Description": "A hammerhead testbed",
        "TagSpecifications": [client.tags("security-group")],
    });
    let group = match groups(client)?.pop() {
        Some(group) => group,
        None => client.ask("create-security-group", request)?,
    };
    group.enforce(client, &[])?;
    Ok(group.group_id)
}

pub(super) fn admit(client: &Client, api_clients: &[IpAddr]) -> Result {
    groups(client)?.iter().try_for_each(|group| group.enforce(client, api_clients))
}

pub(super) fn delete(client: &Client) -> Result {
    let delete =
        |group: Group| client.tell("delete-security-group", json!({"GroupId": group.group_id}));
    groups(client)?.into_iter().try_for_each(delete)
}
