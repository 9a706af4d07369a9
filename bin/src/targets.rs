//! The flags that say which nodes a command talks to.

use std::path::PathBuf;

use hammerhead_actors::config::{FileError, read_committee};
use hammerhead_net::{Client, NodeClient};

use crate::credentials::Credentials;
use crate::failure::{BadInput, Outcome};

#[derive(clap::Args)]
pub(crate) struct Targets {
    #[command(flatten)]
    nodes: Nodes,
    #[command(flatten)]
    credentials: Credentials,
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
struct Nodes {
    /// A node's API, such as http://127.0.0.1:8000; may be repeated
    #[arg(long, visible_alias = "node", value_name = "URL")]
    url: Vec<String>,
    /// A committee file, for all validators that list an `api`
    #[arg(long, value_name = "FILE")]
    committee: Option<PathBuf>,
}

impl Targets {
    /// One client that fails over between them.
    pub(crate) fn client(&self) -> Outcome<Client> {
        let builder = self.credentials.builder()?;
        let Some(path) = &self.nodes.committee else {
            return builder.nodes(&self.nodes.url).bad_input();
        };
        let client = builder.committee(&read_committee(path).bad_input()?);
        client.map_err(|error| FileError::new(path, error)).bad_input()
    }

    /// A client for each.
    pub(crate) fn nodes(&self) -> Outcome<Vec<NodeClient>> {
        let mut urls = self.nodes.url.clone();
        if let Some(path) = &self.nodes.committee {
            let committee = read_committee(path).bad_input()?;
            urls.extend(committee.members().iter().filter_map(|member| member.api.clone()));
            if urls.is_empty() {
                return Err(FileError::new(path, "no member lists an `api`")).bad_input();
            }
        }
        let builder = self.credentials.builder()?;
        urls.iter().map(|url| builder.node(url).bad_input()).collect()
    }

    /// Whether the user named exactly one node.
    pub(crate) fn is_one(&self) -> bool {
        self.nodes.url.len() == 1
    }
}
