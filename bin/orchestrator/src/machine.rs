//! A testbed's machines, whoever provides them.

use std::fmt;
use std::net::IpAddr;

use serde::{Deserialize, Serialize};

/// A name that means nothing special to a shell, a path, an option parser or an EC2 filter.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct Name(String);

impl Name {
    const MAX_LENGTH: usize = 200;

    pub(crate) fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
        let fits = text.starts_with(is_plain)
            && text.len() <= Self::MAX_LENGTH
            && text.chars().all(|letter| is_plain(letter) || "-.".contains(letter));
        if fits {
            return Ok(Self(text));
        }
        Err(format!(
            "{text:?} is not a name: use up to {} letters, digits, `_`, `-` and `.`, \
             and start with neither of the last two",
            Self::MAX_LENGTH
        ))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&self.0)
    }
}

/// Where SSH and peers reach a machine.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) enum Address {
    Ip(IpAddr),
    Dns(Name),
}

impl Address {
    pub(crate) fn multiaddr(&self, port: u16) -> String {
        let kind = match self {
            Self::Ip(IpAddr::V4(_)) => "ip4",
            Self::Ip(IpAddr::V6(_)) => "ip6",
            Self::Dns(_) => "dns",
        };
        format!("/{kind}/{self}/tcp/{port}")
    }
}

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse().map(Self::Ip).or_else(|_| text.try_into().map(Self::Dns))
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Ip(ip) => ip.fmt(out),
            Self::Dns(name) => name.fmt(out),
        }
    }
}

/// How a machine serves the rest of the testbed, but not the world.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Inside {
    pub(crate) listen: IpAddr,
    /// Differs from `listen` behind EC2's address translation.
    pub(crate) dial: IpAddr,
}

/// A machine that can be reached.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct Host {
    /// What its host key is filed under. EC2 hands addresses on to other machines.
    #[serde(skip)]
    pub(crate) key_alias: Option<Name>,
    pub(crate) address: Address,
    pub(crate) ssh_port: u16,
    #[serde(skip)]
    pub(crate) inside: Option<Inside>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "state", rename_all = "lowercase")]
pub(crate) enum State {
    Running(Host),
    Starting,
    Stopping,
    Stopped,
    Unreachable { cause: String },
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub(crate) struct Machine {
    pub(crate) id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) region: Option<Name>,
    #[serde(flatten)]
    pub(crate) state: State,
}

impl Machine {
    pub(crate) fn host(&self) -> Option<&Host> {
        match &self.state {
            State::Running(host) => Some(host),
            _ => None,
        }
    }
}
