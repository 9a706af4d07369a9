//! The provider `ssh`: hosts that the operator already has. A file on each is its tag.

use std::net::IpAddr;
use std::num::NonZeroU16;

use super::Provider;
use crate::error::{Error, Result};
use crate::machine::{Address, Host, Inside, Machine, State};
use crate::parallel::each;
use crate::remote::Remote;
use crate::settings::{ListedHost, SSH_PORT, Settings};

pub(super) struct Hosts<'a> {
    settings: &'a Settings,
    remote: Remote,
    hosts: Vec<Host>,
}

impl<'a> Hosts<'a> {
    pub(super) fn new(settings: &'a Settings) -> Result<Self> {
        if settings.hosts.is_empty() {
            return Err(settings.mistake("the provider `ssh` needs a list of `hosts`"));
        }
        let hosts: Result<_, _> = settings.hosts.iter().map(host).collect();
        let hosts = hosts.map_err(|cause| settings.mistake(cause))?;
        Ok(Self { settings, remote: Remote::new(settings)?, hosts })
    }

    /// `None` for a host without the tag.
    fn state(&self, host: &Host) -> Option<State> {
        match self.remote.run_once(host, &["state"]).as_deref().map(str::trim) {
            Ok("untagged") => None,
            Ok("running") => Some(State::Running(host.clone())),
            Ok("stopped") => Some(State::Stopped),
            Ok(other) => Some(State::Unreachable { cause: format!("it answered {other:?}") }),
            Err(error) => Some(State::Unreachable { cause: error.to_string() }),
        }
    }

    fn tell_the_tagged(&self, verb: &str) -> Result {
        let tell = |host| match self.state(host) {
            None => Ok(()),
            Some(State::Unreachable { cause }) => Err(Error::Failed(cause)),
            Some(_) => self.remote.run(host, &[verb]).map(drop),
        };
        each(&self.hosts, tell).map(drop)
    }
}

impl Provider for Hosts<'_> {
    fn machines(&self) -> Result<Vec<Machine>> {
        let machines = each(&self.hosts, |host| {
            let id = host.address.to_string();
            Ok(self.state(host).map(|state| Machine { id, region: None, state }))
        })?;
        Ok(machines.into_iter().flatten().collect())
    }

    fn deploy(&self, instances: usize) -> Result {
        let hosts = self.hosts.get(..instances).ok_or_else(|| {
            let listed = self.hosts.len();
            self.settings
                .mistake(format!("`hosts` lists {listed}, but `--instances` is {instances}"))
        })?;
        each(hosts, |host| self.remote.run_once(host, &["tag"])).map(drop)
    }

    fn start(&self) -> Result {
        self.tell_the_tagged("tag")
    }

    fn stop(&self) -> Result {
        self.tell_the_tagged("stop")
    }

    fn destroy(&self) -> Result {
        self.tell_the_tagged("destroy")
    }

    /// The hosts' firewalls are their owner's. APIs listen on private addresses only.
    fn admit(&self, _: &[&Host]) -> Result {
        Ok(())
    }
}

fn host(listed: &ListedHost) -> Result<Host, String> {
    let private = match (listed.private_address, &listed.address) {
        (Some(ip), _) if !is_private(ip) => {
            return Err(format!("`private_address` {ip} is not in a private range"));
        }
        (Some(ip), _) => Some(ip),
        (None, Address::Ip(ip)) => Some(*ip).filter(|ip| is_private(*ip)),
        (None, Address::Dns(_)) => None,
    };
    Ok(Host {
        key_alias: None,
        address: listed.address.clone(),
        ssh_port: listed.ssh_port.map_or(SSH_PORT, NonZeroU16::get),
        inside: private.map(|ip| Inside { listen: ip, dial: ip }),
    })
}

fn is_private(ip: IpAddr) -> bool {
    match ip {
        // Mesh VPNs use 100.64.0.0/10.
        IpAddr::V4(ip) => ip.is_private() || matches!(ip.octets(), [100, 64..128, ..]),
        IpAddr::V6(ip) => ip.is_unique_local(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn listens_on(listed: Value) -> Result<Option<String>, String> {
        let host = host(&serde_json::from_value(listed).unwrap())?;
        Ok(host.inside.map(|inside| inside.listen.to_string()))
    }

    #[test]
    fn an_api_is_never_given_a_public_address() {
        assert_eq!(listens_on(json!({"address": "10.0.0.1"})), Ok(Some("10.0.0.1".into())));
        assert_eq!(listens_on(json!({"address": "192.0.2.1"})), Ok(None));
        assert_eq!(listens_on(json!({"address": "a.example"})), Ok(None));
        let with =
            |private| listens_on(json!({"address": "a.example", "private_address": private}));
        assert_eq!(with("fd00::1"), Ok(Some("fd00::1".into())));
        assert!(with("192.0.2.1").is_err() && with("0.0.0.0").is_err());
    }
}
