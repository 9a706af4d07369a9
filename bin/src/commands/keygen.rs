//! `hammerhead keygen`.

use std::net::SocketAddr;
use std::path::PathBuf;

use hammerhead_actors::config::{Genesis, KeyFile, Keys, NodeFolder, Upstream};
use hammerhead_protocol::crypto::{PublicKey, Signature};
use hammerhead_protocol::{Committee, Identity, Member, Parameters, Stake};
use serde::Serialize;

use crate::address::{Address, check_dialable};
use crate::failure::{BadInput, Failure, Outcome};
use crate::output::{self, Output, Table};
use crate::program::{BUILT_IN_APPS, Program};

/// Make one node's keys and config, and a validator's public member file
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  A validator:
    hammerhead keygen --dir ann --address /dns/ann.example.org/tcp/7000
  An observer:
    hammerhead keygen --dir watch --observer --follow IDENTITY@/dns/ann.example.org/tcp/7000")]
pub(crate) struct Args {
    /// Where to write; nothing in it is overwritten
    #[arg(long, default_value = ".")]
    dir: PathBuf,
    /// The validator's name [default: the folder's]
    #[arg(long)]
    name: Option<String>,
    /// The validator's stake
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    stake: u64,
    /// Where peers reach the validator; may be repeated, best first
    #[arg(long, value_name = "MULTIADDR", value_parser = Address::dialable)]
    address: Vec<Address>,
    /// Where clients reach the validator, to be listed in the committee file
    #[arg(long, value_name = "URL", value_parser = api_url)]
    api: Option<String>,
    /// Where to listen for peers [default: the ports of --address, on every interface]
    #[arg(long, value_name = "MULTIADDR", value_parser = listener)]
    listen: Vec<Address>,
    /// Where to serve the HTTP API
    #[arg(long, value_name = "IP:PORT", default_value = "127.0.0.1:8000")]
    http: SocketAddr,
    /// The application
    #[arg(long, default_value = "counter", value_parser = BUILT_IN_APPS)]
    app: String,
    /// The public half of a signing key that is held elsewhere; no signing key is then made
    #[arg(long, value_name = "HEX", requires = "proof", conflicts_with = "observer")]
    public_key: Option<PublicKey>,
    /// That key's proof of possession
    #[arg(long, value_name = "HEX", requires = "public_key")]
    proof: Option<Signature>,
    /// Make an observer, which follows the order without voting
    #[arg(long, conflicts_with_all = ["name", "stake", "address", "api"])]
    observer: bool,
    /// Make a validator for a running network, which follows it until a committee lists it
    #[arg(long, conflicts_with = "observer")]
    join: bool,
    /// A node for the observer to follow; may be repeated
    #[arg(long, value_name = "IDENTITY@MULTIADDR", requires = "observer", value_parser = upstream)]
    follow: Vec<(Identity, String)>,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Made {
    identity: Identity,
    config: PathBuf,
    keys: PathBuf,
    member: Option<PathBuf>,
}

impl Args {
    pub(crate) fn run(self, program: &Program) -> Outcome {
        let folder = NodeFolder::new(&self.dir).bad_input()?;
        let keys = Keys::generate()?;
        let mut config = NodeFolder::template(Genesis::COMMITTEE_FILE);
        config.listen = self.listen_addresses()?;
        config.http = Some(self.http);
        config.app.clone_from(&self.app);
        config.join = self.join;
        config.follow = self.upstreams();
        let (key_file, mut member) = self.seat(&keys, &folder)?;
        let member = (!self.observer).then(|| {
            member.addresses = self.address.iter().map(Address::to_string).collect();
            member.api.clone_from(&self.api);
            member
        });
        folder.write_with_key_file(&config, &key_file, member.as_ref()).bad_input()?;

        if self.observer && self.follow.is_empty() {
            output::note(
                "warning: no --follow was given; add a [[follow]] to node.toml, or a [[peer]] for a relay",
            );
        } else if !self.observer && self.address.is_empty() {
            output::note(
                "warning: no --address was given; \
                 fill in `addresses` in member.toml and `listen` in node.toml",
            );
        }
        let made = Made {
            identity: keys.identity(),
            config: folder.config(),
            keys: folder.resolve(config.keys),
            member: member.map(|_| folder.member()),
        };
        self.output.print(&made, |made| summary(made, self.join, &program.name))
    }

