//! `settings.json`, in the form that the HammerHead paper's appendix gives it.

use std::fs::File;
use std::io::Read;
use std::net::IpAddr;
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};

use hammerhead_protocol::text;
use ipnet::Ipv4Net;
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::machine::{Address, Name};

const VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 1 << 20;
pub(crate) const SSH_PORT: u16 = 22;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Settings {
    version: Option<u32>,
    pub(crate) testbed_id: Name,
    pub(crate) cloud_provider: CloudProvider,
    pub(crate) ssh_private_key_file: PathBuf,
    pub(crate) ssh_user: Option<Name>,
    pub(crate) repository: Option<Repository>,
    working_dir: Option<String>,
    #[serde(default)]
    pub(crate) ports: Ports,

    #[serde(default)]
    pub(crate) hosts: Vec<ListedHost>,

    pub(crate) token_file: Option<PathBuf>,
    pub(crate) profile: Option<Name>,
    #[serde(default)]
    pub(crate) regions: Vec<Name>,
    pub(crate) specs: Option<Name>,
    #[serde(default)]
    pub(crate) ssh_allowed_from: Vec<OperatorRange>,
    pub(crate) endpoint_url: Option<String>,

    /// The file that these settings came from, as an absolute path.
    #[serde(skip)]
    path: PathBuf,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum CloudProvider {
    Aws,
    Ssh,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Repository {
    pub(crate) url: String,
    pub(crate) commit: String,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Ports {
    pub(crate) peer: u16,
    pub(crate) api: u16,
    pub(crate) prometheus: u16,
}

impl Default for Ports {
    fn default() -> Self {
        Self { peer: 7000, api: 8000, prometheus: 9090 }
    }
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct ListedHost {
    pub(crate) address: Address,
    pub(crate) ssh_port: Option<NonZeroU16>,
    pub(crate) private_address: Option<IpAddr>,
}

/// Addresses from which SSH is let in.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub(crate) struct OperatorRange(pub(crate) Ipv4Net);

impl OperatorRange {
    const SHORTEST_PREFIX: u8 = 8;
}

impl TryFrom<String> for OperatorRange {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.parse::<Ipv4Net>() {
            Ok(range) if range.prefix_len() >= Self::SHORTEST_PREFIX => Ok(Self(range.trunc())),
            Ok(_) => Err(format!("{text:?} would open SSH to the world; name your own range")),
            Err(_) => Err(format!("{text:?} is not an IPv4 range like \"203.0.113.7/32\"")),
        }
    }
}

impl Settings {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let read = || {
            let mut bytes = Vec::new();
            File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
            std::io::Result::Ok((bytes, std::path::absolute(path)?))
        };
        let parsed = match read() {
            Ok((bytes, _)) if bytes.len() as u64 > MAX_FILE_BYTES => {
                Err(format!("it is larger than {MAX_FILE_BYTES} bytes"))
            }
            Ok((bytes, path)) => Self::parse(&bytes, path, |name| std::env::var(name).ok()),
            Err(error) => Err(format!("{error}; name the settings with `--settings-path`")),
        };
        parsed.map_err(|cause| Error::Input(format!("{}: {cause}", path.display())))
    }

    fn parse(
        bytes: &[u8],
        path: PathBuf,
        variable: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, String> {
        let text = expand(&text::decode(bytes).map_err(|error| error.to_string())?, variable)?;
        let read: Self = text::from_json(text.as_bytes()).map_err(|error| error.to_string())?;
        let mut settings = Self { path, ..read };
        settings.ssh_private_key_file = settings.resolve(&settings.ssh_private_key_file);
        settings.token_file = settings.token_file.as_ref().map(|file| settings.resolve(file));
        let Ports { peer, api, prometheus } = settings.ports;
        if settings.version.is_some_and(|version| version != VERSION) {
            Err(format!("this build reads only `version` {VERSION}"))
        } else if has_repeats(&[0, SSH_PORT, peer, api, prometheus]) {
            Err(format!("`ports` must differ from each other, from 0 and from {SSH_PORT}"))
        } else if has_repeats(&settings.regions) {
            Err("`regions` lists a region twice".into())
        } else if has_repeats(&Vec::from_iter(settings.hosts.iter().map(|host| &host.address))) {
            Err("`hosts` lists an address twice".into())
        } else if settings.working_dir.as_ref().is_some_and(|dir| dir.starts_with(['~', '-'])) {
            Err("`working_dir` must be absolute, or relative to the home folder".into())
        } else {
            Ok(settings)
        }
    }

    /// An error for a setting that does not suit the command.
    pub(crate) fn mistake(&self, cause: impl std::fmt::Display) -> Error {
        Error::Input(format!("{}: {cause}", self.path.display()))
    }

    /// The testbed's folder on this machine: its host keys, its lock and its results.
    pub(crate) fn local_folder(&self) -> PathBuf {
        self.resolve(Path::new("testbeds")).join(self.testbed_id.as_str())
    }

    /// The testbed's folder on each of its machines.
    pub(crate) fn remote_folder(&self) -> String {
        let parent = self.working_dir.as_deref().filter(|dir| !dir.is_empty());
        format!("{}/{}", parent.unwrap_or("hammerhead-testbeds"), self.testbed_id)
    }

    fn resolve(&self, path: &Path) -> PathBuf {
        match path.strip_prefix("~").ok().zip(std::env::home_dir()) {
            Some((rest, home)) => home.join(rest),
            None => self.path.parent().unwrap_or(&self.path).join(path),
        }
    }
}

fn has_repeats<T: PartialEq>(items: &[T]) -> bool {
    items.iter().enumerate().any(|(place, item)| items[..place].contains(item))
}

/// Replaces each `${NAME}` in JSON with that variable's value, which stays text.
fn expand(json: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut parts = json.split("${");
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let (name, rest) = part
            .split_once('}')
            .filter(|(name, _)| name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_'))
            .ok_or("`${` must be followed by a variable's name and `}`")?;
        let value = variable(name)
            .ok_or_else(|| format!("it uses ${{{name}}}, but that variable is not set"))?;
        let quoted = serde_json::Value::from(value).to_string();
        expanded += &quoted[1..quoted.len() - 1];
        expanded += rest;
    }
    Ok(expanded)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(more: &str, user: &str) -> Result<Settings, String> {
        let json = format!(
            r#"{{"testbed_id": "${{USER}}-hammerhead", "cloud_provider": "aws", {more}
                 "token_file": "/Users/${{USER}}/.aws/credentials", "ssh_private_key_file": "key"}}"#
        );
        let variable = |name: &str| (name == "USER").then(|| user.to_owned());
        Settings::parse(json.as_bytes(), "/lab/settings.json".into(), variable)
    }

    #[test]
    fn variables_are_expanded_and_paths_start_at_the_file() {
        let settings = parse("", "me").unwrap();
        assert_eq!(settings.remote_folder(), "hammerhead-testbeds/me-hammerhead");
        assert_eq!(settings.local_folder(), Path::new("/lab/testbeds/me-hammerhead"));
        assert_eq!(settings.ssh_private_key_file, Path::new("/lab/key"));
        assert_eq!(settings.token_file.unwrap(), Path::new("/Users/me/.aws/credentials"));
    }

    #[test]
    fn mistakes_are_named() {
        for (more, user, cause) in [
            ("", "*", "is not a name"),
            ("", "../x", "is not a name"),
            ("", "a\", \"specs\": \"b", "is not a name"),
            (r#""specs": "${SIZE}","#, "me", "${SIZE}, but that variable is not set"),
            (r#""specs": "${SIZE","#, "me", "must be followed by"),
            (r#""region": [],"#, "me", "`regions`"),
            (r#""regions": ["a", "a"],"#, "me", "a region twice"),
            (r#""version": 2,"#, "me", "only `version` 1"),
            (r#""ports": {"peer": 8000},"#, "me", "`ports` must differ"),
            (r#""ports": {"peer": 22},"#, "me", "`ports` must differ"),
            (r#""hosts": [{"address": "-v"}],"#, "me", "is not a name"),
            (r#""hosts": [{"address": "a"}, {"address": "a"}],"#, "me", "an address twice"),
            (r#""ssh_allowed_from": ["0.0.0.0/0"],"#, "me", "open SSH to the world"),
            (r#""ssh_allowed_from": ["home"],"#, "me", "not an IPv4 range"),
        ] {
            let error = parse(more, user).unwrap_err();
            assert!(error.contains(cause), "{more} {user}: {error}");
        }
    }
}
