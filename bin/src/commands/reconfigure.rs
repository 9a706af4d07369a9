//! `hammerhead reconfigure`.

use std::fmt::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::anyhow;
use hammerhead_actors::config::{FileError, NextCommittee, NodeConfig, read_committee};
use hammerhead_net::api::{Review, Staged, Status};
use hammerhead_net::{ClientError, NodeClient};
use hammerhead_protocol::crypto::Signer;
use hammerhead_protocol::{
    Committee, Member, OrderPurpose, ParameterList, StagingOrder, Timestamp,
};

use crate::credentials::Credentials;
use crate::failure::{BadInput, Failure, Outcome};
use crate::output::{self, Output};
use crate::process;
use crate::program::Program;

const PAUSE_BETWEEN_REVIEWS: Duration = Duration::from_millis(300);

/// Have your running validator endorse the next committee: its members and its parameters
#[derive(clap::Args)]
#[command(after_help = "\
The validator first says what would change, and a change that cannot work is refused. The committee
changes once a quorum of stake endorses the same file. To withdraw, stage the committee that runs
now. The first committee file stays where it is.

Examples:
  Change the members:
    hammerhead genesis --members ann.toml ben.toml cy.toml eve.toml --dir next
    hammerhead reconfigure --config ann/node.toml --committee next/committee.toml
  Change parameters, in a copy of the committee that runs now:
    hammerhead reconfigure --config ann/node.toml --committee edited.toml --dry-run")]
pub(crate) struct Args {
    /// Your validator's config; the order is signed with its key
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// The next committee file
    #[arg(long, value_name = "FILE")]
    committee: PathBuf,
    /// The validator's API [default: the config's]
    #[arg(long, value_name = "URL")]
    url: Option<String>,
    /// Only say what would change and what stands in the way; newcomers may then connect
    #[arg(long)]
    dry_run: bool,
    /// Endorse the committee even if it would halt the chain
    #[arg(long, conflicts_with = "dry_run")]
    force: bool,
    /// How long to wait for objections to clear, as when a newcomer is about to connect
    #[arg(long, value_name = "DURATION", default_value = "5s", value_parser = humantime::parse_duration)]
    wait: Duration,
    #[command(flatten)]
    credentials: Credentials,
    #[command(flatten)]
    output: Output,
}

/// Signs and sends the orders about one committee.
struct Operator {
    client: NodeClient,
    signer: Box<dyn Signer>,
    genesis: Committee,
    members: Vec<Member>,
    parameters: Option<ParameterList>,
    /// A validator takes only an order that is newer than the last.
    last_order: Timestamp,
}

impl Operator {
    async fn order(&mut self, purpose: OrderPurpose) -> Outcome<Staged> {
        let now = Timestamp(SystemTime::UNIX_EPOCH.elapsed()?.as_millis().try_into()?);
        self.last_order = now.max(Timestamp(self.last_order.0 + 1));
        let (members, parameters) = (self.members.clone(), self.parameters.clone());
        let (chain, time, signer) = (self.genesis.chain(), self.last_order, &*self.signer);
        let order = StagingOrder::sign_for(purpose, chain, members, parameters, time, signer)?;
        self.client.reconfigure(&order).await.map_err(|error| match error {
            ClientError::Rejected { reason, .. } => Failure::input(format!("refused: {reason}")),
            other => other.into(),
        })
    }

    /// The validator's review, once it has no objection or `patience` has run out.
    async fn review(&mut self, patience: Duration) -> Outcome<Staged> {
        let since = Instant::now();
        loop {
            let answer = match self.order(OrderPurpose::Review).await {
                Err(refusal @ Failure::Input(_)) => return self.without_review(refusal).await,
                answer => answer?,
            };
            if objections(&answer).is_empty() || since.elapsed() >= patience {
                return Ok(answer);
            }
            tokio::time::sleep(PAUSE_BETWEEN_REVIEWS).await;
        }
    }