    /// The key file, and the node as a committee would list it.
    fn seat(&self, keys: &Keys, folder: &NodeFolder) -> Outcome<(KeyFile, Member)> {
        let (name, stake) = (self.name(folder), Stake(self.stake));
        let Some((public_key, proof)) = self.public_key.zip(self.proof) else {
            return Ok((keys.into(), keys.member(name, stake)));
        };
        let member = Member::from_public_key(name, stake, public_key, proof, keys.identity());
        // Forming a committee checks the key and its proof.
        Committee::new(vec![member.clone()], Parameters::default()).bad_input()?;
        Ok((KeyFile::from(keys).without_signing_key(), member))
    }

    fn name(&self, folder: &NodeFolder) -> String {
        self.name.clone().unwrap_or_else(|| {
            folder.resolve("").file_name().unwrap_or_default().to_string_lossy().into_owned()
        })
    }

    fn listen_addresses(&self) -> Outcome<Vec<String>> {
        let mut listen: Vec<String> = match &self.listen[..] {
            [] => self.address.iter().flat_map(Address::listeners).collect(),
            given => given.iter().map(Address::to_string).collect(),
        };
        listen.sort();
        listen.dedup();
        for text in &listen {
            if text.parse::<Address>()?.collides_with(self.http) {
                let cause = format!("{text} is the port of the HTTP API too; give another --http");
                return Err(Failure::input(cause));
            }
        }
        Ok(listen)
    }

    fn upstreams(&self) -> Vec<Upstream> {
        let mut upstreams: Vec<Upstream> = Vec::new();
        for (identity, address) in self.follow.iter().cloned() {
            match upstreams.iter_mut().find(|upstream| upstream.identity == identity) {
                Some(upstream) => upstream.addresses.push(address),
                None => upstreams.push(Upstream::new(identity, vec![address])),
            }
        }
        upstreams
    }
}

fn summary(made: &Made, joins: bool, program: &str) -> String {
    let mut table = Table::default();
    table.row([&"identity", &made.identity]);
    table.row([&"config", &made.config.display()]);
    table.row([&"secret keys", &made.keys.display()]);
    let next = match &made.member {
        Some(member) => {
            table.row([&"member file", &member.display()]);
            if joins {
                format!(
                    "Send the member file to the validators' operators, for `{program} reconfigure`."
                )
            } else {
                format!("Send the member file to whoever runs `{program} genesis --members`.")
            }
        }
        None => {
            "The nodes that it follows must admit it, under [observers] in their configs.".into()
        }
    };
    format!("{table}\n{next}\nPut the network's first committee.toml beside the config.")
}

fn listener(text: &str) -> anyhow::Result<Address> {
    let address: Address = text.parse()?;
    anyhow::ensure!(
        address.port != 0,
        "port 0 is another at each start, so peers could not find it"
    );
    Ok(address)
}

/// The member file checks the rest of the URL.
fn api_url(text: &str) -> anyhow::Result<String> {
    let authority = text.split('/').nth(2).unwrap_or_default();
    if let Ok(socket) =
        authority.parse().or_else(|_| format!("{authority}:80").parse::<SocketAddr>())
    {
        check_dialable(socket.ip())?;
    }
    Ok(text.to_owned())
}

fn upstream(text: &str) -> anyhow::Result<(Identity, String)> {
    let Some((identity, address)) = text.split_once('@') else {
        anyhow::bail!("expected a node's identity, then `@`, then its address");
    };
    Ok((identity.parse()?, Address::dialable(address)?.to_string()))
}
