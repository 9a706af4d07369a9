//! The provider `aws`: EC2 instances in the default VPC of each region.

mod client;
mod firewall;
mod instances;
mod launch;

use std::process::Command;

use self::client::Client;
use self::instances::Phase;
use super::Provider;
use crate::error::Result;
use crate::machine::{Host, Machine, Name};
use crate::output::note;
use crate::parallel::each;
use crate::settings::Settings;
use crate::{program, remote};

const SSH_IS_CLOSED: &str = "SSH is closed to everyone. To run benchmarks, add your own address, \
    as in \"ssh_allowed_from\": [\"203.0.113.7/32\"]";

pub(super) struct Aws<'a> {
    settings: &'a Settings,
    specs: &'a Name,
    regions: Vec<Client<'a>>,
}

impl<'a> Aws<'a> {
    pub(super) fn new(settings: &'a Settings) -> Result<Self> {
        let needs = |key| settings.mistake(format!("the provider `aws` needs `{key}`"));
        let specs = settings.specs.as_ref().ok_or_else(|| needs("specs"))?;
        let token_file = settings.token_file.as_deref().ok_or_else(|| needs("token_file"))?;
        if settings.regions.is_empty() {
            return Err(needs("regions"));
        }
        if let Err(error) = token_file.metadata() {
            return Err(
                settings.mistake(format!("`token_file`: {}: {error}", token_file.display()))
            );
        }
        if settings.profile.is_none() && std::env::var_os("AWS_PROFILE").is_some() {
            note(
                "warning: AWS_PROFILE is ignored; the setting `profile` chooses one in `token_file`",
            );
        }
        let regions = settings.regions.iter().map(|region| Client { settings, token_file, region });
        Ok(Self { settings, specs, regions: regions.collect() })
    }

    fn everywhere(&self, job: impl Fn(&Client) -> Result + Sync) -> Result {
        each(&self.regions, job).map(drop)
    }

    fn public_key(&self) -> Result<String> {
        let key = remote::private_key(self.settings)?;
        let derived = program::run(Command::new("ssh-keygen").args(["-y", "-f"]).arg(key))?;
        let public = derived.output(|| "`ssh_private_key_file`".into());
        Ok(public.map_err(|error| self.settings.mistake(error))?.trim().to_owned())
    }
}

impl Provider for Aws<'_> {
    /// One from each region in turn, so that any run of them is spread evenly.
    fn machines(&self) -> Result<Vec<Machine>> {
        let regions = each(&self.regions, |client| {
            let all = instances::list(client)?;
            Ok(Vec::from_iter(all.iter().filter_map(|one| one.machine(client.region)).enumerate()))
        })?;
        let mut machines = regions.concat();
        machines.sort_by_key(|(place, _)| *place);
        Ok(machines.into_iter().map(|(_, machine)| machine).collect())
    }

    fn deploy(&self, instances: usize) -> Result {
        let public_key = self.public_key()?;
        if self.settings.ssh_allowed_from.is_empty() {
            note(format_args!("warning: {}", self.settings.mistake(SSH_IS_CLOSED)));
        }
        self.everywhere(|client| {
            let group = firewall::create(client)?;
            let all = instances::settled(client)?;
            let present = all.iter().filter(|one| one.phase() != Phase::Terminated).count();
            match instances.saturating_sub(present) {
                0 => Ok(()),
                missing => launch::launch(client, missing, self.specs, &group, &public_key),
            }
        })
    }

    fn start(&self) -> Result {
        self.everywhere(|client| {
            let all = instances::settled(client)?;
            instances::change(client, &all, "start-instances", &[Phase::Stopped], Phase::Running)
        })
    }

    fn stop(&self) -> Result {
        self.everywhere(|client| {
            // The addresses of stopped instances pass to strangers.
            firewall::admit(client, &[])?;
            let all = instances::settled(client)?;
            instances::change(client, &all, "stop-instances", &[Phase::Running], Phase::Stopped)
        })
    }

    fn destroy(&self) -> Result {
        use Phase::{Pending, Running, ShuttingDown, Stopped, Stopping, Terminated};
        let found = each(&self.regions, |client| {
            let (all, live) =
                (instances::list(client)?, [Pending, Running, Stopping, Stopped, ShuttingDown]);
            instances::change(client, &all, "terminate-instances", &live, Terminated)?;
            firewall::delete(client).map(|()| !all.is_empty())
        })?;
        if !found.contains(&true) {
            note(format_args!(
                "warning: there was no instance of {} to destroy. If you expected some, check \
                 `token_file`, `profile` and `regions`",
                self.settings.testbed_id
            ));
        }
        Ok(())
    }

    fn local_disk(&self) -> Option<&'static str> {
        Some(launch::LOCAL_DISK)
    }

    fn admit(&self, clients: &[&Host]) -> Result {
        if self.settings.ssh_allowed_from.is_empty() {
            return Err(self.settings.mistake(SSH_IS_CLOSED));
        }
        let clients: Vec<_> = clients.iter().filter_map(|host| Some(host.inside?.dial)).collect();
        self.everywhere(|client| firewall::admit(client, &clients))
    }
}