    /// A validator of the first release refuses to review, but can still change members.
    async fn without_review(&mut self, refusal: Failure) -> Outcome<Staged> {
        let status = self.client.status().await.ok().filter(|status| status.parameters.is_none());
        let Some(status) = status else { return Err(refusal) };
        let first = ParameterList::of(self.genesis.parameters()).ok();
        if self.parameters.take().is_some_and(|next| Some(next) != first) {
            return Err(Failure::input(
                "this validator runs the first release, which cannot change parameters; upgrade it",
            ));
        }
        let mut staged = Staged::new(status.epoch, status.staged);
        let warning = "this validator runs the first release, which cannot review a change";
        staged.review.insert(Review::default()).warnings.push(warning.into());
        Ok(staged)
    }
}

fn objections(staged: &Staged) -> &[String] {
    staged.review.as_ref().map_or(&[], |review| &review.objections)
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let config = NodeConfig::load(&self.config).bad_input()?;
        let genesis = read_committee(&config.committee).bad_input()?;
        let signer = program.signer(&config)?;
        let next = NextCommittee::read(&self.committee).bad_input()?;
        let (client, members) = (self.client(&config)?, next.members.clone());
        let operator = Operator {
            client,
            signer,
            genesis,
            members,
            parameters: None,
            last_order: Timestamp(0),
        };
        process::runtime()?.block_on(self.carry_out(operator, &next))
    }

    /// The parameters that somebody chose in `next`. Those that `genesis` filled in do not count.
    async fn chosen(
        &self,
        operator: &Operator,
        next: &NextCommittee,
    ) -> Outcome<Option<ParameterList>> {
        if next.names_only_members(operator.genesis.parameters()) {
            return Ok(None);
        }
        let mut parameters = next.written.clone();
        if next.has_default_protocol {
            let in_force = operator.client.status().await?.protocol;
            if in_force != parameters.protocol {
                output::note(format_args!(
                    "note: the protocol stays {in_force}, since `genesis` was not given `--protocol`"
                ));
                parameters = next.under(in_force);
            }
        }
        let list = ParameterList::of(&parameters);
        list.map(Some).map_err(|error| FileError::new(&self.committee, error)).bad_input()
    }

    async fn carry_out(&self, mut operator: Operator, next: &NextCommittee) -> Outcome {
        operator.parameters = self.chosen(&operator, next).await?;
        let only_members = operator.parameters.is_none();
        let reviewed = operator.review(if self.force { Duration::ZERO } else { self.wait }).await?;
        if only_members
            && let Ok(Status { parameters: Some(in_force), .. }) = operator.client.status().await
            && in_force.read().is_ok_and(|in_force| in_force != next.written)
        {
            output::note(
                "note: the parameters stay as they are, since the file has only defaults; to take \
                 those, let it name its `protocol` and no `default_protocol`",
            );
        }
        for warning in reviewed.review.iter().flat_map(|review| &review.warnings) {
            output::note(format_args!("warning: {warning}"));
        }
        for objection in objections(&reviewed) {
            output::note(format_args!("objection: {objection}"));
        }
        let refused = !objections(&reviewed).is_empty() && !self.force;
        if refused || self.dry_run {
            self.output.print(&reviewed, |reviewed| changes(reviewed) + "Nothing was staged.")?;
            let refusal = || anyhow!("this change cannot work now; `--force` endorses it anyway");
            return if refused { Err(refusal().into()) } else { Ok(()) };
        }
        let mut staged = operator.order(OrderPurpose::Endorse).await?;
        staged.review = reviewed.review;
        self.output.print(&staged, |staged @ Staged { epoch, next, .. }| match next {
            Some(next) => format!(
                "{}In epoch {epoch}, this validator now endorses committee {next}.",
                changes(staged)
            ),
            None => format!(
                "These members run epoch {epoch} already, so this validator endorses no change."
            ),
        })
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

fn changes(staged: &Staged) -> String {
    let changes = staged.review.iter().flat_map(|review| &review.changes);
    changes.fold(String::new(), |mut text, change| {
        let _ = writeln!(text, "change: {}", output::printable(change));
        text
    })
}
