//! `hammerhead reconfigure`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::SystemTime;

use hammerhead_actors::config::{FileError, Keys, NodeConfig, read_committee};
use hammerhead_net::api::Staged;
use hammerhead_net::{ClientError, NodeClient};
use hammerhead_protocol::{Committee, Parameters, StagingOrder, Timestamp};

use crate::credentials::Credentials;
use crate::failure::{BadInput, Failure, Outcome};
use crate::output::Output;
use crate::process;

/// Have your running validator endorse the next committee
#[derive(clap::Args)]
#[command(after_help = "\
The committee changes once a quorum of stake endorses the same file. To withdraw, stage the
committee that runs now. The first committee file stays where it is.

Example:
  hammerhead genesis --members ann.toml ben.toml cy.toml eve.toml --dir next
  hammerhead reconfigure --config ann/node.toml --committee next/committee.toml")]
pub(crate) struct Args {
    /// Your validator's config; the order is signed with its key
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The next committee file; only its members count
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,
    /// The validator's API [default: the config's]
    #[arg(long, value_name = "URL")]
    url: Option<String>,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    output: Output,
}

impl Args {
    pub(crate) fn run(self) -> Outcome {
        let config = NodeConfig::load(&self.config).bad_input()?;
        let (genesis, keys) =
            (read_committee(&config.committee).bad_input()?, Keys::load(&config.keys).bad_input()?);
        let members = self.next(&genesis)?.members().to_vec();
        let now = Timestamp(SystemTime::UNIX_EPOCH.elapsed()?.as_millis().try_into()?);
        let order = StagingOrder::sign(genesis.chain(), members, now, &keys.signer())?;
        let staged = process::runtime()?.block_on(self.client(&config)?.reconfigure(&order));
        let staged = staged.map_err(|error| match error {
            ClientError::Rejected { reason, .. } => Failure::input(format!("refused: {reason}")),
            other => other.into(),
        })?;
        self.output.print(&staged, |Staged { epoch, next, .. }| match next {
            Some(next) => {
                format!("In epoch {epoch}, this validator now endorses committee {next}.")
            }
            None => format!(
                "These members run epoch {epoch} already, so this validator endorses no change."
            ),
        })
    }

    /// A file that sets no parameters is fine. One that sets others expects what will not happen.
    fn next(&self, genesis: &Committee) -> Outcome<Committee> {
        let next = read_committee(&self.committee).bad_input()?;
        if ![genesis.parameters(), &Parameters::default()].contains(&next.parameters()) {
            let cause = "its [parameters] differ from the chain's, which never change";
            return Err(FileError::new(&self.committee, cause)).bad_input();
        }
        Ok(next)
    }

    fn client(&self, config: &NodeConfig) -> Outcome<NodeClient> {
        let url = self
            .url
            .clone()
            .or_else(|| config.http.map(|address| config.api.url(reachable(address))));
        let url =
            url.ok_or_else(|| FileError::new(&self.config, "it sets no `http`; give `--url`"));
        self.credentials.builder()?.node(url.bad_input()?).bad_input()
    }
}

/// A node that listens on every interface is reached on loopback.
fn reachable(listening: SocketAddr) -> SocketAddr {
    let ip = match listening.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
        ip => ip,
    };
    SocketAddr::new(ip, listening.port())
}
