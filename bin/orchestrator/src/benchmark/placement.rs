//! Which machine does what.

use std::net::{Ipv4Addr, SocketAddr};

use super::options::Setup;
use crate::error::{Error, Result};
use crate::machine::{Host, Inside};

pub(super) struct Validator<'a> {
    pub(super) number: usize,
    pub(super) host: &'a Host,
    /// Where its API listens, and where its own machine finds it.
    pub(super) api: SocketAddr,
    /// Where dedicated clients and the monitor find it.
    pub(super) shared_api: SocketAddr,
}

pub(super) struct Placement<'a> {
    pub(super) validators: Vec<Validator<'a>>,
    faults: usize,
    pub(super) clients: &'a [&'a Host],
    pub(super) monitor: Option<&'a Host>,
}

impl<'a> Placement<'a> {
    /// Validators come first, then dedicated clients, and then a monitor if a host is left.
    pub(super) fn new(hosts: &'a [&'a Host], setup: &Setup, api_port: u16) -> Result<Self> {
        let needed = setup.committee + usize::from(setup.dedicated_clients);
        let Some((busy, spare)) = hosts.split_at_checked(needed) else {
            return Err(Error::Input(format!(
                "this benchmark needs {needed} running machines, and the testbed has {}; \
                 see `testbed status`, `testbed start` and `testbed deploy`",
                hosts.len()
            )));
        };
        let (validators, clients) = busy.split_at(setup.committee);
        let exposed = validators.iter().find(|host| host.inside.is_none());
        if let Some(host) = exposed.filter(|_| !clients.is_empty()) {
            return Err(Error::Input(format!(
                "dedicated clients need the API of {}, which would be open to the world; \
                 give that host a `private_address`, or drop `--dedicated-clients`",
                host.address
            )));
        }
        let monitor = spare.first().copied().filter(|_| exposed.is_none());
        let is_shared = monitor.is_some() || !clients.is_empty();
        let validator = |(number, host): (usize, &&'a Host)| {
            let loopback = Ipv4Addr::LOCALHOST.into();
            let Inside { listen, dial } = (host.inside.filter(|_| is_shared))
                .unwrap_or(Inside { listen: loopback, dial: loopback });
            let (api, shared_api) = ((listen, api_port).into(), (dial, api_port).into());
            Validator { number, host, api, shared_api }
        };
        let validators = validators.iter().enumerate().map(validator).collect();
        Ok(Self { validators, faults: setup.faults, clients, monitor })
    }

    pub(super) fn live(&self) -> &[Validator<'a>] {
        &self.validators[..self.validators.len() - self.faults]
    }

    pub(super) fn faulty(&self) -> &[Validator<'a>] {
        &self.validators[self.live().len()..]
    }

    /// The hosts that run `hammerhead`.
    pub(super) fn workers(&self) -> Vec<&'a Host> {
        let validators = self.validators.iter().map(|validator| validator.host);
        validators.chain(self.clients.iter().copied()).collect()
    }

    /// The hosts that use other hosts' APIs.
    pub(super) fn api_clients(&self) -> Vec<&'a Host> {
        self.clients.iter().copied().chain(self.monitor).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::Address;

    /// Where the first of four validators listens, and whether there is a monitor.
    fn place(count: usize, private: bool, dedicated_clients: u16) -> Result<(String, bool)> {
        let ip = "10.0.0.1".parse().unwrap();
        let inside = private.then_some(Inside { listen: ip, dial: ip });
        let host = Host { key_alias: None, address: Address::Ip(ip), ssh_port: 22, inside };
        let setup = Setup {
            committee: 4,
            faults: 1,
            dedicated_clients,
            tx_size: 512,
            policy: String::new(),
            no_pipeline: false,
            leader_timeout: None,
        };
        let hosts = vec![&host; count];
        let placement = Placement::new(&hosts, &setup, 8000)?;
        Ok((placement.validators[0].api.ip().to_string(), placement.monitor.is_some()))
    }

    #[test]
    fn an_api_leaves_loopback_only_for_a_private_network_that_needs_it() {
        assert_eq!(place(4, true, 0).unwrap(), ("127.0.0.1".into(), false));
        assert_eq!(place(5, false, 0).unwrap(), ("127.0.0.1".into(), false));
        assert_eq!(place(5, true, 0).unwrap(), ("10.0.0.1".into(), true));
        assert_eq!(place(5, true, 1).unwrap(), ("10.0.0.1".into(), false));
        assert!(place(5, false, 1).unwrap_err().to_string().contains("`private_address`"));
        assert!(place(4, true, 1).unwrap_err().to_string().contains("needs 5 running machines"));
    }
}
